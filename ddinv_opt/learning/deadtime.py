"""The dead time from each input to each output, by a scan over every possible one.

One sample of a slow response hides in the noise, above all under held inputs. So each delay is
scored by what a whole bank of lagged responses explains, beyond what the output's own past does.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..arrays import Array
from .hankel import compress
from .recursions import filtered
from .runs import Runs

MAX_PAST = 500
# From this dead time on, a plain window wastes coefficients on it.
LONG_DELAY = 8
# Samples of a signal and time constants in its bank: together they follow any damped response.
BANK_SAMPLES = 3
BANK_LAGS = (3.0, 10.0, 35.0, 120.0)
# The samples that are scanned, and their product with the pairs of channels.
SCANNED_SAMPLES, SCANNED_VALUES = 6000, 64_000
QUICK_SAMPLES, QUICK_PAST = 1000, 8
# Evidence, in twice the log-likelihood, that an input has an effect at the best of all delays.
# Half of it shows that a long delay explains more than a short one.
EFFECT = 40.0
# Evidence that a delay needs over none, per factor of e in the number of delays below it.
DELAY_PRICE = 3.0
# The same per factor of e in the number of pairs. Twice chance, since slow errors are not white.
PAIR_PRICE = 6.0


def dead_times(runs: Runs) -> Array:
    """Return `(p, m)` samples of pure delay beyond the usual one. It is 0 where there is none."""
    m, found = runs.m, np.zeros((runs.p, runs.m), int)
    signal = _liveliest(max(runs.signals, key=len), m)
    most = min(MAX_PAST - 2, len(signal) // 3)
    if runs.runaway or len(signal) < 4 * (m + 2) * (BANK_SAMPLES + len(BANK_LAGS)):
        return found
    if _is_exact(replace(runs, signals=(signal[:QUICK_SAMPLES],))):
        return found
    banks = [bank(column) for column in signal.T]
    for j in range(runs.p):
        # With several inputs, each is scanned again once the others have their delays.
        for sweep in range(1 + (m > 1)):
            if sweep and not found[j].any():
                break
            for i in range(m):
                others = [_late(banks[k], found[j, k]) for k in range(m) if k != i]
                given = np.hstack([np.ones((len(signal), 1)), banks[m + j], *others])
                found[j, i] = _scan(signal[:, m + j], given, banks[i], most, m * runs.p)
    return found


def _is_exact(runs: Runs) -> bool:
    """Say whether a short window explains everything, which leaves nothing to scan for."""
    hankel = compress(runs, QUICK_PAST)
    spare = hankel.windows > 1.2 * len(hankel.R) and runs.signals[0].std(axis=0).min() > 0.1
    left = hankel.triangle(hankel.window(), hankel.inputs(), hankel.outputs())[-runs.p :]
    return bool(spare and np.abs(left).max() < 1e-9)


def _liveliest(signal: Array, m: int) -> Array:
    scanned = int(
        np.clip(SCANNED_VALUES // (m * (signal.shape[1] - m)), 4 * MAX_PAST, SCANNED_SAMPLES)
    )
    parts = np.array_split(signal, max(len(signal) // scanned, 1))
    return max(parts, key=lambda part: float(np.prod(part[:, :m].var(axis=0) + 1e-3)))


def bank(signal: Array) -> Array:
    """Return filtered copies of the signal's past, as if it had been at its mean before the log."""
    past = _late(signal[:, None] - signal.mean(), 1)
    slow = [filtered([1 / lag], [1, 1 / lag - 1], past[:, 0]) for lag in BANK_LAGS]
    return np.column_stack([*(_late(past, k) for k in range(BANK_SAMPLES)), *slow])


def _late(columns: Array, samples: int) -> Array:
    return np.pad(columns, ((samples, 0), (0, 0)))[: len(columns)]


def _scan(y: Array, given: Array, lagged: Array, most: int, pairs: int) -> int:
    """Return the delay at which the bank explains most of what `given` leaves of `y`.

    Among many `pairs` of an input and an output, chance finds more, so more evidence is asked.
    """
    live = np.arange(len(y))[:, None] >= BANK_SAMPLES
    basis = np.linalg.qr(given * live)[0]
    error = y * live[:, 0] - basis @ (y @ basis)
    lagged = lagged / (np.linalg.norm(lagged, axis=0) + 1e-300)
    size = next_fast_len(len(y) + most, real=True)
    spectra = rfft(np.vstack([error, basis.T]), size)[:, None] * rfft(lagged.T, size).conj()
    cross = irfft(spectra, size)[..., : most + 1].transpose(2, 0, 1)
    ends = lagged[: -most - 1 : -1]
    lost = np.cumsum(np.pad(ends[:, :, None] * ends[:, None], ((1, 0), (0, 0), (0, 0))), axis=0)
    gram = lagged.T @ lagged - lost - cross[:, 1:].transpose(0, 2, 1) @ cross[:, 1:]
    weights = np.linalg.solve(gram + 1e-11 * np.eye(lagged.shape[1]), cross[:, 0, :, None])
    share = np.sum(weights[..., 0] * cross[:, 0], axis=1) / (error @ error + 1e-20 * len(y))
    evidence = -len(y) * np.log(np.clip(1 - share, 1e-6, 1))
    best = int(np.argmax(evidence - DELAY_PRICE * np.log1p(np.arange(most + 1))))
    short = int(np.argmax(evidence[:LONG_DELAY]))
    needed = EFFECT + PAIR_PRICE * np.log(pairs)
    if best >= 2 * LONG_DELAY and evidence[best] < evidence[short] + needed - EFFECT / 2:
        best = short
    return best if evidence[best] > needed else 0
