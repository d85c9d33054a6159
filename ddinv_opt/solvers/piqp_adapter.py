"""PIQP: an interior-point solver, and the quickest that we measured on banded QPs."""

from __future__ import annotations

import numpy as np
import piqp
import scipy.sparse as sp

from .interior import ConeProgram, Point
from .outcomes import Meter
from .sides import Sides

TOLERANCE = 1e-11
# It needs about 15 iterations. One that takes this many is infeasible, which Clarabel can prove.
MAX_ITERATIONS = 60
# Stricter than what we accept from the last resort, since that is still to come.
ACCEPTED = 1e-9


def solve_qp(program: ConeProgram, meter: Meter) -> Point | None:
    """Return a checked solution, or None."""
    split, size = program.equalities, len(program.q)
    G, h = program.A[split:], program.b[split:]
    sides = Sides.of(G)
    rows, (lower, upper) = G[sides.first], sides.bounds(h)
    if (lower > upper).any():
        return None
    # A bound on one variable costs PIQP no row in its factorisation.
    single = np.flatnonzero(np.diff(rows.indptr) == 1)
    columns, chosen = np.unique(rows.indices[rows.indptr[single]], return_index=True)
    plain = single[chosen]
    factor, general = rows.data[rows.indptr[plain]], np.ones(len(lower), bool)
    general[plain] = False
    x_lower, x_upper = np.full(size, -np.inf), np.full(size, np.inf)
    x_lower[columns], x_upper[columns] = np.sort(
        [lower[plain] / factor, upper[plain] / factor], axis=0
    )

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.max_iter = meter.allow(MAX_ITERATIONS)
    # The signals are scaled already. An unstable plant has large multipliers, which the default
    # regularisation holds back for three times as many iterations.
    settings.preconditioner_iter, settings.delta_init = 0, 1e-8
    settings.eps_abs = settings.eps_rel = 10 * TOLERANCE
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = TOLERANCE
    # PIQP takes the indices for sorted, and gives wrong answers if they are not.
    P, A, C = (
        sp.csc_matrix(M).sorted_indices() for M in (program.P, program.A[:split], rows[general])
    )
    solver.setup(
        P, program.q, A, program.b[:split], C, lower[general], upper[general], x_lower, x_upper
    )
    solver.solve()
    result = solver.result
    meter.iterations += result.info.iter

    x, both = np.array(result.x), np.zeros((2, len(lower)))
    both[:, general] = result.z_l, result.z_u
    of_bounds = np.array([result.z_bl[columns], result.z_bu[columns]]) / np.abs(factor)
    both[:, plain] = np.where(factor > 0, of_bounds, of_bounds[::-1])
    with np.errstate(all="ignore"):
        dual = np.append(result.y, np.maximum(sides.multipliers(h, *both), 0.0))
        point = Point(x, dual, np.append(np.zeros(split), np.maximum(h - G @ x, 0.0)))
        return point if program.error(point) <= ACCEPTED else None
