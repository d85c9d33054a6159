"""The plant as data: what every kind of learnt relation offers to the planner and to a loop.

    state = plant.start(history)                 # where a plan begins
    rows = plant.run(state, u)                   # a free run
    stages = plant.linearise(state, u, rows)     # its linearisation, for all samples at once
    state = plant.correct(state, u_k, y_k)       # one step of its filter; NaN is skipped

Signals are scaled, and have a row per sample. A plant's row starts with its p outputs. `offsets`
have a row per sample too, and are added to each step of the plant.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from .dynamics import GROWING, Dynamics, radius, states_of
from .linearisation import ConstantLinearisation, Linearisation, VaryingLinearisation
from .narx import BEYOND, Narx
from .shapes import REACH

# An unstable plant is predicted afresh whenever an error could have grown this much.
RESTART_GROWTH = 10.0
# A cycle is repeated until its end meets its start this closely, or for so many samples.
CYCLE_TOLERANCE, CYCLE_SAMPLES = 1e-9, 5000


class Plant(ABC):
    """One learnt relation. `to_state` maps a history, in the user's units, to its flat state."""

    to_state: Array
    constant: bool
    """Whether its stages are the same along every trajectory, so that one pass plans for it."""
    known_within: float
    """By which share of the logged range its signals may leave that range."""

    @property
    @abstractmethod
    def grows(self) -> bool:
        """Whether it is unstable."""

    @property
    @abstractmethod
    def dense_values(self) -> int:
        """Up to this many planned values, the dense problem in g is the better one."""

    @property
    @abstractmethod
    def terms(self) -> tuple[str, ...]:
        """What is nonlinear in it, in words."""

    @abstractmethod
    def longest_run(self, samples: int) -> int:
        """Return for how many of so many samples a free run still means something."""

    @abstractmethod
    def start(self, history: Array) -> Array:
        """Return the state after a history."""

    @abstractmethod
    def row(self, state: Array, u: Array) -> Array:
        """Return the row of one sample."""

    @abstractmethod
    def run(self, state: Array, u: Array, offsets: Array | None = None) -> Array:
        """Return the rows under `u`."""

    @abstractmethod
    def linearise(
        self, state: Array, u: Array, rows: Array, offsets: Array | None
    ) -> Linearisation:
        """Return the stages along a trajectory."""

    @abstractmethod
    def correct(self, state: Array, u: Array, y: Array) -> Array:
        """Return the next state, given this sample's input and the outputs that were measured."""

    @abstractmethod
    def held_row(self, state: Array) -> Array:
        """Return the row that the plant would keep if it stood still in a state."""

    def follow(self, state: Array, u: Array, rows: Array, offsets: Array | None) -> Array:
        """Return the rows that the search should take for a step which the stages put at `rows`."""
        return rows

    def gaps(self, state: Array, u: Array, rows: Array, offsets: Array | None) -> Array:
        """Return by how much each row of such a step misses the plant's own next row."""
        return np.zeros(0)

    def corrected(self, error: Array) -> Array:
        """Return what an error in a sample's outputs changes in its row."""
        return error

    def wrapped(self, state: Array, u: Array, rows: Array) -> Array:
        """Return the state at which the stages of a periodic trajectory start."""
        return state

    def explaining(self, y: Array) -> tuple[Plant, Array | None]:
        """Return the plant and the offsets with which tracking a measured `y` best finds its u."""
        return self, None


@dataclass(frozen=True)
class LinearPlant(Plant):
    """A state-space relation. Its rows are its outputs, and offsets add to its next state."""

    dynamics: Dynamics
    to_state: Array

    constant = True
    known_within = np.inf

    @cached_property
    def grows(self) -> bool:
        return radius(self.dynamics.A) > GROWING

    @property
    def dense_values(self) -> int:
        return 400

    @property
    def terms(self) -> tuple[str, ...]:
        return ()

    def longest_run(self, samples: int) -> int:
        growth = radius(self.dynamics.A)
        if growth <= RESTART_GROWTH ** (1 / samples):
            return samples
        return int(np.log(RESTART_GROWTH) / np.log(growth))

    def start(self, history: Array) -> Array:
        return self.to_state @ history

    def row(self, state: Array, u: Array) -> Array:
        dyn = self.dynamics
        return dyn.C @ state + dyn.D @ u + dyn.d

    def run(self, state: Array, u: Array, offsets: Array | None = None) -> Array:
        dyn = self.dynamics
        drive = u @ dyn.B.T + self._drive(len(u), offsets)
        return states_of(dyn.A, state, drive) @ dyn.C.T + u @ dyn.D.T + dyn.d

    def linearise(
        self, state: Array, u: Array, rows: Array, offsets: Array | None
    ) -> Linearisation:
        return ConstantLinearisation(self.dynamics, state, self._drive(len(u), offsets))

    def correct(self, state: Array, u: Array, y: Array) -> Array:
        dyn = self.dynamics
        innovation = np.where(np.isnan(y), 0.0, y - self.row(state, u))
        return dyn.A @ state + dyn.B @ u + dyn.f + dyn.K @ innovation

    def held_row(self, state: Array) -> Array:
        return self.dynamics.C @ state + self.dynamics.d

    def explaining(self, y: Array) -> tuple[Plant, Array | None]:
        """The one-step predictor's errors are white, so a fit of that is the optimal one."""
        return replace(self, dynamics=self.dynamics.predictor()), y @ self.dynamics.K.T

    def _drive(self, samples: int, offsets: Array | None) -> Array:
        f = self.dynamics.f
        return np.broadcast_to(f, (samples, len(f))) if offsets is None else offsets + f


