"""Step 4 of a loop: the plan for a request, or the fallback when there is none."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, hold
from ..errors import InfeasibleError, SolverError
from ..planning.braking import braking
from ..planning.plan import Plan
from ..planning.planner import Planner
from ..planning.request import Request
from ..problem.actuators import breaks, mend
from ..problem.bounds import Bounds, box_of

# Takes the plan that the loop would follow, and returns the first input that is wanted instead.
Probe = Callable[[Plan], Array]


class LoopPlanner:
    """Solves each request with `core`. `plan` is the latest result, or None after an error."""

    def __init__(self, core: Planner, raises: bool) -> None:
        self.core, self.raises = core, raises
        self.plan: Plan | None = None

    def solve(self, request: Request, ahead: Array | None, probe: Probe | None) -> Plan:
        """Return the checked plan. A fallback goes on with the inputs `ahead` of the last one."""
        previous, self.plan, core = self.plan, None, self.core
        try:
            plan = core.plan(request, self.raises, previous)
            if probe is not None:
                request.parts["probe"] = np.tile(probe(plan), (core.samples, 1))
                plan = core.plan(request, self.raises, plan)
        except (InfeasibleError, SolverError):
            if self.raises and probe is None:
                raise
            core = core.for_request(request)
            plan = fallback(core, core.layout.pack(request.parts), ahead, request.bounds)
        self.plan = plan
        return plan


def fallback(core: Planner, parameters: Array, ahead: Array | None, bounds: Bounds | None) -> Plan:
    """Return the rest of the last plan, or else the last input held, within the limits."""
    model, design, layout = core.design.model, core.design, core.layout
    history, rows = parameters[layout.history], design.samples
    past = model.split(history)[0][-design.depth :]
    bounds = bounds and bounds.reconciled()
    rest = past[-1:] if ahead is None else hold(ahead.reshape(-1, model.m), rows + 1)[1:]
    u, limits = hold(rest, rows).copy(), design.limits_on("u")
    u[:, design.known] = layout.signals(parameters)[2]
    bounds_kept = bounds
    if any(limit.signal.order > 1 for limit in limits):
        if breaks(limits, u, past, bounds):
            u = braking(design, u, past, bounds)
        # What is left of the bounds' excess could be mended only by breaking a set.
        bounds_kept = None
    u = np.clip(u, *box_of(design.level_of("u"), bounds_kept, slice(None)))
    mend(limits, u, past, bounds_kept)
    answer = (u.ravel(), model.predict(history, u).ravel)
    return core.finish(parameters, answer, 0, bounds, fell_back=True)
