"""The numbers that every export has: its channels, its limits, and a plant for its example."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..model.model import Model
from ..problem.limits import Actuators, Limits
from .tables import FAR, Precision, Tables

# The example's step, in logged spreads, and its length beyond the dead time.
EXAMPLE_STEP = 0.3
EXAMPLE_SAMPLES = 200


def channel_tables(model: Model, precision: Precision) -> Tables:
    """Start the tables of an export."""
    tables, scaling = Tables(precision), model.scaling
    tables.sizes |= {"INPUTS": model.m, "OUTPUTS": model.p, "PAST": model.past}
    tables.say("A scaled signal is absurd from LARGEST on. FAR stands for no limit.")
    tables.numbers(LARGEST=precision.largest, FAR=FAR)
    tables.say("The scaling of the inputs and then the outputs, and the past of a plant at rest.")
    tables.reals(center=scaling.center, unit=scaling.unit, rest=scaled_past(model, _rest(model)))
    return tables


def _rest(model: Model) -> Array:
    """A plant that drifts under zero input rests at its operating point."""
    with suppress(DataError):
        return model.rest
    return model.held(*np.split(model.operating_point, [model.m]))


def scaled_past(model: Model, history: Array) -> Array:
    u, y = model.split(history)
    return np.append(model.scaling.scale_u(u), model.scaling.scale_y(y))


def split_past(model: Model, past: Array) -> tuple[Array, Array]:
    return model.split(np.append(1.0, past))


def rows_of(limits: Limits, covered: Array) -> tuple[Array, Array]:
    """Return a scaled row per covered channel and per row of the polytope, and their limits.

    Each has an upper limit, and then minus a lower one.
    """
    (A, b), count, polytope = limits.scaled(), len(limits.unit), limits.slots < 0
    box = np.full(2 * count, FAR)
    box[limits.slots[~polytope]] = b[~polytope]
    others = np.column_stack([b[polytope], np.full(polytope.sum(), FAR)])
    rows = np.vstack([np.eye(len(covered)), A[polytope][:, covered]])
    return rows, np.vstack([box.reshape(2, -1).T[covered], others])


def add_actuators(
    tables: Tables, actuators: Actuators, chosen: Array, more: Sequence[Array]
) -> None:
    """Add the solver's tolerances and the limits on the inputs. `more` limits follow those."""
    precision, level, count = tables.precision, actuators.level, len(chosen)
    (A, on_level), (B, on_rate) = (rows_of(own, chosen) for own in (level, actuators.rate))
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
    tables.counts(CHOSEN=count, LEVELROWS=len(A), RATEROWS=len(B))
    inside = Actuators(level, actuators.rate.without_rows()).nearest(level.center, level.center)
    tables.reals(
        setLimits=np.vstack([on_level, on_rate, *more]),
        inside=((inside - level.center) / level.unit)[chosen],
    )
    tables.say("The box in the caller's units, rounded inwards.")
    lowest, highest = _inwards(level.lower[chosen], level.upper[chosen], precision)
    tables.reals(lowest=lowest, highest=highest)
    tables.say("The nearest allowed input. Its signals are u(k-1) and u(k).")
    tables.problem("nearby", np.eye(2 * count, count, -count), np.block([[0 * A, A], [-B, B]]))


def _inwards(lower: Array, upper: Array, precision: Precision) -> tuple[Array, Array]:
    exact = np.clip([-lower, upper], -FAR, FAR)
    rounded = exact.astype(precision.dtype)
    inner = np.where(rounded > exact, np.nextafter(rounded, -np.inf), rounded)
    # Equal bounds may have no number between them.
    inner = np.where(-inner[0] > inner[1], rounded, inner)
    return -inner[0], inner[1]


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
    """Return the example's plant and its step: of the reference if some inputs are `chosen`."""
    tables, dyn, scaling = Tables(precision), model.dynamics, model.scaling
    u, y = np.split(model.operating_point, [model.m])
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
