"""The inputs that a loop falls back on when its acceleration or jerk is limited.

They stay within every set, and return within a call's bounds as soon as those sets allow.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..errors import SolverError
from ..problem.bounds import Bounds, sets_of
from ..problem.design import SLACK_PENALTY, Design
from ..samplewise import each
from ..solvers.expressions import Affine, Statement
from ..solvers.outcomes import Budget, Infeasible, Meter
from ..solvers.sparse import SparseProgram


def braking(design: Design, u: Array, past: Array, bounds: Bounds | None) -> Array:
    """Return the inputs nearest to `u` that keep the sets, or `u` itself if there are none.

    The bounds give way at a price. Unlike a repair sample by sample, this looks ahead, as limits on
    the acceleration and the jerk need. Signals are in the user's units, with a row per sample.
    """
    scaling, variable = design.model.scaling, Affine.variables(after=0)
    values = {"u": variable(u.size), "u_past": scaling.scale_u(past).ravel()}
    change = values["u"] - scaling.scale_u(u).ravel()
    problem = Statement(1.0, squares=[change])
    if len(design.known):
        problem.zero.append(each(np.eye(design.model.m)[design.known], change))
    for limit in design.limits_on("u"):
        for rows in sets_of(limit, bounds, slice(None)):
            A, b = rows.scaled()
            b = np.broadcast_to(b, (len(u), len(A))).ravel()
            if not len(used := np.flatnonzero(np.isfinite(b))):
                continue
            picked = sp.eye_array(len(b), format="csr")[used]
            excess = picked @ each(A, limit.signal.flat(values)) - b[used]
            if rows is not limit.set:
                slack = variable(len(used))
                problem.linear.append(SLACK_PENALTY * slack)
                problem.nonpositive.append(-1.0 * slack)
                excess -= slack
            problem.nonpositive.append(excess)
    program = SparseProgram(problem.as_conic(u.size), sp.eye_array(u.size, u.size + 1), u.size)
    try:
        found = program.solve(np.ones(1), None, Meter(Budget()))[0]
    except (Infeasible, SolverError):
        return u
    return scaling.restore_u(found.reshape(u.shape))
