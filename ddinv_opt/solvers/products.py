"""The matrix products of a warm step. Tricks for its speed and its memory are kept here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ..arrays import Array
from .elimination import DenseQP

# Directions with less than this share of the largest curvature are lifted to it. That picks the
# smallest input among equally good ones.
CURVATURE_FLOOR = 1e-12
# From this many variables on, only a Cholesky factor is worth its time, and solvers start on use.
LARGE = 500
# Products are multiplied out in advance while they have at most this many entries.
MOST_ENTRIES = 8_000_000


@dataclass(frozen=True)
class Cut:
    """The products for a v of one length, of which only the `used` entries act after the start.

    `start(v)` is [z0, slacks at z0]. `finish([z, v[used]])` is [slacks, leading outputs], and
    `later` of the same gives the other outputs.
    """

    start: Callable[[Array], Array]
    finish: Callable[[Array], Array]
    later: Callable[[Array], Array]
    used: Array


class Products:
    """W with W' H W = I, and M = G W. `sloped` says that a flat direction has a linear cost."""

    def __init__(self, qp: DenseQP, leading: int) -> None:
        self._qp, self._leading, size = qp, leading, len(qp.H)
        entries = (size + qp.live + len(qp.Z)) * (size + qp.F.shape[1])
        self.small = size <= LARGE and entries <= MOST_ENTRIES
        self.W, self._F, self.sloped = _by_cholesky(qp) if size > LARGE else by_eigenvalues(qp)

    @cached_property
    def M(self) -> Array:
        return self._qp.G[: self._qp.live] @ self.W

    @cached_property
    def free(self) -> Array:
        """The map from v to z0."""
        return self._free(np.eye(self._F.shape[1]))

    def rows(self, chosen: Array) -> Array:
        """Return some rows of M."""
        return self.M.take(chosen, 0) if self.small else self._qp.G[chosen] @ self.W

    def cut(self, count: int) -> Cut:
        if self.small:
            start, finish, later, used = self.matrices(count)
            return Cut(start.dot, finish.dot, later.dot, used)
        qp, lead = self._qp, self._leading
        E, X = qp.E[: qp.live, :count], qp.X[:, :count]

        def chained_start(v: Array) -> Array:
            z = self._free(v)
            return np.append(z, E @ v - qp.G[: qp.live] @ z)

        def chained_finish(point: Array) -> Array:
            z, v = np.split(point, [len(qp.H)])
            return np.append(E @ v - qp.G[: qp.live] @ z, _outputs(qp.Z[:lead], X[:lead], point))

        return Cut(
            chained_start,
            chained_finish,
            partial(_outputs, qp.Z[lead:], X[lead:]),
            np.arange(count),
        )

    def matrices(self, count: int) -> tuple[Array, Array, Array, Array]:
        """Return the parts of a `Cut`, multiplied out."""
        qp, free = self._qp, self.free[:, :count]
        G, E = qp.G[: qp.live], qp.E[: qp.live, :count].toarray()
        direct = np.vstack([E, qp.X[:, :count].toarray()])
        used = np.flatnonzero(direct.any(axis=0))
        finish, later = np.split(
            np.hstack([np.vstack([-G, qp.Z]), direct[:, used]]), [qp.live + self._leading]
        )
        start = np.vstack([free, E - G @ free])
        return np.asfortranarray(start), np.asfortranarray(finish), np.asfortranarray(later), used

    def _free(self, v: Array) -> Array:
        pull = self._F[:, : len(v)] @ v
        return -self.W @ (self.W.T @ pull if len(pull) > LARGE else pull)


def _outputs(Z: Array, X: Array, point: Array) -> Array:
    return Z @ point[: Z.shape[1]] + X @ point[Z.shape[1] :]


def by_eigenvalues(qp: DenseQP, share: float = CURVATURE_FLOOR) -> tuple[Array, Array, bool]:
    """Return W and W' F. Only the flat directions are lifted, and their round-off is cleared."""
    values, vectors = np.linalg.eigh(qp.H)
    floor = share * max(values.max(initial=0.0), 1.0)
    pull, flat = vectors.T @ qp.F, values < floor
    pull[flat] *= np.abs(pull[flat]) > 1e-14 * np.abs(pull).max(axis=0, initial=0.0)
    roots = np.sqrt(np.maximum(values, floor))
    return vectors / roots, pull / roots[:, None], bool(np.abs(pull[flat]).max(initial=0.0) > 1e-4)


def _by_cholesky(qp: DenseQP) -> tuple[Array, Array, bool]:
    """Return W and F. All directions are lifted."""
    floor = CURVATURE_FLOOR * max(float(np.abs(qp.H).sum(axis=1).max()), 1.0)
    lifted = np.array(qp.H, order="F")
    lifted[np.diag_indices_from(lifted)] += floor
    factor, failed = dpotrf(lifted, overwrite_a=True)
    if failed:
        W, _, sloped = by_eigenvalues(qp)
        return W, qp.F, sloped
    sloped = np.abs(qp.F[np.diag(qp.H) < floor]).max(initial=0.0) > 1e-4
    return dtrtri(factor, overwrite_c=True)[0], qp.F, bool(sloped)
