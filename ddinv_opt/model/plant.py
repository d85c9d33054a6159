"""The interface of a plant, and what follows from its one-step equation.

    state = plant.start(history)                 # where a plan begins
    rows = plant.run(state, u)                   # a free run
    stages = plant.linearise(state, u, rows)     # its linearisation, for all samples at once
    state = plant.correct(state, u_k, y_k)       # one step of its filter; NaN is skipped

A new kind of plant states `lags` and `row`. All the rest has a default that is derived from those
two, which a kind overrides where it has a closed form or a faster way.

Signals are scaled, and have a row per sample. A plant's row has its p outputs, and then any latent
states. `offsets` have a row per sample too, and are added to each step of the plant.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..errors import DataError
from .dynamics import Dynamics, integrates, observer_form
from .linearisation import Linearisation, VaryingLinearisation

if TYPE_CHECKING:
    from ..experiment import Experiment
    from .model import Model

# A steady state may miss its equations by this share of its size.
STEADY_TOLERANCE = 1e-6
# Samples of free run that lead towards a stable steady state, before Newton's method ends it.
SETTLING = 300
# The step of the central differences that stand in for a plant's slopes, in logged spreads.
DIFFERENCE_STEP = 1e-6
# Points of the log at which the plant is linearised, and the share of them that may be steeper
# than the one for which a loop is tuned.
POINTS, STEEPER = 40, 0.05
# The samples of a step response, beyond the delay, by which its steepness is measured.
STEEP_SAMPLES = 8


class Need(Enum):
    """What a use of a plant may need, in the words of the error that refuses it."""

    LINEAR = "one linear plant"
    ENDLESS = "a plant that runs on without an end"
    COEFFICIENTS = "a plant whose equations are a table of coefficients"


class Plant(ABC):
    """The relation that predicts, for the `model` that holds its scaling and its window.

    By default its state is the last `lags` rows of [u, row], oldest first.
    """

    lags: int
    """Samples on which a row depends, besides the input of its own sample."""
    latent = 0
    """States in each row that are not measured."""
    constant = False
    """Whether its linearisation is the same along every trajectory, so that one pass plans."""
    known_within = np.inf
    """By which share of the logged range its signals may leave that range."""
    grows = False
    """Whether it is unstable."""
    terms: tuple[str, ...] = ()
    """What is nonlinear in it, in words."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def row(self, state: Array, u: Array) -> Array:
        """Return the row of one sample, given the state before it and its input."""

    # What it cannot do.

    def lacks(self, need: Need) -> str:
        """Return why it cannot meet a need, with the remedy, or nothing if it can."""
        return {
            Need.LINEAR: "this behavior has nonlinear terms. Pass behavior.linearized(u, y) for "
            "the steady state that you work at.",
            Need.COEFFICIENTS: f"a {type(self).__name__} has none.",
        }.get(need, "")

    def require(self, need: Need, user: str) -> None:
        """Raise a `DataError` unless it meets the need of a `user`, such as an argument."""
        if reason := self.lacks(need):
            raise DataError(f"{user} needs {need.value}, and {reason}")

    def require_within(self, rows: int, name: str) -> None:  # noqa: B027
        """Raise a `DataError` if the argument `name` covers more samples than are known."""

    # Running.

    @cached_property
    def to_state(self) -> Array:
        """The map from a history, in the user's units, to the flat state."""
        model, lags, latent = self.model, self.lags, self.latent
        size = model.history_size
        newest_first = model.to_window[1:].reshape(-1, model.m + model.p, size)
        states = np.eye(lags * latent, size, size - lags * latent).reshape(lags, latent, size)
        return np.concatenate([newest_first[:lags][::-1], states], axis=1).reshape(-1, size)

    def start(self, history: Array) -> Array:
        """Return the state after a history."""
        return (self.to_state @ history).reshape(self.lags, -1)

    def latent_after(self, signals: Array) -> Array:
        """Return the last `lags` rows of latent states, after scaled rows of [u, y]."""
        return np.zeros((0, 0))

    def run(self, state: Array, u: Array, offsets: Array | None = None) -> Array:
        """Return the rows under `u`."""
        rows = []
        for k, u_k in enumerate(u):
            rows.append(self.row(state, u_k) + (0.0 if offsets is None else offsets[k]))
            state = np.vstack([state[1:], np.append(u_k, rows[-1])])
        return np.array(rows)

    def correct(self, state: Array, u: Array, y: Array) -> Array:
        """Return the next state, given this sample's input and the outputs that were measured."""
        row = self.row(state, u)
        row = row + self.corrected(np.where(np.isnan(y), 0.0, y - row[: len(y)]))
        return np.vstack([state[1:], np.append(u, row)])

    def corrected(self, error: Array) -> Array:
        """Return what an error in a sample's outputs changes in its row."""
        return error

    def held_row(self, state: Array) -> Array:
        """Return the row that the plant would keep if it stood still in a state."""
        return state[-1, self.model.m :]

    def longest_run(self, samples: int) -> int:
        """Return for how many of so many samples a free run still means something."""
        return samples

    def first_row(self, row: int) -> int:
        """Return the row at which the prediction of a log starts, if `row` is asked for."""
        return row

    def history_at(self, experiment: Experiment, row: int) -> Array:
        """Return the history that ends just before `row` of a log."""
        past = self.model.past
        whole = bool(self.latent) or np.isnan(experiment.y[:row][-past:]).any()
        rows = slice(0 if whole else row - past, row)
        return self.model.after(np.hstack([experiment.u[rows], experiment.y[rows]]))

    def variance(self, history: Array, u: Array) -> Array | float:
        """Return the variance of the outputs under `u` that `Model.errors` does not cover."""
        return 0.0

    @property
    def error_draws(self) -> Array:
        """Draws of the error of its impulse response, if it has one response everywhere."""
        return self.model.errors[:0]

    def prepare(self) -> None:  # noqa: B027
        """Do any work that would otherwise fall into a loop's first step."""

    # Planning.

    @property
    def dense_values(self) -> int:
        """Up to this many planned values, the dense problem in g is the better one."""
        # Each pass factorises anew. An unstable plant's dense map would have no digits left.
        return 0 if self.grows else 120 * self.model.p // (self.model.p + self.latent)

    @property
    def rough(self) -> Plant | None:
        """A linear plant whose plan is a starting guess for the search, if there is one."""
        return self.model.nominal_plant

    def each_step(self, signals: Array) -> Array:
        """Return the row that each window in rows of [u, row] leads to."""
        m, lags = self.model.m, self.lags
        ends = range(lags, len(signals))
        return np.array([self.row(signals[k - lags : k], signals[k, :m]) for k in ends])

    def affine_steps(self, signals: Array) -> tuple[Array, Array]:
        """Return the `(samples, row, window)` slopes of `each_step`, and their constant."""
        width, count = (self.lags + 1) * signals.shape[1], len(signals) - self.lags
        steps = DIFFERENCE_STEP * np.eye(width).reshape(width, self.lags + 1, -1)
        windows = np.array([signals[k : k + self.lags + 1] for k in range(count)])
        changes = [
            [self.each_step(window + step) - self.each_step(window - step) for step in steps]
            for window in windows
        ]
        slopes = np.array(changes)[:, :, 0].swapaxes(1, 2) / (2 * DIFFERENCE_STEP)
        linear = np.einsum("krw,kw->kr", slopes, windows.reshape(count, -1))
        return slopes, self.each_step(signals) - linear

    def linearise(
        self, state: Array, u: Array, rows: Array, offsets: Array | None
    ) -> Linearisation:
        """Return the linearisation along a trajectory."""
        slopes, constant = self.affine_steps(_joined(state, u, rows))
        constant = constant if offsets is None else constant + offsets
        return VaryingLinearisation(slopes, constant, state)

    def follow(self, state: Array, u: Array, rows: Array, offsets: Array | None) -> Array:
        """Return the rows that the search takes for a step which the linearisation put at `rows`.

        A stable plant is simulated. An unstable one would run away, so its rows keep gaps.
        """
        return rows if self.grows else self.run(state, u, offsets)

    def gaps(self, state: Array, u: Array, rows: Array, offsets: Array | None) -> Array:
        """Return by how much each row of such a step misses the plant's own next row."""
        missed = self.each_step(_joined(state, u, rows)) - rows
        return missed if offsets is None else missed + offsets

    def wrapped(self, state: Array, u: Array, rows: Array) -> Array:
        """Return the state at which a periodic trajectory starts."""
        return np.hstack([u, rows])[np.arange(-len(state), 0) % len(u)]

    def explaining(self, y: Array) -> tuple[Plant, Array | None]:
        """Return the plant and the offsets with which tracking a measured `y` best finds its u."""
        return self, None

    # Linear approximations.

    def tangent_dynamics(self, window: Array) -> tuple[Dynamics, Array, Array]:
        """Return the linear relation at `lags + 1` rows of [u, row], as `Model` holds one.

        That is its dynamics, its map from the window to the state, and its gain.
        """
        model, (slopes, constant) = self.model, self.affine_steps(window)
        lags = slopes[0].reshape(model.p, self.lags + 1, -1)[:, ::-1]
        theta = np.column_stack([constant[0], lags[:, 1:].reshape(model.p, -1)])
        dynamics, state = observer_form(theta, lags[:, 0, : model.m], model.nominal.noise)
        state = np.pad(state, ((0, 0), (0, model.state.shape[1] - state.shape[1])))
        return dynamics, state, dynamics.K

    def tangent(self, history: Array) -> Model:
        """Return the linear model that holds just after a history."""
        past = self.start(history)
        return self.model.linear(*self.tangent_dynamics(np.vstack([past, past[-1]])))

    def tangents(self, experiments: Sequence[Experiment]) -> list[Model]:
        """Return the linear models at the steepest and the flattest of the log's stable points."""
        model, item = self.model, max(experiments, key=len)
        rows = np.linspace(min(model.past, len(item)), min(len(item), 5000), POINTS).astype(int)
        found = [self.tangent(self.history_at(item, row)) for row in rows]
        found = [tangent for tangent in found if not tangent.plant.grows]
        responses = (tangent.nominal.markov(model.delay + STEEP_SAMPLES) for tangent in found)
        order = np.argsort([np.linalg.norm(np.cumsum(markov, axis=0)) for markov in responses])
        spared = int(STEEPER * len(found))
        return [found[k] for k in order[[-1 - spared, spared]]] if found else []

    @property
    def fixed_zeros(self) -> Array:
        """The zeros that it has along every trajectory."""
        return self.model.zeros[:0]

    # Steady states.

    @cached_property
    def integrates(self) -> bool:
        """Whether it can rest at any level. A stray pole of the nominal fit is no reason."""
        model = self.model
        if not integrates(model.nominal):
            return False
        return integrates(
            self.tangent(model.held(*np.split(model.scaling.center, [model.m]))).nominal
        )

    def settle(self, wanted: Array) -> tuple[Array, bool]:
        """Return the scaled steady [u, y] nearest to `wanted`, and whether it meets that.

        A NaN in `wanted` leaves a channel free.
        """
        from scipy.optimize import least_squares

        m, shown = self.model.m, len(wanted)
        wanted = np.pad(wanted, (0, self.latent), constant_values=np.nan)
        given, start = ~np.isnan(wanted), np.nan_to_num(wanted)
        if not given[m:].any() and not self.grows:
            still = np.tile(start, (SETTLING, 1))
            start[m:] = self.run(still[: self.lags], still[self.lags :, :m])[-1]
        elif self.latent:
            start[shown:] = self.latent_after(start[None, :shown])[-1]

        def missed(pair: Array) -> Array:
            unsteady = self.each_step(np.tile(pair, (self.lags + 1, 1)))[0] - pair[m:]
            return np.concatenate([1e3 * unsteady, (pair - wanted)[given], 1e-7 * pair[~given]])

        pair = least_squares(missed, start, xtol=1e-14, ftol=1e-14, gtol=None).x
        distance = np.abs(missed(pair)[: len(pair) - m + given.sum()]).max()
        return pair[:shown], bool(distance <= STEADY_TOLERANCE)

    @property
    def operating_point(self) -> Array:
        """The steady [u, y] nearest to the log's mean, in the user's units."""
        model = self.model
        return np.append(*model.steady(*np.split(model.scaling.center, [model.m]))[:2])

    @cached_property
    def rest(self) -> Array:
        """The history from which it starts if no past is given: settled under zero input."""
        u, y, reached = self.model.steady(np.zeros(self.model.m), None)
        if not reached:
            raise DataError(
                "The plant drifts under zero input, so it has no rest to start from. "
                "Give u_past and y_past, for example from Behavior.settled(y=...)."
            )
        return self.model.held(u, y)

    def rest_near(self, y: Array) -> Array:
        """Return the history of rest for a plan whose reference starts at `y`."""
        return self.model.held(self.model.steady(None, y)[0], y) if self.integrates else self.rest


def _joined(state: Array, u: Array, rows: Array) -> Array:
    return np.concatenate([state, np.concatenate([u, rows], axis=1)])
