"""Everything that planning needs to know about a behavior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import REMOVE, Array, as_signal, latest
from ..errors import DataError
from ..experiment import Experiment
from .dynamics import Dynamics, kalman_gain, observer_form
from .gaps import smoothed
from .narx import Narx
from .plant import LinearPlant, NonlinearPlant, Plant, Prediction
from .scaling import Scaling
from .window import estimate_state, newest_gain

# Values this many spreads from the log leave no digits for the plant's response.
TOO_LARGE = 1e15
# A steady state may miss its equations by this share of its size.
STEADY_TOLERANCE = 1e-6
# A pole this near to 1 is an integrator.
INTEGRATING = 1.5e-3
# Rows of a past from which its outputs that were not measured are worked out.
LONGEST_GAPPED = 600


@dataclass(frozen=True)
class Model:
    """A relation in scaled units, with its window and its structure.

    A scaled window is 1, u(k-1), y(k-1), ..., u(k-past), y(k-past). The plant can produce those
    of the form `origin + span @ a`, and `state @ window` is x(k). `gain` moves x(k+1) per unit
    of innovation in y(k). `errors` holds draws of the error of the impulse response. Each
    logged input has the mean `input_mean` and the correlation `persistence` with its last sample.
    `masked` says that feedback at a fixed set point kept the log from showing the plant.
    With a `narx`, that predicts, and the rest is its mean linearisation, from which defaults come.
    A loop's model has the `periods` of the ripples on its inputs. The inputs at the positions
    `known` are measured and not chosen. If the log had gaps, `measured` is the share of each
    output's samples that it had. A `batch` plant runs for so many samples, always from the
    [u, y] of `batch_start`.
    """

    nominal: Dynamics
    scaling: Scaling
    origin: Array
    span: Array
    state: Array
    gain: Array
    errors: Array
    input_mean: Array
    persistence: Array
    zeros: Array
    past: int
    order: int
    delay: int
    inherent_delay: int
    rank: int
    offset: bool
    method: str
    doubts: tuple[str, ...]
    masked: bool = False
    older: int = 0
    narx: Narx | None = None
    periods: tuple[float, ...] = ()
    known: tuple[int, ...] = ()
    measured: tuple[float, ...] = ()
    batch: int = 0
    batch_start: tuple[float, ...] = ()

    def keeping(self, rows: int) -> Model:
        """Return the model whose histories have `rows` rows. The `older` ones are in no window."""
        return replace(self, past=rows, older=rows - self.past)

    @property
    def m(self) -> int:
        return self.nominal.m

    @property
    def p(self) -> int:
        return self.nominal.p

    @property
    def exact(self) -> bool:
        return self.method == "exact"

    @property
    def feedthrough(self) -> bool:
        return bool(self.nominal.D.any())

    @property
    def invertible(self) -> bool:
        return self.rank == self.m

    @property
    def escapes(self) -> bool:
        """Whether it has unstable modes from which it can be told when limited inputs lose it."""
        return self.narx is None and self.plant.grows

    @cached_property
    def history_size(self) -> int:
        """The length of a history: [1, u_past, y_past], and then the last rows of hidden states."""
        hidden = 0 if self.narx is None else self.narx.past * self.narx.latent
        return 1 + self.past * (self.m + self.p) + hidden

    @cached_property
    def to_window(self) -> Array:
        """The map from a history, [1, u_past, y_past] in the user's units, to a scaled window."""
        m, p, past = self.m, self.p, self.past
        u = 1 + np.arange(past * m).reshape(past, m)
        y = 1 + past * m + np.arange(past * p).reshape(past, p)
        source = np.hstack([u, y])[self.older :][::-1].ravel()
        unit = np.resize(self.scaling.unit, len(source))
        matrix = np.zeros((len(source) + 1, self.history_size))
        matrix[:, 0] = np.append(1.0, -np.resize(self.scaling.center, len(source)) / unit)
        matrix[1 + np.arange(len(source)), source] = 1 / unit
        return matrix

    @cached_property
    def from_window(self) -> Array:
        """The inverse of `to_window`."""
        unit = np.append(1.0, np.tile(self.scaling.unit, self.past - self.older))
        matrix = (self.to_window != 0).T * unit
        matrix[0] = 0.0
        matrix[:, 0] = matrix @ np.append(0.0, -self.to_window[1:, 0])
        matrix[0, 0] = 1.0
        return matrix

    @cached_property
    def to_coordinates(self) -> Array:
        """The map from a history to the `a` of the nearest window that the plant can produce."""
        matrix = self.span.T @ self.to_window
        matrix[:, 0] -= self.span.T @ self.origin
        return matrix

    @cached_property
    def to_nearest(self) -> Array:
        """The map from a history to that nearest window."""
        matrix = self.span @ self.to_coordinates
        matrix[:, 0] += self.origin
        return matrix

    @cached_property
    def to_state(self) -> Array:
        """The map from a history to the state."""
        return self.state @ self.to_nearest

    @cached_property
    def plant(self) -> Plant:
        """The relation that predicts."""
        if self.narx is None:
            return LinearPlant(self.nominal, self.to_state)
        newest_first = self.to_window[1:].reshape(-1, self.m + self.p, self.to_window.shape[1])
        (past, hidden), size = (self.narx.past, self.narx.latent), self.history_size
        states = np.eye(past * hidden, size, size - past * hidden).reshape(past, hidden, size)
        rows = np.concatenate([newest_first[:past][::-1], states], axis=1)
        return NonlinearPlant(self.narx, rows.reshape(-1, size))

    def prediction(
        self, history: Array, samples: int, scaling: Scaling | None = None
    ) -> Prediction:
        """Return the plant after a history, for a plan in another `scaling` if one is given."""
        own, plan = self.scaling, scaling or self.scaling
        bias = np.broadcast_to(plan.scale_y(own.y_center), (samples, self.p))
        rough = None
        if self.narx is not None and not self.batch:
            rough = (LinearPlant(self.nominal, self.to_state), self.to_state @ history)
        return Prediction(
            self.plant,
            self.plant.start(history),
            plan.scale_y(self.split(history)[1]),
            bias,
            u_gain=plan.u_unit / own.u_unit,
            u_shift=own.scale_u(plan.u_center),
            y_gain=own.y_unit / plan.y_unit,
            rough=rough,
            # The slopes of hysteresis at rest are not those of a move.
            mislead=bool(rough and self.narx and self.narx.latent),
        )

    def tangent_at(self, history: Array) -> Model:
        """Return the linear model that holds just after a history. A linear one is its own."""
        if self.narx is None:
            return self
        past = self.plant.start(history)
        window = np.vstack([past, past[-1]]).reshape(1, -1)
        dynamics = tangent_dynamics(self.narx, window, self.nominal.noise)
        state = estimate_state(dynamics, self.past - self.older).state
        gain = newest_gain(dynamics, self.past - self.older) if self.narx.latent else dynamics.K
        if not self.narx.latent:
            state = observer_form(*self.narx.tangent(window), self.nominal.noise)[1]
            state = np.pad(state, ((0, 0), (0, self.state.shape[1] - state.shape[1])))
        return replace(self, nominal=dynamics, state=state, gain=gain, narx=None, batch=0)

    def history(self, u_past: ArrayLike | None, y_past: ArrayLike | None) -> Array:
        """Check a caller's past, and return its last `past` rows as [1, u_past, y_past]."""
        if u_past is None and y_past is None:
            return self.rest
        if self.batch:
            raise DataError(
                "A batch starts where its log does, so it takes no past. Leave out u_past "
                "and y_past."
            )
        if u_past is None or y_past is None:
            raise DataError(
                "Give both u_past and y_past, or neither for a plant at rest. "
                "Behavior.settled builds the pair for a steady state."
            )
        if not (self.measured or (self.narx and self.narx.latent)):
            u = self._recent(u_past, "u_past", self.scaling.u_unit)
            y = self._recent(y_past, "y_past", self.scaling.y_unit)
            return np.concatenate([[1.0], u.ravel(), y.ravel()])
        u = as_signal(u_past, "u_past", self.m)
        y = as_signal(y_past, "y_past", self.p, None if self.measured else REMOVE)
        self._recent(u, "u_past", self.scaling.u_unit)
        self._recent(np.where(np.isnan(y), self.scaling.y_center, y), "y_past", self.scaling.y_unit)
        rows = min(len(u), len(y))
        return self.after(np.hstack([u[-rows:], y[-rows:]]))

    def after(self, signals: Array) -> Array:
        """Return the history after any number of rows of [u, y]. A NaN in y was not measured."""
        recent = latest(self.filled(signals[-LONGEST_GAPPED:]), self.past)
        parts = [np.ones(1), recent[:, : self.m], recent[:, self.m :]]
        if self.narx is not None and self.narx.latent:
            scaled = self.scaling.scale(signals)
            states = self.narx.observed(scaled)[:, self.m + self.p :]
            parts.append(latest(states, self.narx.past))
        return np.concatenate(parts, axis=None)

    def filled(self, signals: Array) -> Array:
        """Return rows of [u, y] with what is expected in place of each output that is NaN."""
        u, y = np.split(signals, [self.m], axis=1)
        if not np.isnan(y).any():
            return signals
        found = smoothed(self.nominal, self.scaling.scale_u(u), self.scaling.scale_y(y))
        return np.hstack([u, np.where(np.isnan(y), self.scaling.restore_y(found), y)])

    def split(self, history: Array) -> tuple[Array, Array]:
        """Return views of the u_past and the y_past in a history."""
        middle, end = 1 + self.past * self.m, 1 + self.past * (self.m + self.p)
        return history[1:middle].reshape(-1, self.m), history[middle:end].reshape(-1, self.p)

    def past_residual(self, history: Array) -> float:
        """Return the distance, in the user's units, to the nearest window of the plant's."""
        if not self.exact:
            return 0.0
        missed = self.from_window @ (self.to_nearest @ history) - history
        return float(np.linalg.norm(missed[self.to_window.any(axis=0)]))

    def predict(self, history: Array, u: Array) -> Array:
        """Return the outputs under `u` after `history`, in the user's units."""
        rows = self.plant.run(self.plant.start(history), self.scaling.scale_u(u))
        return self.scaling.restore_y(rows[:, : self.p])

    def require_linear(self, user: str) -> None:
        """Raise if the model has terms, which `user` cannot take."""
        if self.narx is not None:
            raise DataError(
                f"{user} needs one linear plant, and this behavior's gains change along the batch."
                if self.batch
                else f"{user} needs one linear plant, and this behavior has nonlinear terms. Pass "
                "behavior.linearized(u, y) for the steady state that you work at."
            )

    def require_within_batch(self, rows: int, name: str) -> None:
        """Raise if so many rows go beyond every logged batch."""
        if rows > self.batch > 0:
            raise DataError(
                f"{name} covers {rows} samples, but the longest batch has {self.batch}. Nothing is "
                "known beyond that: shorten it, or log a longer batch."
            )

    def history_at(self, experiment: Experiment, row: int) -> Array:
        """Return the history that ends just before `row` of an experiment."""
        whole = (
            bool(self.narx and self.narx.latent) or np.isnan(experiment.y[:row][-self.past :]).any()
        )
        rows = slice(0 if whole else row - self.past, row)
        return self.after(np.hstack([experiment.u[rows], experiment.y[rows]]))

    @cached_property
    def rest(self) -> Array:
        """The history of the plant settled under zero input."""
        if self.batch:
            start = self.held(*np.split(np.array(self.batch_start), [self.m]))
            start[1 + self.past * (self.m + self.p) :] = 0.0
            return start
        u, y, reached = self.steady(np.zeros(self.m), None)
        if not reached:
            raise DataError(
                "The plant drifts under zero input, so it has no rest to start from. "
                "Give u_past and y_past, for example from Behavior.settled(y=...)."
            )
        return self.held(u, y)

    def start_of(self, u_past: ArrayLike | None, y_past: ArrayLike | None, first: Array) -> Array:
        """Return the history of a plan whose reference starts at `first`.

        A plant that integrates rests anywhere, so without a past it rests there. A linear one keeps
        its rest under zero input, if it has one.
        """
        if u_past is None and y_past is None and self.integrates:
            if self.narx is None and self.steady(np.zeros(self.m), None)[2]:
                return self.rest
            return self.held(self.steady(None, first)[0], first)
        return self.history(u_past, y_past)

    @cached_property
    def integrates(self) -> bool:
        poles = np.linalg.eigvals(self.nominal.A)
        return not self.batch and bool((np.abs(poles - 1) < INTEGRATING).any())

    @property
    def usual(self) -> Array:
        """The history of the plant at rest, or at its operating point if it has no rest."""
        try:
            return self.rest
        except DataError:
            return self.held(*np.split(self.operating_point, [self.m]))

    def held(self, u: Array, y: Array) -> Array:
        """Return the history in which `u` and `y` never change."""
        return self.after(np.tile(np.append(u, y), (self.past, 1)))

    @cached_property
    def equilibria(self) -> tuple[Array, Array]:
        """The scaled steady pairs (u, y): the smallest, and an orthonormal basis of the rest."""
        dyn, n, m = self.nominal, self.nominal.n, self.m
        left, values, right = np.linalg.svd(np.hstack([dyn.A - np.eye(n), dyn.B]))
        rank = int(np.sum(values > 1e-10))
        point = -right[:rank].T @ (left[:, :rank].T @ dyn.f / values[:rank])
        pair = np.block([[np.zeros((m, n)), np.eye(m)], [dyn.C, dyn.D]])
        point = pair @ point + np.append(np.zeros(m), dyn.d)
        directions = np.linalg.qr(pair @ right[rank:].T)[0]
        return point - directions @ (directions.T @ point), directions

    @property
    def operating_point(self) -> Array:
        """The steady [u, y] nearest to the log's mean, or zeros if there is no operating point."""
        if self.narx is not None:
            return np.append(*self.steady(*np.split(self.scaling.center, [self.m]))[:2])
        point = self.scaling.restore(self.equilibria[0])
        return point if self.offset else np.zeros(len(point))

    def steady(self, u: Array | None, y: Array | None) -> tuple[Array, Array, bool]:
        """Return the steady u and y nearest to those given, and whether they meet them."""
        m, scaling = self.m, self.scaling
        wanted = np.concatenate(
            [np.full(k, np.nan) if v is None else v for v, k in ((u, m), (y, self.p))]
        )
        given = ~np.isnan(wanted)
        if self.narx is not None and not self.batch:
            pair, missed = self.narx.steady(scaling.scale(wanted))
            found, met = scaling.restore(pair), missed <= STEADY_TOLERANCE
            found = np.where(given & met, wanted, found)
            return found[:m], found[m:], met
        point, directions = self.equilibria
        target = (scaling.scale(wanted) - point)[given]
        left, values, right = np.linalg.svd(directions[given], full_matrices=False)
        keep = values > 1e-9
        step = directions @ right[keep].T @ (target @ left[:, keep] / values[keep])
        reached = np.abs(step[given] - target).max() <= STEADY_TOLERANCE * (
            1 + np.abs(target).max()
        )
        found = scaling.restore(point + step)
        if reached:
            found[given] = wanted[given]
        return found[:m], found[m:], bool(reached)

    def widened(self, factor: float) -> Model:
        """Return the same linear model with every unit `factor` times as large."""
        if self.narx is not None or self.exact:
            return self
        dyn, scaling = self.nominal, replace(self.scaling, unit=factor * self.scaling.unit)
        dyn = replace(dyn, f=dyn.f / factor, d=dyn.d / factor, noise=dyn.noise / factor**2)
        state = np.column_stack([self.state[:, 0] / factor, self.state[:, 1:]])
        return replace(
            self, nominal=dyn, scaling=scaling, state=state, input_mean=self.input_mean / factor
        )

    def settled_at(self, pair: Array) -> Model:
        """Return the model, moved so that [u, y] is a steady state."""
        shift = pair - np.append(*self.steady(*np.split(pair, [self.m]))[:2])
        scaling = replace(self.scaling, center=self.scaling.center + shift)
        mean = self.input_mean - shift[: self.m] / scaling.u_unit
        moved, dyn = replace(self, scaling=scaling, input_mean=mean, offset=True), self.nominal
        # The state's estimate leans a little towards the log's mean. Make it exact at this pair.
        u, y = np.split(scaling.scale(pair), [self.m])
        x = moved.to_state @ moved.held(*np.split(pair, [self.m]))
        missed = np.append(x - dyn.A @ x - dyn.B @ u - dyn.f, y - dyn.C @ x - dyn.D @ u - dyn.d)
        state = self.state.copy()
        state[:, 0] += np.linalg.lstsq(
            np.vstack([dyn.A - np.eye(dyn.n), dyn.C]), missed, rcond=None
        )[0]
        return replace(moved, state=state)

    def _recent(self, value: ArrayLike, name: str, unit: Array) -> Array:
        if isinstance(value, np.ndarray) and value.ndim == 2 and value.shape[1] == len(unit):
            value = value[-self.past :]
        signal = as_signal(value, name, len(unit))[-self.past :]
        if len(signal) < (needed := self.past - self.older):
            raise DataError(
                f"{name} is too short: it has {len(signal)} row(s), and the window needs the last "
                f"past={needed} samples. Give a longer history, or use Behavior.settled."
            )
        require_in_scale(signal, name, unit)
        return latest(signal, self.past)


def tangent_dynamics(narx: Narx, windows: Array, noise: Array) -> Dynamics:
    """Return the linear relation with the mean slopes at some windows."""
    whole = observer_form(*narx.tangent(windows), noise)[0]
    if not narx.latent:
        return whole
    # Hidden states are not measured, so the outputs need a filter of their own.
    C, spread = whole.C[: narx.p], np.trace(noise)
    K = kalman_gain(whole.A, C, spread * (whole.B @ whole.B.T + 1e-3 * np.eye(whole.n)), noise)
    return replace(whole, C=C, D=whole.D[: narx.p], d=whole.d[: narx.p], K=K)


def require_in_scale(signal: Array, name: str, unit: Array) -> None:
    """Raise if a signal is so large beside the log that it cannot be meant."""
    if (np.abs(signal) > TOO_LARGE * unit).any():
        raise DataError(
            f"{name} reaches {np.abs(signal).max():.3g}, which is too large: over {TOO_LARGE:.0e} "
            "times the spread of the log. Check its units, and remove placeholder values."
        )
