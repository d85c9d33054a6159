"""The one interface through which every method offers its fits to the judge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from ..model.delays import Delayed
from ..model.fit import Fit
from .log import Log

# Price of a coefficient, in twice the log-likelihood. Akaike's 2 keeps spurious modes, which a
# planner then exploits; Schwarz's log(samples) drops real ones from short logs.
COEFFICIENT_PRICE = 3.0
# Rounding errors are not Gaussian, and surplus modes would fit them. A real mode gains far more.
ROUNDING_VARIANCE = 1e-11
ROUNDED_PRICE = 20.0


class Effort(Enum):
    """The steps that an iterative fit may take, and the output values that it may use."""

    SEARCH = 15, 8192
    CHECK = 2, 8192
    VERDICT = 6, 8192
    FINAL = 3, 200_000

    def __init__(self, steps: int, values: int) -> None:
        self.steps, self.values = steps, values


@dataclass(frozen=True)
class Proposal:
    """A fitted relation, and the means to fit the same structure to another part of the log.

    `refit` may raise `LinAlgError` or `DataError` if that part is too plain for it. `draws`
    returns relations from the fit's own error distribution. `window` is the number of samples
    that fixes the core's state, where that is known. `exact` is the whole fit of noise-free data,
    and whether it has an operating point.
    """

    name: str
    relation: Delayed
    parameters: int
    refit: Callable[[Log, Effort], Proposal]
    draws: Callable[[], list[Delayed]]
    window: int | None = None
    exact: tuple[Fit, bool] | None = None


def price(parameters: int, values: int, variance: float, each: float = COEFFICIENT_PRICE) -> float:
    """Return what the coefficients of a fit to `values` numbers must gain in log-likelihood."""
    each = ROUNDED_PRICE if variance < ROUNDING_VARIANCE else each
    return each * parameters / max(1 - parameters / values, 1e-9)
