"""From a controller, an observer or an estimator to plain C."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

from ..arrays import as_count, require_choice
from ..atomic import PathLike, write_files
from ..errors import DataError, warn
from ..online.controller import Controller, parts_of
from ..online.estimator import InputEstimator
from ..online.linear_filter import Filter
from ..online.observer import DisturbanceObserver
from ..online.parts import Parts
from .check import check, recorded, run_of
from .choice import mended, whole, within
from .draft import Draft
from .loaded import Code, loaded
from .plant import selftest_tables
from .source import require_name
from .tables import PRECISIONS, Tables


@dataclass(frozen=True, eq=False)
class Exported:
    """What `export_c` wrote.

    Attributes
    ----------
    files : tuple of Path
        The header, the source and the example.
    flash_bytes, ram_bytes, stack_bytes : int
        What the code with its tables, one state, and a step's stack take on a Cortex-M4.
    worst_operations : int
        A bound on the floating-point operations of any one step.
    selftest : Path
        A C file with a main, which replays recorded steps. Build it with the source, for the board.
    form : str
        How a step is computed, in words, such as "affine law with a projection".
    cost_ratio : float or None
        The closed-loop cost of a controller on the learnt plant, over Python's, if it was run.

    Examples
    --------
    >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
    >>> [file.name for file in dd.export_c(controller, "firmware").files][:2]
    ['controller.h', 'controller.c']
    """

    files: tuple[Path, ...]
    flash_bytes: int
    ram_bytes: int
    stack_bytes: int
    worst_operations: int
    selftest: Path
    _code: Code = field(repr=False)
    _source: Parts | Filter = field(repr=False)
    form: str = field(kw_only=True)
    cost_ratio: float | None = field(kw_only=True)

    def load(self) -> Any:
        """Compile the C as it was written, and return it with its source's methods.

        The result has `step` or `update`, and `reset`, and `simulate` takes a controller's. The
        compiler is the one that the environment variable CC names, or else cc, gcc or clang.

        Returns
        -------
        object
            It has the source's `step` or `update`, `reset` and `missing`. A controller's also has
            `status`, `reason`, `health`, `sensors` and `iterations`. A filter's has `delay`, and an
            observer's has `disturbance`.

        Raises
        ------
        DataError
            If there is no C compiler.

        Examples
        --------
        >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
        >>> dd.export_c(controller, "firmware").load().step(0.0, 0.5).shape
        (1,)
        """
        return loaded(self._code, self._source)


def export_c(
    source: Controller | DisturbanceObserver | InputEstimator,
    folder: PathLike,
    *,
    name: str = "controller",
    precision: str = "double",
    max_iterations: int | None = None,
    max_operations: int | None = None,
) -> Exported:
    """Write a controller, an observer or an estimator, as it stands, as one C99 file and a header.

    Parameters
    ----------
    source : Controller, DisturbanceObserver or InputEstimator
        What to export. It is not changed.
    folder : path
        Gets `<name>.h`, `<name>.c` and `<name>_example.c`. It is made if need be.
    name : str
        Starts each name in the C, so that several exports can be linked together.
    precision : {"double", "float"}
    max_iterations : int, optional
        A controller's cap per step. Default: the tracker's, or else one is chosen.
    max_operations : int, optional
        The most floating-point operations that a step may take. The export then takes the best
        form that fits: the full solver, fewer moves, an explicit law, or the affine law.

    Where there is a compiler, the C is run beside Python, with a warning if the two differ.

    Returns
    -------
    Exported

    Raises
    ------
    DataError
        If the source has an option that the C lacks, or no form fits the budget.

    Examples
    --------
    >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
    >>> dd.export_c(controller, "firmware", precision="float").ram_bytes < 100_000
    True
    """
    require_choice(precision, "precision", tuple(PRECISIONS))
    require_name(name)
    cap = None if max_iterations is None else as_count(max_iterations, "max_iterations", 1)
    own: Parts | Filter
    if isinstance(source, Controller):
        own = parts_of(copy.deepcopy(source))
    elif isinstance(source, DisturbanceObserver | InputEstimator):
        own = Filter.of(source)
    else:
        raise DataError(
            f"source is a {type(source).__name__}, which cannot be exported. Pass a Controller, a "
            "DisturbanceObserver or an InputEstimator."
        )
    budget = None if max_operations is None else as_count(max_operations, "max_operations", 1)
    draft, selftest = checked_draft(own, name, precision, cap, budget)
    texts = draft.texts(selftest)
    *files, test = (Path(folder, file) for file in texts)
    try:
        test.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {folder}: {error.strerror or error}.") from None
    write_files({Path(folder, file): partial(_write, text) for file, text in texts.items()})
    about: dict[str, Any] = {"form": draft.described, "cost_ratio": draft.cost_ratio}
    return Exported(tuple(files), *draft.sizes, draft.worst, test, draft.code, own, **about)


def checked_draft(
    source: Parts | Filter, name: str, precision: str, cap: int | None, budget: int | None
) -> tuple[Draft, Tables]:
    """Return the export and its self-test. Warn if it parts from Python on the learnt plant."""
    draft = whole(source, name, precision, cap)
    if reduced := budget is not None and draft.worst > budget:
        draft = within(draft, budget or 0)
    python, run = recorded(source), None
    try:
        if reduced:
            run = run_of(source, draft.load(), python.size)
        else:
            draft, run = mended(draft, python, budget or float("inf"))
    except DataError as error:
        if precision == "float":
            warn(f"Whether float is enough here could not be checked. {error}")
    if run is not None and not reduced:
        draft.cost_ratio = run.cost / python.cost if python.cost else None
        double = partial(draft.remade, draft.form, "double")
        check(source, python, run, (lambda: double().load()) if precision == "float" else None)
    return draft, selftest_tables(draft.model, draft.tables, run or python, draft.chosen, bool(run))


def _write(text: str, stream: IO[bytes]) -> None:
    stream.write(text.encode())
