"""The move suppression that noisy data call for. It is zero on exact data.

It is the largest of three, per input: what stops a plan from chasing errors below the noise, what
gives up little tracking, and what keeps it from moves that the log says nothing about. An input
with a rate weight of the user's gets none. One with an input weight has its damping from that: it
gets no first part, and in a loop the second only as far as the margins or calm call for it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, hold
from ..model.dynamics import radius
from ..problem.bounds import Bounds, box_of
from ..problem.design import Design
from .terminal import holdable
from .tradeoff import StepTask

# A move of one logged spread must buy at least this many noise variances of tracking error. The
# cap, a share of the output's variance, keeps plans from a very noisy log from turning sluggish.
MOVE_PRICE = 3.0
MOST_PRICE = 0.008
# The range of an input without limits, and the widest that counts, in logged spreads.
USUAL_ROOM = 3.5
MOST_ROOM = 10.0
# A move whose effect is below this share of a logged move's, in power, is not worth making.
OUT_OF_REACH = 1e-5


def room(design: Design, box: tuple[Array, Array] | None = None) -> Array:
    """Return the scaled range of each chosen input: in its set, or between other bounds."""
    lower, upper = box or box_of(design.level_of("u"), None, 0)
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
    model, unweighted = design.model, np.diag(design.weights.input) == 0
    tradeoff = (
        for_steps(design) * unweighted
        if unweighted[design.chosen].any()
        else 0 * design.suppression
    )
    cautious = bool(len(model.plant.error_draws)) and radius(model.nominal.A) < 1
    return replace(design, suppression=suppressed(design, tradeoff, None), cautious=cautious)


def for_steps(design: Design) -> Array:
    """Return the suppression that costs a usual step little."""
    width, tradeoff = room(design), np.zeros(design.model.m)
    if adjustable_inputs(design).any():
        task = StepTask(design.model, design.weights, design.chosen, width)
        tradeoff[design.chosen] = task.suppression(task.usual_step(), -width / 2, width / 2)
    return np.diag(tradeoff * adjustable_inputs(design))


def tradeoff_for(
    design: Design, reference: Array, history: Array, bounds: Bounds | None, emphasis: Array | None
) -> Array:
    """Return the suppression that costs this reference little, tried around its largest move."""
    suppression, model, scaling = np.zeros(design.model.m), design.model, design.model.scaling
    # The trial starts from a steady state. A batch has none, nor has an output without gain at DC.
    if not adjustable_inputs(design).any() or design.free_start or not holdable(design).all():
        return np.diag(suppression)
    low, high = np.atleast_2d(
        *box_of(design.level_of("u"), bounds and bounds.reconciled(), slice(None))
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
    shares: Array | float = 1.0
    if emphasis is not None:
        shares = hold(emphasis[min(start, len(emphasis) - 1) :], task.samples) / (
            emphasis.mean(axis=0) + 1e-300
        )
    suppression[design.chosen] = task.suppression(wanted, lower, upper, shares)
    return np.diag(suppression * adjustable_inputs(design))


def wariness(design: Design, reference: Array | None) -> Array:
    """Return the suppression with the least expected error, given the log's blind spots.

    The error is that for the moves of a scaled `reference`, or else for a step.
    """
    doubt, Q = design.uncertainty, np.diag(design.weights.output)
    if doubt is None:
        return np.zeros(design.model.m)
    moves = 4 * np.sin(doubt.omega[1:, None] / 2) ** 2
    asked = 1 / moves
    if reference is not None:
        size = 2 * len(moves)
        steps = np.pad(np.diff(reference, axis=0), ((0, -(len(reference) - 1) % size), (0, 0)))
        spectra = np.fft.rfft(steps.reshape(-1, size, len(Q)), axis=1)[:, 1:]
        asked *= (np.sum(np.abs(spectra) ** 2, axis=0) @ Q)[:, None]
    effect, blind = (Q @ part[1:] for part in (np.abs(doubt.response) ** 2, doubt.blind))
    scale = np.sum(effect * doubt.power[1:], axis=0) / np.sum(doubt.power[1:] * moves, axis=0)
    tried = np.append(0.0, np.geomspace(1e-8, 1.0, 49))[:, None, None] * scale
    errors = ((tried * moves) ** 2 + blind * effect) / (effect + tried * moves + 1e-300) ** 2
    # Limits already bar an input from the frequencies at which the plant hardly responds.
    errors = np.sum(errors * asked * (effect > OUT_OF_REACH * moves * scale), axis=1)
    best = np.argmax(errors <= (1 + 1e-2) * errors.min(axis=0), axis=0)
    return tried[best, 0, np.arange(len(best))]


def suppressed(design: Design, tradeoff: Array, reference: Array | None) -> Array:
    """Return the move suppression, given the part of it that gives up little tracking."""
    if not adjustable_inputs(design).any():
        return 0 * tradeoff
    model, weights = design.model, design.weights
    by_output = np.minimum(MOVE_PRICE * np.diag(model.nominal.noise), MOST_PRICE)
    price = np.diag(weights.output) @ by_output * (np.diag(weights.input) == 0)
    parts = [price, np.diag(tradeoff), wariness(design, reference)]
    return np.diag(np.max(parts, axis=0) * adjustable_inputs(design))
