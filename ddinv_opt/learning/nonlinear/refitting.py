"""The coefficients of a nonlinear relation, fitted again to new runs and held near the old."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...experiment import Experiment
from ...model.model import Model
from ...model.nonlinear import NarxPlant
from ..descent import descend
from ..runs import Runs
from .fitting import HORIZONS, Freedom, FreeRun, decorrelated
from .training import FINAL_VALUES, TrainingData

STEPS = 15


@dataclass(frozen=True)
class _Held:
    """A fit with a quadratic price on the `change` of its coefficients so far."""

    run: FreeRun
    price: Array
    change: Array

    @property
    def misfit(self) -> float:
        return self.run.misfit + float(self.change @ self.price @ self.change)

    def normal_equations(self) -> tuple[Array, Array]:
        gram, gradient = self.run.normal_equations()
        return gram + self.price, gradient - self.price @ self.change

    def stepped(self, step: Array) -> _Held:
        return _Held(self.run.stepped(step), self.price, self.change + step)


def refitted_to(
    model: Model, log: Sequence[Experiment], runs: Sequence[Experiment], weight: float
) -> Model:
    """Return the model with its outputs' equations fitted to `runs`, and to `weight` of the log."""
    assert isinstance(model.plant, NarxPlant)
    narx, training = model.plant.narx, TrainingData(log, model)
    outputs = np.arange(narx.size) < narx.p
    free = Freedom(
        (narx.coefficients != 0) & outputs[:, None], states=np.tile(outputs, (narx.past, 1))
    )
    free = decorrelated(narx, free, training.runs.signals)
    old, new = (Runs.of(own, model.scaling, True, False).signals for own in (log, runs))
    longest, change = narx.restart or HORIZONS[-1], None
    # Long free runs of a plant that has changed start far from the data, so short ones go first.
    for horizon in (length for length in (1, *HORIZONS) if length <= max(longest, HORIZONS[1])):
        # Free first states would explain all of a run that is hardly longer than they are.
        own = free if horizon > 2 * narx.past else replace(free, states=None)
        held, fitted = (
            training.free_run(narx, own, signals, horizon, FINAL_VALUES) for signals in (old, new)
        )
        with np.errstate(all="ignore"):
            price = weight * held.normal_equations()[0]
            start = np.zeros(len(price)) if change is None else change
            fit = descend(_Held(fitted, price, start), STEPS)
        narx, change = fit.run.narx, fit.change
    return replace(model, kind=partial(NarxPlant, narx=narx))
