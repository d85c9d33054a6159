"""Constraint tightening for a plan that runs without feedback: a chance constraint per sample.

The true output differs from the planned one by the fit's error, which the plan's band states, and
by the disturbances that the log showed. The band depends on the plan, so the two are iterated.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, hold
from ..model.uncertainty import WIDTH, sensor_noise
from ..problem.bounds import sets_of
from ..problem.check import ITERATED
from ..problem.design import Design
from ..problem.terms import by_side
from .plan import Plan, posed_as, short_of_room

# Plans that are tried, and the share of room that each gets beyond what the one before needed.
TRIES, SPARE = 5, 0.05
# Samples for which a disturbance's effect is followed, and the most room, in logged spreads.
LONGEST, MOST_ROOM = 5000, 1e3


def with_confidence(design: Design, solve: Callable[[Array | None], Plan]) -> Plan:
    """Return the plan that keeps the room which the design's `confidence` asks for.

    `solve` takes the room in the user's units, `(samples, 2 p)`, or None if none is asked for.
    """
    if not design.tightened:
        return solve(None)
    room, logged = np.zeros((design.samples, 2 * design.model.p)), _disturbances(design)
    for _ in range(TRIES):
        plan = solve(room)
        needed = _needed(design, plan, logged)
        missing = _missing(plan, needed)
        if not missing or (needed <= room).all():
            break
        room = np.maximum(room, (1 + SPARE) * needed)
    return short_of_room(plan, missing) if missing else plan


def _disturbances(design: Design) -> Array:
    """Return the scaled variance that the log's disturbances add to each sample's true outputs."""
    dyn = design.model.nominal
    with np.errstate(over="ignore", invalid="ignore"):
        effects = dyn.noise_filter().markov(min(design.samples, LONGEST) + 1)
        variance = np.cumsum(np.einsum("kij,jl,kil->ki", effects, dyn.noise, effects), axis=0)
    return np.maximum(hold(variance, design.samples) - sensor_noise(dyn), 0.0)


def _needed(design: Design, plan: Plan, logged: Array) -> Array:
    model, unit = design.model, design.model.scaling.y_unit
    band = hold(plan.y_margin, design.samples) / (WIDTH * unit)
    spread = np.sqrt(band**2 + logged)
    room = np.fmin(design.deviations * spread, MOST_ROOM) * unit
    if not design.periodic:
        # No input reaches the first samples of an output in time to make room there.
        effects = model.nominal.markov(min(model.delay + 2, design.samples))[..., design.chosen]
        room[: len(effects)] *= np.cumsum(np.abs(effects).sum(axis=2), axis=0) > 0
    return np.tile(room, 2)


def _missing(plan: Plan, room: Array) -> float:
    """Return the most by which a plan lacks this room, in the user's units, or else 0."""
    (design, bounds), worst = posed_as(plan), 0.0
    for rows in sets_of(design.level_of("y"), bounds, slice(len(plan.y))):
        taken = room[: len(plan.y)] @ by_side(rows.A).T
        lacking = np.minimum(rows.excess(plan.y) + taken, taken)
        worst = max(worst, float(lacking.max(initial=0.0, where=lacking > ITERATED * rows.lengths)))
    return worst
