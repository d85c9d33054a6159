"""The same problem for long records: the one-step relation as banded equalities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..model.dynamics import Dynamics
from ..solvers.outcomes import Budget
from .design import Design
from .engine import Engine
from .extras import Extras
from .problem import Targets, Trajectories, each, state_problem

# Picks the smallest input among equally good ones, at a cost far below any tolerance.
TIE_BREAK = 1e-12
# Nonzeros solved at once. This bounds the memory; a longer record is solved in pieces.
PIECE_ENTRIES = 600_000
PIECE_SAMPLES = (3_000, 20_000)
# A piece looks this far past the part that is kept. The next piece shows if that was enough.
FIRST_OVERLAP = 600
AGREEMENT = 1e-7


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
    dyn, total = record.dynamics, len(record.reference)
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
        piece = _solve_piece(
            design, replace(record, state=state, last_input=last), extras, start, stop, shown
        )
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
    n, m = dyn.n, dyn.m
    w = cp.Variable(samples * (n + m), name="trajectory")
    to_x, to_u = each(np.eye(n, n + m), samples), each(np.eye(m, n + m, n), samples)
    to_y, bias = each(np.hstack([dyn.C, dyn.D]), samples), np.tile(dyn.d, samples)
    lessons, held_to = record.lessons, None
    if lessons is not None:
        bias = bias + lessons.bias[part].ravel()
        held_to = (lessons.damping, lessons.moves[part].ravel())
    before = sp.kron(sp.eye_array(samples, k=-1), sp.csr_array(np.hstack([dyn.A, dyn.B])))
    drive = np.vstack([record.state, record.drive[start : stop - 1]]).ravel()
    steps = [sp.csr_array(to_x - before) @ w == drive] if n else []
    u = to_u @ w
    paths = Trajectories(u, to_y @ w + bias, steps, samples, TIE_BREAK * cp.sum_squares(u))
    targets = Targets(
        record.reference[part].ravel(),
        record.input_reference[part].ravel(),
        record.last_input,
        record.known[part].ravel(),
        held_to,
    )
    outputs = sp.block_array([[to_u, None], [to_y, bias[:, None]], [to_x, None]], format="csr")
    engine = Engine(
        lambda soft: state_problem(design, paths, targets, extras, shown - start, soft),
        [w],
        [],
        np.ones((1, 1)),
        outputs,
        leading=samples * m,
        softens=design.soft_outputs and len(design.outputs) > 0,
        solver=None,
        budget=Budget(),
    )
    (inputs, later), iterations, softened = engine.solve(np.ones(1), first=start)
    outputs, states = np.split(later(), [samples * dyn.p])
    return Solved(
        inputs.reshape(samples, m),
        outputs.reshape(samples, dyn.p),
        states.reshape(samples, n),
        iterations,
        softened,
    )
