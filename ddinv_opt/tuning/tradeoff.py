"""The largest move suppression that gives up only a little tracking.

The optimum under limits rings between them to gain the last percent. The weight that ends that is
found by trying: on a small model of the task, with the input held over blocks of samples.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Array, root
from ..model.dynamics import radius, toeplitz
from ..model.model import Model
from ..problem.weights import Weights
from ..solvers.distance import nearest

# The share of squared error that is given up: 1.5% of the RMS error.
GIVEN_UP = 0.03
# Below this variance of the noise, 80 dB, the share fades: data that are only rounded are exact.
FAINT = 1e-8
# Blocks in a task, and in the time that the plant takes for a usual step.
BLOCKS = 96
BLOCKS_PER_RISE = 12
# A usual step asks each input for this share of its range in the end.
USUAL_STEP = 0.1
LONGEST_RISE = 4000
# A task in which the free response grows more than this cannot be solved without feedback.
MOST_GROWTH = 1e3
# Weights are searched between these multiples of the task's own scale, halving the range each time.
RANGE = (1e-7, 1e1)
HALVINGS = 6


class StepTask:
    """A stretch of tracking, scaled. Each chosen input has a `room` to move in."""

    def __init__(self, model: Model, weights: Weights, chosen: Array, room: Array) -> None:
        self._model, self._weights, self._chosen = model, weights, chosen
        dyn, growth = model.nominal, np.log(max(radius(model.nominal.A), 1 + 1e-9))
        count = int(min(LONGEST_RISE, np.log(MOST_GROWTH) / growth)) + model.delay + 1
        self._steps = np.cumsum(dyn.markov(count)[:, :, chosen], axis=0)
        sizes = np.linalg.norm(root(weights.output) @ self._steps * room, axis=1)
        # An integrator has no end, so no usual step exceeds half the log's spread.
        self._usual = np.minimum(USUAL_STEP * sizes.max(axis=0), np.sqrt(weights.output.max()) / 2)
        late = int(np.argmax(sizes.max(axis=1) > 1e-3 * self._usual.max()))
        risen = np.argmax(sizes / 2 >= self._usual, axis=0)
        self.rise, self._late = max(int(np.median(risen)) - late + 1, 1), late
        self._block = max(self.rise // BLOCKS_PER_RISE, 1)
        self._blocks = min(max(BLOCKS // len(chosen), 24), (count - late) // self._block)
        self.samples = late + self._blocks * self._block
        self._inputs = self._usual / np.maximum(sizes.max(axis=0), 1e-300) * room
        self._peaks = sizes.argmax(axis=0)
        # Each input's suppression goes with the square of its effect over the rise.
        effect = sizes[: late + self.rise + 1].max(axis=0) / room
        self.shape = np.maximum(effect, 0.1 * effect.max()) ** 2

    def usual_step(self) -> Array:
        """Return the reference of a step that is known ahead, and so leaves least error."""
        ends = self._steps[self._peaks, :, np.arange(len(self._peaks))]
        signs = (-1.0) ** np.arange(len(ends))
        later = np.arange(self.samples) >= (self.samples + self._late) // 2
        return np.outer(later, self._inputs * signs @ ends)

    def suppression(
        self, wanted: Array, lower: Array, upper: Array, emphasis: Array | float = 1.0
    ) -> Array:
        """Return a weight per chosen input, for moves within bounds that must add `wanted`.

        `emphasis` multiplies each squared error.
        """
        block, blocks, m = self._block, self._blocks, len(self._chosen)
        if blocks < 4 or not self.shape.any():
            return np.zeros(m)
        rows = self._late + block * np.arange(1, blocks + 1) - 1
        weigh, own = root(self._weights.output), np.ix_(self._chosen, self._chosen)
        counts = np.broadcast_to(emphasis, wanted.shape)
        shares = np.sqrt(counts[self._late :].reshape(blocks, block, -1).mean(axis=1))
        G = toeplitz(np.diff(self._steps[rows], axis=0, prepend=0)).reshape(
            blocks, len(shares.T), -1
        )
        G = (weigh @ (shares[..., None] * G)).reshape(-1, blocks * m)
        target = (wanted[rows] * shares @ weigh.T).ravel()
        # The dead time's error is there whatever the plan does.
        fixed = np.sum(((wanted * counts**0.5)[: self._late] @ weigh.T) ** 2) / block
        effort = np.kron(np.eye(blocks), self._weights.input[own])
        moves = np.eye(blocks * m) - np.eye(blocks * m, k=-m)
        calm = moves.T * np.tile(self.shape, blocks) @ moves
        bounds = np.append(np.tile(upper, blocks), -np.tile(lower, blocks))
        finite = np.isfinite(bounds)

        def cost(level: float) -> float:
            factor = np.linalg.cholesky(G.T @ G + effort + level * calm)
            W = solve_triangular(factor, np.eye(len(factor)), lower=True).T
            free = W.T @ (G.T @ target)
            point = nearest(np.vstack([W, -W])[finite], bounds[finite], free)
            u = W @ (free if point is None else point)
            return float(np.sum((G @ u - target) ** 2) + u @ effort @ u + fixed)

        low, high = RANGE
        noise = np.diag(self._model.nominal.noise).max()
        allowed = (1 + GIVEN_UP * min(noise / FAINT, 1.0)) * cost(low)
        for _ in range(HALVINGS):
            middle = float(np.sqrt(low * high))
            low, high = (middle, high) if cost(middle) <= allowed else (low, middle)
        # A move spread over a block costs 1 / block of one made at once, as do the errors.
        return low * block**2 * self.shape * (low > RANGE[0])
