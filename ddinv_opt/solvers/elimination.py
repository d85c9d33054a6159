"""A compiled QP with its equalities solved for, leaving a small dense problem."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from . import distance
from .conic import Conic
from .outcomes import FIXED_TOLERANCE

# A row that keeps less than this share of its length no longer depends on the free variables.
VANISHED = 1e-10


@dataclass(frozen=True)
class Span:
    """The wanted variables are T g + S v for some g. S is sparse."""

    T: Array
    S: Any


@dataclass(frozen=True)
class DenseQP:
    """Minimise z' H z / 2 + (F v)' z subject to G z <= E v + L limits. The outputs are Z z + X v.

    E, L and X are sparse. Only the first `live` rows of G are nonzero. `source` is each row's index
    among the conic problem's inequalities, or -1 for a condition under which its equalities agree.
    The conic problem's cost is `scale` times this one.
    """

    H: Array
    F: Array
    G: Array
    E: Any
    L: Any
    Z: Array
    X: Any
    live: int
    source: Array
    scale: float

    def conflict(self, right: Array, allowed: Array) -> Array | None:
        """Return `allowed` inequalities that cannot all hold with this right side, or None."""
        rows = np.flatnonzero(np.append(allowed, True)[self.source])
        weights = distance.conflict(
            self.G[rows], right[rows] + FIXED_TOLERANCE * (rows >= self.live)
        )
        return None if weights is None else self.source[rows[weights > 1e-9]]


def spliced(conic: Conic, T: Array, S: Any, outputs: Any) -> tuple[Conic, Span, Any]:
    """Put in that the wanted variables are [T g + S v, g], where equalities fix g's first entries.

    Those entries leave the problem, and `outputs`, which acts on [wanted variables, v].
    """
    signals, g = np.split(conic.wanted, [len(T)])
    fixing = sp.coo_array(conic.A[:, g])
    fixing.eliminate_zeros()
    order, count = np.argsort(fixing.col), fixing.nnz
    fixed = sp.diags_array(1 / fixing.data[order], format="csr") @ conic.b_map[fixing.row[order]]
    rows, kept = (
        np.setdiff1d(np.arange(n), gone)
        for n, gone in zip(conic.A.shape, (fixing.row, g), strict=True)
    )
    rest = replace(
        conic,
        P=conic.P[kept][:, kept],
        A=conic.A[rows][:, kept],
        q_map=conic.q_map[kept],
        b_map=conic.b_map[rows],
        limit_map=conic.limit_map[rows],
        equalities=conic.equalities - count,
        wanted=np.searchsorted(kept, signals),
    )
    ends = pairwise([0, len(T), len(T) + count, len(conic.wanted), None])
    on_x, on_fixed, on_free, on_v = (outputs[:, start:stop] for start, stop in ends)
    span = Span(np.ascontiguousarray(T[:, count:]), S + _sparse_product(T[:, :count], fixed))
    return rest, span, sp.hstack([on_x, on_free, on_v + on_fixed @ fixed], format="csr")


def eliminate(conic: Conic, span: Span, outputs: Any) -> DenseQP:
    """Return the dense problem whose outputs are `outputs @ [wanted variables, g, v]`."""
    conic = without_defined(conic)
    (wanted, free), split = span.T.shape, conic.equalities
    own, T, S = conic.A.shape[1] - wanted, span.T, span.S
    if own:
        T = np.pad(T, ((0, own), (0, own)))
        T[wanted + np.arange(own), free + np.arange(own)] = 1.0
        S = sp.vstack([S, sp.csr_array((own, S.shape[1]))], format="csr")
    N, shift, agreement = sp.eye_array(free + own, format="csr"), None, np.zeros((0, S.shape[1]))
    on_x, on_g, X = (
        outputs[:, :wanted],
        outputs[:, wanted : wanted + free],
        outputs[:, wanted + free :],
    )
    if split:
        rows = conic.A[:split]
        N, shift, agreement = solve_equalities(
            rows @ T, conic.b_map[:split] - rows @ S, _lengths(rows)
        )
        S, X = S + _sparse_product(T, shift), X + on_g @ shift[:free]
        T = T @ (N.toarray() if N.nnz > 0.05 * np.prod(N.shape) else N)

    H, F = _curvature(conic.P, T), (conic.P @ S + conic.q_map).T @ T
    size = max(H.max(initial=0.0), 0.0) or np.abs(F).max(initial=0.0) or 1.0
    H += H.T
    H /= 2 * size
    F /= size

    rows, conditions = conic.A[split:], 2 * len(agreement)
    reach = np.concatenate([[], *(np.linalg.norm(rows[part] @ T, axis=1) for part in _parts(rows))])
    length = np.maximum(_lengths(rows), reach)
    live = reach > VANISHED * length
    order = np.argsort(~live, kind="stable")
    scaled = sp.vstack(
        [sp.diags_array(1 / length, format="csr")[order], sp.csr_array((conditions, len(order)))],
        format="csr",
    )
    G = (scaled @ rows) @ T
    G[live.sum() :] = 0.0
    E = sp.vstack(
        [
            (scaled @ (conic.b_map[split:] - rows @ S))[: len(order)],
            sp.csr_array(np.vstack([agreement, -agreement])),
        ],
        format="csr",
    )
    Z, through_g = on_x @ T[:wanted], sp.coo_array(on_g @ N[:free])
    Z[through_g.row, through_g.col] += through_g.data
    L, source = scaled @ conic.limit_map[split:], np.append(order, np.full(conditions, -1))
    return DenseQP(H, F.T, G, E, L, Z, X + on_x @ S[:wanted], int(live.sum()), source, float(size))


def spanned(conic: Conic, span: Span) -> Conic:
    """Return the sparse problem with g among its variables. It is wanted after the others."""
    (wanted, free), size = span.T.shape, conic.A.shape[1]
    pick = sp.eye_array(size, format="csr")[conic.wanted]
    return replace(
        conic,
        P=sp.block_diag([conic.P, sp.csr_array((free, free))], format="csc"),
        A=sp.block_array([[pick, sp.csr_array(-span.T)], [conic.A, None]], format="csr"),
        q_map=sp.vstack([conic.q_map, sp.csr_array((free, span.S.shape[1]))], format="csr"),
        b_map=sp.vstack([span.S, conic.b_map], format="csr"),
        limit_map=sp.vstack(
            [sp.csr_array((wanted, conic.limit_map.shape[1])), conic.limit_map], format="csr"
        ),
        equalities=wanted + conic.equalities,
        wanted=np.append(conic.wanted, size + np.arange(free)),
    )


def solve_equalities(A: Array, b: Any, least: Array) -> tuple[Any, Any, Array]:
    """Return sparse N and X, and C, such that A g = b v means g = N z + X v and C v = 0.

    A row counts as at least `least` long, so that one which has vanished is not blown up.
    """
    b, size = sp.csr_array(b), A.shape[1]
    # Entries that merely equal each other become one, so that a box stays a plain bound.
    same = (np.count_nonzero(A, axis=1) == 2) & (A.sum(axis=1) == 0) & (abs(b).sum(axis=1) == 0)
    pairs = A[same].nonzero()[1].reshape(-1, 2).T
    count, label = connected_components(
        sp.coo_array((np.ones(pairs.shape[1]), pairs), shape=(size, size)), directed=False
    )
    merge = sp.csr_array((np.ones(size), (np.arange(size), label)), shape=(size, count))
    A, b = A[~same] @ merge, b[~same]

    tied, length = A.any(axis=0), np.maximum(np.linalg.norm(A, axis=1), least[~same])[:, None]
    left, values, right = np.linalg.svd(A[:, tied] / length)
    rank = int(np.sum(values > VANISHED))
    target = (left / length).T @ b
    N = sp.hstack([merge[:, ~tied], merge[:, tied] @ sp.csr_array(right[rank:].T)], format="csr")
    X = merge[:, tied] @ sp.csr_array(right[:rank].T @ (target[:rank] / values[:rank, None]))
    return N, X, target[rank:]


def without_defined(conic: Conic) -> Conic:
    """Substitute the variables that CVXPY defines by one row each. The wanted ones come first."""
    size, A, b = conic.A.shape[1], conic.A, conic.b_map
    columns = sp.csc_array(A[: conic.equalities])
    columns.eliminate_zeros()
    single = np.setdiff1d(np.flatnonzero(np.diff(columns.indptr) == 1), conic.wanted)
    defining, first = np.unique(columns.indices[columns.indptr[single]], return_index=True)
    defined = single[first]
    kept = np.append(conic.wanted, np.setdiff1d(np.arange(size), np.append(conic.wanted, defined)))
    every = sp.eye_array(size, format="csc")
    solved = every[:, defined] @ sp.diags_array(
        1 / columns.data[columns.indptr[defined]], format="csr"
    )
    Z, X = every[:, kept] - solved @ A[defining][:, kept], solved @ b[defining]
    rest = np.setdiff1d(np.arange(A.shape[0]), defining)
    return replace(
        conic,
        P=sp.csr_array(Z.T @ conic.P @ Z),
        A=sp.csr_array(A[rest] @ Z),
        q_map=Z.T @ (conic.P @ X + conic.q_map),
        b_map=sp.csr_array(b[rest] - A[rest] @ X),
        limit_map=conic.limit_map[rest],
        equalities=conic.equalities - len(defining),
        wanted=np.arange(len(conic.wanted)),
    )


def _parts(rows: Any, most: int = 2000) -> list[slice]:
    """Cut a product into blocks of rows, to bound its temporary memory."""
    return [slice(start, start + most) for start in range(0, rows.shape[0], most)]


def _curvature(P: Any, T: Array) -> Array:
    H = np.zeros((T.shape[1],) * 2)
    for part in _parts(P):
        if P[part].nnz:
            H += T[part].T @ (P[part] @ T)
    return H


def _lengths(rows: Any) -> Array:
    length = np.sqrt(rows.multiply(rows).sum(axis=1))
    return np.where(length > 0, length, 1.0)


def _sparse_product(dense: Array, sparse: Any) -> Any:
    used = np.unique(sparse.indices)
    spread = sp.eye_array(sparse.shape[1], format="csr")[used]
    return sp.csr_array(dense @ sparse[:, used].toarray()) @ spread
