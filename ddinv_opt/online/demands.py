"""Step 3 of a loop: the request, which holds everything that may move an input."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..planning.plan import Plan
from ..planning.request import Request
from .setup import Setup


class Demands:
    """Adds the estimate and the steady target to what the caller asks for."""

    def __init__(self, setup: Setup) -> None:
        design, self._memory = setup.core.design, setup.memory
        self._correction = setup.memory.filter.correction
        self.steady, self.pulls_to_end = setup.steady, setup.pulls_to_end
        self._loads = slice(-design.model.m - design.model.p, None)
        self._no_inputs = np.zeros((design.samples, design.model.m))
        self._no_known = np.zeros((design.samples, 0))

    def of(self, vector: Array, request: Request, previous: Plan | None) -> Request:
        """Complete the caller's request, given the memory of this sample and the plan before."""
        parts = request.parts
        parts["history"] = vector[self._memory.history]
        parts["correction"] = correction = self._correction(vector)
        if self.steady is not None:
            parts["input_reference"], parts["goal"] = self.steady(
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
