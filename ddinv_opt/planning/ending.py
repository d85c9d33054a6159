"""How the receding horizon behaves away from its limits, and a final cost that steadies it.

A finite horizon can leave the loop unstable: with an unstable zero and no input weight, each plan
tracks exactly and puts off the growing input for later. The cost of the infinite remainder, added
at the end of the plan, removes that temptation.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from ..arrays import Array, root
from ..model.dynamics import radius
from .design import Design

# Stands in for an input weight of zero, as the solver's choice of the smallest input does.
LEAST_WEIGHT = 1e-10
# The final cost is worth adding once the loop decays at less than this share of the best rate,
# and more slowly than QUICK per sample.
SLOW_SHARE = 0.5
QUICK = 0.9


class Regulator:
    """The unconstrained problem in deviations, with the state [x(k), u(k-1)]."""

    def __init__(self, design: Design) -> None:
        dyn, weights, chosen = design.model.dynamics, design.weights, design.chosen
        n, m = dyn.n, dyn.m
        pick = np.eye(m)[:, chosen]
        self._A, self._B = block_diag(dyn.A, np.zeros((m, m))), np.vstack([dyn.B @ pick, pick])
        y = np.hstack([dyn.C, np.zeros((dyn.p, m)), dyn.D @ pick])
        u = np.hstack([np.zeros((m, n + m)), pick])
        du = u - np.eye(m, u.shape[1], n)
        self._size = weights.size or 1.0
        effort = u.T @ weights.input @ u + du.T @ (weights.rate + design.charge) @ du
        self._stage, self._last = (
            (y.T @ W @ y + effort) / self._size + LEAST_WEIGHT * u.T @ u
            for W in (weights.output, weights.terminal)
        )

    def _earlier(self, P: Array, stage: Array) -> tuple[Array, Array]:
        """Take one Riccati step. Return the cost to go, and the closed loop's matrix."""
        both, n = np.hstack([self._A, self._B]), len(P)
        total = stage + both.T @ P @ both
        law = np.vstack([np.eye(n), -np.linalg.lstsq(total[n:, n:], total[n:, :n], rcond=None)[0]])
        return law.T @ total @ law, both @ law

    def radius(self, samples: int, ending: Array | None = None) -> float:
        """Return the loop's spectral radius for a plan of `samples` samples."""
        P = 0 * self._A if ending is None else ending.T @ ending / self._size
        for k in range(samples):
            P, loop = self._earlier(P, self._stage if k else self._last)
        return radius(loop)

    def ending(self, samples: int) -> Array | None:
        """Return F of the final cost |F [x, u]|^2, or None if the loop does well without it."""
        own, n = self.radius(samples), len(self._A)
        if own < QUICK:
            return None
        stage = (self._stage + self._stage.T) / 2
        try:
            P = solve_discrete_are(self._A, self._B, stage[:n, :n], stage[n:, n:], s=stage[:n, n:])
        except (np.linalg.LinAlgError, ValueError):
            return None
        factor = root(self._size * P + 1e-12 * np.abs(self._size * P).max() * np.eye(n))
        best = self.radius(samples, factor)
        return factor if best < 1 and 1 - own < SLOW_SHARE * (1 - best) else None
