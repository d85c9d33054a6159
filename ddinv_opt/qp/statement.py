"""A design's terms as the objective and the constraints of a QP, for any form of the signals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import root
from ..problem.design import Design
from ..problem.terms import Limit, Signal, by_side
from ..samplewise import each
from ..solvers.expressions import Statement, times


def state_problem(
    design: Design, values: Mapping[str, Any], soft: bool, variable: Callable[[int], Any]
) -> Statement:
    """Return the problem. With `soft`, the limits that have a penalty get a slack `variable`.

    `values` has a scaled, flat expression for each name that the terms use, and under "bounds" the
    flat vector of the design's frame. A list has a signal for each of several plants: their costs
    are averaged, and their limits all hold.
    """
    problem = Statement(design.size)
    for cost in design.costs:
        signals = _for_each_plant(cost.signal, values)
        weight = root(cost.weight / (problem.scale * len(signals)))
        problem.squares += [each(weight, signal, cost.samples) for signal in signals]
    for price in design.prices:
        pick = partial(each, np.eye(price.signal.width), samples=price.samples)
        factors = pick(values[price.price]) / problem.scale
        problem.linear.append(times(factors, pick(price.signal.flat(values))))
    for equality in design.equalities:
        problem.zero.append(each(equality.rows, equality.signal.flat(values), equality.samples))
    for limit in design.limits:
        rows, samples = limit.rows, limit.samples
        if not len(rows):
            continue
        (A, b), taken = limit.set.scaled(), np.flatnonzero([] if limit.open is None else limit.open)
        b[taken] = -(A @ (limit.set.channels.center / limit.set.channels.unit))[taken]
        first, *others = (
            each(A[rows], own, samples) for own in _for_each_plant(limit.signal, values)
        )
        excess = first
        excess -= (b[rows] - design.backoff * samples[:, None]).ravel()
        if limit.tightened:
            excess = excess + each(by_side(A[rows]), values["room"], samples)
        if len(taken):
            excess -= _from_bounds(design, limit) @ values["bounds"]
        if soft and limit.penalty is not None:
            slack = variable(len(samples) * len(rows))
            problem.squares.append(slack)
            problem.linear.append(each(np.diag(limit.penalty[rows]), slack))
            problem.nonpositive.insert(0, -1.0 * slack)
            excess -= slack
        # The explanation of a conflict names the last rows, which are one plant's.
        problem.nonpositive[:0] = [excess + (other - first) for other in others]
        problem.nonpositive.append(excess)
    return problem


def _for_each_plant(signal: Signal, values: Mapping[str, Any]) -> list[Any]:
    source, past = signal.source, signal.source + "_past"
    if not isinstance(values[source], list):
        return [signal.flat(values)]
    pairs = zip(values[source], values[past], strict=True)
    return [signal.flat({**values, source: now, past: before}) for now, before in pairs]


def _from_bounds(design: Design, limit: Limit) -> Any:
    """Return the map from the flat bounds to the scaled b of a limit's open rows."""
    assert limit.open is not None and limit.kind is not None
    (side, channel), count = np.nonzero(limit.open), len(limit.samples)
    size, own = 2 * design.frame.half, np.searchsorted(limit.rows, np.flatnonzero(limit.open))
    rows = np.add.outer(np.arange(count) * len(limit.rows), own)
    columns = design.frame.sides(np.arange(size), limit.kind)[side, limit.samples[:, None], channel]
    return sp.csr_array(
        (np.tile(1 / limit.set.channels.unit[channel], count), (rows.ravel(), columns.ravel())),
        shape=(count * len(limit.rows), size),
    )
