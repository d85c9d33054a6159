"""What repeats from trial to trial in the errors of a model, and what does not.

All is scaled, and `(trials, rows, p)`. Bands of frequency are treated apart, since a slow load may
repeat while fast noise does not, or the other way round.
"""

from __future__ import annotations

from itertools import combinations, pairwise

import numpy as np
from scipy.fft import dct, idct
from scipy.optimize import nnls

from ..arrays import Array

# Coefficients in the narrowest band.
NARROWEST = 8
# Until trials show otherwise, the model is taken to miss this share of any change, in power.
USUAL_MISS = 0.1
# A larger share is more likely a load than the model's fault, and would stop all learning.
MOST_MISS = 15.0
# Trials that are compared with each other.
MOST_COMPARED = 12


def _bands(rows: int) -> list[slice]:
    edges = NARROWEST * 2 ** np.arange(max(int(np.log2(rows / NARROWEST)), 0))
    return [slice(*pair) for pair in pairwise([0, *edges.tolist(), rows])]


def repeating(errors: Array, effects: Array, base: int, noise: Array) -> tuple[Array, Array]:
    """Return the error to expect in a repeat of trial `base`, and its variance per output.

    `effects` are the model's outputs in each trial, and `noise` the least variance there can be.
    A trial counts less the further its effect was from that of the base.
    """
    errors, effects = dct(errors, axis=1, norm="ortho"), dct(effects, axis=1, norm="ortho")
    count, rows, p = errors.shape
    pairs = list(combinations(range(max(count - MOST_COMPARED, 0), count), 2))
    first, second = np.array(pairs, int).reshape(-1, 2).T
    expected, variance = np.zeros((rows, p)), np.zeros(p)
    # Friction and the like carry a change over into other bands and outputs.
    overall = np.mean((effects[:, None] - effects) ** 2, axis=(2, 3))
    for band in _bands(rows):
        apart = overall + np.mean((effects[:, None, band] - effects[:, band]) ** 2, axis=(2, 3))
        for j in range(p):
            own = errors[:, band, j]
            scatter = np.mean((own[first] - own[second]) ** 2, axis=1)
            chance, miss = _explained(scatter, apart[first, second], noise[j])
            weights = 1 / (chance + miss * apart[base])
            mean, doubt = weights @ own / weights.sum(), 1 / weights.sum()
            trust = max(1 - doubt / (np.mean(mean**2) + 1e-300), 0.0)
            expected[band, j] = trust * mean
            variance[j] += (chance - noise[j] + doubt) * len(mean) / rows
    return idct(expected, axis=0, norm="ortho"), variance


def trusted(correction: Array, errors: Array, effects: Array, noise: Array) -> Array:
    """Return the part of a `(rows, p)` correction that the model can be trusted with.

    Where the model missed the share r of its last change, in power, 1 / (1 + r) of a correction
    leaves the least expected error. Before a second trial, that change is the whole response. From
    the third on, `repeating` can tell the model's misses from chance, and the caution takes over.
    """
    if len(errors) > 2:
        return correction
    last = (s[-1] - s[-2] if len(s) > 1 else s[0] for s in (errors, effects))
    missed, changed, parts = (dct(s, axis=0, norm="ortho") for s in (*last, correction))
    for band in _bands(len(parts)):
        miss, change = (np.mean(s[band] ** 2, axis=0) for s in (missed, changed))
        share = np.maximum(miss - 3 * noise, 0.0).sum() / (change + noise).sum()
        parts[band] /= 1 + min(share, MOST_MISS)
    return idct(parts, axis=0, norm="ortho")


def _explained(scatter: Array, apart: Array, noise: float) -> tuple[float, float]:
    """Split the scatter between trials into twice a variance and a share of their distance."""
    if len(scatter) < 2:
        return noise, float(np.sum(scatter) / (np.sum(apart) + 1e-300)) or USUAL_MISS
    size = scatter + 2 * noise
    columns = np.column_stack([2 / size, apart / size])
    scale = np.linalg.norm(columns, axis=0) + 1e-300
    chance, miss = nnls(columns / scale, scatter / size)[0] / scale
    return max(float(chance), noise), float(miss)


def unlikeliness(errors: Array, noise: Array) -> float:
    """Return twice the negative log-likelihood of errors that are a repeating part plus chance.

    It counts the repeating part too, so a model gains nothing by tracing a chance error that the
    next plan reacted to.
    """
    errors, count, total = dct(errors, axis=1, norm="ortho"), len(errors), 0.0
    for band in _bands(errors.shape[1]):
        own = errors[:, band]
        within = own.var(axis=0, ddof=1).mean(axis=0)
        between = count * np.mean(own.mean(axis=0) ** 2, axis=0)
        pooled = ((count - 1) * within + between) / count
        within, between = (np.where(between > within, v, pooled) + noise for v in (within, between))
        total += own.shape[1] * np.sum((count - 1) * np.log(within) + np.log(between))
    return float(total) if np.isfinite(total) else np.inf
