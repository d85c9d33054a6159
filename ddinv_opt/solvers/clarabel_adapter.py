"""Clarabel: an interior-point solver for cones, and for cases that defeat the others."""

from __future__ import annotations

from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from .interior import ACCEPTED, ConeProgram, Point
from .outcomes import Infeasible, Meter, unsolved

TOLERANCE = 1e-10
MAX_ITERATIONS = 200
FINISHED = ("Solved", "AlmostSolved", "InsufficientProgress", "NumericalError")


def solve_conic(program: ConeProgram, meter: Meter) -> Point:
    """Return a checked solution. `Infeasible` carries the multipliers that prove it."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_iter = meter.allow(MAX_ITERATIONS)
    settings.time_limit = meter.budget.seconds or np.inf
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOLERANCE
    settings.direct_solve_method = "qdldl"
    upper, A = sp.csc_matrix(sp.triu(program.P)), sp.csc_matrix(program.A)
    result = clarabel.DefaultSolver(
        upper, program.q, A, program.b, _cones(program), settings
    ).solve()
    meter.iterations += result.iterations
    status, point = str(result.status), Point(*map(np.array, (result.x, result.z, result.s)))
    if "PrimalInfeasible" in status:
        raise Infeasible(point.dual)
    if "DualInfeasible" in status:
        raise unsolved("the cost has no lower bound")
    if (
        status not in FINISHED
        or not np.isfinite(np.concatenate([point.x, point.dual, point.slack])).all()
    ):
        meter.allow(1)
        raise unsolved(f"Clarabel ended with {status}")
    if not (error := program.error(point)) <= ACCEPTED:
        raise unsolved(f"Clarabel ended with {status} and a residual of {error:.1e}")
    return point


def _cones(program: ConeProgram) -> list[Any]:
    linear = [
        clarabel.ZeroConeT(program.equalities),
        clarabel.NonnegativeConeT(program.inequalities),
    ]
    if program.linear.stop == len(program.b):
        return linear
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

    kinds = tuple(map(type, linear))
    return linear + [c for c in dims_to_solver_cones(program.cones) if not isinstance(c, kinds)]
