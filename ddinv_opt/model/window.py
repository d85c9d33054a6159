"""What a window of past samples says about the state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, root
from .dynamics import Dynamics, powers, reach, toeplitz

# Before a window, the inputs may have been this many times their logged spread, which leaves
# distant set points unbiased. Modes that only the noise drives keep their own size.
STATE_PRIOR = 100.0
# A longer window is not worth asking for once it could remove only this share of the noise
# variance from predictions over the next LOOKAHEAD samples, or once the error is below round-off
# in single precision.
WINDOW_EXCESS = 0.002
LOOKAHEAD = 10
NEGLIGIBLE_VARIANCE = 1e-10


@dataclass(frozen=True)
class Estimate:
    """x(k) = state @ window, with an error of covariance `spread @ spread.T`."""

    state: Array
    spread: Array


def state_prior(dynamics: Dynamics) -> Array:
    """Return a root of the covariance of a state about which nothing has been measured yet."""
    driven = STATE_PRIOR * np.column_stack([dynamics.B, dynamics.f])
    disturbed = dynamics.K @ np.linalg.cholesky(dynamics.noise)
    return root(reach(dynamics.A, np.hstack([driven, disturbed]))).T


def estimate_state(dynamics: Dynamics, past: int) -> Estimate:
    """Return the best linear estimate of the state from the last `past` samples."""
    n, m, p = dynamics.n, dynamics.m, dynamics.p
    predictor = dynamics.predictor()
    drive = np.column_stack([predictor.f, predictor.B, dynamics.K])
    carried = powers(drive.T, predictor.A.T, past).transpose(0, 2, 1)
    direct = np.column_stack([dynamics.d, dynamics.D, -np.eye(p)])
    # Each prediction error in the window, from a zero state before it. Oldest sample first.
    errors = -toeplitz(np.concatenate([direct[None], dynamics.C @ carried[:-1]]))
    by_sample = errors.reshape(past * p, past, 1 + m + p)[:, ::-1]
    seen = powers(dynamics.C, predictor.A, past).reshape(past * p, n)
    if dynamics.noise.any():
        colour = np.linalg.cholesky(dynamics.noise)
        whiten, prior = np.kron(np.eye(past), np.linalg.inv(colour)), state_prior(dynamics)
        oldest = prior @ np.linalg.pinv(np.vstack([whiten @ seen @ prior, np.eye(prior.shape[1])]))
    else:
        whiten, oldest = np.eye(past * p), np.linalg.pinv(seen)
    spread = np.linalg.matrix_power(predictor.A, past) @ oldest
    blocks = carried.transpose(1, 0, 2) + np.tensordot(spread[:, : past * p] @ whiten, by_sample, 1)
    constant, lags = blocks[:, :, 0].sum(axis=1), blocks[:, :, 1:].reshape(n, past * (m + p))
    return Estimate(np.column_stack([constant, lags]), spread)


def newest_gain(dynamics: Dynamics, past: int) -> Array:
    """Return how far x(k+1) moves per unit of innovation in y(k), given the window before it."""
    first = 1 + dynamics.m
    return estimate_state(dynamics, past + 1).state[:, first : first + dynamics.p]


def sufficient_past(dynamics: Dynamics, longest: int) -> int:
    """Return the shortest window, up to `longest`, that predicts about as well as any."""
    ahead = powers(dynamics.C, dynamics.A, LOOKAHEAD)
    allowed = max(WINDOW_EXCESS * np.trace(dynamics.noise), NEGLIGIBLE_VARIANCE) * LOOKAHEAD
    low, high = 1, longest
    while low < high:
        middle = (low + high) // 2
        if np.sum((ahead @ estimate_state(dynamics, middle).spread) ** 2) <= allowed:
            high = middle
        else:
            low = middle + 1
    return low
