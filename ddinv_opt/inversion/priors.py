"""What is assumed of a record's inputs and noise, and the linear system that says so. All is
scaled.

Each input is a level, plus a smooth background, plus steps and hits at some samples. The background
is white noise through a few equal lags: a Matern process, which may be centred on a frequency.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from ..arrays import Array
from ..model.dynamics import FADING, Dynamics, radius, reach
from ..model.smoother import Smoothed, System, smoothed

BACKGROUND, STEPS, HITS = range(3)
# Variances, in logged spreads: of an input's level, of a sensor's offset, and of the inputs before
# a start that is not known.
LEVEL, OFFSET, BEFORE = 4.0, 0.1, 100.0


@dataclass(frozen=True)
class Background:
    """A process of this `variance`, through `order` lags with the time constant `time`.

    With a `turn` in rad/sample, each lag rings at that frequency, and so has two states.
    """

    order: int
    time: float
    variance: float
    turn: float = 0.0

    @cached_property
    def chain(self) -> tuple[Array, Array, float]:
        """The lags' matrix, their steady covariance, and the variance of the noise that drives
        them.
        """
        pole, cos, sin = np.exp(-1 / self.time), np.cos(self.turn), np.sin(self.turn)
        lag = np.array([[cos, -sin], [sin, cos]]) if self.turn else np.eye(1)
        A = np.kron(pole * np.eye(self.order) + (1 - pole) * np.eye(self.order, k=-1), lag)
        first = np.eye(len(A))[0]
        steady = solve_discrete_lyapunov(A, np.outer(first, first))
        return A, steady * self.variance / steady[-1, -1], self.variance / steady[-1, -1]

    def costs(self) -> list[float]:
        """Return the weights on the squared differences, from order 0 up, that say the same."""
        pole, driving = np.exp(-1 / self.time), self.chain[2]
        scale = driving * (1 - pole) ** (2 * self.order - 2)
        terms = range(self.order + 1)
        return [
            comb(self.order, k) * pole**k * (1 - pole) ** (2 * (self.order - k)) / scale
            for k in terms
        ]


@dataclass(frozen=True)
class Start:
    """The `mean` and `covariance` of the plant's first state, and the input's usual `level`."""

    mean: Array
    covariance: Array
    level: Array

    @classmethod
    def unknown(cls, dynamics: Dynamics, level: Array) -> Start:
        A, driven = dynamics.A, np.column_stack([dynamics.B, dynamics.f])
        covariance = reach(
            A, np.hstack([driven, dynamics.K @ np.sqrt(np.diag(np.diag(dynamics.noise)))])
        )
        if radius(A) < FADING:
            steady = np.linalg.solve(np.eye(len(A)) - A, driven)
            covariance = covariance + steady @ steady.T
        return cls(np.zeros(len(A)), BEFORE * covariance, level)


@dataclass(frozen=True)
class Prior:
    """`noise` is the variance of each sensor's white noise. A `coloured` record has the log's
    besides.

    `kicks` is `(samples, m, 3)`: a factor on the noise that drives each background, and then the
    variance of a step and of a hit. `price` is what the evidence must pay for all that was fitted.
    """

    backgrounds: tuple[Background, ...]
    noise: Array
    coloured: bool
    kicks: Array
    start: Start
    offset: bool = False
    price: float = 0.0

    def with_background(self, j: int, background: Background) -> Prior:
        return replace(
            self, backgrounds=(*self.backgrounds[:j], background, *self.backgrounds[j + 1 :])
        )


def no_kicks(samples: int, inputs: int) -> Array:
    """Return the kicks of steady backgrounds, with no step and no hit."""
    return np.tile([1.0, 0.0, 0.0], (samples, inputs, 1))


def explained(dynamics: Dynamics, prior: Prior, y: Array, backwards: bool = True) -> Smoothed:
    """Smooth a record. What is watched is u, then y without its noise, and then the offsets."""
    dyn, (n, m, p) = dynamics, (dynamics.n, dynamics.m, dynamics.p)
    colour = np.linalg.cholesky(dyn.noise) if prior.coloured else np.zeros((p, 0))
    offsets = np.eye(p)[:, : p * prior.offset]
    A = [dyn.A, 0 * colour[: colour.shape[1]], np.eye(offsets.shape[1])]
    covariance = [prior.start.covariance, A[1], OFFSET * A[2]]
    mean, places, driving = [prior.start.mean, np.zeros(len(A[1]) + len(A[2]))], [], []
    size = n + len(A[1]) + len(A[2])
    to_u = np.zeros((m, size + sum(len(own.chain[0]) + 2 for own in prior.backgrounds)))
    for j, background in enumerate(prior.backgrounds):
        lags, steady, variance = background.chain
        A += [lags, np.diag([1.0, 0.0])]
        covariance += [
            prior.kicks[0, j, BACKGROUND] * lags @ steady @ lags.T,
            np.diag([LEVEL, 0.0]),
        ]
        mean.append(np.append(np.zeros(len(lags)), [prior.start.level[j], 0.0]))
        level = size + len(lags)
        to_u[j, level - 1 : level + 2] = 1.0
        places += [size, level, level + 1]
        driving += [variance, 1.0, 1.0]
        size = level + 2
    whole, noisy, shifted = block_diag(*A), slice(n, n + colour.shape[1]), np.zeros((p, size))
    whole[:n] += dyn.B @ to_u
    whole[:n, noisy], shifted[:, noisy.stop : noisy.stop + offsets.shape[1]] = (
        dyn.K @ colour,
        offsets,
    )
    to_y = dyn.C @ np.eye(n, size) + dyn.D @ to_u + shifted
    variances = np.ones((len(y), 3 * m + colour.shape[1]))
    variances[:, : 3 * m] = prior.kicks.reshape(len(y), -1) * driving
    system = System(
        whole,
        np.pad(dyn.f, (0, size - n)),
        to_y + colour @ np.eye(size)[noisy],
        prior.noise,
        np.array([*places, *range(noisy.start, noisy.stop)]),
        variances,
        np.concatenate(mean),
        block_diag(*covariance),
        np.vstack([to_u, to_y, shifted[: offsets.shape[1]]]),
    )
    found = smoothed(system, y - dyn.d, backwards)
    found.mean[:, m : m + p] += dyn.d
    by_kind = (part[:, : 3 * m].reshape(-1, m, 3) for part in (found.pull, found.stiffness))
    evidence = found.evidence if np.isfinite(found.evidence) else -np.inf
    return found._replace(evidence=evidence, pull=next(by_kind), stiffness=next(by_kind))
