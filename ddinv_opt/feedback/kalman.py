"""What a loop estimates beside its window: a steady Kalman filter, or the error of each step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array, hold, latest
from ..model.dynamics import Dynamics, powers
from ..model.gaps import GapFilter
from ..model.model import Model
from .offsets import Offsets, Unmeasured
from .slots import REMEMBERED, Slots


class LoopFilter(ABC):
    """Maps from a loop's vector at sample k, whose estimate is given everything before k.

    `correction` gives what the plan must know beyond the window, and `next_estimate` the estimate
    a sample later. `next_latent` does the same for the history's hidden states. Each is None if
    there is nothing to estimate. `gaps` takes the samples of a plant that is not measured at each.
    """

    model: Model
    states: int
    correction: Callable[[Array], Array]
    next_estimate: Callable[[Array], Array] | None
    next_latent: Callable[[Array], Array] | None = None
    gaps: GapFilter | None = None

    @abstractmethod
    def expected(self, vectors: Array) -> Array:
        """Return the prediction of y(k) in the user's units, for a vector or columns of them."""

    def observer(self) -> Dynamics:
        """Return the linear relation, with its K, whose predictor this filter is or resembles."""
        return self.model.nominal

    @abstractmethod
    def steady_loads(self, dynamics: Dynamics, correction: Array) -> tuple[Array, Array]:
        """Return what the loads in a correction add to a linear relation's state and outputs."""

    @property
    @abstractmethod
    def to_loads(self) -> Array:
        """The map from the estimate to the loads on u and then on y, as a correction ends."""

    @abstractmethod
    def first_estimate(self, signals: Array) -> Array:
        """Return the estimate that best explains a caller's past: scaled rows of [u, y]."""

    @abstractmethod
    def estimate_after(self, signals: Array, history: Array) -> Array:
        """Return the estimate of a filter that has lived through scaled rows of [u, y]."""


class SteadyFilter(LoopFilter):
    """The filter of a plant with constant stages, multiplied out into three matrices.

    With `offsets`, the estimate is their state and disturbances. Without, the window is enough.
    """

    def __init__(self, model: Model, offsets: Offsets | None, feedthrough: bool) -> None:
        dyn, scaling = model.nominal, model.scaling
        m, p, n = model.m, model.p, dyn.n
        self.model, self.offsets, self.states = model, offsets, offsets.dynamics.n if offsets else 0
        slots = Slots(model, self.states)
        size = slots.size

        def part(where: slice) -> Array:
            return np.eye(where.stop - where.start, size, where.start)

        one = np.eye(1, size)
        u = (part(slots.u) - np.outer(scaling.u_center, one)) / scaling.u_unit[:, None]
        y = (part(slots.y) - np.outer(scaling.y_center, one)) / scaling.y_unit[:, None]
        window_state = np.pad(model.to_state, ((0, 0), (0, size - slots.history.stop)))
        own, state, gain, effect = dyn, window_state, model.gain, np.zeros((m + p, 0))
        if self.offsets is not None:
            own, state = self.offsets.dynamics, part(slots.estimate)
            gain, effect = own.K, self.offsets.effect
        predicted = own.C @ state + own.D @ u + np.outer(own.d, one)
        self.to_output = predicted * scaling.y_unit[:, None] + np.outer(scaling.y_center, one)
        self.to_estimate = own.A @ state + own.B @ u + np.outer(own.f, one) + gain @ (y - predicted)

        # With feedthrough, y(k) is not known yet, and so it has no innovation.
        innovation = (y - predicted) * (not feedthrough)
        ahead = own.A @ state + gain @ innovation
        on_u, on_y = np.split(effect @ ahead[n:], [m])
        waves, loaded = np.zeros((0, size)), on_u
        if offsets is not None and model.periods:
            waves = offsets.ripple @ np.linalg.solve(own.A[n:, n:], ahead[n:])
            loaded = on_u + waves.reshape(-1, 2, m, size)[:, 0].sum(axis=0)
        kick = ahead[:n] - dyn.A @ window_state - dyn.B @ loaded
        shift = own.C @ state + innovation - dyn.C @ window_state - dyn.D @ loaded - on_y
        self.to_correction = np.vstack([kick, shift, waves, on_u, on_y])
        self.correction = self.to_correction.dot
        self.next_estimate = None if offsets is None else self.to_estimate.dot
        if model.measured and offsets is not None and not isinstance(offsets, Unmeasured):
            self.gaps = GapFilter(own, dyn.noise)

    def expected(self, vectors: Array) -> Array:
        return self.to_output.dot(vectors)

    def observer(self) -> Dynamics:
        return self.model.nominal if self.offsets is None else self.offsets.dynamics

    @property
    def to_loads(self) -> Array:
        effect = (
            np.zeros((self.model.m + self.model.p, 0))
            if self.offsets is None
            else self.offsets.effect
        )
        return np.pad(effect, ((0, 0), (self.states - effect.shape[1], 0)))

    def steady_loads(self, dynamics: Dynamics, correction: Array) -> tuple[Array, Array]:
        on_u, on_y = np.split(correction[-dynamics.m - dynamics.p :], [dynamics.m])
        return dynamics.B @ on_u, dynamics.D @ on_u + on_y

    def first_estimate(self, signals: Array) -> Array:
        if self.offsets is None:
            return np.zeros(0)
        return self.offsets.after(*np.split(signals, [self.model.m], axis=1))

    def estimate_after(self, signals: Array, history: Array) -> Array:
        if self.offsets is None:
            return np.zeros(0)
        if isinstance(self.offsets, Unmeasured):
            return self.model.to_state @ history
        return np.append(hold(signals[::-1], REMEMBERED), 1.0) @ self._from_signals

    @cached_property
    def _from_signals(self) -> Array:
        """The map to the estimate from scaled samples, newest first, and steady before those."""
        assert self.offsets is not None
        own = self.offsets.dynamics.predictor()
        drive = np.column_stack([own.B, own.K, own.f]).T
        carried = powers(drive, own.A.T, REMEMBERED)
        carried[-1] = np.linalg.lstsq(np.eye(own.n) - own.A, carried[-1].T, rcond=None)[0].T
        return np.vstack([*carried[:, :-1], carried[:, -1].sum(axis=0)])


