"""The check of an export: the C beside Python, on steps that reach the limits."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..behavior.behavior import record_of
from ..errors import warn
from ..model.dynamics import radius
from ..online.controller import unattended
from ..online.linear_filter import Filter
from ..online.parts import Parts
from ..online.plants import as_logged
from ..online.watch import ON_LIMIT
from ..planning.sequential import PENALTY
from ..problem.design import Design
from .backends import backend_for
from .plant import moved_point
from .tables import Tables

# The C differs once it changes the closed-loop cost by this share, or a signal by this share of the
# steps. Where steps are cut short, the cost may rise by CAPPED_SHARE.
COST_SHARE = 1e-3
SIGNAL_SHARE = 1e-2
CAPPED_SHARE = 0.01
# Two nonlinear searches take other paths, so their costs may differ by this share.
ITERATED_SHARE = 0.02
# A cap is chosen so that it cuts at most this share of the steps short.
CUT_SHARE = 0.025
# The sizes of the steps in logged spreads. The smaller are for a plant that the larger would lose.
SIZES = (1.0, 0.1, 0.01)
# The first steps are plain, and the self-test replays them. The others come with a preview, and
# with a load of up to this share of their size, unless the plant is unstable.
STEPS, PLAIN_STEPS, LOAD = 10, 4, 0.5
LOST = 1e3


@dataclass(frozen=True)
class Recorded:
    """A run, with a row per sample in the user's units. `watched` is scaled: y, or an estimate.

    `given` is the reference or the command. `short` counts the steps that were not finished.
    `excess` is the price of the outputs beyond their limits, and `binding` the share of the samples
    at which a limit binds. The runs of a plan by passes are `iterated`, and so agree less closely.
    """

    size: float
    y: Array
    given: Array
    u: Array
    watched: Array
    cost: float
    short: int
    excess: float = 0.0
    binding: float = 0.0
    iterated: bool = False

    @property
    def judged(self) -> float:
        return self.cost + self.excess


def recorded(source: Parts | Filter) -> Recorded:
    """Return the run of the source itself, with the largest steps that do not lose the plant."""
    for size in SIZES:
        own = (
            unattended(source.controller)
            if isinstance(source, Parts)
            else copy.deepcopy(source.source)
        )
        if np.abs((run := run_of(source, own, size)).watched).max() < LOST:
            break
    return run


def _gaps(python: Recorded, run: Recorded) -> tuple[float, float, bool]:
    """Return the change in the cost and in the signals, as shares, and whether the runs agree."""
    if len(run.watched) < len(python.watched):
        return np.inf, np.inf, False
    steps = max(np.ptp(python.watched, axis=0).max(), python.size / 10)
    change = (run.cost - python.cost) / python.cost if python.cost else 0.0
    gap = float(np.abs(run.watched[: len(python.watched)] - python.watched).max() / steps)
    if run.iterated:
        return change, gap, change <= ITERATED_SHARE
    if run.short:
        return change, gap, change <= CAPPED_SHARE
    return change, gap, abs(change) <= COST_SHARE and gap <= SIGNAL_SHARE


def agrees(python: Recorded, run: Recorded) -> bool:
    return _gaps(python, run)[2]


def starved(python: Recorded, run: Recorded) -> bool:
    """Return whether a cap that is still to be chosen should be higher."""
    return run.short > CUT_SHARE * len(run.u) or (run.short > 0 and not agrees(python, run))


def drops_felt_limits(source: Parts, tables: Tables) -> bool:
    """Say whether a delay line leaves out limits on inputs that the plan's end depends on."""
    design = source.core.design
    ends = design.terminal_cost is not None or design.terminal_constraint is not None
    return ends and tables.constants["DEAD"] > 0


def check(
    source: Parts | Filter, python: Recorded, own: Recorded, in_double: Callable[[], Any] | None
) -> None:
    """Warn if the C parts from Python. `in_double` loads the same export in double precision."""
    scaling = record_of(source.behavior).model.scaling
    change, gap, alike = _gaps(python, own)
    if alike:
        return
    figures = [f"the closed-loop cost by {abs(change):.2%}"] * bool(python.cost)
    words = ", and ".join([*figures, f"a signal by up to {gap:.2%} of its steps"])
    remedy = "add a rate_weight, shorten the horizon" if python.cost else "give more delay"
    if in_double is not None and _gaps(python, run_of(source, in_double(), python.size))[2]:
        if (np.abs(scaling.center) * np.finfo(np.float32).eps > COST_SHARE * scaling.unit).any():
            remedy = "subtract their large offsets from the signals"
        warn(
            f"Single precision is not enough here: on the learnt plant, float changes {words}. "
            f'Use precision="double", or {remedy}.'
        )
    elif own.short:
        warn(
            f"The cap on iterations starves the loop: on the learnt plant, {own.short} of "
            f"{len(own.u)} steps are cut short, which changes {words}. Raise max_iterations, give "
            "moves, or add a rate_weight."
        )
    else:
        warn(
            f"The C and Python part ways: on the learnt plant, the C changes {words}. The loop "
            "amplifies round-off, as one that rides an output limit can. Try it with simulate, "
            f"and {remedy}."
        )


