"""Inherent delay, invertibility and zeros of a learnt relation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .dynamics import Dynamics, radius, toeplitz
from .fit import DRAW_STEP, Fit

# A response counts as real from this many standard errors.
SIGNIFICANT = 4.0
# A first response below this share of the peak, and well below the noise, is still dead time.
FAINT = 0.1
# Block rows of the impulse response's Hankel matrix, from which the order of noisy data is read.
ORDER_DEPTH = 24
# Larger zeros are a sample of delay seen through round-off.
INFINITE_ZERO = 1e5
# Where the transfer matrix is sampled: slow to fast, just off the circle to miss integrators.
POINTS = 1.02 * np.exp(1j * np.geomspace(0.01, 3.0, 12))


@dataclass(frozen=True)
class Structure:
    """`rank` counts the input directions that the outputs show, and `delay` is L0."""

    order: int
    rank: int
    delay: int
    zeros: Array


def find_structure(fit: Fit) -> Structure:
    """Read the structure off a fit, ignoring what is within its own uncertainty."""
    dynamics = fit.dynamics
    rank = _normal_rank(fit)
    markov = _significant_markov(fit, min(dynamics.n, 2 * fit.past + 10) + 2)
    tolerance = fit.precision * max(1.0, float(np.abs(markov[:2]).max()))
    # The paper's Theorem 1, with the normal rank in place of m for plants that have no inverse.
    delay, before = 0 if dynamics.D.any() else 1, 0
    for count in range(1, len(markov) + 1):
        now = int(np.linalg.matrix_rank(toeplitz(markov[:count]), tolerance))
        if now - before >= max(rank, 1):
            delay = count - 1
            break
        before = now
    noise = np.sqrt(np.trace(dynamics.noise))
    zeros = _zeros(dynamics, max(10 * fit.precision, min(noise, 1e-5)))
    return Structure(_order(fit, ORDER_DEPTH + delay), rank, delay, zeros)


def _order(fit: Fit, depth: int) -> int:
    """Count the states whose share of the response exceeds the error in it."""
    dynamics = fit.dynamics
    if not fit.draws:
        return dynamics.n
    fade = max(radius(dynamics.A), 1.0) ** -np.arange(2.0 * depth)[:, None, None]

    def hankel(relation: Dynamics) -> Array:
        blocks = (relation.markov(2 * depth) * fade)[1 + np.add.outer(*[np.arange(depth)] * 2)]
        return blocks.transpose(0, 2, 1, 3).reshape(depth * dynamics.p, -1)

    nominal = hankel(dynamics)
    left, values, right = np.linalg.svd(nominal, full_matrices=False)
    errors = [left.T @ (hankel(draw) - nominal) @ right.T / DRAW_STEP for draw in fit.draws]
    power = np.mean(np.square(errors), axis=0)
    left_over = np.sqrt([power[k:, k:].sum() for k in range(len(values))])
    return int(np.clip(np.argmin(np.append(values > 1.5 * left_over, False)), 1, dynamics.n))


def _normal_rank(fit: Fit) -> int:
    response = fit.dynamics.response(POINTS)
    left, values, right = np.linalg.svd(response, full_matrices=False)
    floor = 10 * fit.precision * values[:, :1]
    if fit.draws:
        errors = np.array([draw.response(POINTS) - response for draw in fit.draws]) / DRAW_STEP
        along = np.einsum("wpi,dwpm,wim->dwi", left.conj(), errors, right.conj())
        floor = floor + SIGNIFICANT * np.sqrt(np.mean(np.abs(along) ** 2, axis=0))
    return int(np.sum(values > floor, axis=1).max())


def _significant_markov(fit: Fit, count: int) -> Array:
    """Return the impulse response, with each entry zero until it first stands out."""
    markov = fit.dynamics.markov(count)
    if not fit.draws:
        return markov
    errors = np.array([draw.markov(count) - markov for draw in fit.draws]) / DRAW_STEP
    stands_out = np.abs(markov) > SIGNIFICANT * np.sqrt(np.mean(errors**2, axis=0))
    peak = np.abs(fit.dynamics.markov(max(count, ORDER_DEPTH))).max(axis=0)
    noise = np.sqrt(np.diag(fit.dynamics.noise))[:, None]
    stands_out &= np.abs(markov) > np.minimum(FAINT * peak, noise / 2)
    return markov * np.logical_or.accumulate(stands_out, axis=0)


def _zeros(dynamics: Dynamics, tolerance: float) -> Array:
    """Return the invariant zeros, largest first (Emami-Naeini and Van Dooren)."""
    A, B, C, D = _deflate(dynamics.A, dynamics.B, dynamics.C, dynamics.D, tolerance)
    A, B, C, D = _deflate(A.T, C.T, B.T, D.T, tolerance)
    zeros = np.linalg.eigvals(A - B @ np.linalg.pinv(D) @ C).astype(complex)
    zeros = zeros[np.abs(zeros) < INFINITE_ZERO]
    return zeros[np.argsort(-np.abs(zeros), kind="stable")]


def _deflate(
    A: Array, B: Array, C: Array, D: Array, tolerance: float
) -> tuple[Array, Array, Array, Array]:
    """Return a system with the same zeros whose D has full row rank."""
    while True:
        left, values, _ = np.linalg.svd(D)
        direct = int(np.sum(values > tolerance))
        C, D = left.T @ C, (left.T @ D)[:direct]
        # Outputs that no input reaches at once pin part of the state to zero.
        _, values, right = np.linalg.svd(C[direct:])
        pinned = int(np.sum(values > tolerance))
        if not pinned:
            return A, B, C[:direct], D
        held, free = right[:pinned], right[pinned:]
        A, B, C, D = (
            free @ A @ free.T,
            free @ B,
            np.vstack([held @ A, C[:direct]]) @ free.T,
            np.vstack([held @ B, D]),
        )
