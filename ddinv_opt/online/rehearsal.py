"""Trial runs of a new loop, for the two faults that its margins cannot show.

A horizon can be too short to brake under the inputs' limits, so that each swing is wider than the
last. And a nonlinear loop can lean on a detail of its fit that the log does not vouch for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array, hold
from ..behavior.behavior import record_of
from ..errors import DdinvError, silenced
from ..feedback.memory import Progress
from ..model.dynamics import FADING
from ..model.model import Model
from ..model.plant import Need
from ..planning.request import Request
from ..problem.design import Design
from ..tuning.suppression import adjustable_inputs, room
from .demands import Demands
from .estimation import Estimation
from .planning import LoopPlanner
from .plants import as_logged
from .sensors import Reading
from .setup import Setup

# The size of the steps that a loop must brake from, in logged spreads, and the share of one by
# which it may overshoot, and within which it must then stay.
STEP, OVERSHOOT, SETTLED = 3.0, 0.25, 0.05
# The factors by which a horizon is lengthened, and the most planned values that this may lead to.
LONGER, MOST_VALUES = (2, 4, 8), 400
# The most samples in a trial of braking.
LONGEST_TRIAL = 1200
# A linear fit is a rival once it misses less than this share of the outputs' spread.
RIVAL = 0.1
# Samples in a trial on a rival, and the factors on the largest move suppression that are tried.
RIVAL_SAMPLES, CALMER = 90, 1.6 ** np.arange(18)
# The calmest loop is taken that follows a move on the rival within this factor of the best one.
NEARLY_AS_GOOD = 2.0
# A loop holds if its inputs move by less than this share of their range a sample, once settled.
AT_REST = 5e-4

Build = Callable[[Design], Setup]


def rehearsed(setup: Setup, built: Build) -> tuple[Setup, str]:
    """Return this loop or a safer one, and a warning if none could be found."""
    design = setup.core.design
    if design.model.plant.lacks(Need.ENDLESS) or design.switches or not design.weights.output.any():
        return setup, ""
    with silenced():
        if setup.core.by_passes:
            return _calmed(setup, built)
        return _able_to_brake(setup, built) if setup.settings.offset_free else (setup, "")


def _trial(setup: Setup, plant: Model, start: Array, path: Array) -> tuple[Array, Array]:
    """Return the scaled u and y of a loop that is sent from a steady [u, y] along a path.

    The run ends early once it has overshot.
    """
    design, feedthrough = setup.core.design, setup.settings.feedthrough
    model, (u, y) = design.model, np.split(start, [design.model.m])
    rig, first = as_logged(plant, plant.held(u, y)), model.scaling.scale_y(y)
    progress = Progress(setup.memory.start(*model.split(model.held(u, y))))
    estimation, demands = Estimation(design, setup.memory, feedthrough, progress), Demands(setup)
    planner, rows = LoopPlanner(setup, False, True), []
    parts, goal = {"known": np.tile(u[design.known], (design.samples, 1))}, path[-1]
    for k in range(len(path)):
        parts["reference"] = hold(path[k:], design.samples)
        y = y if feedthrough else rig.output(u)
        estimate = estimation.update(*estimation.predict(y, None, None), Reading(y, None, 0.0))
        request = demands.of(estimate, Request(dict(parts), None), planner.plan)
        u = estimation.commit(estimate, planner.solve(request, estimation.ahead, None))
        y = rig.output(u)
        rig.advance(u)
        rows.append(model.scaling.scale(np.append(u, y)))
        if (
            not _progress(design, rows[-1][model.m :] - first, model.scaling.scale_y(goal) - first)
            < 3
        ):
            break
    inputs, outputs = np.split(np.array(rows), [model.m], axis=1)
    return inputs, outputs - first


def _progress(design: Design, moved: Array, step: Array) -> Array:
    """Return the share of a step that the outputs have moved, by the loop's own weights."""
    along = design.weights.output @ step
    return moved @ along / (step @ along + 1e-300)


