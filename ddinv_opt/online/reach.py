"""Whether a loop has lost its plant: it is far off, and blames a load that it cannot answer."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..feedback.memory import Memory
from ..model.dynamics import powers
from ..problem.design import Design

# An output is far off from so many noise levels plus this share of the log's spread on.
FAR_NOISE, FAR_SPREAD = 6.0, 0.15
# The samples for which a load's effect is followed on a stable plant, and the range that an input
# without limits counts as having, in logged spreads.
FOLLOWED, UNLIMITED = 200, 100.0
# A load beyond the inputs' reach must last for so many samples. One within it must keep an input at
# its limit for PINNED_HORIZONS, or for PINNED samples if those are more, with no gain.
BEYOND, PINNED, PINNED_HORIZONS = 12, 60, 3
# An input is at its limit within this share of its range, and an error has fallen at this share.
AT_LIMIT, FALLEN = 1e-3, 0.8


class Reach:
    """Scaled tables. `effect` maps the estimate to what its loads do to each output in the end.

    `reach` is what the inputs' whole ranges do, and `far` the error that counts. Each output is to
    be between its `low` and `high`, and also at its reference if it is `weighted`.
    """

    def __init__(self, design: Design, memory: Memory) -> None:
        model, self._memory, self._design = design.model, memory, design
        dyn, scaling, inputs = model.nominal, model.scaling, design.level_of("u").set
        count = design.samples if model.plant.grows else max(design.samples, FOLLOWED)
        carried = powers(dyn.C, dyn.A, count).sum(axis=0)
        loads = [memory.filter.steady_loads(dyn, load) for load in memory.filter.to_loads.T]
        self.effect = np.reshape([carried @ on_x + on_y for on_x, on_y in loads], (-1, model.p)).T
        width = np.minimum((inputs.upper - inputs.lower) / scaling.u_unit, UNLIMITED)[design.chosen]
        self.reach = np.abs(carried @ dyn.B + dyn.D)[:, design.chosen] @ width
        self.far = FAR_NOISE * np.sqrt(np.diag(dyn.noise)) + FAR_SPREAD
        outputs = design.level_of("y").set
        self.low, self.high = scaling.scale_y(outputs.lower), scaling.scale_y(outputs.upper)
        self.weighted = design.weights.output.any(axis=0)
        self.lowest = scaling.scale_u(inputs.lower)[design.chosen] + AT_LIMIT * width
        self.highest = scaling.scale_u(inputs.upper)[design.chosen] - AT_LIMIT * width
        self.pinned = max(PINNED, PINNED_HORIZONS * design.samples)

    def errors(self, vectors: Array, reference: Array) -> Array:
        """Return how far each scaled output is from where it should be, for rows of memories."""
        scaling = self._design.model.scaling
        y = scaling.scale_y(vectors[..., self._memory.last_y])
        wanted = np.where(self.weighted, scaling.scale_y(reference), y)
        return y - np.clip(wanted, self.low, self.high)

    def lost(self, vectors: Array, reference: Array) -> str:
        """Return the evidence in the last `pinned` memories, or fewer, that the plant is lost."""
        design, errors = self._design, self.errors(vectors, reference)
        effects = vectors[:, self._memory.estimate] @ self.effect.T
        blamed = (np.abs(errors) > self.far) & (effects * np.sign(errors) > np.abs(errors) / 2)
        beyond = (blamed & (np.abs(effects) > self.reach))[-BEYOND:].sum(axis=0) == BEYOND
        for j in np.flatnonzero(beyond).tolist():
            return f"{design.output_names[j]!r} acts as if under a load that no input could match"
        u = design.model.scaling.scale_u(vectors[:, self._memory.u])[:, design.chosen]
        pinned = design.chosen[((u <= self.lowest) | (u >= self.highest)).all(axis=0)].tolist()
        stays = (blamed.sum(axis=0) == self.pinned) & (
            np.abs(errors[-1]) > FALLEN * np.abs(errors[0])
        )
        for j in np.flatnonzero(stays & bool(pinned)).tolist():
            return (
                f"{design.output_names[j]!r} does not come back, though "
                f"{design.input_names[pinned[0]]!r} has been at its limit for {self.pinned} samples"
            )
        return ""
