"""The steady input that holds a reference against the estimated disturbances."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, null_space

from ..arrays import Array, root
from ..problem.bounds import FAR, INPUT, OUTPUT, Bounds
from ..problem.design import Design
from ..problem.inequalities import Inequalities
from ..solvers.distance import Shortest

# Beside an error in the outputs, a change of the steady input costs this little.
SECOND_GOAL = 1e-8


class SteadyInput:
    """The input that holds each row of a reference, so that `input_weight` leaves no offset.

    Among several such inputs it takes the nearest to the caller's `input_reference`. `by_row` and
    `common` give the scaled [u, goal, y] without limits. Within them, these move by `moved @ w` for
    the shortest w with `limits @ ([u, goal, y] + moved @ w) <= bounds`. The first `on_inputs` rows
    limit u, and they alone count where not all can hold. Both u and y have a row for each side of
    each channel, before any others.
    """

    def __init__(self, design: Design) -> None:
        model, weights, factor = design.model, design.weights, design.terminal_cost
        dyn, m, p, n = model.nominal, model.m, model.p, model.nominal.n
        self._scaling = model.scaling
        sizes = [p, m, len(design.known), m, p, 1]
        reference, wanted, known, on_u, on_y, one = np.split(
            np.eye(sum(sizes)), np.cumsum(sizes[:-1])
        )
        u, y = np.eye(m, n + m, n), np.hstack([dyn.C, dyn.D])
        bias = np.outer(dyn.d, one) + dyn.D @ on_u + on_y
        # Each goal is met as well as the ones before it allow.
        goals = (
            (np.hstack([np.eye(n) - dyn.A, -dyn.B]), np.outer(dyn.f, one) + dyn.B @ on_u),
            (u[design.known], known),
            (root(weights.output) @ y, root(weights.output) @ (reference - bias)),
            (root(weights.input) @ u, root(weights.input) @ wanted),
        )
        solution, free = np.zeros((n + m, sum(sizes))), np.eye(n + m)
        for rows, target in goals:
            if len(rows) and free.shape[1]:
                inverse = np.linalg.pinv(rows @ free, 1e-9)
                solution += free @ inverse @ (target - rows @ solution)
                free = free @ null_space(rows @ free, 1e-9)
        shown = np.vstack([u, np.zeros((0, n + m)) if factor is None else factor, y])
        unlimited = shown @ solution
        unlimited[-p:] += bias
        self.by_row, self.common = np.split(unlimited.T, [sum(sizes[:3])])

        steady = null_space(np.vstack([goals[0][0], goals[1][0]]), 1e-9)
        effort = weights.input / (weights.input.max() or 1.0) + 1e-3 * np.eye(m)
        cost = (
            y.T @ weights.output @ y / (weights.output.max() or 1.0)
            + SECOND_GOAL * u.T @ effort @ u
        )
        values, vectors = np.linalg.eigh(steady.T @ cost @ steady)
        self.moved = shown @ steady @ vectors / np.sqrt(np.maximum(values, 1e-6 * SECOND_GOAL))
        (on_inputs, first), (on_outputs, second) = (
            _every_row(design.level_of(source).set) for source in "uy"
        )
        self.limits = block_diag(on_inputs, np.zeros((0, len(shown) - m - p)), on_outputs)
        self.bounds, self.on_inputs = np.append(first, second), len(first)
        rows = self.limits @ self.moved
        self._within, self._within_inputs = Shortest(rows), Shortest(rows[: self.on_inputs])

        # A step takes the signals in the user's units, and gets the rows' values in one product.
        scaling, count = model.scaling, len(self.by_row)
        channels = np.concatenate([m + np.arange(p), np.arange(m), design.known])
        both = np.vstack([self.by_row / scaling.unit[channels, None], self.common])
        both[-1] -= scaling.center[channels] @ both[:count]
        self._by_row, self._common = np.split(np.hstack([both, both @ self.limits.T]), [count])

    def __call__(
        self,
        reference: Array,
        wanted: Array,
        known: Array,
        disturbances: Array,
        bounds: Bounds | None,
    ) -> tuple[Array, Array]:
        """Return one input per row, in the user's units, and the goal of the final cost.

        `disturbances` is scaled: those on u, then those on y.
        """
        scaling, m, p = self._scaling, self._scaling.m, reference.shape[1]
        rows, size = np.concatenate((reference, wanted, known), 1), len(self.moved)
        both = rows.dot(self._by_row) + (disturbances.dot(self._common[:-1]) + self._common[-1])
        steady = both[:, :size]
        room = self.bounds
        if bounds is not None:
            room = np.tile(room, (len(rows), 1))
            for kind, first, scale in (
                (INPUT, 0, scaling.scale_u),
                (OUTPUT, self.on_inputs, scaling.scale_y),
            ):
                if bounds.has(kind):
                    upper, lower = bounds.frame.sides(bounds.flat, kind)
                    sides = np.concatenate((scale(upper), -scale(-lower)), 1)
                    room[:, first : first + sides.shape[1]] = sides
        slack = room - both[:, size:]
        if slack.min() < 0:
            w = self._within(slack)
            if np.isnan(w.sum()):
                failed = np.isnan(w[:, 0])
                w[failed] = np.nan_to_num(self._within_inputs(slack[failed, : self.on_inputs]))
            steady += w.dot(self.moved.T)
        return scaling.restore_u(steady[:, :m]), steady[-1, m:-p]


def _every_row(own: Inequalities) -> tuple[Array, Array]:
    """Return a set's scaled rows, with a far one for each side that its box leaves open."""
    box = np.minimum(own.b[: own.sides], own.channels.reach(FAR).ravel())
    return replace(own, b=np.append(box, own.b[own.sides :])).scaled()