def _steps(design: Design, size: float) -> list[tuple[Array, Array]]:
    """Return the steady [u, y] in the middle of the limits, with the goals of steps from there."""
    model, level = design.model, design.level_of("u").set
    u, y = np.split(model.operating_point, [model.m])
    if not model.plant.integrates:
        u, y, _ = model.steady(np.clip(u, level.lower, level.upper), None)
    effects = np.cumsum(model.nominal.markov(model.delay + LONGEST_TRIAL // 4), axis=0)[-1]
    found = []
    for k, j in enumerate(design.chosen[:3]):
        way = effects[:, j] / (np.abs(effects[:, j] * design.weights.output.any(axis=0)).max() or 1)
        goal = model.steady(None, y + (-1) ** k * size * way * model.scaling.y_unit)[1]
        found.append((np.append(u, y), goal))
    return found


def _braking_samples(design: Design) -> float:
    """Return about how long the limits make the inputs take to stop the plant, or 0."""
    model, width, times = design.model, room(design), [0.0]
    for limit in design.limits_on("u"):
        if limit.signal.order and len(limit.rows):
            A, b = (part[limit.rows] for part in limit.set.scaled())
            across = np.abs(A[:, design.chosen]) @ width / np.maximum(b, 1e-12)
            times.append(limit.signal.order * across.max() ** (1 / limit.signal.order))
    slow = np.sum(np.abs(np.linalg.eigvals(model.nominal.A) - 1) < 10 * (1 - FADING))
    if slow > 1 and len(design.level_of("u").rows):
        # A mass under a limited force stops in the time that half its range takes to cover the
        # step.
        steps = np.abs(np.cumsum(model.nominal.markov(LONGEST_TRIAL), axis=0))[..., design.chosen]
        times.append(4.0 * np.sum((steps * width / 2).max(axis=(1, 2)) < STEP))
    return max(times)


def _able_to_brake(setup: Setup, built: Build) -> tuple[Setup, str]:
    design = setup.core.design
    braking, horizon = _braking_samples(design), design.samples - design.model.delay
    if braking < horizon or design.terminal_constraint is not None or design.model.plant.grows:
        return setup, ""
    samples, scaling = int(min(4 * (braking + design.samples), LONGEST_TRIAL)), design.model.scaling

    def brakes(loop: Setup) -> bool:
        for start, goal in _steps(design, STEP):
            step = (goal - start[design.model.m :]) / scaling.y_unit
            moved = _trial(loop, design.model, start, np.tile(goal, (samples, 1)))[1]
            share = _progress(design, moved, step)
            swings = share.max() > 1 + SETTLED and np.ptp(share[-len(share) // 3 :]) > 2 * SETTLED
            if swings or not share.max() < 1 + OVERSHOOT:
                return False
        return True

    if brakes(setup):
        return setup, ""
    advice = f'a horizon of about {braking:.0f}, or terminal="steady"'
    if setup.core.extras is None:
        for factor in LONGER:
            longer = factor * horizon + design.model.delay
            if longer * design.model.m > MOST_VALUES:
                break
            plain = replace(design, samples=longer, terminal_cost=None, starts=None)
            if brakes(loop := built(plain)):
                if design.starts is None:
                    return loop, ""
                advice = f"a horizon of {factor * horizon} without moves"
                break
    return setup, (
        "This loop cannot brake in time: under its input limits, a large step overshoots, and may "
        f"swing ever wider. Give it {advice}."
    )


def _calmed(setup: Setup, built: Build) -> tuple[Setup, str]:
    """Suppress a nonlinear loop's moves until it comes to rest on the linear fit of its log too."""
    design, record = setup.core.design, record_of(setup.tracker.behavior)
    if design.model.plant.grows or not (design.model.plant.terms and record.rivalled):
        return setup, ""
    try:
        rival = record.linear_fit
    except DdinvError:
        return setup, ""
    log = max(record.experiments, key=len)
    missed = rival.predict(
        rival.after(np.hstack([log.u, log.y])[: rival.past]), log.u[rival.past :]
    )
    if not (np.std(missed - log.y[rival.past :], axis=0) < RIVAL * log.y.std(axis=0)).all():
        return setup, ""

    samples, (start, goal) = (
        RIVAL_SAMPLES + 4 * design.model.delay,
        _steps(replace(design, model=rival), 1.0)[0],
    )
    first, time = start[rival.m :], np.clip(np.linspace(-0.1, 1.3, 3 * samples // 2), 0, 1)
    move = np.outer(time**3 * (10 - 15 * time + 6 * time**2), goal - first)

    def holds(loop: Setup) -> bool:
        u = _trial(loop, rival, start, np.tile(first + move[-1] / 10, (samples, 1)))[0]
        travel = np.abs(np.diff(u[-samples // 3 :, design.chosen], axis=0)).mean(axis=0)
        return len(u) == samples and bool((travel < AT_REST * room(design)).all())

    def error(loop: Setup) -> float:
        moved = _trial(loop, rival, start, first + move)[1]
        missed = hold(moved, len(move)) - move / design.model.scaling.y_unit
        return float(np.sqrt(np.vdot(missed @ design.weights.output, missed)))

    if holds(setup):
        return setup, ""
    tried: list[tuple[float, Setup]] = []
    adjustable = np.diag(adjustable_inputs(design) & (setup.core.extras is None))
    for factor in CALMER if adjustable.any() else ():
        calmer = replace(design, suppression=factor * design.suppression.max() * adjustable)
        tuning = replace(setup.tuning, design=calmer)
        loop = replace(setup, tuning=tuning, core=setup.core.variant(calmer))
        tried.append((error(loop), loop))
        if tried[-1][0] > NEARLY_AS_GOOD * min(missed for missed, _ in tried):
            if holds(tried[-2][1]):
                return tried[-2][1], ""
            if holds(loop):
                return loop, ""
    return setup, (
        "This loop leans on details of its nonlinear fit: on the linear fit of the same log, which "
        "is nearly as good, it does not come to rest. Give a larger rate_weight, or use that fit."
    )
