"""A problem that is compiled once, and solved with another basis each time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dtrtri

from ..arrays import Array
from . import distance
from .conic import Conic
from .elimination import VANISHED, Span, spanned, without_defined
from .outcomes import Answer, Infeasible, Meter, answered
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


class ResplicedProgram:
    """Solves a `Conic` with the numbers that `basis` holds at the time, and returns g."""

    def __init__(self, conic: Conic, basis: LatestBasis) -> None:
        self._conic, self._basis, self._dense = conic, basis, None
        if conic.is_qp:
            own = without_defined(conic)
            maps = (own.P, own.q_map, own.A, own.b_map)
            self._dense, self._own = [sp.csr_array(M).toarray() for M in maps], own

    def solve(self, v: Array, limits: Array | None, meter: Meter) -> Answer:
        """Return g. `v` may stop short; the parameters after it are zero."""
        meter.allow(1)
        meter.iterations += 1
        g = None if self._dense is None else self._nearest(v, limits)
        return self._sparse().solve(v, limits, meter) if g is None else answered(g, len(g))

    def conflict(self, v: Array, limits: Array | None, allowed: Array) -> Array | None:
        return self._sparse().conflict(v, limits, allowed)

    def _nearest(self, v: Array, limits: Array | None) -> Array | None:
        """Solve it as a least-distance problem. None leaves it to an interior-point method."""
        assert self._dense is not None
        (P, q, A, b), basis, split = self._dense, self._basis, self._own.equalities
        (wanted, free), T, x = basis.T.shape, basis.T, basis.s
        if slacks := len(P) - wanted:
            T, x = np.pad(T, ((0, slacks), (0, slacks))), np.pad(x, (0, slacks))
            T[wanted:, free:] = np.eye(slacks)
        H, f = T.T @ (P @ T), (P @ x + q[:, : len(v)] @ v) @ T
        G, h = A @ T, b[:, : len(v)] @ v - A @ x
        if limits is not None:
            h += self._own.limit_map @ limits
        H.flat[: free * (len(H) + 1) : len(H) + 1] += 2 * basis.weight
        f[:free] -= 2 * basis.weight * basis.centre
        H.flat[:: len(H) + 1] += CURVATURE_FLOOR * (H.max() or 1.0)
        factor, failed = dpotrf(H / (size := H.max()))
        if failed or not np.isfinite(size):
            return None
        W = dtrtri(factor)[0]
        start = -W @ (f @ W) / size
        if split:
            left, values, right = np.linalg.svd(G[:split] @ W)
            rank = int(np.sum(values > VANISHED * values[0]))
            start += (
                W
                @ right[:rank].T
                @ ((h[:split] - G[:split] @ start) @ left[:, :rank] / values[:rank])
            )
            W = W @ right[rank:].T
            if np.abs(G[:split] @ start - h[:split]).max() > TOLERANCE:
                return None
        G, h = G[split:], h[split:]
        M, slack = G @ W, h - G @ start
        length = np.sqrt(np.einsum("ij,ij->i", M, M))
        if not (live := length > VANISHED).all():
            if slack[~live].min() < -TOLERANCE:
                raise Infeasible
            M, slack, length = M[live], slack[live], length[live]
        w = distance.nearest(M / length[:, None], slack / length, np.zeros(W.shape[1]))
        if w is None or (M @ w - slack).max(initial=0.0) > TOLERANCE:
            if distance.conflict(M / length[:, None], slack / length) is not None:
                raise Infeasible
            return None
        return (start + W @ w)[:free]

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
