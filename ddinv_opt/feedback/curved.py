"""What a controller remembers of a plant with nonlinear terms."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, hold
from ..model.model import Model
from ..problem.design import Design
from .memory import LONGEST_START, Memory
from .offsets import Offsets, Unmeasured


class CurvedMemory(Memory):
    """The window is the state. With a `bandwidth`, the estimate is a constant added to each step.

    It follows the one-step error at that bandwidth, so a steady state is predicted without error.
    """

    def __init__(self, model: Model, bandwidth: float | None, feedthrough: bool) -> None:
        super().__init__(model, None, feedthrough)
        self._gain, self._feedthrough = 1 - np.exp(-(bandwidth or 0.0)), feedthrough
        self.estimate = slice(self.size, self.size + model.p)
        self.size = self.estimate.stop
        index = np.arange(self.size)
        rows = np.vstack(
            [np.hstack(model.split(index[self.history])), np.append(index[self.u], index[self.y])]
        )
        self._older, self._window = (
            np.append(self._older, index[self.estimate]),
            rows[model.older :].ravel(),
        )
        self._center, self._unit = (
            np.resize(v, len(self._window)) for v in (model.scaling.center, model.scaling.unit)
        )

    def _scaled(self, vectors: Array) -> Array:
        """Return the scaled prediction of y(k), for vectors along the last axis."""
        assert self._model.narx is not None
        windows = (vectors[..., self._window] - self._center) / self._unit
        return self._model.narx.output(windows) + vectors[..., self.estimate]

    def _innovation(self, vector: Array) -> Array:
        return self._model.scaling.scale_y(vector[self.y]) - self._scaled(vector)

    def expected(self, vector: Array) -> Array:
        return self._model.scaling.restore_y(self._scaled(vector.T)).T

    @property
    def correction(self) -> Callable[[Array], Array]:
        return self._correction

    def _correction(self, vector: Array) -> Array:
        model, innovation = self._model, self._innovation(vector) * (not self._feedthrough)
        none, taken = np.zeros(model.dynamics.n + model.m), self._gain * innovation
        parts = (
            none[model.m :],
            innovation - taken,
            none[: model.m],
            vector[self.estimate] + taken,
        )
        return np.concatenate(parts)

    def advanced(self, vector: Array) -> Array:
        later = vector.take(self._older)
        if self._gain:
            later[self.estimate] += self._gain * self._innovation(vector)
        return later

    def start(self, u_past: ArrayLike | None, y_past: ArrayLike | None) -> Array:
        self._model.history(u_past, y_past)
        if u_past is None or y_past is None:
            return super().start(None, None)
        u, y = (np.asarray(signal, float).reshape(len(signal), -1) for signal in (u_past, y_past))  # type: ignore[arg-type]
        rows = min(len(u), len(y), LONGEST_START)
        return self.after(np.hstack([u[-rows:], y[-rows:]]))

    def after(self, signals: Array) -> Array:
        model, vector = self._model, super().after(signals)
        assert model.narx is not None
        if self._gain and np.isfinite(signals).all():
            rows = hold(signals[::-1], max(len(signals), model.narx.past + 1))[::-1]
            windows = model.narx.windows((rows - model.scaling.center) / model.scaling.unit)
            errors = windows[:, -model.p :] - model.narx.output(windows)
            weights = (1 - self._gain) ** np.arange(len(errors))[::-1]
            vector[self.estimate] = weights @ errors / weights.sum()
        return vector


def memory_for(
    design: Design, bandwidth: float | None, feedthrough: bool, open_loop: bool = False
) -> Memory:
    """Return the memory of a loop. With a `bandwidth`, it estimates disturbances."""
    model = design.model
    if model.narx is not None:
        return CurvedMemory(model, bandwidth, feedthrough)
    offsets = Offsets.of(model, bandwidth, design.chosen) if bandwidth else None
    return Memory(model, Unmeasured.running(model) if open_loop else offsets, feedthrough)
