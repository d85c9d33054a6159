"""The nodes of a search: one dense QP under ever other bounds, by an interior-point method."""

from __future__ import annotations

import numpy as np
import piqp

from ..arrays import Array
from .elimination import DenseQP
from .outcomes import FIXED_TOLERANCE, Answer, Infeasible, Meter, answered
from .sides import Sides
from .sparse import SlackProgram

ITERATIONS, TOLERANCE = 40, 1e-9
# A bound beyond this stands for none.
FAR = 1e6


class NodeProgram(SlackProgram):
    """Tries PIQP's dense solver first. What that leaves in doubt goes the general way."""

    def __init__(self, qp: DenseQP, leading: int) -> None:
        super().__init__(qp, leading)
        self._sides = Sides.of(self._G[: qp.live])
        self._rows = np.asfortranarray(qp.G[self._sides.first])

    def solve(self, v: Array, limits: Array | None, meter: Meter) -> Answer:
        qp, right = self.qp, self._right(v, limits)
        lower, upper = self._sides.bounds(np.where(right > FAR, np.inf, right)[: qp.live])
        if (right[qp.live :] < -FIXED_TOLERANCE).any() or (lower > upper + FIXED_TOLERANCE).any():
            raise Infeasible
        solver = piqp.DenseSolver()
        settings, bounded = solver.settings, np.isfinite(lower) | np.isfinite(upper)
        settings.max_iter, settings.preconditioner_iter = meter.allow(ITERATIONS), 0
        settings.eps_abs = settings.eps_duality_gap_abs = TOLERANCE
        rows, lower, upper = self._rows[bounded], np.minimum(lower, upper)[bounded], upper[bounded]
        solver.setup(qp.H, qp.F[:, : len(v)] @ v, None, None, rows, lower, upper)
        status = solver.solve()
        meter.iterations += solver.result.info.iter
        if status == piqp.PIQP_PRIMAL_INFEASIBLE:
            raise Infeasible
        z = np.array(solver.result.x)
        if status != piqp.PIQP_SOLVED or not (qp.G @ z - right).max() < 10 * TOLERANCE:
            return super().solve(v, limits, meter)
        return answered(qp.Z @ z + qp.X[:, : len(v)] @ v, self._leading)
