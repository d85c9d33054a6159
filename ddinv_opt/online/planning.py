"""Step 4 of a loop: the plan for a request, or the fallback when there is none."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from ..arrays import Array, hold
from ..errors import DdinvError, InfeasibleError, SolverError, warn
from ..planning.braking import braking
from ..planning.plan import Plan, as_fallback
from ..planning.planner import Planner
from ..planning.request import Request
from ..problem.actuators import breaks, mend
from ..problem.bounds import Bounds, box_of
from .setup import Setup

# Takes the plan that the loop would follow, and returns the first input that is wanted instead.
Probe = Callable[[Plan], Array]


class LoopPlanner:
    """Solves each request. `plan` is the latest result, or None after an error.

    Unless it is `quiet`, it warns when it has fallen back for a whole horizon.
    """

    def __init__(self, setup: Setup, raises: bool, quiet: bool) -> None:
        self.raises, self._quiet, self._fallen = raises, quiet, 0
        self.plan: Plan | None = None
        self.adopt(setup)

    def adopt(self, setup: Setup) -> None:
        self._setup, self._core = setup, setup.core

    def solve(self, request: Request, ahead: Array | None, probe: Probe | None) -> Plan:
        """Return the checked plan. A fallback goes on with the inputs `ahead` of the last one."""
        previous, self.plan, core = self.plan, None, self._core
        if request.manual:
            core, probe = self._setup.holding(request.manual)[0], None
        try:
            plan = core.plan(request, self.raises, previous, True)
            if probe is not None:
                request.parts["probe"] = np.tile(probe(plan), (core.samples, 1))
                plan = core.plan(request, self.raises, plan)
            self._fallen = 0
        except (InfeasibleError, SolverError) as error:
            # An operator who has taken over must not be stopped by what the rest cannot do.
            raises = self.raises and probe is None and not request.manual
            plan = self._instead(core, request, previous, ahead, error, raises)
        self.plan = plan
        return plan

    def _instead(
        self,
        core: Planner,
        request: Request,
        previous: Plan | None,
        ahead: Array | None,
        error: DdinvError,
        raises: bool,
    ) -> Plan:
        """Return the plan to follow where the problem as it was posed has none."""
        plan = None
        if (softened := self._setup.softened) is not None and not request.manual:
            with contextlib.suppress(InfeasibleError, SolverError):
                plan = softened.plan(request, False, previous, True)
        if plan is not None and not plan.violations:
            # Only the room from the limits could not be kept.
            self._fallen = 0
            return plan
        if raises:
            raise error
        self._fallen += 1
        if self._fallen == self._core.design.shown and not self._quiet:
            following = (
                "holds its last input" if plan is None else "lets the output limits give way"
            )
            warn(
                f"The loop has fallen back for a whole horizon, and {following}. The last solve "
                f"said: {error}"
            )
        if plan is not None:
            return as_fallback(plan)
        core = core.for_request(request)
        return fallback(core, core.layout.pack(request.parts), ahead, request.bounds)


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
    for switch in design.switched:
        j = switch.position
        u[:, j] = switch.rounded(u[:, j], model.split(history)[0][:, j])
    answer = (u.ravel(), model.predict(history, u).ravel)
    return core.finish(parameters, answer, 0, bounds, fell_back=True)
