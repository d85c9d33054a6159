"""Step 1 of a loop: the check of each reading, before the filter sees it."""

from __future__ import annotations

from dataclasses import dataclass
from math import hypot

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_sample
from ..errors import warn
from ..model.model import Model, require_in_scale
from .health import usual_noise

_FLOAT = np.dtype(float)


@dataclass(slots=True)
class Reading:
    """One sample of the outputs, shape `(p,)`, with NaN where there is no usable value.

    `missing` flags those outputs, or is None if there are none. `squares` is the sum of the
    squared prediction errors, in noise levels.
    """

    y: Array
    missing: Array | None
    squares: float


class Sensors:
    """Turns what the caller measured into a `Reading`. A loop that is `open` has no sensors."""

    def __init__(self, model: Model, open_loop: bool) -> None:
        self._open, self._warned = open_loop, open_loop
        self.missing: Array | None = None
        self.adopt(model)

    def adopt(self, model: Model) -> None:
        """Go on with another model of the same plant."""
        self._model, self._shape, self._largest = model, (model.p,), model.largest_square
        self._per_noise = 1 / (usual_noise(model) * model.scaling.y_unit)

    def read(self, y: ArrayLike | None) -> Array:
        """Return the caller's sample as floats, with NaN for an infinity. Nothing changes."""
        if self._open:
            return np.full(self._shape, np.nan)
        plain = type(y) is np.ndarray and y.shape == self._shape and y.dtype is _FLOAT
        if plain and np.vdot(y, y) < self._largest:  # type: ignore[arg-type]
            return y  # type: ignore[return-value]
        sample = as_sample(y, "y", self._model.p, gaps=True)  # type: ignore[arg-type]
        sample[~np.isfinite(sample)] = np.nan
        require_in_scale(sample, "y", self._model.scaling.y_unit)
        return sample

    def check(self, y: Array, expected: Array) -> Reading:
        """Hold a sample against its prediction."""
        errors = (y - expected) * self._per_noise
        if (size := hypot(*errors.tolist())) == size:
            self.missing = None
            return Reading(y, None, size * size)
        self.missing = np.isnan(y)
        if not (self._warned or self._model.measured):
            self._warned = True
            warn(
                "A measurement is missing, and its prediction stands in. Controller.missing shows "
                "this at each step; the warning is not repeated."
            )
        return Reading(y, self.missing, float(np.nansum(errors**2)))
