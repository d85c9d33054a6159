"""Large or conic problems, solved as they stand."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from .clarabel_adapter import solve_conic
from .conic import Conic
from .elimination import DenseQP
from .interior import ConeProgram, Point, without_far_bounds
from .outcomes import FIXED_TOLERANCE, Answer, Budget, Infeasible, Meter, answered
from .stationary import polish, stationary_point

# An interior point has the optimum's cost to ten digits, but its inputs to about five. The exact
# ones are worth a further factorisation while that takes no time to speak of.
POLISHED_ENTRIES = 150_000
# Beside its slope, a cost with less curvature than this is linear, and is scaled by the slope.
FLAT = 1e-9
# An entry below this share of its row's largest is zero.
ROUND_OFF = 1e-14


class SparseProgram:
    """Solves a `Conic`, and returns `outputs @ [wanted variables, v]`."""

    certain = False

    def __init__(self, conic: Conic, outputs: Any, leading: int) -> None:
        self._conic, self._outputs, self._leading = conic, outputs, leading

    def solve(self, v: Array, limits: Array | None, meter: Meter) -> Answer:
        """Return the outputs. `v` may stop short; the parameters after it are zero."""
        conic, (v, program) = self._conic, self._program(v, limits)
        x = without_far_bounds(_solve_qp if conic.is_qp else solve_conic, program, meter).x
        return answered(self._outputs @ np.concatenate([x[conic.wanted], v]), self._leading)

    def conflict(self, v: Array, limits: Array | None, allowed: Array) -> Array | None:
        """Return inequalities, among the `allowed` ones, that cannot hold together, or None."""
        program = self._program(v, limits)[1]
        b = program.b.copy()
        b[program.linear][~allowed] = np.inf
        try:
            without_far_bounds(
                solve_conic,
                replace(program, P=0 * program.P, q=0 * program.q, b=b),
                Meter(Budget()),
            )
        except Infeasible as proof:
            weights = proof.args[0][program.linear]
            return np.flatnonzero(weights > 1e-4 * weights.max(initial=0.0))
        return None

    def _program(self, v: Array, limits: Array | None) -> tuple[Array, ConeProgram]:
        conic = self._conic
        v = np.pad(v, (0, conic.q_map.shape[1] - len(v)))
        q, b = conic.q_map @ v, conic.b_map @ v
        if limits is not None and conic.limit_map is not None:
            b = b + conic.limit_map @ limits
        curvature, slope = conic.P.diagonal().max(), np.abs(q).max()
        scale = 2 / ((curvature if curvature > FLAT * slope else slope) or 1.0)
        rows = (conic.equalities, conic.inequalities, conic.cones)
        return v, ConeProgram(conic.P * scale, q * scale, conic.A, b, *rows)


class SlackProgram:
    """Solves a `DenseQP` whose variables are mostly slacks, each in a few rows only.

    An active-set method would factorise a dense row for each of them.
    """

    certain = False

    def __init__(self, qp: DenseQP, leading: int) -> None:
        self.qp, self._leading = qp, leading
        self._H, self._G = (
            sp.csr_array(M * (np.abs(M) > ROUND_OFF * np.abs(M).max(axis=1, keepdims=True)))
            for M in (qp.H, qp.G)
        )

    def _right(self, v: Array, limits: Array | None) -> Array:
        return self.qp.E[:, : len(v)] @ v + (0.0 if limits is None else self.qp.L @ limits)

    def solve(self, v: Array, limits: Array | None, meter: Meter) -> Answer:
        """Return the outputs. `v` may stop short; the parameters after it are zero."""
        qp, right = self.qp, self._right(v, limits)
        right[qp.live :] += FIXED_TOLERANCE
        program = ConeProgram(self._H, qp.F[:, : len(v)] @ v, self._G, right, 0, len(right))
        z = without_far_bounds(_solve_qp, program, meter).x
        return answered(qp.Z @ z + qp.X[:, : len(v)] @ v, self._leading)

    def conflict(self, v: Array, limits: Array | None, allowed: Array) -> Array | None:
        """Return inequalities, among the `allowed` ones, that cannot hold together, or None."""
        return self.qp.conflict(self._right(v, limits), allowed)


def _solve_qp(program: ConeProgram, meter: Meter) -> Point:
    from .piqp_adapter import solve_qp

    if not program.inequalities:
        meter.iterations += 1
        exact = stationary_point(program.P, program.q, program.A, program.b)
        return (
            solve_conic(program, meter)
            if exact is None
            else Point(*exact, np.zeros(len(program.b)))
        )
    point = solve_qp(program, meter)
    if point is not None and program.A.nnz > POLISHED_ENTRIES:
        return point
    point = point or solve_conic(program, meter)
    return replace(point, x=polish(program, point))
