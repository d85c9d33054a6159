"""The move suppression that noisy data call for. It is zero on exact data.

It is the largest of three, per input: what stops a plan from chasing errors below the noise, what
gives up little tracking, and what keeps it from moves that the log says nothing about. An input
with a rate weight of the user's gets none.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, hold
from ..model.dynamics import radius
from ..problem.bounds import Bounds, box_of
from ..problem.design import Design
from .tradeoff import StepTask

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


def room(design: Design, box: tuple[Array, Array] | None = None) -> Array:
    """Return the scaled range of each chosen input: in its set, or between other bounds."""
    lower, upper = box or box_of(design.limits[0], None, 0)
    width = ((upper - lower) / design.model.scaling.u_unit)[design.chosen]
    return np.where(np.isfinite(width), np.clip(width, 1e-6, MOST_ROOM), USUAL_ROOM)


def adjustable_inputs(design: Design) -> Array:
    """Say of each input whether the package chooses its rate weight."""
    free = np.isin(np.arange(design.model.m), design.chosen) & ~design.weights.rate.any(axis=0)
    return free & (not design.model.exact) & bool(design.weights.output.any())


def for_loops(design: Design) -> Design:
    """Return the design for a reference that is not known yet.

    It pays for the fit's error too, unless the plant is unstable: its error in open loop then says
    nothing about that under control.
    """
    model, width, tradeoff = design.model, room(design), np.zeros(design.model.m)
    if adjustable_inputs(design).any():
        task = StepTask(model, design.weights, design.chosen, width)
        tradeoff[design.chosen] = task.suppression(task.usual_step(), -width / 2, width / 2)
    cautious = bool(len(model.errors)) and radius(model.dynamics.A) < 1
    return replace(design, suppression=suppressed(design, np.diag(tradeoff)), cautious=cautious)


def tradeoff_for(design: Design, reference: Array, history: Array, bounds: Bounds | None) -> Array:
    """Return the suppression that costs this reference little, tried around its largest move."""
    suppression, model, scaling = np.zeros(design.model.m), design.model, design.model.scaling
    if not adjustable_inputs(design).any():
        return np.diag(suppression)
    low, high = np.atleast_2d(
        *box_of(design.limits[0], bounds and bounds.reconciled(), slice(None))
    )
    box = low.min(axis=0), high.max(axis=0)
    task = StepTask(model, design.weights, design.chosen, room(design, box))
    u, y = (signal[-1] for signal in model.split(history))
    path = scaling.scale_y(np.vstack([np.tile(y, (task.rise, 1)), reference]))
    moves = np.sum((path[task.rise :] - path[: -task.rise]) ** 2, axis=1)
    start = max(int(moves.argmax()) - task.samples // 2, 0)
    if start:
        u, y, _ = model.steady(None, reference[start])
    u = np.clip(u, *box)
    wanted = (hold(reference[start:], task.samples) - y) / scaling.y_unit
    lower, upper = (((b - u) / scaling.u_unit)[design.chosen] for b in box)
    suppression[design.chosen] = task.suppression(wanted, lower, upper)
    return np.diag(suppression * adjustable_inputs(design))


def wariness(design: Design) -> Array:
    """Return the suppression with the least expected error for a step, given the blind spots."""
    doubt, Q = design.uncertainty, np.diag(design.weights.output)
    if doubt is None:
        return np.zeros(design.model.m)
    moves = 4 * np.sin(doubt.omega[1:, None] / 2) ** 2
    effect, blind = (Q @ part[1:] for part in (np.abs(doubt.response) ** 2, doubt.blind))
    scale = np.sum(effect * doubt.power[1:], axis=0) / np.sum(doubt.power[1:] * moves, axis=0)
    weights_tried = np.append(0.0, np.geomspace(1e-8, 1.0, 49))[:, None, None] * scale
    errors = ((weights_tried * moves) ** 2 + blind * effect) / (
        effect + weights_tried * moves + 1e-300
    ) ** 2
    # Limits already bar an input from the frequencies at which the plant hardly responds.
    errors = np.sum(errors / moves * (effect > OUT_OF_REACH * moves * scale), axis=1)
    best = np.argmax(errors <= (1 + 1e-2) * errors.min(axis=0), axis=0)
    return weights_tried[best, 0, np.arange(len(best))]


def suppressed(design: Design, tradeoff: Array) -> Array:
    """Return the move suppression, given the part of it that `tradeoff_for` finds."""
    if not adjustable_inputs(design).any():
        return 0 * tradeoff
    model, weights = design.model, design.weights
    by_output = np.minimum(MOVE_PRICE * np.diag(model.dynamics.noise), MOST_PRICE)
    price = np.maximum(np.diag(weights.output) @ by_output - OWN_WEIGHT * np.diag(weights.input), 0)
    return np.diag(
        np.max([price, np.diag(tradeoff), wariness(design)], axis=0) * adjustable_inputs(design)
    )
