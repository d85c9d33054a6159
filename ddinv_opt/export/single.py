"""Whether single precision is enough: the same run in float and in double."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array
from ..behavior.behavior import model_of
from ..errors import warn
from ..online.filters import Filter
from ..online.parts import Parts
from ..online.plants import as_logged
from .plant import moved_point

# Float is not enough once it changes the closed-loop cost by this share, or a signal by this share
# of the steps.
COST_SHARE = 1e-3
SIGNAL_SHARE = 1e-2
# The sizes of the steps in logged spreads. The smaller are for a plant that the larger would lose.
SIZES = (1.0, 0.1, 0.01)
STEPS = 6
LOST = 1e3


def check_float(source: Parts | Filter, single: Any, double: Any) -> None:
    """Warn if the two loaded exports part ways on the learnt plant."""
    model = model_of(source.behavior)
    for size in SIZES:
        cost, signals = _run(source, double, size)
        if np.abs(signals).max() < LOST:
            break
    own_cost, own = _run(source, single, size)
    gap = np.abs(own - signals).max() / max(np.ptp(signals, axis=0).max(), size / 10)
    change = abs(own_cost - cost) / cost if cost else 0.0
    if change <= COST_SHARE and gap <= SIGNAL_SHARE:
        return
    figures = [f"the closed-loop cost by {change:.2%}"] * bool(cost)
    figures.append(f"a signal by up to {gap:.2%} of its steps")
    scaling = model.scaling
    remedy = "add a rate_weight, shorten the horizon" if cost else "give more delay"
    if (np.abs(scaling.center) * np.finfo(np.float32).eps > COST_SHARE * scaling.unit).any():
        remedy = "subtract their large offsets from the signals"
    warn(
        f"Single precision is not enough here: on the learnt plant, float changes "
        f'{", and ".join(figures)}. Use precision="double", or {remedy}.'
    )


@np.errstate(all="ignore")
def _run(source: Parts | Filter, loaded: Any, size: float) -> tuple[float, Array]:
    """Return a controller's cost, and the scaled outputs or an estimator's estimates."""
    model, random = model_of(source.behavior), np.random.default_rng(0)
    scaling, chosen, length = model.scaling, np.arange(model.m), 60 + 2 * model.delay
    if isinstance(source, Parts):
        chosen, length = source.core.design.chosen, length + source.core.samples
    usual, y = np.split(model.operating_point, [model.m])
    history = model.held(usual, y)
    loaded.reset(*model.split(history))
    plant, u, cost, seen = as_logged(model, history), usual, 0.0, []
    for _ in range(STEPS):
        moved, reference = moved_point(
            model, chosen, size * random.uniform(-1, 1, model.m + model.p)
        )
        for _ in range(length):
            y, last = y if source.feedthrough else plant.output(moved), u
            if isinstance(source, Parts):
                known = np.delete(usual, chosen)[None] if len(chosen) < model.m else None
                u = loaded.step(y, reference, known=known)
                design, error = source.core.design, (plant.output(u) - reference) / scaling.y_unit
                move, weights = (u - last) / scaling.u_unit, design.weights
                effort = (u if source.steady is None else 0) / scaling.u_unit
                cost += error @ weights.output @ error + effort @ weights.input @ effort
                cost += move @ (weights.rate + design.suppression) @ move
            elif source.limit is None:
                u, estimate = moved, scaling.scale_u(loaded.update(y))
            else:
                u = loaded.step(y, usual) + moved - usual
            y = plant.output(u)
            plant.advance(u)
            seen.append(estimate if hasattr(loaded, "update") else scaling.scale_y(y))
    return float(cost), np.array(seen)
