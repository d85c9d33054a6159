"""What a controller remembers, as one flat vector, and the linear maps that act on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_signal, hold
from ..model.dynamics import powers
from ..model.model import Model
from .offsets import Offsets, Unmeasured

# Rows of a long past from which the disturbances are first estimated.
LONGEST_START = 200
# Samples that a loop keeps, and from which `switch` starts another model's estimate.
REMEMBERED = 512


@dataclass
class Progress:
    """All that a step changes.

    `vector` is the memory of the last sample, or with `fresh`, of the coming one. `ahead` holds
    the inputs of the last plan from that sample on. `failed` is the memory of a step that raised.
    """

    vector: Array
    fresh: bool = True
    ahead: Array | None = None
    failed: Array | None = None


class Memory:
    """At sample k the vector is [1, u_past, y_past, y(k), u(k), estimate].

    The signals are in the user's units. With `offsets`, the estimate is their scaled state and
    disturbances, given everything before k. `to_output @ vector` predicts y(k), and
    `to_correction @ vector` is what the plan must know beyond the window.
    """

    def __init__(self, model: Model, offsets: Offsets | None, feedthrough: bool) -> None:
        dyn, scaling = model.dynamics, model.scaling
        m, p, n, past = model.m, model.p, dyn.n, model.past
        self._model, self.offsets = model, offsets
        middle, end = 1 + past * m, 1 + past * (m + p)
        self.history, self.y, self.u = slice(end), slice(end, end + p), slice(end + p, end + p + m)
        self.last_u, self.last_y = slice(middle - m, middle), slice(end - p, end)
        self.estimate = slice(self.u.stop, self.u.stop + (offsets.dynamics.n if offsets else 0))
        self.size = self.estimate.stop
        index = np.arange(self.size)
        self._older = np.concatenate(
            [
                [0],
                index[1 + m : middle],
                index[self.u],
                index[middle + p : end],
                index[self.y],
                index[end:],
            ]
        )

        def part(where: slice) -> Array:
            return np.eye(where.stop - where.start, self.size, where.start)

        one = np.eye(1, self.size)
        u = (part(self.u) - np.outer(scaling.u_center, one)) / scaling.u_unit[:, None]
        y = (part(self.y) - np.outer(scaling.y_center, one)) / scaling.y_unit[:, None]
        window_state = np.pad(model.to_state, ((0, 0), (0, self.size - end)))
        own, state, gain, effect = dyn, window_state, model.gain, np.zeros((m + p, 0))
        if self.offsets is not None:
            own, state = self.offsets.dynamics, part(self.estimate)
            gain, effect = own.K, self.offsets.effect
        predicted = own.C @ state + own.D @ u + np.outer(own.d, one)
        self.to_output = predicted * scaling.y_unit[:, None] + np.outer(scaling.y_center, one)
        self.to_estimate = own.A @ state + own.B @ u + np.outer(own.f, one) + gain @ (y - predicted)

        # With feedthrough, y(k) is not known yet, and so it has no innovation.
        innovation = (y - predicted) * (not feedthrough)
        ahead = own.A @ state + gain @ innovation
        on_u, on_y = np.split(effect @ ahead[n:], [m])
        waves, loaded = np.zeros((0, self.size)), on_u
        if offsets is not None and model.periods:
            waves = offsets.ripple @ np.linalg.solve(own.A[n:, n:], ahead[n:])
            loaded = on_u + waves.reshape(-1, 2, m, self.size)[:, 0].sum(axis=0)
        kick = ahead[:n] - dyn.A @ window_state - dyn.B @ loaded
        shift = own.C @ state + innovation - dyn.C @ window_state - dyn.D @ loaded - on_y
        self.to_correction = np.vstack([kick, shift, waves, on_u, on_y])

    def expected(self, vector: Array) -> Array:
        """Return the prediction of y(k), in the user's units."""
        return self.to_output @ vector

    @property
    def correction(self) -> Callable[[Array], Array]:
        """The map from the vector to what the plan must know beyond the window."""
        return self.to_correction.dot

    def start(self, u_past: ArrayLike | None, y_past: ArrayLike | None) -> Array:
        """Return the vector after a caller's past."""
        model, vector = self._model, np.zeros(self.size)
        vector[self.history] = history = model.history(u_past, y_past)
        if self.offsets is not None:
            u, y = model.split(history)
            if u_past is not None and y_past is not None:
                u, y = (
                    as_signal(np.asarray(signal)[-max(LONGEST_START, model.past) :], name)
                    for signal, name in ((u_past, "u_past"), (y_past, "y_past"))
                )
            rows = min(len(u), len(y))
            vector[self.estimate] = self.offsets.after(
                model.scaling.scale_u(u[-rows:]), model.scaling.scale_y(y[-rows:])
            )
        return vector

    def advanced(self, vector: Array) -> Array:
        """Return the vector one sample later. Its y(k) and u(k) are still the old ones."""
        later = vector.take(self._older)
        if self.offsets is not None:
            later[self.estimate] = self.to_estimate.dot(vector)
        return later

    def after(self, signals: Array) -> Array:
        """Return the vector after rows of [u, y], as if this memory had lived through them."""
        model, vector = self._model, np.zeros(self.size)
        u, y = np.split(hold(signals[::-1], model.past)[::-1], [model.m], axis=1)
        vector[self.history] = np.concatenate([[1.0], u, y], axis=None)
        if isinstance(self.offsets, Unmeasured):
            vector[self.estimate] = model.to_state @ vector[self.history]
        elif self.offsets is not None:
            scaled = (signals[::-1] - model.scaling.center) / model.scaling.unit
            vector[self.estimate] = np.append(hold(scaled, REMEMBERED), 1.0) @ self._from_signals
        return vector

    @cached_property
    def _from_signals(self) -> Array:
        """The map to the estimate from scaled samples, newest first, and steady before those."""
        assert self.offsets is not None
        own = self.offsets.dynamics.predictor()
        drive = np.column_stack([own.B, own.K, own.f]).T
        carried = powers(drive, own.A.T, REMEMBERED)
        carried[-1] = np.linalg.lstsq(np.eye(own.n) - own.A, carried[-1].T, rcond=None)[0].T
        return np.vstack([*carried[:, :-1], carried[:, -1].sum(axis=0)])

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
