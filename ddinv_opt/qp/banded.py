"""The same problem for long records: the one-step relation as banded equalities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..errors import InfeasibleError
from ..model.dynamics import Dynamics
from ..problem.bounds import Bounds, Frame
from ..problem.design import Design
from ..problem.extras import Extras
from ..solvers.expressions import Affine
from ..solvers.outcomes import Budget
from ..solvers.plain import PlainProgram, Posed
from ..solvers.sparse import SparseProgram
from .chains import Chains
from .stages import Engine, Stage, compiled
from .statement import Targets, Trajectories, each, state_problem

# Picks the smallest input among equally good ones, at a cost far below any tolerance.
TIE_BREAK = 1e-12
# Nonzeros solved at once. This bounds the memory; a longer record is solved in pieces.
PIECE_ENTRIES = 600_000
PIECE_SAMPLES = (3_000, 20_000)
# A piece looks this far past the part that is kept. The next piece shows if that was enough.
FIRST_OVERLAP = 600
AGREEMENT = 1e-7
# Limits that conflict though the plan has had this long to prepare for them are taken to conflict.
LAST_OVERLAP = 16 * FIRST_OVERLAP


@dataclass(frozen=True)
class Lessons:
    """What trials add: a `bias` on the outputs, and a `damping` of departures from `moves`."""

    bias: Array
    moves: Array
    damping: Array


@dataclass(frozen=True)
class Record:
    """Scaled signals of a long problem, one row per sample. `drive` is added to the next state."""

    dynamics: Dynamics
    state: Array
    last_input: Array
    drive: Array
    reference: Array
    input_reference: Array
    known: Array
    lessons: Lessons | None = None
    bounds: Bounds | None = None
    emphasis: Array | None = None


@dataclass(frozen=True)
class Solved:
    """Scaled inputs, outputs and states, one row per sample."""

    u: Array
    y: Array
    x: Array
    iterations: int
    softened: bool


def solve_record(
    design: Design,
    record: Record,
    extras: Extras,
    shown: int,
    progress: Callable[[float], None] | None = None,
) -> Solved:
    """Return the optimum over the whole record, in time and memory linear in its length.

    The effect of a far end dies away exponentially. So each piece starts from the state that the
    last one reached, and the two must agree on their overlap; if they do not, it is doubled.
    """
    (dyn, to_modes), total = record.dynamics.decoupled(), len(record.reference)
    record = replace(
        record, dynamics=dyn, state=to_modes @ record.state, drive=record.drive @ to_modes.T
    )
    entries = np.count_nonzero(dyn.A) + (dyn.n + 2) * (dyn.m + dyn.p + 1)
    length = total if extras else int(np.clip(PIECE_ENTRIES // entries, *PIECE_SAMPLES))
    u, y = np.empty((total, dyn.m)), np.empty((total, dyn.p))
    overlap, iterations, softened = FIRST_OVERLAP, 0, False
    starts = [(0, record.state)]
    while True:
        start, state = starts[-1]
        kept = max(length, overlap)
        stop = total if start + kept + 2 * overlap >= total else start + kept + overlap
        last = u[start - 1] if start else record.last_input
        try:
            piece = _solve_piece(
                design, replace(record, state=state, last_input=last), extras, start, stop, shown
            )
        except InfeasibleError:
            # The piece before may have run into this without seeing it.
            if not start or overlap >= LAST_OVERLAP:
                raise
            starts.pop()
            overlap *= 2
            continue
        iterations, softened = iterations + piece.iterations, softened or piece.softened
        check = min(FIRST_OVERLAP // 4, stop - start)
        if start and not _agree(design, piece, u[start : start + check], y[start : start + check]):
            starts.pop()
            overlap *= 2
            continue
        u[start:stop], y[start:stop] = piece.u, piece.y
        if progress is not None:
            progress(stop / total)
        if stop == total:
            return Solved(u, y, piece.x[:0], iterations, softened)
        starts.append((start + kept, piece.x[kept].copy()))


def _agree(design: Design, piece: Solved, u: Array, y: Array) -> bool:
    """Compare by the cost's own weights, since the rest of an optimum need not be unique."""
    weights = design.weights
    du, dy = piece.u[: len(u)] - u, piece.y[: len(y)] - y
    distance = np.sum((dy @ weights.output) * dy) + np.sum((du @ weights.input) * du)
    return bool(distance <= AGREEMENT**2 * weights.size * (y.size + np.sum(y**2)) * 100)


def _solve_piece(
    design: Design, record: Record, extras: Extras, start: int, stop: int, shown: int
) -> Solved:
    dyn, samples, part = record.dynamics, stop - start, slice(start, stop)
    chains = Chains(dyn)
    n, m = len(chains.kept), dyn.m
    to_u = each(np.eye(m, n + m, n), samples)
    to_y = each(np.hstack([dyn.C[:, chains.kept], dyn.D]), samples)
    bias, lessons, held_to = np.tile(dyn.d, samples), record.lessons, None
    if lessons is not None:
        bias = bias + lessons.bias[part].ravel()
        held_to = (lessons.damping, lessons.moves[part].ravel())
    given = np.vstack([record.state, record.drive[start : stop - 1]])
    steps, drive = chains.equalities(given)

    # The user's terms are CVXPY's. Without them, there is no need to wait for it.
    size = samples * (n + m)
    w = cp.Variable(size, name="trajectory") if extras else Affine.variable(size)
    variable = cp.Variable if extras else partial(Affine.variable, after=size)
    u, y = to_u @ w, to_y @ w + bias
    paths = Trajectories(
        u, y, [steps @ w - drive] if n else [], [TIE_BREAK**0.5 * u], samples, variable
    )
    bounds = record.bounds and record.bounds.between(start, Frame(design, samples))
    targets = Targets(
        record.reference[part].ravel(),
        record.input_reference[part].ravel(),
        record.last_input,
        record.known[part].ravel(),
        held_to,
        None if bounds is None else cp.Parameter(len(bounds.tight)) if extras else bounds.tight,
        None if record.emphasis is None else record.emphasis[part],
    )
    terms = extras.on(design, u, y, samples, shown - start)
    v = np.append(1.0, terms.values())
    outputs = sp.eye_array(size, size + len(v))

    def stage(design: Design, soft: bool) -> Stage:
        statement = state_problem(design, paths, targets, shown - start, soft)
        if not extras:
            conic = statement.as_conic(size)
            return Stage(SparseProgram(conic, outputs, size), conic.inequalities)
        problem = statement.as_problem(terms.cost, terms.constraints)
        ours = [] if bounds is None else [targets.bounds]
        posed = Posed(problem, w, ours, sp.csr_array((0, len(v))))
        if (read := compiled(posed, terms.parameters, None, quiet=soft)) is None:
            return Stage(PlainProgram(posed, outputs, size))
        return Stage(SparseProgram(read, outputs, size), read.inequalities)

    engine = Engine(stage, design, samples, Budget(), eager=False)
    (found, _), iterations, softened = engine.solve(v, bounds, first=start)
    states, inputs = np.split(chains.restored(found, given), [dyn.n], axis=1)
    return Solved(
        inputs, (to_y @ found + bias).reshape(samples, dyn.p), states, iterations, softened
    )
