"""The charge on moves that noisy data call for. It is zero on exact data.

It is the largest of three, per input: what stops a plan from chasing errors below the noise, what
costs a sliver of tracking, and what keeps it from moves that the log says nothing about. An input
with a rate weight of the user's gets none.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, hold
from ..problem.bounds import INPUT, Bounds
from ..problem.design import Design
from .tradeoff import Task

# A move of one logged spread must buy at least this many noise variances of tracking error. The
# cap, a share of the output's variance, keeps plans from a very noisy log from turning sluggish.
MOVE_PRICE = 3.0
MOST_PRICE = 0.008
# A user who weights an input has chosen its damping, so each unit of that replaces this many.
OWN_WEIGHT = 10.0
# The range of an input without limits, and the widest that counts, in logged spreads.
USUAL_ROOM = 3.5
MOST_ROOM = 10.0
# A move whose effect is below this share of a logged move's, in power, is not worth making.
OUT_OF_REACH = 1e-5


def room(design: Design) -> Array:
    """Return the scaled range of each chosen input."""
    level = design.actuators.level
    width = ((level.upper - level.lower) / level.unit)[design.chosen]
    return np.where(np.isfinite(width), np.clip(width, 1e-6, MOST_ROOM), USUAL_ROOM)


def chargeable(design: Design) -> Array:
    """Say of each input whether the package chooses its rate weight."""
    free = np.isin(np.arange(design.model.m), design.chosen) & ~design.weights.rate.any(axis=0)
    return free & (not design.model.exact) & bool(design.weights.output.any())


def charged_for_steps(design: Design) -> Design:
    """Return the design with the charge for a reference that is not known yet."""
    if not chargeable(design).any():
        return design
    width = room(design)
    task = Task(design.model, design.weights, design.chosen, width)
    return _charged(design, task.charge(task.usual_step(), -width / 2, width / 2))


def charged_for(design: Design, sliver: Array) -> Design:
    """Return the design with the charge for a reference, given that of `sliver_for`."""
    if not chargeable(design).any():
        return design
    return _charged(design, np.diag(sliver)[design.chosen])


def sliver_for(design: Design, reference: Array, history: Array, bounds: Bounds | None) -> Array:
    """Return the charge that costs this reference a sliver, tried around its largest move."""
    charge = np.zeros(design.model.m)
    if not chargeable(design).any():
        return np.diag(charge)
    model, level, scaling = design.model, design.actuators.level, design.model.scaling
    if bounds is not None:
        lower, upper = bounds.reconciled().of(INPUT)
        level = replace(level, lower=lower.min(axis=0), upper=upper.max(axis=0))
        design = replace(design, actuators=replace(design.actuators, level=level))
    task = Task(model, design.weights, design.chosen, room(design))
    u, y = (signal[-1] for signal in model.split(history))
    path = scaling.scale_y(np.vstack([np.tile(y, (task.rise, 1)), reference]))
    moves = np.sum((path[task.rise :] - path[: -task.rise]) ** 2, axis=1)
    start = max(int(moves.argmax()) - task.samples // 2, 0)
    if start:
        u, y, _ = model.steady(None, reference[start])
    u = np.clip(u, level.lower, level.upper)
    wanted = (hold(reference[start:], task.samples) - y) / scaling.y_unit
    lower, upper = (((b - u) / scaling.u_unit)[design.chosen] for b in (level.lower, level.upper))
    charge[design.chosen] = task.charge(wanted, lower, upper)
    return np.diag(charge * chargeable(design))


def wariness(design: Design) -> Array:
    """Return the charge with the least expected error for a step, given the log's blind spots."""
    doubt, Q = design.uncertainty, np.diag(design.weights.output)
    if doubt is None:
        return np.zeros(design.model.m)
    moves = 4 * np.sin(doubt.omega[1:, None] / 2) ** 2
    effect, blind = (Q @ part[1:] for part in (np.abs(doubt.response) ** 2, doubt.blind))
    scale = np.sum(effect * doubt.power[1:], axis=0) / np.sum(doubt.power[1:] * moves, axis=0)
    charges = np.append(0.0, np.geomspace(1e-8, 1.0, 49))[:, None, None] * scale
    errors = ((charges * moves) ** 2 + blind * effect) / (effect + charges * moves + 1e-300) ** 2
    # Limits already bar an input from the frequencies at which the plant hardly responds.
    errors = np.sum(errors / moves * (effect > OUT_OF_REACH * moves * scale), axis=1)
    best = np.argmax(errors <= (1 + 1e-2) * errors.min(axis=0), axis=0)
    return charges[best, 0, np.arange(len(best))]


def _charged(design: Design, sliver: Array) -> Design:
    model, weights = design.model, design.weights
    by_output = np.minimum(MOVE_PRICE * np.diag(model.dynamics.noise), MOST_PRICE)
    price = np.maximum(np.diag(weights.output) @ by_output - OWN_WEIGHT * np.diag(weights.input), 0)
    price[design.chosen] = np.maximum(price[design.chosen], sliver)
    price = np.maximum(price, wariness(design))
    return replace(design, charge=np.diag(price * chargeable(design)))
