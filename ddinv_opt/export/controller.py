"""The numbers of a controller: its memory, its steady target, and what cannot be exported."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array
from ..errors import DataError
from ..feedback.memory import Memory
from ..feedback.offsets import STILL_INPUT
from ..model.model import Model
from ..online.linear_filter import affine
from ..online.parts import Parts
from ..online.watch import rest_tolerance
from ..problem.bounds import INPUT, OUTPUT, RATE
from ..solvers.products import LARGE
from .backends import backend_for
from .braking import add_braking
from .effort import add_cap
from .form import Form
from .health import add_health
from .nonlinear import add_nonlinear, blocked
from .plant import add_limits, channel_tables, rows_of, sorted_limits, split_past
from .room import add_room
from .sensors import add_sensors
from .tables import Precision, Tables
from .tracking import add_tracking

# A row that the steady state moves less than this share of the most cannot be moved.
FIXED = 1e-9
# Entries that differ by this share of their row differ by round-off.
SAME = 1e-13


def controller_tables(parts: Parts, precision: Precision, form: Form) -> Tables:
    core, design = parts.core, parts.core.design
    _require_exportable(parts)
    recursion = backend_for(design.model).recursion
    design = blocked(design, form.moves) if recursion else design
    tables, lift = channel_tables(design.model, precision), from_c(design.model, parts.memory)
    inputs, limits = design.limits_on("u"), sorted_limits(design)
    mended = max(len(design.level_of("u").samples), 20)
    add_limits(tables, limits, mended if recursion or form.moves is None else form.moves)
    counts, places = [len(rows_of(limit)[0]) for limit in limits], [x.kind for x in limits]
    tables.counts(SETS=len(limits), INPUTSETS=len(inputs), INPUTROWS=sum(counts[: len(inputs)]))
    level, rate, output = map(places.index, (INPUT, RATE, OUTPUT))
    tables.counts(LEVELSET=level, RATESET=rate, OUTPUTSET=output, OUTPUTROWS=counts[output])
    tables.integers(setsOnOutputs=np.array([limit.signal.source == "y" for limit in limits], int))
    tables.integers(rowsBefore=np.cumsum([0, *counts]))
    tables.integers(chosen=design.chosen, known=design.known)
    _add_progress(tables, parts, lift)
    add_braking(tables, design)
    add_health(tables, parts)
    if recursion:
        add_nonlinear(tables, parts, design, form, recursion)
    else:
        tables.algorithm = "law" if form.is_law else "solver"
        _add_filter(tables, parts, lift)
        _add_target(tables, parts, lift, limited=not form.is_law)
        add_tracking(tables, parts, lift, form)
    add_sensors(tables, parts)
    if form.is_law:
        tables.sizes["FADING"] = 0
    else:
        add_room(tables, parts)
    tables.sizes |= {
        "KNOWN": len(design.known),
        "SAMPLES": core.samples,
        "FEEDTHROUGH": parts.feedthrough,
        "MEMORY": parts.memory.size,
        "OPEN_LOOP": parts.open_loop,
    }
    add_cap(tables, design, form.cap or core.example.budget.iterations)
    return tables


def _require_exportable(parts: Parts) -> None:
    parts.core.design.refuse_switches("an export to C or to an FMU")
    if parts.adapts:
        raise DataError(
            "adapt cannot be exported: learning needs memory and time that no bound covers. Leave "
            "it out, watch the state's health, and export again from a new log."
        )
    if extras := parts.core.extras:
        raise DataError(
            f"{' and '.join(extras.names)} cannot be exported: the C has the sets, bounds and "
            "weights alone. State the same with those, or keep this controller in Python."
        )
    if parts.core.example.budget.seconds is not None:
        raise DataError("time_limit cannot be exported: the C has no clock. Give max_iterations.")
    design = parts.core.design
    if (size := len(design.chosen) * (design.samples - len(design.holding))) > LARGE:
        raise DataError(
            f"This horizon cannot be exported: it has {size:,} free values, over the limit of "
            f"{LARGE}. Shorten it, or give moves."
        )


def from_c(model: Model, memory: Memory) -> Array:
    """Return the map to a memory's vector from the C's, which is scaled and has its 1 last."""
    scaling = model.scaling

    def spread(u: Array, y: Array, rest: float) -> Array:
        hidden = np.full(memory.latent.stop - memory.latent.start, rest)
        signals = np.concatenate([np.tile(u, model.past), np.tile(y, model.past), hidden, y, u])
        return np.pad(signals, (0, memory.size - 1 - len(signals)), constant_values=rest)

    lift = np.roll(np.diag(np.append(spread(scaling.u_unit, scaling.y_unit, 1.0), 1.0)), 1, axis=0)
    lift[1:, -1] = spread(scaling.u_center, scaling.y_center, 0.0)
    return lift


def to_c(lift: Array, vector: Array) -> Array:
    return np.append((vector - lift[:, -1])[1:] / np.diag(lift, -1), 1.0)


def _add_filter(tables: Tables, parts: Parts, lift: Array) -> None:
    design, memory = parts.core.design, parts.memory
    model, offsets, scaling = design.model, memory.matrices.offsets, design.model.scaling
    count, past = memory.estimate.stop - memory.estimate.start, memory.history.stop - 1
    expected = memory.matrices.to_output @ lift
    expected[:, -1] -= scaling.y_center
    tables.say("From the memory to the expected y, and to the next estimate.")
    tables.counts(ESTIMATES=count)
    tables.sparse(
        toOutput=expected / scaling.y_unit[:, None],
        toEstimate=(memory.matrices.to_estimate @ lift)[:count],
    )

    starts = [np.zeros((0, memory.size))] * 2
    if offsets is not None:
        starts = [
            affine(lambda x, after=after: after(*split_past(model, x)), past)  # type: ignore[misc]
            for after in (offsets.after_still, offsets.after_moving)
        ]
        starts = [M @ np.eye(memory.size)[[*range(past), -1]] for M in starts]
    # In a steady past, each sample is the last one.
    places = np.arange(memory.size)
    places[:past] = np.concatenate(
        [np.tile(np.r_[last] - 1, model.past) for last in (memory.last_u, memory.last_y)]
    )
    held = starts[0] @ np.eye(memory.size)[places]
    starts = [_chained(M, memory.estimate.start - 1, model.m) for M in starts]
    tables.say(
        "From a past that is still, is not, or is known to be steady, to the first estimate."
    )
    tables.sparse(startStill=starts[0], startMoving=starts[1], startSteady=held)
    tables.numbers(STILLINPUT=max(STILL_INPUT, tables.precision.tight))
    still = np.zeros(model.p) if offsets is None else offsets.still_output
    tables.reals(stillOutput=np.maximum(still, tables.precision.tight))

    def steady(given: Array) -> Array:
        u = np.full(model.m, np.nan)
        u[design.known] = (
            given[model.p :] * scaling.u_unit[design.known] + scaling.u_center[design.known]
        )
        return scaling.scale_u(model.steady(u, scaling.restore_y(given[: model.p]))[0])

    tables.say("For a start without a reset: from y and the known inputs to the steady input.")
    tables.sparse(toSteadyInput=affine(steady, model.p + len(design.known)))


def _add_progress(tables: Tables, parts: Parts, lift: Array) -> None:
    design, progress, hidden = parts.core.design, parts.progress, parts.memory.latent
    model, scaling = design.model, design.model.scaling
    tables.say("The controller as it stood, and how far from rest a first measurement may be.")
    tables.reals(restTolerance=rest_tolerance(design))
    tables.counts(UNSTARTED=parts.unstarted and not (parts.open_loop or backend_for(model).length))
    tables.counts(HIDDENVALUES=hidden.stop - hidden.start)
    ahead = np.zeros((0, model.m)) if progress.ahead is None else progress.ahead
    ahead = np.resize(ahead, (parts.core.samples * bool(ahead.size), model.m))
    tables.counts(FRESH=progress.fresh, PLANNED=bool(ahead.size))
    tables.reals(
        exportedMemory=to_c(lift, progress.vector),
        exportedAhead=scaling.scale_u(ahead)[:, design.chosen],
    )


def _chained(matrix: Array, first: int, reach: int) -> Array:
    """Return a map whose results, stored from entry `first` of its argument on, use earlier ones.

    The states of a delay line differ by one past input each, so their rows all but vanish.
    """
    chained = matrix.copy()
    for i, row in enumerate(matrix):
        for j in range(max(i - reach, 0), i):
            rest = (row - matrix[j]) * (np.abs(row - matrix[j]) > SAME * np.abs(row).max())
            rest[first + j] = 1.0
            if 2 * np.count_nonzero(rest) < np.count_nonzero(chained[i]):
                chained[i] = rest
    return chained


def _add_target(tables: Tables, parts: Parts, lift: Array, limited: bool) -> None:
    design, steady = parts.core.design, parts.steady
    m, p, chosen = design.model.m, design.model.p, design.chosen
    by_row, by_memory, moved, rows = (np.zeros((0, 1)),) * 4
    if steady is not None:
        shown = np.append(chosen, np.arange(m, len(steady.moved)))
        given = np.concatenate([np.arange(p), p + chosen, np.arange(p + m, len(steady.by_row))])
        common = (
            np.vstack([parts.memory.matrices.to_correction[-m - p :], np.eye(1, len(lift))]) @ lift
        )
        by_row, by_memory = steady.by_row[given][:, shown].T, steady.common[:, shown].T @ common
        moved = steady.moved[shown]
        lengths = np.linalg.norm(moved, axis=1, keepdims=True)
        moved = moved * (lengths > FIXED * lengths.max())
        rows = block_diag(
            rows_of(design.level_of("u"))[0],
            np.zeros((0, len(shown) - len(chosen) - p)),
            rows_of(design.level_of("y"))[0],
        )
    tables.say("The steady [u, goal, y] that holds a row of the reference, and its limits.")
    tables.counts(STEADIES=len(moved), GOALS=max(len(moved) - len(chosen) - p, 0))
    tables.sparse(steadyByRow=by_row, steadyByMemory=by_memory)
    if limited:
        tables.problem("target", moved, rows[:, : len(moved)])