class StepErrorFilter(LoopFilter):
    """The plant's own filter, with a constant on each step of it as the estimate.

    The constant follows the one-step error at `bandwidth`, so a steady state is predicted without
    error. With no bandwidth it stays zero.
    """

    def __init__(self, model: Model, bandwidth: float | None, feedthrough: bool) -> None:
        self.model, self.states, self._slots = model, model.p, Slots(model, model.p)
        self.gain, self._feedthrough = 1 - np.exp(-(bandwidth or 0.0)), feedthrough
        self.correction, self._latest = self._correction, (b"", np.zeros(0))
        self.next_estimate = self._next_estimate if self.gain else None
        self.next_latent = (
            self._next_latent if self._slots.latent.stop > self._slots.latent.start else None
        )

    def _row(self, vector: Array) -> Array:
        """Return the plant's row of this sample. A step asks for the same one several times."""
        model, history, u = self.model, vector[self._slots.history], vector[self._slots.u]
        key, (last, row) = history.tobytes() + u.tobytes(), self._latest
        if key != last:
            row = model.plant.row(model.plant.start(history), model.scaling.scale_u(u))
            self._latest = (key, row)
        return row

    def _predicted(self, vector: Array) -> Array:
        return self._row(vector)[: self.model.p] + vector[self._slots.estimate]

    def _next_latent(self, vector: Array) -> Array:
        model, slots, row = self.model, self._slots, self._row(vector)
        error = model.scaling.scale_y(vector[slots.y]) - row[: model.p] - vector[slots.estimate]
        newest = (row + model.plant.corrected((1 - self.gain) * error))[model.p :]
        return np.concatenate((vector[slots.latent][len(newest) :], newest))

    def _innovation(self, vector: Array) -> Array:
        return self.model.scaling.scale_y(vector[self._slots.y]) - self._predicted(vector)

    def expected(self, vectors: Array) -> Array:
        if vectors.ndim == 1:
            return self.model.scaling.restore_y(self._predicted(vectors))
        return np.array([self.expected(vector) for vector in vectors.T]).T

    def observer(self) -> Dynamics:
        dyn, p = self.model.nominal, self.model.p
        A = np.block([[dyn.A, dyn.K], [np.zeros((p, dyn.n)), np.eye(p)]])
        B, K = np.pad(dyn.B, ((0, p), (0, 0))), np.vstack([dyn.K, self.gain * np.eye(p)])
        return replace(dyn, A=A, B=B, C=np.hstack([dyn.C, np.eye(p)]), f=np.pad(dyn.f, (0, p)), K=K)

    def steady_loads(self, dynamics: Dynamics, correction: Array) -> tuple[Array, Array]:
        return dynamics.K @ correction[-dynamics.p :], correction[-dynamics.p :]

    @property
    def to_loads(self) -> Array:
        return np.eye(self.model.m + self.model.p, self.model.p, -self.model.m)

    def _correction(self, vector: Array) -> Array:
        model, innovation = self.model, self._innovation(vector) * (not self._feedthrough)
        taken = self.gain * innovation
        shift, constant = innovation - taken, vector[self._slots.estimate] + taken
        return np.concatenate((np.zeros(model.nominal.n), shift, np.zeros(model.m), constant))

    def _next_estimate(self, vector: Array) -> Array:
        return vector[self._slots.estimate] + self.gain * self._innovation(vector)

    def first_estimate(self, signals: Array) -> Array:
        model = self.model
        if not (self.gain and np.isfinite(signals).all()):
            return np.zeros(model.p)
        if np.array_equal(signals, model.scaling.scale(np.hstack(model.split(model.usual)))):
            # That is the plant's own start, which shows no disturbance.
            return np.zeros(model.p)
        rows = latest(signals, max(len(signals), model.past + 1))
        given = model.scaling.restore(rows[: model.past])
        state, errors = model.plant.start(model.after(given)), []
        for u, y in zip(*np.split(rows[model.past :], [model.m], axis=1), strict=True):
            errors.append(y - model.plant.row(state, u)[: model.p])
            state = model.plant.correct(state, u, y)
        weights = (1 - self.gain) ** np.arange(len(errors))[::-1]
        return weights @ errors / weights.sum()

    def estimate_after(self, signals: Array, history: Array) -> Array:
        return self.first_estimate(signals)


def filter_for(
    model: Model,
    chosen: Array,
    bandwidth: float | None,
    feedthrough: bool,
    open_loop: bool,
    recovery: float | None,
) -> LoopFilter:
    """Return a loop's filter. With a `bandwidth`, it estimates disturbances.

    See `Offsets.without_disturbances` for `recovery`.
    """
    if not model.plant.constant:
        return StepErrorFilter(model, bandwidth, feedthrough)
    offsets = Offsets.of(model, bandwidth, chosen) if bandwidth else None
    if offsets is None and (model.measured or recovery):
        # A window with gaps does not fix the state, so the filter keeps it.
        offsets = Offsets.without_disturbances(model, recovery)
    return SteadyFilter(model, Unmeasured.running(model) if open_loop else offsets, feedthrough)
