"""The shortest vector in a polyhedron, by non-negative least squares (Lawson and Hanson)."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array

# With a residual this small, the shortest vector would be 1e8 times the worst violation.
NO_RESIDUAL = 1e-8
# A conflict must exceed round-off in the bounds by this much, on rows of unit length.
CONFLICT = 1e-11
# A bound this far away stands for none, and would only cost digits.
FAR = 1e11


def _dual(M: Array, bound: Array, reach: float, steps: int | None) -> tuple[Array, float]:
    near = bound < FAR
    stacked, weights = np.vstack([M[near].T, bound[near] / reach]), np.zeros(len(M))
    target = np.zeros(len(stacked))
    target[-1] = -1.0
    if not near.any():
        return weights, 1.0
    weights[near], residual = nnls(stacked, target, maxiter=steps or 20 * len(M) + 50)
    return weights, residual


def binding_rows(M: Array, bound: Array, reach: float, steps: int | None = None) -> Array | None:
    """Return independent rows that hold the shortest w with M w <= bound, or None on failure.

    `reach` is the expected length of w; the method is most accurate when it is about right.
    """
    length = np.sqrt(np.einsum("ij,ij->i", M, M))
    try:
        weights, residual = _dual(M / length[:, None], bound / length, reach, steps)
    except RuntimeError:
        return None
    return np.flatnonzero(weights) if residual > NO_RESIDUAL else None


def conflict(G: Array, bound: Array) -> Array | None:
    """Return weights y >= 0 with y' G = 0 and y' bound < 0, or None if G z <= bound can hold."""
    if bound.min(initial=0.0) >= -CONFLICT:
        return None
    try:
        weights, _ = _dual(G, bound, -float(bound.min()), None)
    except RuntimeError:
        return None
    total = weights.sum()
    gap = -weights @ bound
    proven = gap > CONFLICT * total and np.linalg.norm(weights @ G) < 1e-7 * gap + 1e-14 * total
    return weights / total if proven else None


def nearest(G: Array, bound: Array, point: Array) -> Array | None:
    """Return the point of G z <= bound that is nearest to `point`, or None if there is none."""
    slack = bound - G @ point
    if slack.min(initial=0.0) >= 0:
        return point
    rows = binding_rows(G, slack, -float(slack.min()))
    if rows is None:
        return None
    for _ in range(2):
        point = point + np.linalg.lstsq(G[rows], (bound - G @ point)[rows], rcond=None)[0]
    return point


def shortest_each(M: Array, bounds: Array) -> Array:
    """Return the shortest w with M w <= bound for each row of `bounds`, or NaN if there is none.

    Rows that are alike have the same active set, so each set that is found is tried on all.
    """
    length = np.linalg.norm(M, axis=1)
    live = (length > 1e-9 * length.max(initial=0.0)) & (bounds.min(axis=0) < FAR)
    result, M, bounds = np.zeros((len(bounds), M.shape[1])), M[live], bounds[:, live]
    left = np.flatnonzero(bounds.min(axis=1, initial=0.0) < 0)
    while len(left):
        first = bounds[left[0]]
        active = binding_rows(M, first, -float((first / length[live]).min()))
        if active is None:
            other = (bounds[left] != first).any(axis=1)
            result[left[~other]], left = np.nan, left[other]
            continue
        inverse = np.linalg.pinv(M[active])
        w = bounds[left][:, active] @ inverse.T
        done = (w @ M.T <= bounds[left] + 1e-9).all(axis=1) & (w @ inverse <= 0).all(axis=1)
        done[0] = True
        result[left[done]], left = w[done], left[~done]
    return result
