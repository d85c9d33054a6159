"""A linear plant: a state-space relation, with closed forms for all that a plant offers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from .dynamics import GROWING, Dynamics, integrates, radius, states_of
from .linearisation import ConstantLinearisation, Linearisation
from .plant import STEADY_TOLERANCE, Need, Plant

if TYPE_CHECKING:
    from ..experiment import Experiment
    from .model import Model

# An unstable plant is predicted afresh whenever an error could have grown this much.
RESTART_GROWTH = 10.0


class LinearPlant(Plant):
    """The model's nominal relation, or other `dynamics` in its place.

    Its state is that relation's x, its rows are its outputs, and offsets add to its next state.
    """

    lags = 0
    constant = True
    dense_values = 400
    rough = None

    def __init__(self, model: Model, dynamics: Dynamics | None = None) -> None:
        super().__init__(model)
        self.dynamics = dynamics or model.nominal

    def lacks(self, need: Need) -> str:
        return ""

    @cached_property
    def grows(self) -> bool:  # type: ignore[override]
        return radius(self.dynamics.A) > GROWING

    @cached_property
    def to_state(self) -> Array:
        return self.model.to_state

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

    def correct(self, state: Array, u: Array, y: Array) -> Array:
        dyn = self.dynamics
        innovation = np.where(np.isnan(y), 0.0, y - self.row(state, u))
        return dyn.A @ state + dyn.B @ u + dyn.f + dyn.K @ innovation

    def held_row(self, state: Array) -> Array:
        return self.dynamics.C @ state + self.dynamics.d

    def linearise(
        self, state: Array, u: Array, rows: Array, offsets: Array | None
    ) -> Linearisation:
        return ConstantLinearisation(self.dynamics, state, self._drive(len(u), offsets))

    def follow(self, state: Array, u: Array, rows: Array, offsets: Array | None) -> Array:
        return rows

    def gaps(self, state: Array, u: Array, rows: Array, offsets: Array | None) -> Array:
        return np.zeros(0)

    def wrapped(self, state: Array, u: Array, rows: Array) -> Array:
        return state

    def explaining(self, y: Array) -> tuple[Plant, Array | None]:
        """The one-step predictor's errors are white, so a fit of that is the optimal one."""
        return LinearPlant(self.model, self.dynamics.predictor()), y @ self.dynamics.K.T

    def _drive(self, samples: int, offsets: Array | None) -> Array:
        f = self.dynamics.f
        return np.broadcast_to(f, (samples, len(f))) if offsets is None else offsets + f

    def tangent(self, history: Array) -> Model:
        return self.model

    def tangents(self, experiments: Sequence[Experiment]) -> list[Model]:
        return [self.model]

    @property
    def error_draws(self) -> Array:
        return self.model.errors

    @property
    def fixed_zeros(self) -> Array:
        return self.model.zeros

    @cached_property
    def integrates(self) -> bool:
        return integrates(self.dynamics)

    @cached_property
    def equilibria(self) -> tuple[Array, Array]:
        """The scaled steady pairs (u, y): the smallest, and an orthonormal basis of the rest."""
        dyn, n, m = self.dynamics, self.dynamics.n, self.dynamics.m
        left, values, right = np.linalg.svd(np.hstack([dyn.A - np.eye(n), dyn.B]))
        rank = int(np.sum(values > 1e-10))
        point = -right[:rank].T @ (left[:, :rank].T @ dyn.f / values[:rank])
        pair = np.block([[np.zeros((m, n)), np.eye(m)], [dyn.C, dyn.D]])
        point = pair @ point + np.append(np.zeros(m), dyn.d)
        directions = np.linalg.qr(pair @ right[rank:].T)[0]
        return point - directions @ (directions.T @ point), directions

    def settle(self, wanted: Array) -> tuple[Array, bool]:
        (point, directions), given = self.equilibria, ~np.isnan(wanted)
        target = (wanted - point)[given]
        left, values, right = np.linalg.svd(directions[given], full_matrices=False)
        keep = values > 1e-9
        step = directions @ right[keep].T @ (target @ left[:, keep] / values[keep])
        missed = np.abs(step[given] - target).max()
        return point + step, bool(missed <= STEADY_TOLERANCE * (1 + np.abs(target).max()))

    @property
    def operating_point(self) -> Array:
        """Zeros, if the log showed no operating point."""
        point = self.model.scaling.restore(self.equilibria[0])
        return point if self.model.offset else np.zeros(len(point))

    def rest_near(self, y: Array) -> Array:
        """An integrator keeps its rest under zero input, if it has one."""
        if self.integrates and not self.model.steady(np.zeros(self.model.m), None)[2]:
            return super().rest_near(y)
        return self.rest
