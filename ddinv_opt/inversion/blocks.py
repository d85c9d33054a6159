"""Algorithm 1: a record inverted block by block, each from the estimates before it."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Array
from ..errors import UnstableInverseError, warn
from ..model.bases import prediction_matrices
from ..model.dynamics import radius, toeplitz
from ..model.inverse import ON_CIRCLE, noise_root, unstable_zeros
from ..model.model import Model
from ..text import spell_zeros

# On exact data the past inputs, being estimates, count this little beside the outputs. That is
# what makes the recursion forget its errors (Breukelman et al.).
ESTIMATE_WEIGHT = 1e-4
# Directions weaker than this are inputs that the block's outputs do not show.
UNSEEN = 1e-10
# How much an error may grow over the record: from round-off on exact data, else from the noise.
ALLOWED_GROWTH = {True: 1e7, False: 3.0}


def invert_in_blocks(model: Model, history: Array, y: Array, block: int) -> Array | None:
    """Return the scaled inputs that cause the scaled outputs `y` after `history`.

    None means that the blocks would amplify round-off though the plant's inverse is stable, as a
    short window on a tall plant can. The input is unique, so the whole record gives the same.
    """
    m, past, delay = model.m, model.past, model.delay
    rows = len(y) - delay
    inverse = _block_inverse(model, block)
    growth = _growth(model, inverse, block)
    if growth > 1 + ON_CIRCLE:
        if model.exact and not len(unstable_zeros(model)):
            return None
        _report_growth(model, growth, block, rows)
    signals = np.zeros((past + len(y), m + model.p))
    signals[:past] = (model.to_window @ history)[1:].reshape(past, -1)[::-1]
    signals[past:, m:] = y
    for start in range(0, rows, block):
        size = min(block, rows - start)
        if size < block:
            inverse = _block_inverse(model, size)
        window, ahead = signals[start : start + past][::-1], y[start : start + size + delay]
        found = inverse @ np.concatenate([[1.0], window, ahead], axis=None)
        signals[past + start : past + start + size, :m] = found.reshape(size, m)
    return signals[past : past + rows, :m]


def _block_inverse(model: Model, block: int) -> Array:
    """Return the map from [window, the next `block + delay` outputs] to `block` inputs."""
    m, p, samples = model.m, model.p, block + model.delay
    matrices = prediction_matrices(model, samples)
    size, fixed, width = matrices.size, matrices.fixed, len(model.origin)
    given = np.eye(width + samples * p)
    U, Y = matrices.U[:, :size], matrices.Y[:, :size]
    u_origin = np.outer(matrices.U[:, size], given[0])
    window = given[:width] - np.outer(model.origin, given[0])
    outputs = given[width:] - np.outer(matrices.Y[:, size], given[0])
    if model.exact:
        weight = np.append(1.0, np.tile([ESTIMATE_WEIGHT] * m + [1.0] * p, model.past))[:, None]
        rows = np.vstack([weight * model.span @ np.eye(fixed, size), Y])
        g = np.linalg.lstsq(rows, np.vstack([weight * window, outputs]), rcond=UNSEEN)[0]
        return (U @ g + u_origin)[: block * m]

    # With noise, the outputs are weighed against how the logged input varied.
    colour = toeplitz(model.nominal.noise_filter().markov(samples) @ noise_root(model))
    memory = np.tile(model.persistence, samples)
    fresh = np.eye(samples * m) - memory[:, None] * np.eye(samples * m, k=-m)
    expected = np.outer((1 - memory) * np.tile(model.input_mean, samples), given[0])
    expected[:m] += model.persistence[:, None] * given[1 : 1 + m]
    step = np.sqrt(1 - memory**2)[:, None]
    rows = np.vstack([solve_triangular(colour, Y, lower=True), fresh @ U / step])
    wanted = np.vstack(
        [solve_triangular(colour, outputs, lower=True), (expected - fresh @ u_origin) / step]
    )
    start = model.span.T @ window
    free = np.linalg.lstsq(rows[:, fixed:], wanted - rows[:, :fixed] @ start, rcond=None)[0]
    return (U @ np.vstack([start, free]) + u_origin)[: block * m]


def _growth(model: Model, inverse: Array, block: int) -> float:
    """Return the factor per sample by which the estimates that are fed back amplify an error."""
    m, past = model.m, model.past
    estimates = (1 + np.add.outer((m + model.p) * np.arange(past)[::-1], np.arange(m))).ravel()
    feedback = np.vstack([np.eye(past * m), inverse[:, estimates]])[-past * m :]
    rate = radius(feedback) ** (1 / block)
    # A long block hides an unstable zero from the feedback, and suffers from it within itself.
    return float(np.abs(unstable_zeros(model)).max(initial=rate)) if model.exact else rate


def _report_growth(model: Model, rate: float, block: int, rows: int) -> None:
    """Raise if the growth would swamp this record, and warn otherwise."""
    zeros = unstable_zeros(model)
    cause = f" (zeros outside the unit circle: {spell_zeros(zeros)})" if len(zeros) else ""
    message = (
        f"With block={block} the inverse diverges: errors grow {rate:.4g} times per sample{cause}."
    )
    remedy = "Leave block out to solve the whole record at once, which is stable."
    if rows * np.log(rate) > np.log(ALLOWED_GROWTH[model.exact]):
        raise UnstableInverseError(f"{message} {remedy}", zeros)
    warn(f"{message} Over these {rows} samples they grow {rate**rows:.2g} times. {remedy}")
