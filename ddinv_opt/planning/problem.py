"""The objective and the constraints of Example 3, stated once for every kind of plan.

    minimise    sum |y - reference|^2_Q + |u - input_reference|^2_R + |du|^2_S
    subject to  (u, y) is a trajectory that continues the past window,
                u, du and y are in their sets at every sample.

Signals here are scaled and flat, one sample after another.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array, root
from .design import Design
from .extras import Extras
from .limits import Limits

# Price of giving way on an output limit, beside a cost of order one. It is only ever paid after
# the hard problem has been shown infeasible.
GIVE_PRICE = 1e4


@dataclass(frozen=True)
class Trajectories:
    """The inputs and outputs that continue the past window, over `samples` samples.

    `caution` is a cost that comes with this way of describing them.
    """

    u: cp.Expression
    y: cp.Expression
    constraints: list[cp.Constraint]
    samples: int
    caution: Any = 0.0


@dataclass(frozen=True)
class Targets:
    """What changes from one solve to the next: CVXPY parameters, or constants for a single one.

    `held_to` is a weight and the moves of an earlier trial, from which a plan should not stray.
    """

    reference: Any
    input_reference: Any
    last_input: Any
    known: Any
    held_to: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class Rows:
    """The name and the sample of each limit row. They are the problem's last inequalities."""

    names: list[str]
    name: Array
    sample: Array


def state_problem(
    design: Design, paths: Trajectories, targets: Targets, extras: Extras, shown: int, soft: bool
) -> tuple[cp.Problem, Rows]:
    """Return the problem. Only its first `shown` samples will reach the user."""
    model, weights, samples = design.model, design.weights, paths.samples
    m, p, size = model.m, model.p, weights.size or 1.0
    held = samples if design.constrain_tail else samples - model.delay
    u, y = paths.u[: held * m], paths.y
    du = (sp.eye_array(held * m) - sp.eye_array(held * m, k=-m)) @ u
    du -= sp.eye_array(held * m, m) @ targets.last_input

    error = y - targets.reference
    last = np.arange(samples) == shown - 1
    cost = (
        _squares(weights.output / size, error, ~last)
        + _squares(weights.terminal / size, error, last)
        + _squares(weights.input / size, u - targets.input_reference[: held * m], np.ones(held))
        + _squares((weights.rate + design.charge) / size, du, np.ones(held))
        + paths.caution
    )

    if targets.held_to is not None:
        damping, moves = targets.held_to
        cost += _squares(damping / size, du - moves[: held * m], np.ones(held))

    constraints = list(paths.constraints)
    if len(design.known):
        constraints.append(each(np.eye(m)[design.known], samples) @ paths.u == targets.known)
    extra_cost, extra_constraints = extras.on(design, u[: min(held, shown) * m], y[: shown * p])
    constraints += extra_constraints
    give: Any = 0.0
    if soft:
        give = cp.Variable(samples * len(design.outputs), name="give")
        cost += GIVE_PRICE * cp.sum(give) + cp.sum_squares(give)
        constraints.append(give >= 0)
    sets = [
        (design.actuators.level, u, held, 0.0),
        (design.actuators.rate, du, held, 0.0),
        (design.outputs, y, samples, give),
    ]
    for limits, signal, count, allowance in sets:
        if len(limits):
            A, b = limits.scaled()
            constraints.append(each(A, count) @ signal <= np.tile(b, count) + allowance)

    problem = cp.Problem(cp.Minimize(size * cost + extra_cost), constraints)
    return problem, _rows([(limits, count) for limits, _, count, _ in sets])


def each(matrix: Array, samples: int) -> Any:
    """Return the matrix that applies `matrix` to each sample of a flat signal."""
    return sp.kron(sp.eye_array(samples), sp.csr_array(matrix), format="csr")


def _squares(weight: Array, signal: cp.Expression, used: Array) -> Any:
    """Return the sum of e' W e over the `used` samples of a flat signal."""
    factor = root(weight)
    if not len(factor) or not used.any():
        return 0.0
    rows = each(factor, len(used))[np.repeat(used.astype(bool), len(factor))]
    return cp.sum_squares(rows @ signal)


def _rows(sets: list[tuple[Limits, int]]) -> Rows:
    names: list[str] = []
    name, sample = [], []
    for limits, count in sets:
        name.append(len(names) + np.tile(np.arange(len(limits)), count))
        sample.append(np.repeat(np.arange(count), len(limits)))
        names += limits.names
    return Rows(names, np.concatenate(name), np.concatenate(sample))
