"""Step 3 of a loop: the request, which holds everything that may move an input."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_sample
from ..feedback.targets import SteadyInput
from ..model.model import require_in_scale
from ..model.wrapping import unwrapped
from ..planning.plan import Plan
from ..planning.request import Request
from ..problem.bounds import OUTPUT
from .estimation import LoopEstimate
from .setup import Setup


class Demands:
    """Adds the estimate, the steady target, the room and any held inputs to a caller's request.

    `was_held` has the inputs that the last request held.
    """

    def __init__(self, setup: Setup, was_held: tuple[int, ...] = ()) -> None:
        self.was_held = was_held
        design, self._memory, self._setup = setup.core.design, setup.memory, setup
        self._correction = setup.memory.filter.correction
        self.steady, self.pulls_to_end = setup.steady, setup.pulls_to_end
        self._loads = slice(-design.model.m - design.model.p, None)
        self._no_inputs = np.zeros((design.samples, design.model.m))
        self._no_known = np.zeros((design.samples, 0))
        self._tightened, self._may_tighten = design.tightened, setup.may_tighten
        self._wraps = design.model.wraps
        self._latest = setup.memory.last_y if setup.settings.feedthrough else setup.memory.y
        self._price_alone = design.has_price_alone

    def read(self, manual: ArrayLike) -> Array:
        """Check the inputs that an operator holds. Nothing changes."""
        design = self._setup.core.design
        held = as_sample(manual, "manual", design.model.m, gaps=True)
        require_in_scale(held, "manual", design.model.scaling.u_unit)
        held[design.known] = np.nan
        return held

    def of(
        self,
        estimate: LoopEstimate,
        request: Request,
        previous: Plan | None,
        held: Array | None = None,
    ) -> Request:
        """Complete the caller's request, given the estimate of this sample and the plan before."""
        parts, vector, bounds = request.parts, estimate.vector, request.bounds
        parts["history"] = vector[self._memory.history]
        if self._wraps:
            parts["reference"] = unwrapped(parts["reference"], self._wraps, vector[self._latest])
        parts["correction"] = correction = self._correction(vector)
        if self._tightened or (bounds is not None and self._may_tighten and bounds.has(OUTPUT)):
            estimate.room, parts["room"] = self._setup.room.advanced(estimate.room, estimate.error)
        else:
            estimate.room = None
        if self._price_alone and "input_price" in parts:
            self._normalise_price(parts)
        steady = self.steady
        if held is not None or self.was_held:
            steady = self._hold(request, held, vector[self._memory.last_u])
        if steady is not None:
            parts["input_reference"], parts["goal"] = steady(
                parts["reference"],
                parts.get("input_reference", self._no_inputs),
                parts.get("known", self._no_known),
                correction[self._loads],
                request.bounds,
            )
        elif self.pulls_to_end:
            end = vector[self._memory.last_u] if previous is None else previous.u[-1]
            parts["input_reference"] = self._no_inputs + end
        return request

    def _hold(self, request: Request, held: Array | None, last: Array) -> SteadyInput | None:
        """Put held inputs into the request, and return the steady target that goes with them.

        An input that was released outside its box is led back to it, as fast as its rate allows.
        """
        design = self._setup.core.design
        held = np.full(len(last), np.nan) if held is None else held
        level, rate = (limit.set for limit in design.limits_on("u")[:2])
        nearer = np.clip(
            np.clip(last, level.lower, level.upper), last + rate.lower, last + rate.upper
        )
        for j in self.was_held:
            if np.isnan(held[j]) and not level.lower[j] <= nearer[j] <= level.upper[j]:
                held[j] = nearer[j]
        self.was_held = request.manual = tuple(np.flatnonzero(~np.isnan(held)).tolist())
        if not request.manual:
            return self.steady
        core, steady = self._setup.holding(request.manual)
        known = self._no_inputs + held
        known[:, design.known] = request.parts.get("known", self._no_known)
        request.parts["known"] = known[:, core.design.known]
        request.bounds = request.bounds and request.bounds.without(request.manual, core.frame)
        return steady

    def _normalise_price(self, parts: dict[str, Array]) -> None:
        """With no weight beside it, a price has no scale: in cents it must give the same loop."""
        unit = np.abs(parts["input_price"] * self._setup.core.design.model.scaling.u_unit).max()
        if unit:
            parts["input_price"], parts["price_unit"] = (
                parts["input_price"] / unit,
                np.array([unit]),
            )
