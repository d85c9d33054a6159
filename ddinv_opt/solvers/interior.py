"""What the interior-point solvers share: their program, the check of an answer, and far bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from .outcomes import Infeasible, Meter

# Largest relative residual and duality gap that we accept, whatever status a solver reports.
ACCEPTED = 1e-7
# Beside signals of order one, a bound beyond this spoils an interior-point method's scaling.
FAR = 1e4


@dataclass(frozen=True)
class ConeProgram:
    """Minimise x' P x / 2 + q' x subject to b - A x in a cone. The rows are those of `Conic`."""

    P: Any
    q: Array
    A: Any
    b: Array
    equalities: int
    inequalities: int
    cones: Any = None

    @property
    def linear(self) -> slice:
        return slice(self.equalities, self.equalities + self.inequalities)

    def keeping(self, rows: Array) -> ConeProgram:
        """Return the program without some of its inequalities."""
        if rows.all():
            return self
        count = int(rows[self.linear].sum())
        return replace(self, A=self.A[rows], b=self.b[rows], inequalities=count)

    @np.errstate(over="ignore", invalid="ignore")
    def error(self, point: Point) -> float:
        """Return the largest of a point's relative residuals and its relative duality gap."""
        x, dual, slack = point.x, point.dual, point.slack
        Px, Ax = self.P @ x, self.A @ x
        errors = (
            _size(Ax + slack - self.b) / (1 + _size(x) + _size(Ax)),
            _size(Px + self.q + dual @ self.A) / (1 + _size(Px) + _size(self.q) + _size(dual)),
            abs(slack @ dual) / (1 + abs(x @ Px) + abs(self.q @ x)),
        )
        return float(np.max(errors))


@dataclass(frozen=True)
class Point:
    """A primal-dual solution with its slacks."""

    x: Array
    dual: Array
    slack: Array


def without_far_bounds(
    solve: Callable[[ConeProgram, Meter], Point], program: ConeProgram, meter: Meter
) -> Point:
    """Solve without the inequalities that are far away, and let in those that the answer breaks.

    Rows that are empty and hold are left out too.
    """
    length, distance = abs(program.A) @ np.ones(len(program.q)), np.full(len(program.b), -np.inf)
    rows, reach = program.linear, FAR
    empty = np.where(program.b[rows] >= 0, np.inf, -np.inf)
    distance[rows] = np.divide(program.b[rows], length[rows], out=empty, where=length[rows] > 0)
    while True:
        kept, dual = distance <= reach, np.zeros(len(program.b))
        try:
            point = solve(program.keeping(kept), meter)
        except Infeasible as proof:
            dual[kept] = proof.args[0]
            raise Infeasible(dual) from None
        except SolverError:
            # The cost may have no lower bound without them.
            broken = ~kept & np.isfinite(distance)
            if not broken.any():
                raise
        else:
            slack = program.b - program.A @ point.x
            dual[kept], slack[kept] = point.dual, point.slack
            broken = ~kept & (slack < 0)
            if not broken.any():
                return Point(point.x, dual, slack)
        reach = 10 * distance[broken].min()


def _size(vector: Array) -> float:
    return float(np.abs(vector).max(initial=0.0))
