"""What a controller remembers, as one flat vector, for any kind of plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import REMOVE, Array, as_signal
from ..problem.design import Design
from .kalman import SteadyFilter, filter_for
from .slots import LONGEST_START, Slots


@dataclass
class Progress:
    """All that a step changes.

    `vector` is the memory of the last sample, or with `fresh`, of the coming one. `ahead` holds
    the inputs of the last plan from that sample on. `failed` is the memory of a step that raised.
    `doubt` is that of a `GapFilter`, and `room` the state of a `Room`.
    """

    vector: Array
    fresh: bool = True
    ahead: Array | None = None
    failed: Array | None = None
    doubt: Array | None = None
    room: Array | None = None


class Memory(Slots):
    """Starts and advances the vector. With a `bandwidth`, its filter estimates disturbances."""

    def __init__(
        self,
        design: Design,
        bandwidth: float | None,
        feedthrough: bool,
        open_loop: bool = False,
        recovery: float | None = None,
    ) -> None:
        self._model = model = design.model
        self.filter = filter_for(model, design.chosen, bandwidth, feedthrough, open_loop, recovery)
        super().__init__(model, self.filter.states)
        self.expected, self._next_estimate = self.filter.expected, self.filter.next_estimate
        self._next_latent = self.filter.next_latent

    @property
    def matrices(self) -> SteadyFilter:
        """The filter as matrices. Only the loop of a linear model has them."""
        assert isinstance(self.filter, SteadyFilter)
        return self.filter

    def start(self, u_past: ArrayLike | None, y_past: ArrayLike | None) -> Array:
        """Return the vector after a caller's past."""
        model, vector = self._model, np.zeros(self.size)
        vector[self.history] = history = model.history(u_past, y_past)
        if self._next_estimate is None:
            return vector
        u, y = model.split(history)
        if u_past is not None and y_past is not None:
            u, y = (
                as_signal(
                    np.asarray(signal)[-max(LONGEST_START, model.past) :],
                    name,
                    remedy=None if model.measured else REMOVE,
                )
                for signal, name in ((u_past, "u_past"), (y_past, "y_past"))
            )
            y = model.unwrapped_past(y)
        rows = min(len(u), len(y))
        signals = model.filled(np.hstack([u[-rows:], y[-rows:]]))
        scaled = model.scaling.scale(signals)
        vector[self.estimate] = self.filter.first_estimate(scaled)
        return vector

    def advanced(self, vector: Array) -> Array:
        """Return the vector one sample later. Its y(k) and u(k) are still the old ones."""
        later = vector.take(self.older)
        if self._next_estimate is not None:
            later[self.estimate] = self._next_estimate(vector)
        if self._next_latent is not None:
            later[self.latent] = self._next_latent(vector)
        return later

    def after(self, signals: Array) -> Array:
        """Return the vector after rows of [u, y], as if this memory had lived through them."""
        model, vector = self._model, np.zeros(self.size)
        vector[self.history] = history = model.after(signals)
        scaled = model.scaling.scale(signals)
        vector[self.estimate] = self.filter.estimate_after(scaled, history)
        return vector

    def signals(self, vectors: Sequence[Array]) -> Array:
        """Return the rows of [u, y] before the last of consecutive vectors, as far as they go."""
        later = np.concatenate(vectors).reshape(-1, self.size)[1:]
        first = np.hstack(self._model.split(vectors[0][self.history]))
        return np.vstack([first, np.hstack([later[:, self.last_u], later[:, self.last_y]])])

    def errors(self, vectors: Sequence[Array]) -> Array:
        """Return the one-step error that each of consecutive vectors made, but for the last."""
        rows = np.array(vectors)
        rows[:-1, self.u] = rows[1:, self.last_u]
        return rows[1:, self.last_y] - self.expected(rows[:-1].T).T
