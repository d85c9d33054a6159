"""Constrained tracking and inversion from a plant's logged inputs and outputs, with no model.

The names listed here are the public interface; the modules behind them are private. Each is
imported on first use, so that reading a file or printing help does not load CVXPY.
"""

import importlib as _importlib
import typing as _typing

__version__ = "0.2.0"

_HOMES = {
    "Basis": "model.bases",
    "Behavior": "behavior.behavior",
    "Box": "problem.sets",
    "Controller": "online.controller",
    "DataError": "errors",
    "DdinvError": "errors",
    "DdinvWarning": "errors",
    "DisturbanceObserver": "online.observer",
    "Experiment": "experiment",
    "Exported": "export.exported",
    "InfeasibleError": "errors",
    "InputEstimator": "online.estimator",
    "Margins": "feedback.margins",
    "NotInvertibleError": "errors",
    "Plan": "planning.plan",
    "Polytope": "problem.sets",
    "Report": "behavior.report",
    "SolverError": "errors",
    "Status": "planning.plan",
    "Tracker": "planning.tracker",
    "UnstableInverseError": "errors",
    "Validation": "behavior.validation",
    "excitation": "planning.excitation",
    "export_c": "export.exported",
    "feedforward": "planning.feedforward",
    "invert": "planning.inversion",
    "read_experiment": "files.logs",
    "read_experiments": "files.logs",
    "Run": "online.simulation",
    "simulate": "online.simulation",
    "Refiner": "ilc.refiner",
    "undetermined_samples": "planning.inversion",
}
__all__ = list(_HOMES)

if _typing.TYPE_CHECKING:  # Type checkers cannot follow the table; a test keeps the two in step.
    from .behavior.behavior import Behavior as Behavior
    from .behavior.report import Report as Report
    from .behavior.validation import Validation as Validation
    from .errors import DataError as DataError
    from .errors import DdinvError as DdinvError
    from .errors import DdinvWarning as DdinvWarning
    from .errors import InfeasibleError as InfeasibleError
    from .errors import NotInvertibleError as NotInvertibleError
    from .errors import SolverError as SolverError
    from .errors import UnstableInverseError as UnstableInverseError
    from .experiment import Experiment as Experiment
    from .export.exported import Exported as Exported
    from .export.exported import export_c as export_c
    from .feedback.margins import Margins as Margins
    from .files.logs import read_experiment as read_experiment
    from .files.logs import read_experiments as read_experiments
    from .ilc.refiner import Refiner as Refiner
    from .model.bases import Basis as Basis
    from .online.controller import Controller as Controller
    from .online.estimator import InputEstimator as InputEstimator
    from .online.observer import DisturbanceObserver as DisturbanceObserver
    from .online.simulation import Run as Run
    from .online.simulation import simulate as simulate
    from .planning.excitation import excitation as excitation
    from .planning.feedforward import feedforward as feedforward
    from .planning.inversion import invert as invert
    from .planning.inversion import undetermined_samples as undetermined_samples
    from .planning.plan import Plan as Plan
    from .planning.plan import Status as Status
    from .planning.tracker import Tracker as Tracker
    from .problem.sets import Box as Box
    from .problem.sets import Polytope as Polytope
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