@dataclass(frozen=True)
class NonlinearPlant(Plant):
    """A `Narx` recursion. Its state is its last few [u, row], and offsets add to each new row."""

    narx: Narx
    to_state: Array

    constant = False
    known_within = BEYOND

    @property
    def grows(self) -> bool:
        return self.narx.restart is not None

    @property
    def dense_values(self) -> int:
        # Each pass factorises anew. An unstable plant's dense map would have no digits left.
        return 0 if self.grows else 120 * self.narx.p // self.narx.size

    @property
    def terms(self) -> tuple[str, ...]:
        return self.narx.names

    def longest_run(self, samples: int) -> int:
        return self.narx.restart or samples

    def start(self, history: Array) -> Array:
        return (self.to_state @ history).reshape(self.narx.past, -1)

    def row(self, state: Array, u: Array) -> Array:
        row = self.narx.each_step(np.concatenate((state, u, self.held_row(state)), axis=None))[0]
        return np.minimum(np.maximum(row, -REACH), REACH)

    def run(self, state: Array, u: Array, offsets: Array | None = None) -> Array:
        return self.narx.after(state, u, offsets)

    def linearise(
        self, state: Array, u: Array, rows: Array, offsets: Array | None
    ) -> Linearisation:
        slopes, constant = self.narx.affine_steps(_joined(state, u, rows))
        return VaryingLinearisation(
            slopes, constant if offsets is None else constant + offsets, state
        )

    def correct(self, state: Array, u: Array, y: Array) -> Array:
        row = self.row(state, u)
        row += self.corrected(np.where(np.isnan(y), 0.0, y - row[: len(y)]))
        return np.vstack([state[1:], np.append(u, row)])

    def corrected(self, error: Array) -> Array:
        return np.concatenate((error, self.narx.gain.dot(error))) if self.narx.latent else error

    def held_row(self, state: Array) -> Array:
        return state[-1, self.narx.m :]

    def follow(self, state: Array, u: Array, rows: Array, offsets: Array | None) -> Array:
        """A stable plant is simulated. An unstable one would run away, so its rows keep gaps."""
        return rows if self.grows else self.run(state, u, offsets)

    def gaps(self, state: Array, u: Array, rows: Array, offsets: Array | None) -> Array:
        missed = self.narx.each_step(_joined(state, u, rows)) - rows
        return missed if offsets is None else missed + offsets

    def wrapped(self, state: Array, u: Array, rows: Array) -> Array:
        return np.hstack([u, rows])[np.arange(-len(state), 0) % len(u)]


def _joined(state: Array, u: Array, rows: Array) -> Array:
    return np.concatenate([state, np.concatenate([u, rows], axis=1)])


@dataclass(frozen=True)
class Prediction:
    """The prediction model of one plan: a plant, its initial state, and the plan's scaling.

    The plant's input is `u_gain * u + u_shift`. The plan's outputs are `y_gain` times the plant's,
    plus `bias`, which has a row per sample. `y_past` has those outputs before the first sample. A
    `periodic` prediction is its own past. `rough` is a linear approximation with its initial state,
    whose plan is a second starting guess for the nonlinear search. It is the first one where the
    linearisation at rest would `mislead`, as under hysteresis.
    """

    plant: Plant
    state: Array
    y_past: Array
    bias: Array
    offsets: Array | None = None
    periodic: bool = False
    u_gain: Array | float = 1.0
    u_shift: Array | float = 0.0
    y_gain: Array | float = 1.0
    rough: tuple[Plant, Array] | None = None
    mislead: bool = False

    def outputs(self, rows: Array) -> Array:
        """Return the plan's outputs for the plant's rows."""
        return rows[:, : self.bias.shape[1]] * self.y_gain + self.bias[: len(rows)]

    def run(self, u: Array) -> Array:
        """Return the rows of a free run. A periodic one is repeated until it has settled."""
        plant, u, state = self.plant, u * self.u_gain + self.u_shift, self.state
        rows = plant.run(state, u, self.offsets)
        for _ in range(self.periodic * (1 + CYCLE_SAMPLES // len(u)) * (not plant.grows)):
            state, before = plant.wrapped(state, u, rows), state
            if np.abs(state - before).max(initial=0.0) < CYCLE_TOLERANCE:
                break
            rows = plant.run(state, u, self.offsets)
        return rows

    def linearise(self, u: Array, rows: Array) -> Linearisation:
        return self.plant.linearise(*self._along(u, rows))

    def follow(self, u: Array, rows: Array) -> Array:
        return self.plant.follow(*self._along(u, rows))

    def gaps(self, u: Array, rows: Array) -> Array:
        """Return the plant's gaps. A simulated run has none, but for those at a cycle's seam."""
        if not (self.periodic or self.plant.grows):
            return np.zeros(0)
        return self.plant.gaps(*self._along(u, rows))

    def _along(self, u: Array, rows: Array) -> tuple[Array, Array, Array, Array | None]:
        u = u * self.u_gain + self.u_shift
        state = self.plant.wrapped(self.state, u, rows) if self.periodic else self.state
        return state, u, rows, self.offsets
