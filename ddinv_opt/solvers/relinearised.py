"""A problem that is compiled once, and solved with another basis each time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dtrtri

from ..arrays import Array
from .active_set import QUICK_ROUNDS, ActiveSet
from .conic import Conic
from .daqp_adapter import Daqp, require_daqp
from .elimination import VANISHED, Span, spanned, without_defined
from .osqp_adapter import Osqp
from .outcomes import Answer, Budget, Infeasible, Meter, answered
from .products import CURVATURE_FLOOR
from .sparse import SparseProgram

# By how much an answer may miss a limit, on rows of unit length.
TOLERANCE = 1e-9


class LatestBasis:
    """The wanted variables are T g + s. The cost gains `weight` |g - centre|^2."""

    T: Array
    s: Array
    centre: Array
    weight: float


class RelinearisedProgram(ActiveSet):
    """Solves a `Conic` with the numbers that `basis` holds at the time, and returns g.

    A QP goes the way of a `DenseProgram`: the last active set, then the chosen solver, warm.
    """

    def __init__(self, conic: Conic, basis: LatestBasis, solver: str, budget: Budget) -> None:
        super().__init__(solver, budget, 0)
        if solver == "daqp":
            require_daqp()
        self._conic, self._basis, self._dense = conic, basis, None
        if conic.is_qp:
            own = without_defined(conic)
            maps = (own.P, own.q_map, own.A, own.b_map)
            self._dense, self._own = [sp.csr_array(M).toarray() for M in maps], own

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_osqp": None, "_daqp": None}

    def solve(self, v: Array, limits: Array | None, meter: Meter) -> Answer:
        """Return g. `v` may stop short; the parameters after it are zero."""
        g = None if self._dense is None else self._solve_dense(v, limits, meter)
        return self._sparse().solve(v, limits, meter) if g is None else answered(g, len(g))

    def conflict(self, v: Array, limits: Array | None, allowed: Array) -> Array | None:
        return self._sparse().conflict(v, limits, allowed)

    def _solve_dense(self, v: Array, limits: Array | None, meter: Meter) -> Array | None:
        """Return g. None leaves an ill-conditioned problem to an interior-point method."""
        assert self._dense is not None
        (P, q, A, b), basis, split = self._dense, self._basis, self._own.equalities
        (wanted, free), T, x = basis.T.shape, basis.T, basis.s
        if slacks := len(P) - wanted:
            T, x = np.zeros((len(P), free + slacks)), np.concatenate((x, np.zeros(slacks)))
            T[:wanted, :free], T[wanted:, free:] = basis.T, np.eye(slacks)
        H, f = T.T @ (P @ T), (P @ x + q[:, : len(v)] @ v) @ T
        G, h = A @ T, b[:, : len(v)] @ v - A @ x
        if limits is not None:
            h += self._own.limit_map @ limits
        H.flat[: free * (len(H) + 1) : len(H) + 1] += 2 * basis.weight
        f[:free] -= 2 * basis.weight * basis.centre
        H.flat[:: len(H) + 1] += CURVATURE_FLOOR * (H.max() or 1.0)
        if not np.isfinite(size := H.max()):
            return None
        H, f = H / size, f / size
        if not split:
            z = self._minimise(H, f, G, h, meter)
            return None if z is None else z[:free]
        # Equalities leave the points `start + N a`.
        left, values, right = np.linalg.svd(G[:split])
        rank = int(np.sum(values > VANISHED * values[0]))
        start, N = (h[:split] @ left[:, :rank] / values[:rank]) @ right[:rank], right[rank:].T
        if not N.size or np.abs(G[:split] @ start - h[:split]).max() > TOLERANCE:
            return None
        G, h = G[split:], h[split:]
        a = self._minimise(N.T @ H @ N, (f + H @ start) @ N, G @ N, h - G @ start, meter)
        return None if a is None else (start + N @ a)[:free]

    def _minimise(self, H: Array, f: Array, G: Array, h: Array, meter: Meter) -> Array | None:
        """Return the minimum of z' H z / 2 + f' z with G z <= h, or None if H is singular."""
        factor, failed = dpotrf(H)
        if failed:
            return None
        self._H, self._W, self._proof = H, dtrtri(factor)[0], None
        z0 = -self._W @ (f @ self._W)
        if not len(G):
            meter.allow(1)
            meter.iterations += 1
            return z0
        length = np.sqrt(np.einsum("ij,ij->i", G, G))
        if (dead := length <= VANISHED).any():
            # No input moves these rows. They keep their places, so that the active set does too.
            if h[dead].min() < -TOLERANCE:
                raise Infeasible
            G[dead], h[dead], length[dead] = 0.0, 1.0, 1.0
            kept = ~dead[self._active]
            self._active, self._weights = self._active[kept], self._weights[kept]
        self._G, self._h, self._live = G / length[:, None], h / length, len(G)
        self._origin = (z0, self._h - self._G @ z0)
        if len(self._z) != len(z0):
            self._z, self._osqp = np.zeros(len(z0)), None
        if self._correct(self._active, QUICK_ROUNDS if len(self._active) else 1, meter) is None:
            self._search(f, self._h, meter)
        return self._point

    def _rows(self, chosen: Array) -> Array:
        return self._G[chosen] @ self._W

    def _evaluate(self, z: Array) -> Array:
        self._point = z
        return self._h - self._G @ z

    def _open_solver(self) -> None:
        if self._solver == "daqp":
            self._daqp = Daqp(self._G @ self._W, self._budget)
        elif self._osqp is None:
            self._osqp = Osqp(self._H, self._G, self._budget, renewable=True)
        else:
            self._osqp.renew(self._H, self._G)

    def _sparse(self) -> SparseProgram:
        basis, count = self._basis, self._conic.q_map.shape[1]
        (wanted, free), one = basis.T.shape, sp.eye_array(1, count)
        conic = spanned(self._conic, Span(basis.T, sp.csr_array(basis.s[:, None]) @ one))
        before = conic.A.shape[1] - free
        pull = np.pad(-2 * basis.weight * basis.centre, (before, 0))
        conic = replace(
            conic,
            P=conic.P + sp.diags_array(np.repeat([0.0, 2 * basis.weight], [before, free])),
            q_map=conic.q_map + sp.csr_array(pull[:, None]) @ one,
        )
        return SparseProgram(conic, sp.eye_array(free, wanted + free + count, k=wanted), free)
