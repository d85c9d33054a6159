"""Example 3 of the paper, stated whole as a parametrized CVXPY problem in g."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp

from ..problem.design import Design
from ..problem.extras import Extras
from .statement import state_problem


class Blocks(NamedTuple):
    """The data matrix in the basis of the behavior: the signals are `matrix @ g + offset`.

    `rows` says where each signal is: "u" are the rows of U_f, and "y" those of Y_f. In this basis,
    the independent rows of [U_p; Y_p] pick the first `window` entries of g.
    """

    matrix: cp.Constant
    offset: cp.Expression
    rows: Mapping[str, slice]
    window: int


def example3(
    design: Design, data: Blocks, given: Mapping[str, Any], extras: Extras | None, soft: bool
) -> tuple[cp.Problem, cp.Variable, cp.Expression]:
    """Return the tracking problem, its variable g, and the signals that g stands for.

        minimise    |Y_f g - reference|^2_Q + |U_f g - input_reference|^2_R + ...
        subject to  [U_p; Y_p] g = the past window
                    U_f g in the input sets, and Y_f g in the output sets

    `given` has the parameters, by name. With `soft`, the output sets may give way.
    """
    g = cp.Variable(data.matrix.shape[1], name="g")

    # Every trajectory of the plant is a combination of the data's columns.
    trajectory = data.matrix @ g + data.offset
    signals = {name: trajectory[rows] for name, rows in data.rows.items()}

    # It must continue the past window.
    window = [g[: data.window] == given["window"]]

    # Each of the design's terms adds to the cost, or keeps a signal in a box or a polytope.
    terms = state_problem(design, {**signals, **given}, soft, partial(cp.Variable, name="slack"))
    extra_cost, extra_sets = extras.on(signals["u"], [signals["y"]]) if extras else (0.0, [])

    objective = cp.Minimize(terms.cost() + extra_cost)
    return cp.Problem(objective, terms.constraints(window + extra_sets)), g, trajectory
