"""The prediction model of one plan: a plant, where it starts, and the plan's scaling."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .linearisation import Linearisation
from .model import Model
from .plant import Plant
from .scaling import Scaling

# A cycle is repeated until its end meets its start this closely, or for so many samples.
CYCLE_TOLERANCE, CYCLE_SAMPLES = 1e-9, 5000


@dataclass(frozen=True)
class Prediction:
    """The prediction model of one plan: a plant, its initial state, and the plan's scaling.

    The plant's input is `u_gain * u + u_shift`. The plan's outputs are `y_gain` times the plant's,
    plus `bias`, which has a row per sample. `y_past` has those outputs before the first sample. A
    `periodic` plan is its own past. `rough` is a linear approximation with its initial state, whose
    plan is a starting guess for the nonlinear search.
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

    @classmethod
    def after(
        cls, model: Model, history: Array, samples: int, scaling: Scaling | None = None
    ) -> Prediction:
        """Return a model's plant after a history, for a plan in `scaling` or else the model's."""
        logged, plan, rough = model.scaling, scaling or model.scaling, model.plant.rough
        return cls(
            model.plant,
            model.plant.start(history),
            plan.scale_y(model.split(history)[1]),
            np.broadcast_to(plan.scale_y(logged.y_center), (samples, model.p)),
            u_gain=plan.u_unit / logged.u_unit,
            u_shift=logged.scale_u(plan.u_center),
            y_gain=logged.y_unit / plan.y_unit,
            rough=None if rough is None else (rough, rough.start(history)),
        )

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
