"""What the receding horizon does away from its limits, and a final cost that steadies it.

A finite horizon can leave the loop unstable: with an unstable zero and no input weight, each plan
tracks exactly and puts off the growing input for later. The cost of the infinite remainder, added
at the end of the plan, removes that temptation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from ..arrays import Array, root
from ..model.bases import prediction_matrices
from ..model.dynamics import radius, reached
from ..problem.design import Design
from ..problem.weights import uncertainty_gram
from ..solvers.elimination import solve_equalities
from .statement import each

# Stands in for an input weight of zero, as the solver's choice of the smallest input does.
LEAST_WEIGHT = 1e-10
# The final cost is worth adding once the loop decays at less than this share of the best rate,
# and more slowly than QUICK per sample.
SLOW_SHARE = 0.5
QUICK = 0.9
# Planned values beyond this many no longer change the first input.
MOST_VALUES = 600


@dataclass(frozen=True)
class Law:
    """The first input, in scaled deviations, as a sum of matrices times what the plan is given.

    `state` acts on the window's state, `correction` on the correction, `last` on u(k-1), `wanted`
    on a constant input reference and `goal` on that of the final cost. `radius` is the factor by
    which the loop settles per sample if the state is known.
    """

    state: Array
    correction: Array
    last: Array
    wanted: Array
    goal: Array
    radius: float


class Regulator:
    """The problem of `samples` samples without its limits, for any charge on moves."""

    def __init__(self, design: Design, samples: int) -> None:
        model, weights = design.model, design.weights
        m, n = model.m, model.dynamics.n
        if design.starts is None:
            samples = min(samples, model.delay + max(MOST_VALUES // m, 100))
        matrices = prediction_matrices(model, samples, by_state=True)
        self._design, self._size = design, weights.size or 1.0
        # The columns are those of the weave, then u(k-1) and the input reference.
        U, Y, final, change = (
            np.pad(M, ((0, 0), (0, 2 * m)))
            for M in (matrices.U, matrices.Y, matrices.final_state, matrices.final_change)
        )
        # Known inputs do not react, and neither does an input within a block.
        ties = [
            each(np.eye(m)[design.known], samples) @ U,
            each(np.eye(m)[design.chosen], samples - 1, design.holding(samples) - 1)
            @ (U[m:] - U[:-m]),
        ]
        if design.settled is not None:
            ties.append(design.settled @ change)
        given = U.shape[1] - matrices.size
        U, Y, final = _tied(np.vstack(ties), slice(n, matrices.size), U, Y, final)
        self._free = slice(n, U.shape[1] - given)
        last, wanted = np.split(np.eye(2 * m, U.shape[1], U.shape[1] - 2 * m), 2)
        self._first, self._final = U[:m], np.vstack([final, U[-m:]])
        held = design.held(samples)
        self._moves = (U - np.vstack([last, U[:-m]]))[: held * m]
        effort = (U - np.tile(wanted, (samples, 1)))[: held * m]
        self._gram = (
            self._squares(weights.output, Y[: -model.p])
            + self._squares(weights.terminal, Y[-model.p :])
            + self._squares(weights.input, effort)
            + self._squares(design.lasting(samples) * weights.output, Y[-model.p :])
            + self._squares(design.lasting(samples) * weights.input, effort[-m:])
            + self._squares(LEAST_WEIGHT * self._size * np.eye(m), U)
        )
        if (caution := uncertainty_gram(model, weights, samples)) is not None:
            away = U - np.tile(last, (samples, 1))
            self._gram += away[:, self._free].T @ (caution @ away) / self._size

    def _squares(self, weight: Array, signal: Array) -> Array:
        weighted = each(weight / self._size, len(signal) // len(weight)) @ signal
        return signal[:, self._free].T @ weighted

    def law(self, charge: Array, ending: Array | None) -> Law:
        design, free = self._design, self._free
        dyn, m = design.model.dynamics, design.model.m
        final = self._final[:0] if ending is None else ending @ self._final
        gram = self._gram + self._squares(design.weights.rate + charge, self._moves)
        gram = np.hstack(
            [gram + final[:, free].T @ final / self._size, -final[:, free].T / self._size]
        )
        gains = np.pad(self._first, ((0, 0), (0, len(final))))
        gains -= np.linalg.solve(gram[:, free], self._first[:, free].T).T @ gram
        width = self._first.shape[1] - 2 * m
        state, _, correction, last, wanted, goal = np.split(
            gains, [dyn.n, free.stop + 1, width, width + m, width + 2 * m], axis=1
        )
        loop = np.block([[dyn.A + dyn.B @ state, dyn.B @ last], [state, last]])
        return Law(state, correction, last, wanted, goal, _reached_radius(loop, dyn.B))

    def ending(self, charge: Array) -> Array | None:
        """Return F of the final cost |F [x, u]|^2, or None if the loop does well without it."""
        design, own = self._design, self.law(charge, None).radius
        if own < QUICK or design.settled is not None:
            return None
        dyn, weights, m = design.model.dynamics, design.weights, design.model.m
        n, pick = dyn.n + m, np.eye(m)[:, design.chosen]
        A, B = block_diag(dyn.A, np.zeros((m, m))), np.vstack([dyn.B @ pick, pick])
        y = np.hstack([dyn.C, np.zeros((dyn.p, m)), dyn.D @ pick])
        u = np.hstack([np.zeros((m, n)), pick])
        du = u - np.eye(m, u.shape[1], dyn.n)
        stage = (
            y.T @ weights.output @ y + u.T @ weights.input @ u + du.T @ (weights.rate + charge) @ du
        )
        stage = (stage + stage.T) / (2 * self._size) + LEAST_WEIGHT * u.T @ u
        try:
            P = solve_discrete_are(A, B, stage[:n, :n], stage[n:, n:], s=stage[:n, n:])
        except (np.linalg.LinAlgError, ValueError):
            return None
        factor = root(self._size * P + 1e-12 * np.abs(self._size * P).max() * np.eye(n))
        best = self.law(charge, factor).radius
        return factor if best < 1 and 1 - own < SLOW_SHARE * (1 - best) else None


def _tied(ties: Array, free: slice, *signals: Array) -> list[Array]:
    """Return the signals with only as many `free` columns as keep `ties` at zero."""
    if not len(ties):
        return list(signals)
    given = ties.copy()
    given[:, free] = 0.0
    N, X, _ = solve_equalities(ties[:, free], -given, np.ones(len(ties)))
    shifted = [M + M[:, free] @ X for M in signals]
    return [np.hstack([M[:, : free.start], M[:, free] @ N, M[:, free.stop :]]) for M in shifted]


def _reached_radius(loop: Array, B: Array) -> float:
    """Return the spectral radius without the modes of the noise, which no input reaches."""
    driven = reached(loop, np.append(B.any(axis=1), np.ones(B.shape[1], bool)))
    return radius(loop[np.ix_(driven, driven)])