@np.errstate(all="ignore")
def run_of(source: Parts | Filter, own: Any, size: float) -> Recorded:
    """Return the run of a source, or of its loaded export, from the operating point."""
    model, random = record_of(source.behavior).model, np.random.default_rng(0)
    scaling, chosen, length = model.scaling, np.arange(model.m), 60 + 2 * model.delay
    if isinstance(source, Parts):
        chosen, length = source.core.design.chosen, length + source.core.samples
    usual, y = np.split(model.operating_point, [model.m])
    backend = backend_for(model)
    history = model.rest if backend.length else model.held(usual, y)
    own.reset(*(() if backend.length else model.split(history)))
    plant, u, cost, short, rows = as_logged(model, history), usual, 0.0, 0, []
    # Every other step asks for several times as much, so that the limits bind.
    reach = size * backend.reach
    points = [
        moved_point(model, chosen, reach * 3 ** (k % 2) * random.uniform(-1, 1, model.m + model.p))
        for k in range(STEPS + 1)
    ]
    ahead = np.repeat([reference for _, reference in points], length, axis=0)
    if backend.length:
        length = backend.length
        ahead = np.vstack([model.predict(history, np.tile(u, (length, 1))) for u, _ in points])
    for step, (moved, _) in enumerate(points[:STEPS]):
        if backend.length and step:
            plant = as_logged(model, history)
            own.reset()
        busy = step >= PLAIN_STEPS and isinstance(source, Parts)
        load = (
            busy
            * (radius(model.nominal.A) <= 1)
            * LOAD
            * reach
            * scaling.u_unit
            * random.uniform(-1, 1, model.m)
        )
        for k in range(step * length, (step + 1) * length):
            measured, last = y if source.feedthrough else plant.output(moved), u
            reference = ahead[k]
            if isinstance(source, Parts):
                known = np.delete(usual, chosen)[None] if len(chosen) < model.m else None
                end = min(
                    k + source.core.samples, (step + 1) * length if backend.length else len(ahead)
                )
                wanted = ahead[k:end] if busy else reference
                given, u = reference, (result := own.step(measured, wanted, known=known))
                design, error = source.core.design, (plant.output(u) - reference) / scaling.y_unit
                move, weights = (u - last) / scaling.u_unit, design.weights
                effort = (u if source.steady is None else 0) / scaling.u_unit
                cost += error @ weights.output @ error + effort @ weights.input @ effort
                cost += move @ (weights.rate + design.suppression) @ move
                short += getattr(own, "reason", None) == "unfinished"
            elif source.limit is None:
                given, u, result = usual, moved, own.update(measured)
            else:
                given, u = usual, (result := own.step(measured, usual)) + moved - usual
            y = plant.output(u + load)
            plant.advance(u + load)
            watched = scaling.scale_u(result) if hasattr(own, "update") else scaling.scale_y(y)
            rows.append((measured, given, result, watched))
            if not np.abs(watched).max() < LOST:
                return Recorded(size, *_columns(rows), cost, short)
    run = Recorded(
        size, *_columns(rows), float(cost), short, iterated=backend.recursion is not None
    )
    return _with_limits(run, source.core.design) if isinstance(source, Parts) else run


def _with_limits(run: Recorded, design: Design) -> Recorded:
    """Return a controller's run with the price of its broken limits, and the share that bind."""
    u, y = run.u, design.model.scaling.restore_y(run.watched)
    past = np.repeat(u[:1], design.depth, axis=0), np.repeat(y[:1], design.depth, axis=0)
    values = {"u": u, "y": y, "u_past": past[0], "y_past": past[1]}
    price, binds = 0.0, np.zeros(len(u), bool)
    for limit in (own for own in design.limits if len(own.rows)):
        excess = (limit.set.excess(limit.signal.table(values)) / limit.set.lengths)[:, limit.rows]
        binds |= (excess > -ON_LIMIT).any(axis=1)
        price += PENALTY * design.size * float(excess.clip(0).sum()) * (limit.signal.source == "y")
    return replace(run, excess=price, binding=float(binds.mean()))


def _columns(rows: Sequence[tuple[Any, ...]]) -> tuple[Array, Array, Array, Array]:
    y, given, u, watched = map(np.array, zip(*rows, strict=True))
    return y, given, u, watched
