"""Step 3 of a loop: the request, which holds everything that may move an input."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..planning.plan import Plan
from ..planning.request import Request
from ..problem.bounds import OUTPUT
from .estimation import Estimate
from .setup import Setup


class Demands:
    """Adds the estimate, the steady target and the room from the limits to a caller's request."""

    def __init__(self, setup: Setup) -> None:
        design, self._memory, self._setup = setup.core.design, setup.memory, setup
        self._correction = setup.memory.filter.correction
        self.steady, self.pulls_to_end = setup.steady, setup.pulls_to_end
        self._loads = slice(-design.model.m - design.model.p, None)
        self._no_inputs = np.zeros((design.samples, design.model.m))
        self._no_known = np.zeros((design.samples, 0))
        self._tightened, self._may_tighten = design.tightened, setup.may_tighten
        self._price_alone = design.has_price_alone

    def of(self, estimate: Estimate, request: Request, previous: Plan | None) -> Request:
        """Complete the caller's request, given the estimate of this sample and the plan before."""
        parts, vector, bounds = request.parts, estimate.vector, request.bounds
        parts["history"] = vector[self._memory.history]
        parts["correction"] = correction = self._correction(vector)
        if self._tightened or (bounds is not None and self._may_tighten and bounds.has(OUTPUT)):
            estimate.room, parts["room"] = self._setup.room.advanced(estimate.room, estimate.error)
        else:
            estimate.room = None
        if self._price_alone and "input_price" in parts:
            self._normalise_price(parts)
        if self.steady is not None:
            parts["input_reference"], parts["goal"] = self.steady(
                parts["reference"],
                parts.get("input_reference", self._no_inputs),
                parts.get("known", self._no_known),
                correction[self._loads],
                bounds,
            )
        elif self.pulls_to_end:
            end = vector[self._memory.last_u] if previous is None else previous.u[-1]
            parts["input_reference"] = self._no_inputs + end
        return request

    def _normalise_price(self, parts: dict[str, Array]) -> None:
        """With no weight beside it, a price has no scale: in cents it must give the same loop."""
        unit = np.abs(parts["input_price"] * self._setup.core.design.model.scaling.u_unit).max()
        if unit:
            parts["input_price"], parts["price_unit"] = (
                parts["input_price"] / unit,
                np.array([unit]),
            )
