"""What the receding horizon does away from its limits: an affine law."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..model.bases import prediction_matrices
from ..model.dynamics import radius, reached
from ..problem.design import Design
from ..problem.terms import Cost
from ..samplewise import each
from ..solvers.elimination import solve_equalities
from .signals import signal_matrices

# Stands in for an input weight of zero, as the solver's choice of the smallest input does.
LEAST_WEIGHT = 1e-10
# Planned values beyond this many no longer change the first input.
MOST_VALUES = 600


@dataclass(frozen=True)
class Law:
    """The first input, in scaled deviations, as a sum of matrices times what the plan is given.

    `state` acts on the window's state, `correction` on the correction, `last` on u(k-1), `wanted`
    on a constant input reference and `goal` on that of the terminal cost. `radius` is the factor
    by which the loop settles per sample if the state is known.
    """

    state: Array
    correction: Array
    last: Array
    wanted: Array
    goal: Array
    radius: float


class Regulator:
    """A design's problem without its limits, for any variant of it with other costs."""

    def __init__(self, design: Design) -> None:
        model, m, n = design.model, design.model.m, design.model.nominal.n
        if design.starts is None:
            design = design.over(min(design.samples, model.delay + max(MOST_VALUES // m, 100)))
        matrices = prediction_matrices(model, design.samples, by_state=True)
        # After the signals' own columns come those of the input reference and of the goal.
        values: dict[str, Any] = {
            name: np.pad(rows, ((0, 0), (0, 2 * m + n)))
            for name, rows in signal_matrices(design, matrices).items()
        }
        given = np.eye(3 * m + n, values["u"].shape[1], values["u"].shape[1] - 3 * m - n)
        values["u_past"] = np.tile(given[:m], (design.depth, 1))
        values["input_reference"] = np.tile(given[m : 2 * m], (design.samples, 1))
        values["goal"], free = given[2 * m :], slice(n, matrices.size)
        # Neither the reference nor the known inputs react to the loop.
        still = {"reference": 0.0, "known": 0.0}
        ties = [each(e.rows, e.signal.flat(values | still), e.samples) for e in design.equalities]
        if ties:
            values = _tied(np.vstack(ties), free, values)
        U, self._samples = values["u"], design.samples
        self._values, self._free = values, slice(n, U.shape[1] - given.shape[1] + free.stop)
        values |= still
        self._least = LEAST_WEIGHT * design.size * U[:, self._free].T @ U
        self._grams = {_key(cost): self._gram(cost) for cost in design.costs}

    def _gram(self, cost: Cost) -> Array:
        signal = cost.signal.flat(self._values)
        rows = each(np.eye(len(cost.weight)), signal[:, self._free], cost.samples)
        return rows.T @ each(cost.weight, signal, cost.samples)

    def law(self, design: Design) -> Law:
        dyn, m, free = design.model.nominal, design.model.m, self._free
        gram, first = self._least.copy(), self._values["u"][:m]
        for cost in (
            design if design.samples == self._samples else design.over(self._samples)
        ).costs:
            gram += self._grams[key] if (key := _key(cost)) in self._grams else self._gram(cost)
        gains = first - np.linalg.solve(gram[:, free], first[:, free].T).T @ gram
        width = first.shape[1] - 3 * m - dyn.n
        state, _, correction, last, wanted, goal = np.split(
            gains, [dyn.n, free.stop + 1, width, width + m, width + 2 * m], axis=1
        )
        # The modes of the noise, which no input reaches, do not count.
        loop = np.block([[dyn.A + dyn.B @ state, dyn.B @ last], [state, last]])
        driven = reached(loop, np.append(dyn.B.any(axis=1), np.ones(m, bool)))
        goal = goal[:, : 0 if design.terminal_cost is None else None]
        return Law(state, correction, last, wanted, goal, radius(loop[np.ix_(driven, driven)]))


def _key(cost: Cost) -> tuple[Any, ...]:
    parts = (*vars(cost.signal).values(), cost.weight, cost.samples)
    return tuple(part.tobytes() if isinstance(part, np.ndarray) else part for part in parts)


def _tied(ties: Array, free: slice, values: dict[str, Array]) -> dict[str, Array]:
    """Return the values with only as many `free` columns as keep `ties` at zero."""
    given = ties.copy()
    given[:, free] = 0.0
    N, X, _ = solve_equalities(ties[:, free], -given, np.ones(len(ties)))
    shifted = {name: M + M[:, free] @ X for name, M in values.items()}
    return {
        name: np.hstack([M[:, : free.start], M[:, free] @ N, M[:, free.stop :]])
        for name, M in shifted.items()
    }
