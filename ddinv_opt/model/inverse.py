"""What the outputs say about the inputs: a steady fixed-lag Kalman smoother, and its limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Array
from ..errors import NotInvertibleError, UnstableInverseError, warn
from ..text import spell_zeros
from .dynamics import radius
from .model import Model

# Exact data get this much nominal noise. Its square is the bias, and round-off is far below it.
NOMINAL_NOISE = 1e-7
# A zero this close to the unit circle is on it, to the precision of exact data.
ON_CIRCLE = 1e-6
# An input is determined once later outputs could correct it by less than this share of its
# spread, or by less than NOISE_SHARE of the error that noise leaves in any case.
DETERMINED = 1e-5
NOISE_SHARE = 0.2
# A delay is ruled out if its error is this many times that of the noise alone.
RULED_OUT = 2.0
# A chosen delay gets a warning if its error exceeds this share of the input's spread.
TOO_EARLY = 0.25
MAX_LAG = 20_000
SETTLED = 1e-11


@dataclass(frozen=True)
class Smoother:
    """Estimates z = [x(k), u(k)], in scaled units, for an input that is a first-order process.

    With the innovation s = y(k) - H z - d, the next z is F z + drive + [K y(k), 0] + gain s, and
    the estimate of u(k - j) moves by `lag_gains[j] @ s`. At lag j, `remaining[j]` is the error
    that later outputs could still remove, and `floor` the error that they could not.
    """

    F: Array
    H: Array
    drive: Array
    gain: Array
    lag_gains: Array
    remaining: Array
    floor: float

    @property
    def spectral_radius(self) -> float:
        return radius(self.F - self.gain @ self.H)

    @property
    def sufficient_lag(self) -> int:
        """The shortest lag at which the input is as well determined as it will be."""
        return int(np.argmax(self.remaining <= max(DETERMINED, NOISE_SHARE * self.floor)))

    def falls_short(self, lag: int) -> bool:
        """Say whether the estimate at `lag` is far worse than the noise alone would make it."""
        return self.error_at(lag) > max(DETERMINED, RULED_OUT * self.floor)

    def error_at(self, lag: int) -> float:
        return float(self.remaining[min(lag, len(self.remaining) - 1)])


def make_smoother(model: Model, persistence: Array, step: Array) -> Smoother:
    """Design for u(k+1) - mean = persistence (u(k) - mean) + step w, with w of unit variance."""
    predictor, m, p = model.nominal.predictor(), model.m, model.p
    size = predictor.n + m
    F = np.block([[predictor.A, predictor.B], [np.zeros((m, predictor.n)), np.diag(persistence)]])
    H = np.hstack([predictor.C, predictor.D])
    # The square-root form keeps the digits of exact data, whose variances span 14 decades.
    before = np.zeros((p + size, p + size + m))
    before[:p, :p], before[-m:, -m:] = noise_root(model), np.diag(step)
    both = np.vstack([H, F])

    def advance(spread: Array, cross: Array) -> tuple[Array, Array, Array]:
        before[:, p:-m] = both @ spread
        rotation, after = np.linalg.qr(before.T)
        return after.T[:, :p], after.T[p:, p:], cross @ rotation[p:-m]

    def per_innovation(columns: Array, whitened: Array) -> Array:
        return solve_triangular(columns[:p], whitened.T, lower=True, trans="T").T

    # From a known state the recursion is at once steady for stable zeros, however slow they are.
    # Unstable ones need the other end, from which it settles on the stabilising gain.
    known = model.exact and not len(unstable_zeros(model))
    spread, last = np.eye(size) * (NOMINAL_NOISE if known else 1.0), np.zeros((p + size,) * 2)
    for count in range(MAX_LAG):
        columns, spread, _ = advance(spread, spread[:0])
        learnt = columns @ columns.T
        scale = np.sqrt(np.diag(learnt)) + NOMINAL_NOISE
        if count > 2 * size and np.abs((learnt - last) / np.outer(scale, scale)).max() < SETTLED:
            break
        last = learnt
    gain = per_innovation(columns, columns[p:])

    cross, total = spread[-m:], np.sum(spread[-m:] ** 2)
    lag_gains: list[Array] = []
    removed: list[float] = []
    while len(removed) < MAX_LAG and np.abs(cross).max() > 1e-4 * DETERMINED:
        columns, spread, turned = advance(spread, cross)
        lag_gains.append(per_innovation(columns, turned[:, :p]))
        removed.append(np.sum(turned[:, :p] ** 2))
        cross = turned[:, p:]
    remaining = np.sqrt(np.append(np.cumsum(removed[:0:-1])[::-1], 0.0) / m)
    floor = float(np.sqrt(max(total - sum(removed), 0.0) / m))
    drive = np.append(predictor.f, (1 - persistence) * model.input_mean)
    return Smoother(F, H, drive, gain, np.array(lag_gains), remaining, floor)


def input_smoother(model: Model) -> Smoother:
    """Design for an input that varies as the logged one did."""
    return make_smoother(model, model.persistence, np.sqrt(1 - model.persistence**2))


def noise_root(model: Model) -> Array:
    """Return a lower triangular root of the one-step error's covariance."""
    if model.exact:
        return NOMINAL_NOISE * np.eye(model.p)
    return np.linalg.cholesky(model.nominal.noise)


