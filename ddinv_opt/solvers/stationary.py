"""The exact optimum on a known set of active rows: one sparse linear solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..arrays import Array
from .interior import ConeProgram, Point
from .outcomes import unsolved

# Lets the KKT matrix be factorised when active rows repeat each other; refinement removes it.
REGULARISATION = 1e-14
REFINEMENTS = 3
POLISH_ROUNDS = 3
TOLERANCE = 1e-10
# A matrix counts as banded while its band has at most this many times its nonzeros.
BAND_WASTE = 12


def polish(program: ConeProgram, point: Point) -> Array:
    """Return the exact optimum near an interior point, or that point if none is confirmed."""
    P, q, A, b = program.P, program.q, program.A, program.b

    def cost(x: Array) -> float:
        return float(x @ (P @ x) / 2 + q @ x)

    active = point.dual > point.slack
    allowed = cost(point.x) + TOLERANCE * (abs(cost(point.x)) + 1e-6)
    for _ in range(POLISH_ROUNDS):
        active[: program.equalities] = True
        exact = stationary_point(P, q, A[active], b[active])
        if exact is None:
            break
        x, dual = exact
        broken = A @ x - b > TOLERANCE
        if not broken.any() and cost(x) <= allowed:
            return x
        active[active] = dual > 0
        active |= broken
    return point.x


def stationary_point(P: Any, q: Array, A: Any, b: Array) -> tuple[Array, Array] | None:
    """Minimise subject to A x = b. Return x and the multipliers, or None if that fails."""
    top = sp.hstack([sp.csr_array(P), sp.csr_array(A.T)], format="csr")
    kkt = sp.vstack(
        [top, sp.hstack([A, sp.csr_array((len(b), len(b)))], format="csr")], format="csr"
    )
    target = np.append(-q, b)
    try:
        solve = _factorised(kkt, REGULARISATION * np.append(np.ones(len(q)), -np.ones(len(b))))
    except RuntimeError:
        return None
    except MemoryError:
        raise unsolved("out of memory") from None
    solution = np.zeros(len(target))
    with np.errstate(all="ignore"):
        for _ in range(REFINEMENTS):
            solution += solve(target - kkt @ solution)
        x = solution[: len(q)]
        allowed = TOLERANCE * (1 + min(np.abs(x).max(), 1e3 * np.abs(target).max()))
        if not np.abs(target - kkt @ solution).max() <= allowed:
            return None
    return x, solution[len(q) :]


def _factorised(matrix: Any, diagonal: Array) -> Callable[[Array], Array]:
    """Return what solves with a symmetric matrix plus a diagonal. LAPACK is quickest on a band."""
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    place, entries = np.empty_like(order), matrix.tocoo()
    place[order] = np.arange(len(order))
    rows, columns = place[entries.row], place[entries.col]
    half = int((rows - columns).max(initial=0))
    if 2 * half * len(order) > BAND_WASTE * matrix.nnz:
        return splu(sp.csc_array(matrix + sp.diags_array(diagonal))).solve
    band = np.zeros((3 * half + 1, len(order)), order="F")
    band[2 * half + rows - columns, columns] = entries.data
    band[2 * half] += diagonal[order]
    factor, pivots, _ = dgbtrf(band, half, half, overwrite_ab=True)
    return lambda target: dgbtrs(factor, half, half, target[order], pivots)[0][place]
