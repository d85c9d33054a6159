"""The objective and the constraints of Example 3, stated once for every kind of plan.

    minimise    sum |y - reference|^2_Q + |u - input_reference|^2_R + |du|^2_S
    subject to  (u, y) is a trajectory that continues the past window,
                u, du and y are in their sets at every sample,
                du is zero within a block of moves.

Signals here are scaled and flat, one sample after another.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, root
from ..problem.bounds import OUTPUT
from ..problem.design import Design
from ..solvers.expressions import Statement

# Price of giving way on an output limit, beside a cost of order one. It is only ever paid after
# the hard problem has been shown infeasible.
GIVE_PRICE = 1e4


@dataclass(frozen=True)
class Trajectories:
    """The inputs and outputs over `samples` samples, as CVXPY's expressions or as `Affine` ones.

    The expressions in `zero` and the costs in `squares` come with this way of describing them.
    `variable(size)` makes a further variable.
    """

    u: Any
    y: Any
    zero: list[Any]
    squares: list[Any]
    samples: int
    variable: Callable[[int], Any]


@dataclass(frozen=True)
class Targets:
    """What changes from one solve to the next: CVXPY parameters, or constants for a single one.

    `held_to` is a weight and the moves of an earlier trial, from which a plan should not stray.
    `bounds` is the flat vector of a `Frame`, and `emphasis` has a row per sample.
    """

    reference: Any
    input_reference: Any
    last_input: Any
    known: Any
    held_to: tuple[Array, Array] | None = None
    bounds: Any = None
    emphasis: Array | None = None


def state_problem(
    design: Design, paths: Trajectories, targets: Targets, shown: int, soft: bool
) -> Statement:
    """Return the problem. Only its first `shown` samples will reach the user."""
    model, weights, samples = design.model, design.weights, paths.samples
    m, size, held = model.m, weights.size or 1.0, design.held(samples)
    u, y = paths.u, paths.y
    du = (sp.eye_array(samples * m) - sp.eye_array(samples * m, k=-m)) @ u
    du -= sp.eye_array(samples * m, m) @ targets.last_input

    error, sample = y - targets.reference, np.arange(samples)
    if targets.emphasis is not None:
        error = sp.diags_array(np.sqrt(targets.emphasis.ravel()), format="csr") @ error
        size = weights.times(float(targets.emphasis.max())).size or 1.0
    effort, lasting = u - targets.input_reference, design.lasting(samples)
    costs = [
        (weights.output, error, sample != shown - 1),
        (weights.terminal, error, sample == shown - 1),
        (weights.input, effort, sample < held),
        (weights.rate + design.charge, du, sample < held),
        (lasting * weights.output, error, sample == samples - 1),
        (lasting * weights.input, effort, sample == samples - 1),
    ]
    if targets.held_to is not None:
        costs.append((targets.held_to[0], du - targets.held_to[1], sample < held))
    problem = Statement(size, squares=list(paths.squares), zero=list(paths.zero))
    for weight, signal, used in costs:
        if weight.any() and used.any():
            problem.squares.append(each(root(weight / size), samples, sample[used]) @ signal)

    if len(design.known):
        problem.zero.append(each(np.eye(m)[design.known], samples) @ u - targets.known)
    if len(holding := design.holding(samples)):
        problem.zero.append(each(np.eye(m)[design.chosen], samples, holding) @ du)
    for kind, (limits, used) in enumerate(design.limited(samples)):
        if not len(limits):
            continue
        A, b = limits.scaled()
        excess = each(A, samples, used) @ (u, du, y)[kind]
        excess -= (b - design.backoff * used[:, None]).ravel()
        if limits.open:
            excess -= _taken(design, kind, samples, used) @ targets.bounds
        if soft and kind == OUTPUT:
            give = paths.variable(len(used) * len(limits))
            problem.squares.append(give)
            problem.linear.append(give_price(design, samples) * give)
            problem.nonpositive.insert(0, -1.0 * give)
            excess -= give
        problem.nonpositive.append(excess)
    return problem


def give_price(design: Design, samples: int) -> float:
    """Return the price of giving way. It outweighs the cost of a steady end too."""
    return GIVE_PRICE * (1 + design.lasting(samples))


def _taken(design: Design, kind: int, samples: int, used: Array) -> Any:
    """Return the map from the flat bounds to the scaled b of the open rows."""
    limits, m, p = design.limits[kind], design.model.m, design.model.p
    half, count = samples * (2 * m + p), len(limits.unit)
    side, channel = np.divmod(limits.slots[: limits.open], count)
    rows = np.add.outer(np.arange(len(used)) * len(limits), np.arange(limits.open))
    columns = np.add.outer(used * count, side * half + kind * samples * m + channel)
    return sp.csr_array(
        (np.tile(1 / limits.unit[channel], len(used)), (rows.ravel(), columns.ravel())),
        shape=(len(used) * len(limits), 2 * half),
    )


def each(matrix: Array, samples: int, used: Array | None = None) -> Any:
    """Return the matrix that applies `matrix` to each of the `used` samples of a flat signal."""
    used = np.arange(samples) if used is None else used
    block, (rows, columns) = sp.csr_array(matrix), matrix.shape
    indices = np.add.outer(used * columns, block.indices).ravel()
    starts = np.append(
        np.add.outer(np.arange(len(used)) * block.nnz, block.indptr[:-1]), len(indices)
    )
    return sp.csr_array(
        (np.tile(block.data, len(used)), indices, starts),
        shape=(len(used) * rows, samples * columns),
    )
