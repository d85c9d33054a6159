"""The numbers that every export has: its channels, its limits, and a plant for its example."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..model.model import Model
from ..problem.actuators import closest
from ..problem.design import Design
from ..problem.terms import Limit
from ..samplewise import each
from .backends import backend_for
from .tables import FAR, Precision, Tables

# The example's step, in logged spreads, and its length beyond the dead time.
EXAMPLE_STEP = 0.3
EXAMPLE_SAMPLES = 200
SELFTEST_STEPS = 200
# Operations per sample, row and input for the steady targets, and for moving a plan within a
# polytope.
SIDE_OPERATIONS = 100
# The most of a limit on the acceleration or the jerk that is kept free for round-off.
MARGIN_SHARE = 0.01


def channel_tables(model: Model, precision: Precision) -> Tables:
    """Start the tables of an export."""
    tables, scaling = Tables(precision), model.scaling
    tables.sizes |= {"INPUTS": model.m, "OUTPUTS": model.p, "PAST": model.past}
    tables.say("A scaled signal is absurd from LARGEST on. FAR stands for no limit.")
    tables.numbers(LARGEST=precision.largest, FAR=FAR)
    tables.say("The scaling of the inputs and then the outputs, and the past of a plant at rest.")
    tables.reals(center=scaling.center, unit=scaling.unit, rest=scaled_past(model, model.usual))
    return tables


def scaled_past(model: Model, history: Array) -> Array:
    u, y = model.split(history)
    hidden = history[1 + u.size + y.size :]
    return np.concatenate([model.scaling.scale_u(u), model.scaling.scale_y(y), hidden], axis=None)


def split_past(model: Model, past: Array) -> tuple[Array, Array]:
    return model.split(np.append(1.0, past))


def rows_of(limit: Limit) -> tuple[Array, Array]:
    """Return a scaled row per covered channel and per row of the polytope, and their limits.

    Each has an upper limit, and then minus a lower one.
    """
    (A, b), sides, covers = limit.set.scaled(), limit.set.sides, limit.set.channels.covers
    others = np.column_stack([b[sides:], np.full(len(b) - sides, FAR)])
    rows = np.vstack([np.eye(len(covers)), A[sides:, covers]])
    return rows, np.vstack([np.minimum(b[:sides], FAR).reshape(2, -1).T[covers], others])


def sorted_limits(design: Design) -> list[Limit]:
    """Return the limits as the C takes them: those on the inputs first, each by rising order."""
    return design.limits_on("u") + design.limits_on("y")


def add_limits(tables: Tables, limits: Sequence[Limit], samples: int = 20) -> None:
    """Add the solver's tolerances and the sets, which are sorted as by `sorted_limits`.

    A part of a step may move so many `samples` within them.
    """
    on_level = next(x for x in limits if x.signal.source == "u" and not x.signal.order)
    precision, level = tables.precision, on_level.set
    own, chosen, depth = level.channels, level.channels.covers, max(x.signal.order for x in limits)
    tables.say("Tolerances on a limit, and the share of a normal that is safely its own.")
    epsilon = float(np.finfo(precision.dtype).eps)
    tables.numbers(
        EPSILON=epsilon,
        TIGHT=precision.tight,
        LOOSE=precision.loose,
        APART=precision.apart,
        DEPENDENT=precision.dependent,
    )
    tables.say(
        "Each set's rows have an upper limit and minus a lower one. `inside` satisfies them."
    )
    bounds = [rows_of(limit)[1] for limit in limits]
    for own_bounds, limit in zip(bounds, limits, strict=True):
        if limit.signal.order > 1:
            # A high difference may be so small that round-off is a visible share of its limit.
            own_bounds -= np.clip(MARGIN_SHARE * own_bounds, 0.0, precision.loose / 2)
    # The operations that the small problems may take, in each part of a step.
    count = sum(len(own) for own in bounds)
    tables.sizes["SIDE_OPERATIONS"] = SIDE_OPERATIONS * count * len(chosen) * samples
    tables.counts(SIDEWORK=tables.sizes["SIDE_OPERATIONS"])
    tables.counts(CHOSEN=len(chosen), DEPTH=depth, LEVELROWS=len(rows_of(on_level)[0]))
    found = closest([(level, 0 * own.center)], own.center)
    inside = np.clip(own.center if found is None else found, level.lower, level.upper)
    tables.reals(setLimits=np.vstack(bounds), inside=((inside - own.center) / own.unit)[chosen])
    tables.say("The box in the caller's units, rounded inwards.")
    lowest, highest = _inwards(level.lower[chosen], level.upper[chosen], precision)
    tables.reals(lowest=lowest, highest=highest)
    tables.say("The nearest allowed input. Its signals are the DEPTH inputs before u(k), and u(k).")
    every = np.kron(np.eye(depth + 1), np.eye(len(own.unit))[:, chosen])
    values = dict(zip(("u_past", "u"), np.split(every, [depth * len(own.unit)]), strict=True))
    rows = [rows_on(limit, values) for limit in limits if limit.signal.source == "u"]
    tables.problem("nearby", values["u"][chosen].T, np.vstack(rows))


def rows_on(limit: Limit, values: dict[str, Any], samples: Array | None = None) -> Any:
    """Return a limit's rows at some samples, for signals that are matrices."""
    channels = limit.set.channels
    pick = np.eye(len(channels.unit))[channels.covers]
    return each(rows_of(limit)[0] @ pick, limit.signal.flat(values), samples)


