"""The causal one-step predictor of noisy data, and the choices that it informs."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri

from ..arrays import Array
from ..model.dynamics import Dynamics, observer_form
from ..model.fit import standard_draws
from .hankel import CHUNK, Hankel, window_lags, window_rows
from .runs import Runs

# Chance of finding a feedthrough or an operating point that is not there.
FALSE_ALARM = 1e-4
# A dead time is split off only if the response after it starts this many standard errors high.
SHARP_ONSET = 6.0
# Coefficients before the onset must be this ordinary to count as zero.
QUIET_LEVEL = 0.005
# The moves of an input are its own if they are this much sparser than what y(k) leaves of them.
SPARSER = 2.0
# Under feedback, a feedthrough must leave less than this share of the one-step error's variance.
PROBED = 0.5
# Or it must explain this many times what the earlier outputs explain of the input.
BEYOND_ANSWER = 8.0
# An input is held if its usual move is below this share of its RMS one. Its jumps act at once if
# they cut the one-step error's variance by this factor.
HELD, AT_ONCE = 0.05, 10.0


class Predictor:
    """The least-squares fit y(k) = theta @ window + D u(k) + e."""

    def __init__(self, hankel: Hankel, feedthrough: bool) -> None:
        self.hankel, self.feedthrough = hankel, feedthrough
        direct = hankel.inputs()[: hankel.m * feedthrough]
        R = hankel.triangle(hankel.window(), direct, hankel.outputs())
        size = len(R) - hankel.p
        self.spread = solve_triangular(R[:size, :size], np.eye(size))
        self.coefficients = solve_triangular(R[:size, :size], R[:size, size:]).T
        self.noise_root = R[size:, size:] / np.sqrt(max(hankel.windows - size, 1))
        self.noise = self.noise_root.T @ self.noise_root

    def evidence(self, row: Array) -> float:
        """Return the chi-squared statistic, with p degrees, of `coefficients @ row` being zero."""
        whitened = solve_triangular(self.noise_root, self.coefficients @ row, trans="T")
        return float(whitened @ whitened / np.sum((row @ self.spread) ** 2))

    def has_offset(self, zero: Array) -> bool:
        """Say whether the relation fails at `zero`, the scaled sample whose values are all 0."""
        hankel = self.hankel
        row = np.concatenate([[1.0], np.tile(zero, hankel.past), zero[: hankel.m]])
        row = row[: len(self.spread)]
        error = self.coefficients @ row - zero[hankel.m :]
        whitened = solve_triangular(self.noise_root, error, trans="T")
        statistic = whitened @ whitened / np.sum((row @ self.spread) ** 2)
        return bool(statistic > chdtri(hankel.p, FALSE_ALARM))

    def dead_times(self) -> Array:
        """Return, for each input, the samples of pure delay beyond the usual one."""
        hankel = self.hankel
        shifts = np.zeros(hankel.m, dtype=int)
        unit = np.eye(len(self.spread))
        for j in range(0 if self.feedthrough else hankel.m):
            lags = range(1, hankel.past + 1)
            scores = np.array([self.evidence(unit[hankel.inputs(lag)[j]]) for lag in lags])
            onset = int(np.argmax(scores > SHARP_ONSET**2))
            while onset and (
                scores[onset - 1] > chdtri(hankel.p, 10 * QUIET_LEVEL)
                or scores[:onset].sum() > chdtri(hankel.p * onset, QUIET_LEVEL)
            ):
                onset -= 1
            shifts[j] = onset
        return shifts

    def relation(self, coefficients: Array) -> Dynamics:
        """Return a predictor as a relation with one state per output and sample of the window."""
        theta, direct = np.split(coefficients, [len(self.hankel.window())], axis=1)
        D = direct if self.feedthrough else np.zeros((self.hankel.p, self.hankel.m))
        return observer_form(theta, D, self.noise)[0]

    def draws(self) -> list[Dynamics]:
        """Return relations drawn from the error distribution of this one."""
        errors = self.noise_root.T @ standard_draws(*self.coefficients.shape) @ self.spread.T
        return [self.relation(self.coefficients + error) for error in errors]


def misfits(hankel: Hankel, given: Array, targets: Array) -> tuple[Array, Array]:
    """Regress `targets` on `given` and on windows of 0, 1, ... `past` samples.

    Returns, per window length, the log-determinant of the error covariance and the number
    of regressors.
    """
    R = hankel.triangle(given, hankel.window(), targets)[:, -len(targets) :]
    sizes = len(given) + 1 + (hankel.m + hankel.p) * np.arange(hankel.past + 1)
    diagonals = [np.abs(np.diag(np.linalg.qr(R[size:], mode="r"))) for size in sizes]
    return 2 * np.log(np.array(diagonals) / np.sqrt(hankel.windows)).sum(axis=1), sizes


def corrected_aic(hankel: Hankel, feedthrough: bool) -> Array:
    """Return AICc per sample (Hurvich and Tsai) for windows of 1, 2, ... `past` samples."""
    p = hankel.p
    misfit, sizes = misfits(hankel, hankel.inputs()[: hankel.m * feedthrough], hankel.outputs())
    spare = np.maximum(hankel.windows - sizes - p - 1, 1e-9)
    return (misfit + p * (2 * sizes + p + 1) / spare)[1:]


def shows_feedthrough(hankel: Hankel, runs: Runs) -> bool:
    """Say whether u(k) acts on y(k).

    Under feedback, noise in y(k) reaches u(k), and the two correlate just as they would through
    a feedthrough. The direction that describes the whole log with fewer coefficients wins. But
    an input that is held between its moves does not follow y(k), whose noise would blur them.
    """
    u, y, none = hankel.inputs(), hankel.outputs(), np.arange(0)
    windows = hankel.windows
    direct, delayed = misfits(hankel, u, y), misfits(hankel, none, y)
    past = 1 + int(np.argmin(corrected_aic(hankel, True)))
    gain = (windows - direct[1][past]) * (delayed[0][past] - direct[0][past])
    if gain < chdtri(hankel.m * hankel.p, FALSE_ALARM):
        return False
    rows = window_rows(max(runs.signals, key=len)[:CHUNK], window_lags(runs, hankel.past), True)

    def length(given: Array, targets: Array) -> tuple[float, Array]:
        """Return the length of the briefest description, and the errors that it leaves."""
        misfit, sizes = misfits(hankel, given, targets)
        lengths = windows * misfit + np.log(windows) * len(targets) * sizes
        known = np.append(given, hankel.window(int(lengths.argmin())))
        R, size = hankel.triangle(known, targets), len(known)
        weights = solve_triangular(R[:size, :size], R[:size, size:])
        return float(lengths.min()), rows[:, targets] - rows[:, known] @ weights

    (free, moves), (led, left) = length(none, u), length(y, u)
    if _sparseness(moves) > SPARSER * _sparseness(left):
        return True
    return length(u, y)[0] + free < length(none, y)[0] + led + np.log(windows)


def jumps_at_once(hankel: Hankel, runs: Runs) -> bool:
    """Say whether inputs that are held between their jumps explain most of what is new in y(k).

    A loop that switches on y(k) knows only on which side of a threshold it is, and so explains
    little of it. This is then a feedthrough, whatever else the inputs seem to follow.
    """
    moves = np.abs(np.concatenate([np.diff(own[:, : runs.m], axis=0) for own in runs.signals]))
    held = np.median(moves, axis=0) < HELD * np.sqrt(np.mean(moves**2, axis=0))
    y, past = hankel.outputs(), 1 + int(np.argmin(corrected_aic(hankel, True)))
    without, with_held = (misfits(hankel, u, y)[0][past] for u in (y[:0], hankel.inputs()[held]))
    return bool(without - with_held > np.log(AT_ONCE) and without > hankel.p * np.log(1e-16))


def shows_feedthrough_in_loop(hankel: Hankel, answers: Array) -> bool:
    """Say whether u(k) acts on y(k), where inputs that answer earlier outputs may answer y(k) too.

    Such an answer explains a small part of y(k), its noise. A probe signal that passes through a
    true feedthrough explains most of what the past leaves open, or far more than
    `answers`, the strength of those answers, would allow.
    """
    looped = answers > 0
    y, past = hankel.outputs(), 1 + int(np.argmin(corrected_aic(hankel, True)))
    none, free, every = (
        misfits(hankel, u, y)[0][past] for u in (y[:0], hankel.inputs()[~looped], hankel.inputs())
    )
    by_free = hankel.windows * (none - free) > chdtri(
        max(int(np.sum(~looped)), 1) * len(y), FALSE_ALARM
    )
    needed = np.minimum(-np.log(PROBED), BEYOND_ANSWER * answers.max())
    return bool(by_free or free - every > needed)


def _sparseness(errors: Array) -> float:
    """Return a number that is large if most errors of some channel are far below their RMS."""
    return float(np.prod(np.mean(errors**2, axis=0) / np.mean(np.abs(errors), axis=0) ** 2))
