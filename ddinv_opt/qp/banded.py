"""The same problem for long records: each plant's stages as banded equalities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..errors import InfeasibleError
from ..model.linearisation import Equalities, Linearisation
from ..model.prediction import Prediction
from ..problem.bounds import Bounds
from ..problem.design import Design
from ..problem.extras import Extras
from ..samplewise import repeated
from ..solvers.expressions import Affine
from ..solvers.outcomes import Budget
from ..solvers.plain import PlainProgram, Posed
from ..solvers.sparse import SparseProgram
from .engine import CompiledProblem, Engine, compiled
from .statement import state_problem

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
class Banded:
    """The scaled data of a long problem. Signals have one row per sample.

    All `predictions` get the same input. `targets` has what the terms subtract from a signal, by
    name. See `Engine` for `lenient`.
    """

    predictions: tuple[Prediction, ...]
    u_past: Array
    targets: dict[str, Array]
    bounds: Bounds | None = None
    lenient: bool = False


@dataclass(frozen=True)
class Solved:
    """The scaled inputs and each plant's rows, one row per sample."""

    u: Array
    rows: list[Array]
    iterations: int


def solve_banded(
    design: Design,
    record: Banded,
    stages: Sequence[Linearisation],
    extras: Extras | None = None,
    progress: Callable[[float], None] | None = None,
) -> Solved:
    """Return the optimum over the whole record, in time and memory linear in its length.

    The effect of a far end dies away exponentially. So each piece starts from the state that the
    last one reached, and the two must agree on their overlap; if they do not, it is doubled.
    """
    stages, total = [each.sparse() for each in stages], design.samples
    length = int(np.clip(PIECE_ENTRIES // sum(each.entries for each in stages), *PIECE_SAMPLES))
    length = total if extras or design.periodic else length
    u, y = np.empty((total, design.model.m)), np.empty((len(stages), total, design.model.p))
    rows: list[Array] = []
    overlap, iterations, starts = FIRST_OVERLAP, 0, [(0, [each.state for each in stages])]
    while True:
        start, states = starts[-1]
        kept = max(length, overlap)
        stop = total if start + kept + 2 * overlap >= total else start + kept + overlap
        parts = [each.between(start, stop, x) for each, x in zip(stages, states, strict=True)]
        piece = _Piece(
            _from_sample(record, start, stop, u, y, design.depth), parts, design.periodic
        )
        try:
            found, spent = piece.solve(design, extras, start)
        except InfeasibleError:
            # The piece before may have run into this without seeing it.
            if not start or overlap >= LAST_OVERLAP:
                raise
            starts.pop()
            overlap *= 2
            continue
        iterations += spent
        new_u, new_rows, new_y = piece.signals(found)
        both = slice(start, start + min(FIRST_OVERLAP // 4, stop - start))
        if start and not _agree(design, new_u, new_y, u[both], y[:, both]):
            starts.pop()
            overlap *= 2
            continue
        rows = rows or [np.empty((total, new.shape[1])) for new in new_rows]
        u[start:stop], y[:, start:stop] = new_u, new_y
        for whole, new in zip(rows, new_rows, strict=True):
            whole[start:stop] = new
        if progress is not None:
            progress(stop / total)
        if stop == total:
            return Solved(u, rows, iterations)
        starts.append((start + kept, piece.states_at(found, kept)))


def _from_sample(record: Banded, start: int, stop: int, u: Array, y: Array, depth: int) -> Banded:
    """Return the data of some samples, whose past is the `u` and `y` that were found so far."""

    def past(before: Array, since: Array) -> Array:
        return np.vstack([before, since[:start][-depth:]])[-depth:]

    predictions = tuple(
        replace(
            prediction, bias=prediction.bias[start:stop], y_past=past(prediction.y_past, outputs)
        )
        for prediction, outputs in zip(record.predictions, y, strict=True)
    )
    targets = {name: rows[start:stop] for name, rows in record.targets.items()}
    return replace(record, predictions=predictions, u_past=past(record.u_past, u), targets=targets)


def _agree(design: Design, new_u: Array, new_y: Array, u: Array, y: Array) -> bool:
    """Compare by the cost's own weights, since the rest of an optimum need not be unique."""
    weights = design.weights
    du, dy = new_u[: len(u)] - u, new_y[:, : len(u)] - y
    distance = np.sum((dy @ weights.output) * dy) + np.sum((du @ weights.input) * du)
    return bool(distance <= AGREEMENT**2 * weights.size * (y.size + np.sum(y**2)) * 100)


class _Piece:
    """Samples that are solved at once. Each has the variables of every plant, and then u."""

    def __init__(self, record: Banded, stages: Sequence[Linearisation], periodic: bool) -> None:
        self._record, self._stages, self._periodic = record, stages, periodic
        self._equalities = [each.equalities(periodic) for each in stages]
        self._samples, m = len(record.predictions[0].bias), record.u_past.shape[1]
        counts = [each.to_rows.shape[1] - m for each in self._equalities]
        self._width = width = sum(counts) + m
        self._on_u = np.eye(m, width, width - m)
        # Each plant's own variables are a matrix times those of the sample, plus a shift.
        self._maps: list[tuple[Array, Array]] = []
        for k, (prediction, each) in enumerate(
            zip(record.predictions, self._equalities, strict=True)
        ):
            matrix, shift = np.zeros((counts[k] + m, width)), np.zeros(counts[k] + m)
            others = np.setdiff1d(range(len(matrix)), each.inputs)
            matrix[others] = np.eye(counts[k], width, sum(counts[:k]))
            matrix[each.inputs] = self._on_u * np.reshape(prediction.u_gain, (-1, 1))
            shift[each.inputs] = prediction.u_shift
            self._maps.append((matrix, shift))

    def _own_variables(self, found: Array) -> list[Array]:
        return [found @ matrix.T + shift for matrix, shift in self._maps]

    def signals(self, found: Array) -> tuple[Array, list[Array], Array]:
        """Return the inputs, each plant's rows and each one's outputs in a solution."""
        pairs = zip(self._own_variables(found), self._equalities, strict=True)
        rows = [variables @ each.to_rows.T + each.constant for variables, each in pairs]
        y = [
            prediction.outputs(own)
            for prediction, own in zip(self._record.predictions, rows, strict=True)
        ]
        return found @ self._on_u.T, rows, np.array(y)

    def states_at(self, found: Array, sample: int) -> list[Array]:
        pairs = zip(self._stages, self._own_variables(found), strict=True)
        return [stages.state_at(variables, sample) for stages, variables in pairs]

    def _plant(
        self, w: Any, prediction: Prediction, each: Equalities, matrix: Array, shift: Array
    ) -> tuple[Any, Any, Any]:
        """Return one plant's equalities, its outputs and their past, as expressions in `w`."""
        size, steps, right = w.shape[0], each.matrix, each.right
        if shift.any() or not np.array_equal(matrix, np.eye(self._width)):
            right = right - steps @ np.tile(shift, self._samples)
            steps = steps @ repeated(matrix, size)
        on_y = (each.to_rows @ matrix)[: prediction.bias.shape[1]] * np.reshape(
            prediction.y_gain, (-1, 1)
        )
        bias = prediction.outputs(np.tile(each.to_rows @ shift + each.constant, (self._samples, 1)))
        past: Any = prediction.y_past.ravel()
        if self._periodic:
            last = np.arange(-len(prediction.y_past), 0) % self._samples
            past = repeated(on_y, size, last) @ w + bias[last].ravel()
        tie = steps @ w - right if len(right) else None
        return tie, repeated(on_y, size) @ w + bias.ravel(), past

    def solve(self, design: Design, extras: Extras | None, start: int) -> tuple[Array, int]:
        """Return the optimal variables, a row per sample, and the iterations spent."""
        record, samples, size = self._record, self._samples, self._samples * self._width
        emphasis = None if design.emphasis is None else design.emphasis[start : start + samples]
        more = tuple(
            (
                own
                if own.scale is None
                else replace(own, scale=own.scale[start : start + samples]),
                W,
            )
            for own, W in design.more
        )
        design = replace(
            design, samples=samples, shown=design.shown - start, emphasis=emphasis, more=more
        )

        # The user's terms are CVXPY's. Without them, there is no need to wait for it.
        w = cp.Variable(size, name="trajectory") if extras else Affine.variable(size)
        values: dict[str, Any] = {name: rows.ravel() for name, rows in record.targets.items()}
        values |= {"u": repeated(self._on_u, size) @ w, "u_past": record.u_past.ravel()}
        if self._periodic:
            last = np.arange(-len(record.u_past), 0) % samples
            values["u_past"] = repeated(self._on_u, size, last) @ w
        plants = zip(record.predictions, self._equalities, self._maps, strict=True)
        ties, values["y"], values["y_past"] = map(
            list,
            zip(
                *(self._plant(w, prediction, each, *maps) for prediction, each, maps in plants),
                strict=True,
            ),
        )
        if bounds := record.bounds and record.bounds.between(start, design.frame):
            values["bounds"] = cp.Parameter(len(bounds.tight)) if extras else bounds.tight
        v = np.append(1.0, extras.values() if extras else [])
        outputs = sp.eye_array(size, size + len(v))

        def stage(design: Design, soft: bool) -> CompiledProblem:
            variable = cp.Variable if extras else Affine.variables(after=size)
            statement = state_problem(design, values, soft, variable)
            statement.squares.append(TIE_BREAK**0.5 * values["u"])
            statement.zero[:0] = [tie for tie in ties if tie is not None]
            if extras is None:
                conic = statement.as_conic(size)
                return CompiledProblem(
                    SparseProgram(conic, outputs, size), None, conic.inequalities
                )
            cost, constraints = extras.on(values["u"], values["y"])
            problem = cp.Problem(
                cp.Minimize(statement.cost() + cost), statement.constraints(constraints)
            )
            parameters = [values["bounds"]] if bounds else []
            posed = Posed(problem, [w], parameters, sp.csr_array((0, len(v))))
            if (read := compiled(posed, extras.parameters, None, quiet=soft)) is None:
                return CompiledProblem(PlainProgram(posed, outputs, size))
            return CompiledProblem(SparseProgram(read, outputs, size), None, read.inequalities)

        engine = Engine(stage, design, Budget(), eager=False, lenient=record.lenient)
        (found, _), iterations = engine.solve(v, bounds, first=start)
        return found.reshape(samples, -1), iterations