def _inwards(lower: Array, upper: Array, precision: Precision) -> tuple[Array, Array]:
    exact = np.clip([-lower, upper], -FAR, FAR)
    rounded = exact.astype(precision.dtype)
    inner = np.where(rounded > exact, np.nextafter(rounded, -np.inf), rounded)
    # Equal bounds may have no number between them.
    inner = np.where(-inner[0] > inner[1], rounded, inner)
    return -inner[0], inner[1]


def selftest_tables(
    model: Model, own: Tables, run: Any, chosen: Array | None, from_c: bool
) -> Tables:
    """Return the first steps of a `Recorded` run, which is the C's own or else Python's."""
    tables, (u, y) = Tables(own.precision), np.split(model.operating_point, [model.m])
    rows = min(len(run.u), SELFTEST_STEPS, backend_for(model).length or SELFTEST_STEPS)
    tables.counts(STEPS=rows)
    tables.say("That of the tables, when they were exported.")
    tables.define("CHECKSUM", f"{own.checksum}ul")
    tables.reals(
        uPast=np.tile(u, own.sizes["PAST"]),
        yPast=np.tile(y, own.sizes["PAST"]),
        recordedY=run.y[:rows],
        recordedU=run.u[:rows],
    )
    # Another compiler rounds otherwise. Python also solves the steps that the C cuts short.
    share = 1e4 * own.precision.tight + 1e-6 if from_c else 0.1
    tables.reals(
        allowed=share * model.scaling.u_unit
        + 8 * np.finfo(own.precision.dtype).eps * np.abs(run.u).max(axis=0)
    )
    if "MOST_ROWS" in own.sizes:
        tables.reals(recordedGiven=run.given[:rows])
    if chosen is not None:
        tables.reals(forecast=np.delete(u, chosen))
    return tables


def moved_point(model: Model, chosen: Array, spreads: Array) -> tuple[Array, Array]:
    """Return a u and a y so many spreads from the operating point, steady if there are such."""
    (u, y), scaling = np.split(model.operating_point, [model.m]), model.scaling
    u[chosen] += np.resize(spreads, len(chosen)) * scaling.u_unit[chosen]
    _, steady, reached = model.steady(u, None)
    reach = np.abs((steady - y) / scaling.y_unit).max() / np.abs(spreads).max()
    if reached and reach > 0.01:
        return u, y + (steady - y) / max(reach, 1.0)
    return u, y + np.resize(spreads, model.p) * scaling.y_unit


def example_tables(model: Model, precision: Precision, chosen: Array | None) -> Tables:
    """Return the numbers for the example program: a simulated plant, and a step to try on it.

    If some inputs are `chosen` by a controller, the step is one of the reference.
    """
    tables, scaling = Tables(precision), model.scaling
    u, y = np.split(model.operating_point, [model.m])
    dyn = (
        model.nominal
        if backend_for(model).length
        else model.plant.tangent(model.held(u, y)).nominal
    )
    moved = moved_point(
        model, np.arange(model.m) if chosen is None else chosen, np.full(1, EXAMPLE_STEP)
    )
    plant = np.block([[dyn.C, dyn.D / scaling.u_unit], [dyn.A, dyn.B / scaling.u_unit]])
    plant[: model.p] *= scaling.y_unit[:, None]
    tables.counts(ORDER=dyn.n, STEPS=EXAMPLE_SAMPLES + 2 * model.delay)
    tables.reals(plant=plant, usualU=u, usualY=y)
    if chosen is None:
        tables.reals(movedU=moved[0])
    else:
        tables.reals(movedY=moved[1], forecast=np.delete(u, chosen))
    return tables
