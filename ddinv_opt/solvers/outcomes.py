"""What a solve may spend, and how it can end."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from ..arrays import Array
from ..errors import SolverError

# Constraint rows have unit length and z is of order one, so this is just above round-off.
TOLERANCE = 1e-11
# The tolerance for rows that z cannot move, such as a measured output that rides on its limit.
FIXED_TOLERANCE = 1e-9

# The leading outputs, and what computes the others. A loop seldom needs more than the first.
Answer: TypeAlias = tuple[Array, Callable[[], Array]]


def answered(outputs: Array, leading: int) -> Answer:
    """Return outputs that are all known already as an `Answer`."""
    return outputs[:leading], outputs[leading:].copy


class Infeasible(Exception):
    """The constraints were shown to conflict. The caller words the error for the user."""


class Unfinished(SolverError):
    """The budget was spent."""


@dataclass(frozen=True)
class Budget:
    """Iterations and seconds allowed per solve. None is no limit."""

    iterations: int | None = None
    seconds: float | None = None


class Meter:
    """Counts one solve's spending against its budget."""

    __slots__ = ("budget", "iterations", "start")

    def __init__(self, budget: Budget) -> None:
        self.budget, self.iterations, self.start = budget, 0, time.perf_counter()

    def allow(self, wanted: int) -> int:
        """Return how many of `wanted` iterations may run. Raise if the budget is spent."""
        iterations, seconds = self.budget.iterations, self.budget.seconds
        if iterations is not None and self.iterations >= iterations:
            spent = f"max_iterations={iterations}"
        elif seconds is not None and time.perf_counter() - self.start >= seconds:
            spent = f"time_limit={seconds:g}"
        else:
            return wanted if iterations is None else min(wanted, iterations - self.iterations)
        raise Unfinished(
            f"The solve was unfinished when it reached {spent}. Raise that budget, shorten the "
            'horizon, or use a Controller with on_failure="fallback".'
        )


def unsolved(reason: str) -> SolverError:
    """Return the error for a solve that gave no answer that passes the checks."""
    advice = (
        "The cause is not known. The problem may be badly scaled, or on the edge of what its "
        "limits "
        "allow: try limits that are a little wider, a small rate_weight, or a shorter horizon."
    )
    if "no lower bound" in reason:
        advice = "A price or an extra cost pays for an input without end. Give that input a limit."
    elif "memory" in reason:
        advice = "Plan fewer samples at once."
    return SolverError(f"The solver found no answer that passes the checks ({reason}). {advice}")
