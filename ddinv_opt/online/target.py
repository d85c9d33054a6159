"""The steady state that a loop is heading for: the economic optimum within its limits."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..arrays import Array, root
from ..model.plant import Need
from ..planning.plan import Plan, posed_as
from ..problem.bounds import sets_of
from ..problem.design import SLACK_PENALTY
from ..problem.terms import by_side
from .setup import Setup

# Among equally good steady states, the one nearest to the plan's end wins by this much.
TIE_BREAK = 1e-7
# Only the tie-break holds an input this many logged spreads away: the price has no least value.
UNBOUNDED = 1e5


def steady_target(plan: Plan, setup: Setup, offset_free: bool) -> tuple[Array, Array] | None:
    """Return u and y in the user's units, for the last row of all that a plan was given."""
    (design, bounds), layout = posed_as(plan), plan._maker.layout
    if design.model.plant.lacks(Need.ENDLESS):
        return None
    parameters, weights, scaling = (
        layout.padded(plan._parameters),
        design.weights,
        design.model.scaling,
    )
    given = {name: rows[-1] for name, rows in layout.values(parameters).items() if len(rows)}
    dyn = design.model.plant.tangent(plan._history).nominal
    on_x, on_y = setup.memory.filter.steady_loads(dyn, parameters[layout.correction])
    x, u = cp.Variable(dyn.n + 1)[1:], cp.Variable(dyn.m)
    y = dyn.C @ x + dyn.D @ u + dyn.d + on_y
    constraints = [x == dyn.A @ x + dyn.B @ u + dyn.f + on_x] * bool(dyn.n)
    if len(design.known):
        constraints.append(u[design.known] == given["known"])

    def squares(weight: Array, signal: cp.Expression) -> cp.Expression | float:
        return cp.sum_squares(root(weight / design.size) @ signal) if weight.any() else 0.0

    cost = squares(weights.output, y - given["reference"])
    cost += squares(
        weights.input * (TIE_BREAK if offset_free else 1.0), u - given["input_reference"]
    )
    cost += TIE_BREAK * cp.sum_squares(u - scaling.scale_u(plan.u[-1]))
    if design.priced:
        cost += given["input_price"] / design.size @ u
    for signal, limit in ((u, design.level_of("u")), (y, design.level_of("y"))):
        for rows in sets_of(limit, bounds, design.held - 1):
            A, b = rows.scaled()
            b = b - by_side(A) @ given["room"] if limit.tightened else b
            if not (used := np.isfinite(b)).any():
                continue
            excess = A[used] @ signal - b[used]
            if signal is u:
                constraints.append(excess <= 0)
            else:
                ranks = np.ones(len(b)) if limit.penalty is None else limit.penalty[: len(b)]
                cost += SLACK_PENALTY * ranks[used] / ranks.min() @ cp.pos(excess)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        problem.solve(cp.CLARABEL)
    except cp.SolverError:
        return None
    if u.value is None or np.abs(u.value).max() > UNBOUNDED:
        return None
    return scaling.restore_u(u.value), scaling.restore_y(y.value)
