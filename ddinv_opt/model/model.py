"""Everything that planning needs to know about a behavior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import REMOVE, Array, as_signal, latest
from ..errors import DataError
from .dynamics import Dynamics
from .gaps import smoothed
from .linear import LinearPlant
from .plant import Need, Plant
from .scaling import Scaling
from .wrapping import nearest_turn, unwrapped

# Values this many spreads from the log leave no digits for the plant's response.
TOO_LARGE = 1e15
# Rows of a past from which its outputs that were not measured are worked out.
LONGEST_GAPPED = 600
_FLOAT = np.dtype(float)
_ONE = np.ones(1).tobytes()


@dataclass(frozen=True)
class Model:
    """A relation in scaled units, with its window and its structure.

    A scaled window is 1, u(k-1), y(k-1), ..., u(k-past), y(k-past). The plant can produce those
    of the form `origin + span @ a`, and `state @ window` is x(k). `gain` moves x(k+1) per unit
    of innovation in y(k). `errors` holds draws of the error of the impulse response. Each
    logged input has the mean `input_mean` and the correlation `persistence` with its last sample.
    `masked` says that feedback at a fixed set point kept the log from showing the plant.
    `kind` makes the `plant` that predicts. Unless that is linear, `nominal` is only its mean
    linearisation, from which defaults come. A loop's model has the `periods` of the ripples on its
    inputs. The inputs at the positions `known` are measured and not chosen. If the log had gaps,
    `measured` is the share of each output's samples that it had. If any output wraps,
    `wraps` has the period of each, or 0.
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
    kind: Callable[[Model], Plant] = LinearPlant
    periods: tuple[float, ...] = ()
    known: tuple[int, ...] = ()
    measured: tuple[float, ...] = ()
    wraps: tuple[float, ...] = ()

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
        return self.plant.constant and self.plant.grows

    @cached_property
    def history_size(self) -> int:
        """The length of a history: [1, u_past, y_past], and then the last rows of latent states."""
        return 1 + self.past * (self.m + self.p) + self.plant.lags * self.plant.latent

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
        return self.kind(self)

    @cached_property
    def nominal_plant(self) -> LinearPlant:
        """The plant of the nominal relation."""
        return LinearPlant(self)

    def linear(self, nominal: Dynamics, state: Array, gain: Array) -> Model:
        """Return the model of a linear plant with this relation, in the same window and units."""
        return replace(self, nominal=nominal, state=state, gain=gain, kind=LinearPlant)

    def history(self, u_past: ArrayLike | None, y_past: ArrayLike | None) -> Array:
        """Check a caller's past, and return its last `past` rows as [1, u_past, y_past]."""
        if u_past is None and y_past is None:
            return self.rest
        if self.wraps and y_past is not None:
            y_past = self.unwrapped_past(as_signal(y_past, "y_past", self.p, None))
        if self._window_suffices and (quick := self._plain_history(u_past, y_past)) is not None:
            return quick
        self.plant.require(Need.ENDLESS, "A start from u_past and y_past")
        if u_past is None or y_past is None:
            raise DataError(
                "Give both u_past and y_past, or neither for a plant at rest. "
                "Behavior.settled builds the pair for a steady state."
            )
        if self._window_suffices:
            u = self._recent(u_past, "u_past", self.scaling.u_unit)
            y = self._recent(y_past, "y_past", self.scaling.y_unit)
            return np.concatenate([[1.0], u.ravel(), y.ravel()])
        u = as_signal(u_past, "u_past", self.m)
        y = as_signal(y_past, "y_past", self.p, None if self.measured else REMOVE)
        self._recent(u, "u_past", self.scaling.u_unit)
        self._recent(np.where(np.isnan(y), self.scaling.y_center, y), "y_past", self.scaling.y_unit)
        rows = min(len(u), len(y))
        return self.after(np.hstack([u[-rows:], y[-rows:]]))

    def unwrapped_past(self, y: Array) -> Array:
        """Return rows of outputs without their jumps. They end on the turn of the last reading.

        A plant that does not integrate cannot leave its turn, so there they end on the log's.
        """
        if not self.wraps:
            return y
        rows = unwrapped(y[::-1], self.wraps)[::-1]
        if self.plant.integrates:
            return rows
        last = np.nan_to_num(rows[-1])
        return rows + (nearest_turn(last, self.wraps, self.scaling.y_center) - last)

    def shortest_way(self, reference: Array, history: Array) -> Array:
        """Return a reference that a plant with this history reaches without a needless turn."""
        return (
            unwrapped(reference, self.wraps, self.split(history)[1][-1])
            if self.wraps
            else reference
        )

    @cached_property
    def _window_suffices(self) -> bool:
        """Whether the last `past` rows of a caller's past are the whole history."""
        return not (self.measured or self.plant.latent or self.plant.lacks(Need.ENDLESS))

    @cached_property
    def largest_square(self) -> float:
        """A sum of squared values below this has no NaN, no infinity and no absurd value."""
        return (TOO_LARGE * float(self.scaling.unit.min())) ** 2

    def _plain_history(self, u_past: Any, y_past: Any) -> Array | None:
        """Join float arrays of the usual shapes. Anything else needs the full checks."""
        if not (type(u_past) is type(y_past) is np.ndarray and u_past.ndim == y_past.ndim == 2):
            return None
        u, y = u_past[-self.past :], y_past[-self.past :]
        if (u.shape, y.shape) != self._past_shapes or not u.dtype is y.dtype is _FLOAT:
            return None
        history = np.frombuffer(_ONE + u.tobytes() + y.tobytes())
        return history if np.vdot(history, history) < self.largest_square else None

    @cached_property
    def _past_shapes(self) -> tuple[tuple[int, int], ...]:
        return (self.past, self.m), (self.past, self.p)

    def after(self, signals: Array) -> Array:
        """Return the history after any number of rows of [u, y]. A NaN in y was not measured."""
        recent = latest(self.filled(signals[-LONGEST_GAPPED:]), self.past)
        latent = self.plant.latent_after(self.scaling.scale(signals))
        return np.concatenate([[1.0], recent[:, : self.m], recent[:, self.m :], latent], axis=None)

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

    @property
    def rest(self) -> Array:
        """The history from which the plant starts if no past is given."""
        return self.plant.rest

    def start_of(self, u_past: ArrayLike | None, y_past: ArrayLike | None, first: Array) -> Array:
        """Return the history of a plan whose reference starts at `first`.

        A plant that integrates rests anywhere, so without a past it rests there.
        """
        if u_past is None and y_past is None:
            return self.plant.rest_near(first)
        return self.history(u_past, y_past)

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

    @property
    def operating_point(self) -> Array:
        """The steady [u, y] nearest to the log's mean, or zeros if there is no operating point."""
        return self.plant.operating_point

    def steady(self, u: Array | None, y: Array | None) -> tuple[Array, Array, bool]:
        """Return the steady u and y nearest to those given, and whether they meet them."""
        m, scaling = self.m, self.scaling
        wanted = np.concatenate(
            [np.full(k, np.nan) if v is None else v for v, k in ((u, m), (y, self.p))]
        )
        pair, reached = self.plant.settle(scaling.scale(wanted))
        found = np.where(~np.isnan(wanted) & reached, wanted, scaling.restore(pair))
        return found[:m], found[m:], reached

    def widened(self, factor: float) -> Model:
        """Return the same linear model with every unit `factor` times as large."""
        if not self.plant.constant or self.exact:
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


def require_in_scale(signal: Array, name: str, unit: Array) -> None:
    """Raise if a signal is so large beside the log that it cannot be meant."""
    if (np.abs(signal) > TOO_LARGE * unit).any():
        raise DataError(
            f"{name} reaches {np.abs(signal).max():.3g}, which is too large: over {TOO_LARGE:.0e} "
            "times the spread of the log. Check its units, and remove placeholder values."
        )
