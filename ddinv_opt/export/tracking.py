"""The compiled problem as a least-distance one, in the form that the C solves.

Any rotation of w leaves distances alone. The one taken here lets each signal depend on only as many
entries as there are inputs before it, which halves both the tables and the work.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..errors import DataError
from ..model.dynamics import powers
from ..online.parts import Parts
from ..planning.planner import Planner
from ..problem.design import Design
from ..problem.terms import Limit
from ..solvers.elimination import VANISHED, DenseQP
from ..solvers.products import CURVATURE_FLOOR, by_eigenvalues
from .form import EXPLICIT, Form
from .plant import rows_of, sorted_limits
from .regions import add_regions
from .rows import add_rows, limit_rows, looks_back
from .tables import Tables

# Singular values below this share are the round-off of a direction that the memory lacks.
DEPENDENT = 1e-12
# A condition on the past that is weaker than this always holds.
HOLDS = 1e-7
# A dead time of less than this share of the plan stays in the tables. That costs little, and keeps
# the limits on the inputs after the horizon.
SHORT = 0.2


def add_tracking(tables: Tables, parts: Parts, lift: Array, form: Form) -> None:
    """Add the plan's problem. `lift` maps the C's memory to Python's."""
    core, design, precision = parts.core, parts.core.design, tables.precision
    qp: DenseQP = core.engine.hard.program.qp
    by_memory, by = _parameters(parts, lift)
    if np.abs(qp.E[np.flatnonzero(qp.source < 0)] @ by_memory).max(initial=0.0) > HOLDS:
        raise DataError(
            'terminal="steady" cannot be exported here: from most states, the plan is too short to '
            "reach a steady one. Lengthen the horizon, or give more moves."
        )
    moves = np.setdiff1d(np.arange(core.samples), design.holding)
    Z, offset = _signals(core, qp, moves)
    # The cost of a steady end raises the largest curvature, and leaves the rest as it was.
    flat = max(precision.flat / (1 + design.steady_samples), CURVATURE_FLOOR)
    W, pull, _ = by_eigenvalues(qp, flat)
    reduced = form.moves is not None and form.moves < len(moves)
    dead = dead_time(design, 0.0) if reduced else dead_time(design) * (not form.dense)
    gains, origin = _staircase(core, moves, dead, Z @ W, -pull)
    gains[np.linalg.norm(Z, axis=1) < VANISHED] = 0.0
    length = min(core.samples - dead, int(moves[form.moves]) if reduced else core.samples)
    limits = [_within(limit, dead, length) for limit in sorted_limits(design)]
    rows, earlier = limit_rows(design, moves, limits)
    count, p = len(design.chosen), design.model.p
    inputs = gains[count * design.depth : count * (design.depth + len(moves))]
    samples = np.arange(length, design.held * reduced)
    later = inputs.reshape(len(moves), count, -1)[np.searchsorted(moves, samples, "right") - 1]
    # The last entries of w move only the inputs after `length`, which now have no limits.
    first, moves = count * (design.depth + len(moves)) + dead * p, moves[moves < length]
    last = first + (looks_back(design) + length) * p
    kept = np.r_[: count * (design.depth + len(moves)), first:last]
    free = min(count * len(moves), len(origin))
    gains, origin, offset, rows = gains[kept, :free], origin[:free], offset[kept], rows[:, kept]
    later = later[..., :free].reshape(-1, free)

    pulls = bool(design.weights.input.any())
    add_rows(tables, design, limits, earlier, np.append(moves, length), dead, qp.scale)
    tables.counts(VARIABLES=free, REDUCED=reduced, LAW=form.is_law, LATER=len(later) // count)
    tables.counts(BOUNDED=length + dead * (not form.is_law))
    tables.problem("tracking", gains, rows)
    tables.reals(laterGains=later)
    if form.is_law:
        first = count * design.depth
        sides = np.vstack([rows_of(limit)[1] for limit in design.limits_on("u")])
        own = rows[: len(sides), : first + count].toarray()
        add_regions(tables, own, gains[first : first + count], sides, form.method == EXPLICIT)

    features = _features(parts, lift)
    if form.is_law:
        offset[count * (design.depth + 1) :] = 0.0
    if dead or reduced:
        features = _felt(features, np.vstack([origin, offset]) @ by_memory)
    tables.say("What of the memory matters. Then, a column after another, the effect of each part.")
    # With a filter's estimate at hand, most of a long window may not matter at all.
    felt = features * (np.abs(features) > DEPENDENT)
    few = 3 * np.count_nonzero(felt) < felt.size
    tables.counts(FEATURES=len(features), FEWFELT=few)
    tables.sparse(toFewFeatures=felt[: len(felt) * few])
    tables.reals(
        toFeatures=[] if few else features,
        originByFeature=features @ (origin @ by_memory).T,
        offsetByFeature=features @ (offset @ by_memory).T,
        originByReference=by["reference"][dead * design.model.p :] @ origin.T,
        originByWanted=(by["wanted"] @ origin.T) if pulls else [],
        originByKnown=by["known"] @ origin.T,
        offsetByKnown=by["known"] @ offset.T,
        originByGoal=by["goal"] @ origin.T,
    )
    tables.sizes["SIGNALS"] = len(gains)


def dead_time(design: Design, short: float = SHORT) -> int:
    """Return the samples by which every output trails every input, beyond the usual one.

    It is 0 for a dead time below the share `short` of the plan.
    """
    dyn = design.model.nominal
    effects = np.concatenate([[dyn.D], powers(dyn.C, dyn.A, design.model.delay + 1) @ dyn.B])
    sizes = np.abs(effects[:, :, design.chosen]).max(axis=(1, 2))
    dead = min(int(np.argmax(sizes > VANISHED * sizes.max())), design.model.delay) - 1
    return dead if dead >= short * design.samples else 0


def _within(limit: Limit, dead: int, length: int) -> Limit:
    """Return a limit on the first `length` inputs, or on as many outputs after the dead time."""
    own = limit.samples - dead * (limit.signal.source == "y")
    return replace(limit, samples=limit.samples[(own >= 0) & (own < length)])


def _felt(features: Array, effects: Array) -> Array:
    """Return the features that have these effects: after a dead time, only the predicted state."""
    own = effects @ features[:-1].T
    sizes = np.linalg.norm(own, axis=1, keepdims=True)
    _, values, right = np.linalg.svd(
        own / np.maximum(sizes, 1e-3 * sizes.max()), full_matrices=False
    )
    return np.vstack([right[values > DEPENDENT * values[0]] @ features[:-1], features[-1]])


def _parameters(parts: Parts, lift: Array) -> tuple[Array, dict[str, Array]]:
    """Return the map from the memory to the parameters, and its change for each scaled signal.

    Those have a row for each channel at each sample, for a change that lasts from there on.
    """
    design, memory, samples = parts.core.design, parts.memory, parts.core.samples
    layout, scaling, m = parts.core.layout, design.model.scaling, design.model.m
    by_memory, by = np.zeros((layout.size, len(lift))), {"goal": np.eye(layout.size)[layout.goal]}
    by_memory[layout.history] = lift[memory.history]
    by_memory[layout.correction] = memory.matrices.to_correction @ lift
    for name, part, channels, taken in (
        ("reference", layout.reference, m + np.arange(design.model.p), slice(None)),
        ("wanted", layout.wanted, np.arange(m), design.chosen),
        ("known", layout.known, design.known, slice(None)),
    ):
        by_memory[part, -1] = np.tile(scaling.center[channels], samples)
        steps = np.kron(np.triu(np.ones((samples,) * 2)), np.diag(scaling.unit[channels])[taken])
        by[name] = np.pad(steps, ((0, 0), (part.start, layout.size - part.stop)))
    return by_memory, by


def _signals(core: Planner, qp: DenseQP, moves: Array) -> tuple[Array, Array]:
    """Return the maps from z and the parameters to the scaled signals. The C sets the past."""
    design, samples, repeats = core.design, core.samples, core.example.repeats
    m, p, scaling = design.model.m, design.model.p, design.model.scaling
    place = np.arange(samples * m) if repeats is None else repeats
    inputs = place.reshape(samples, m)[moves][:, design.chosen].ravel()
    rows = np.append(inputs, place.max() + 1 + np.arange(samples * p))
    channels = np.append(np.tile(design.chosen, len(moves)), np.tile(m + np.arange(p), samples))
    X = sp.csr_array(qp.X)[rows].toarray()
    X[:, 0] -= scaling.center[channels]
    unit, (before, later) = (
        scaling.unit[channels, None],
        (design.depth * len(design.chosen), len(inputs)),
    )
    y_past = core.layout.maps(X.shape[1])["y_past"].toarray()[
        (design.depth - looks_back(design)) * p :
    ]
    gains = np.insert(qp.Z[rows] / unit, [later] * len(y_past), 0.0, axis=0)
    offsets = np.insert(X / unit, [later] * len(y_past), y_past, axis=0)
    return np.pad(gains, ((before, 0), (0, 0))), np.pad(offsets, ((before, 0), (0, 0)))


def _staircase(
    core: Planner, moves: Array, dead: int, gains: Array, origin: Array
) -> tuple[Array, Array]:
    """Rotate w so that the inputs' gains are triangular. By causality, the outputs' follow."""
    model, count = core.design.model, len(core.design.chosen)
    past = count * core.design.depth
    rotation = np.linalg.qr(gains[past : past + count * len(moves)].T, mode="complete").Q
    felt = np.searchsorted(
        moves,
        np.arange(-looks_back(core.design), core.samples) - dead,
        "right" if model.feedthrough else "left",
    )
    lengths = np.concatenate(
        [np.zeros(past), 1 + np.arange(count * len(moves)), np.repeat(count * felt, model.p)]
    )
    return gains @ rotation * (np.arange(len(rotation)) < lengths[:, None]), rotation.T @ origin


def _features(parts: Parts, lift: Array) -> Array:
    """Return orthonormal rows that span the state, the last signals, the correction and a 1."""
    model, memory = parts.core.design.model, parts.memory
    every = np.eye(len(lift))
    last = every[memory.last_u.start - 1 : memory.last_u.stop - 1]
    outputs = memory.last_y.stop - 1
    last = np.vstack([last, every[outputs - model.p * looks_back(parts.core.design) : outputs]])
    rows = np.vstack(
        [model.to_state @ lift[memory.history], memory.matrices.to_correction @ lift, last]
    )
    _, values, right = np.linalg.svd(rows[:, :-1], full_matrices=False)
    return np.vstack([np.pad(right[values > DEPENDENT * values[0]], ((0, 0), (0, 1))), every[-1]])