def unstable_zeros(model: Model) -> Array:
    return model.zeros[np.abs(model.zeros) > 1 + ON_CIRCLE]


def require_invertible(model: Model, delay: int) -> None:
    """Raise, with the reason, unless the outputs determine the inputs `delay` samples later."""
    m, p = model.m, model.p
    if p < m:
        raise NotInvertibleError(
            f"The plant has more inputs ({m}) than outputs ({p}), so many inputs give the same "
            "output. Measure more outputs, or let feedforward choose one of those inputs."
        )
    if not model.invertible:
        hidden = "" if model.exact else " that stands out from the noise"
        raise NotInvertibleError(
            f"The plant's response has rank {model.rank}, below its {m} input(s): some "
            f"combination of the inputs has no effect on the outputs{hidden}. Measure another "
            "output, or leave out an input."
        )
    if delay < model.inherent_delay:
        raise NotInvertibleError(
            f"delay={delay} is below the plant's inherent delay of {model.inherent_delay}: the "
            f"outputs do not yet show the input. Use delay={model.inherent_delay} or more."
        )


def require_stable_inverse(model: Model, smoother: Smoother, delay: int) -> None:
    """Raise if unstable zeros rule out the inherent delay. Warn of lesser trouble."""
    zeros, error, enough = unstable_zeros(model), smoother.error_at(delay), smoother.sufficient_lag
    if len(zeros) and smoother.falls_short(delay):
        cause = f"The plant has zeros outside the unit circle ({spell_zeros(zeros)})"
        if delay <= model.inherent_delay:
            raise UnstableInverseError(
                f"{cause}, so an inverse with delay={delay} would diverge. Pass delay={enough} "
                "for a stable and accurate estimate, or use invert on a whole record.",
                zeros,
                enough,
            )
        if error > TOO_EARLY:
            warn(
                f"{cause}, so with delay={delay} a fast input is misjudged by about "
                f"{error:.0%} of its spread. With delay={enough} it is accurate."
            )
    if smoother.spectral_radius > 1 - ON_CIRCLE:
        warn(
            "The plant has a zero on the unit circle, so the estimate never forgets a wrong "
            "start. Call reset with the true past."
        )


def undetermined_by_zeros(model: Model) -> int:
    """Return how many final inputs of a record the zeros outside the unit circle leave open.

    The zeros of a plant with terms move along the record, so those of its mean say nothing.
    """
    if not (np.abs(model.plant.fixed_zeros) > 1 + ON_CIRCLE).any():
        return 0
    smoother = input_smoother(model)
    return smoother.sufficient_lag - model.delay if smoother.falls_short(model.delay) else 0
