"""The choice of a record's prior and noise, by their marginal likelihood: empirical Bayes.

The candidates are the log's own, a smooth background, one whose activity varies along the record, a
few steps and hits, and those on a background. Each pays a price for what it has fitted.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.optimize import minimize

from ..arrays import Array, mean_of_measured
from ..model.model import Model
from ..model.smoother import Smoothed
from .events import blurred, scores, with_events
from .priors import BACKGROUND, HITS, STEPS, Background, Prior, Start, explained, no_kicks

KINDS = ("auto", "smooth", "steps", "hits", "logged")
ORDERS = (1, 2, 4)
# The bounds on a background's time constant and variance, and the least variance of the noise.
TIMES, VARIANCES, LEAST_NOISE = (0.05, 3000.0), (1e-12, 1e6), 1e-11
# What a fitted number costs, in nats.
PRICE = 2.0
# The activity of a background is averaged over so many samples, or time constants if that is more.
ACTIVITY_SAMPLES, ACTIVITY_TIMES, LEAST_ACTIVITY = 8.0, 1.5, 1e-5
# The variances and the time constant of a faint drift, and the loss of evidence that rules one out.
FAINT, DRIFT_TIME, RULED_OUT = 10.0 ** np.arange(-8, -2.5, 0.5), 20.0, 3.0
# The samples on which the candidates are compared, and the score from which a sample is a spike.
COMPARED, SPIKE = 2500, 36.0
# A plant of many states gets fewer: their product with its squared order is about this at most.
EFFORT, FEWEST = 400_000, 300


@dataclass
class Search:
    """One scaled record. `kinds` has what each input may be, and `noise` any stated variances.

    Spikes that it finds become NaN in `y`. Unless it `may_ring`, no background has a turn. No noise
    that it finds is below the `least`.
    """

    model: Model
    y: Array
    kinds: Sequence[str]
    noise: Array | None
    may_ring: bool = True
    least: Array | float = LEAST_NOISE

    def smooth(self, prior: Prior) -> Smoothed:
        return explained(self.model.nominal, prior, self.y)

    def worth(self, prior: Prior) -> float:
        return explained(self.model.nominal, prior, self.y, False).evidence - prior.price

    def logged(self, start: Start) -> Prior:
        """Return the prior of a record that is like the log."""
        model = self.model
        times = -1 / np.log(np.clip(model.persistence, np.exp(-1 / TIMES[0]), 1 - 1 / TIMES[1]))
        coloured = self.noise is None and not model.exact
        noise = self.noise if self.noise is not None else np.full(model.p, LEAST_NOISE)
        backgrounds = tuple(Background(1, float(time), 1.0) for time in times)
        return Prior(backgrounds, noise, coloured, no_kicks(len(self.y), model.m), start)

    def with_noise(self, prior: Prior, passes: int = 4) -> Prior:
        """Fit the white noise, by MacKay's fixed point."""
        for _ in range(passes if self.noise is None else 0):
            found = self.smooth(prior)
            factor = np.sum(found.y_pull**2, axis=0) / (found.y_stiffness.sum(axis=0) + 1e-300)
            prior = replace(
                prior, noise=np.maximum(prior.noise * np.nan_to_num(factor, nan=1.0), self.least)
            )
            if np.abs(factor - 1).max() < 0.02:
                break
        return prior

    def with_backgrounds(self, prior: Prior, orders: Sequence[int] | None = ORDERS) -> Prior:
        """Fit each input's background in turn: with the best of these orders, or with its own."""
        for j in (j for j, kind in enumerate(self.kinds) if kind in ("auto", "smooth")):
            own = prior.backgrounds[j]
            tried = [
                self._fitted(prior, j, order, own.turn * (not orders))
                for order in orders or [own.order]
            ]
            if orders is ORDERS and self.may_ring:
                tried.append(self._fitted(prior, j, 2, _strongest(self.y)))
            prior = self.with_noise(max(tried, key=lambda pair: pair[0])[1])
        return prior

    def _fitted(self, prior: Prior, j: int, order: int, turn: float) -> tuple[float, Prior]:
        def made(point: Array) -> Prior:
            return prior.with_background(j, Background(order, *np.exp(point).tolist()))

        own, bounds = prior.backgrounds[j], np.log([TIMES, VARIANCES])
        starts = [(time, size) for time in (2.0, 10.0, 60.0) for size in (1e-3, 0.3)]
        first = max(
            np.log([(own.time, own.variance), *starts]),
            key=lambda x: self.worth(made(np.append(x, np.log([turn] * bool(turn))))),
        )
        first = np.clip(first, bounds[:, 0], bounds[:, 1] - 1.5)
        options = {
            "initial_simplex": first + np.array([[0, 0], [0.7, 0], [0, 1.4]]),
            "xatol": 0.3,
            "fatol": 0.3,
            "maxfev": 50,
        }
        if turn:
            first, bounds = np.append(first, np.log(turn)), np.vstack([bounds, [-9.0, 1.2]])
            options["initial_simplex"] = first + np.vstack([np.zeros(3), np.diag([0.7, 1.4, -0.1])])
        found = minimize(
            lambda x: min(-self.worth(made(x)), 1e300),
            first,
            method="Nelder-Mead",
            bounds=bounds,
            options=options,
        )
        return -found.fun - 2 * PRICE * bool(turn), made(found.x)

    def with_activity(self, prior: Prior, passes: int = 10) -> Prior:
        """Let each background be more active in some stretches than in others."""
        kicks, price = prior.kicks.copy(), 0.0
        prior, free = (
            replace(prior, kicks=kicks),
            [kind in ("auto", "smooth") for kind in self.kinds],
        )
        for _ in range(passes):
            found, price = self.smooth(prior), 0.0
            for j in np.flatnonzero(free).tolist():
                own, activity = prior.backgrounds[j], kicks[:, j, BACKGROUND]
                width = min(max(ACTIVITY_SAMPLES, ACTIVITY_TIMES * own.time), len(kicks) / 16 + 1)
                weight = activity * own.chain[2]
                power, fixed = (
                    gaussian_filter1d(weight * part[:, j, BACKGROUND], width)
                    for part in (found.pull**2, found.stiffness)
                )
                wanted = (
                    gaussian_filter1d(activity, width / 2) * (power + 1e-9) / (np.abs(fixed) + 1e-9)
                )
                activity[:] = np.clip(wanted, LEAST_ACTIVITY, 1 / LEAST_ACTIVITY)
                # Each stretch has fitted one number, as far as the record bears on it at all.
                price += PRICE * np.minimum(np.abs(fixed), 1 / (2.5 * width)).sum()
        return replace(prior, price=prior.price + price)

    def without_spikes(self, prior: Prior) -> bool:
        """Set aside samples that stand out, and that no event explains as well. Say if any did."""
        found = self.smooth(prior)
        spike = found.y_pull**2 / (found.y_stiffness + 1e-300)
        event = maximum_filter1d(scores(found, prior)[0].max(axis=(1, 2)), 2 * self.model.delay + 7)
        highest = maximum_filter1d(spike.max(axis=1), 7)
        bad = (spike > SPIKE) & (spike == highest[:, None]) & (spike > 1.05 * event[:, None] + 5)
        self.y[bad] = np.nan
        return bool(bad.any())

    def wary(self, prior: Prior) -> Prior:
        """Return the prior with the largest background that the record does not rule out.

        A record of steps alone may still hide a faint drift, and the band must allow for it.
        """
        least = self.worth(prior) - RULED_OUT
        for j, own in enumerate(prior.backgrounds):
            for variance in FAINT if own.variance < FAINT[-1] else ():
                wider = prior.with_background(j, Background(1, DRIFT_TIME, float(variance)))
                if variance > own.variance and self.worth(wider) < least:
                    break
                prior = wider if variance > own.variance else prior
        return prior

    @property
    def allowed(self) -> Array:
        return np.array(
            [[kind in ("auto", own) for own in ("steps", "hits")] for kind in self.kinds]
        )

    def smooth_prior(self, start: Start) -> Prior:
        """Return the best steady background, with its noise, and with an offset if that pays."""
        logged, model = self.logged(start), self.model
        if set(self.kinds) == {"logged"} and logged.coloured:
            self.without_spikes(logged)
            return logged
        rough = self.noise if self.noise is not None else fast_variance(self.y)
        firsts = [replace(logged, noise=rough, coloured=False)]
        if logged.coloured:
            firsts.append(
                replace(logged, noise=np.maximum(rough - np.diag(model.nominal.noise), rough / 100))
            )
        found = []
        for prior in firsts:
            prior = self.with_backgrounds(
                replace(prior, offset=True, price=PRICE * (2 * model.m + model.p)), (2,)
            )
            found.append(prior)
        prior = self.with_backgrounds(max(found, key=self.worth))
        for _ in range(5):
            if not self.without_spikes(prior):
                break
            # The spikes have spoilt the fit so far, and it could lead the next one astray.
            noise = fast_variance(self.y) + self.least if self.noise is None else self.noise
            prior = self.with_backgrounds(replace(prior, noise=noise))
        prior = self.with_backgrounds(prior, None)
        return max(
            replace(prior, offset=False),
            replace(prior, price=prior.price + 2 * PRICE),
            key=self.worth,
        )

    def candidates(self, smooth: Prior) -> list[Prior]:
        found, allowed = [smooth], self.allowed
        if any(kind in ("steps", "hits") for kind in self.kinds):
            found = []
        elif set(self.kinds) <= {"auto", "logged"}:
            found.append(replace(self.logged(smooth.start), offset=smooth.offset))
        if found and set(self.kinds) != {"logged"}:
            found.append(self.with_noise(self.with_activity(smooth)))
        if not allowed.any():
            return found
        bare = mixed = smooth
        for j in np.flatnonzero(allowed.any(axis=1)).tolist():
            bare = replace(
                bare.with_background(j, Background(1, 1.0, VARIANCES[0])),
                price=bare.price - 2 * PRICE,
            )
            mixed = (
                mixed if self.kinds[j] == "auto" else mixed.with_background(j, bare.backgrounds[j])
            )
        if (sparse := with_events(self.smooth, bare, allowed)) is not None:
            sparse = self.with_noise(sparse)
            found.append(with_events(self.smooth, sparse, allowed) or sparse)
        for _ in range(3):
            more = with_events(self.smooth, mixed, allowed)
            if more is None or more.price == mixed.price:
                break
            found.append(mixed := self.with_backgrounds(more))
        return found or [smooth]


def chosen(
    search: Search, starts: Sequence[Start], tick: Callable[[float], None]
) -> tuple[Prior, Prior]:
    """Return the best prior for a record, and the best steady one of the first order.

    It is chosen with the first of the `starts`, and then takes whichever of them fits best. A long
    record is chosen for on its most active stretch.
    """
    samples, part, start = len(search.y), search, starts[0]
    compared = int(np.clip(EFFORT / (search.model.nominal.n + 1) ** 2, FEWEST, COMPARED))
    if samples > compared:
        filled = np.nan_to_num(search.y - mean_of_measured(search.y))[
            : samples // compared * compared
        ]
        first = compared * int(
            filled.reshape(-1, compared, search.model.p).var(axis=1).sum(axis=1).argmax()
        )
        part = replace(search, y=search.y[first : first + compared])
        start = Start.unknown(search.model.nominal, start.level) if first else start
    smooth = part.smooth_prior(start)
    tick(0.2)
    prior = max(part.candidates(smooth), key=part.worth)
    simple = part.with_backgrounds(
        replace(smooth, coloured=False, noise=noise_of(search.model, smooth)), (1,)
    )
    tick(0.4)
    if part is not search:
        prior = _extended(search, prior, replace(smooth, start=starts[0]))
    tick(0.8)
    prior = max((replace(prior, start=own) for own in starts), key=search.worth)
    return (blurred(search.smooth, prior) if prior.kicks[..., STEPS:].any() else prior), simple


def _extended(search: Search, prior: Prior, smooth: Prior) -> Prior:
    """Return the kind of prior that won on a stretch for the whole record, if it holds there."""
    kicks = no_kicks(len(search.y), search.model.m)
    whole, smooth = (replace(own, kicks=kicks, start=smooth.start) for own in (prior, smooth))
    search.without_spikes(smooth)
    if prior.kicks[..., STEPS:].any():
        if (sparse := with_events(search.smooth, whole, search.allowed)) is not None:
            return sparse
        whole = smooth
    elif (prior.kicks[..., BACKGROUND] == 1).all():
        return max(whole, search.with_activity(smooth, 4), key=search.worth)
    return search.with_activity(whole)


def _strongest(y: Array) -> float:
    """Return the frequency, in rad/sample, around which a record has most power."""
    power = np.sum(np.abs(np.fft.rfft(np.nan_to_num(y - mean_of_measured(y)), axis=0)) ** 2, axis=1)
    return min(2 * np.pi * (1 + int(np.argmax(np.append(power[1:], 0.0)))) / len(y), 3.0)


def noise_of(model: Model, prior: Prior) -> Array:
    """Return the variance of each output's noise, with the log's if the record has that too."""
    return prior.noise + prior.coloured * np.diag(model.nominal.noise)


def fast_variance(y: Array) -> Array:
    """Return the variance of the white noise that would explain each output's third differences."""
    fast = [np.abs(np.diff(own[~np.isnan(own)], 3)) for own in y.T]
    return np.array(
        [max(np.median(own) ** 2 / (20 * 0.455), 1e-9) if len(own) else 1e-4 for own in fast]
    )


def kinds_of(prior: Prior, u: Array, logged: Prior) -> tuple[str, ...]:
    """Return the name of what makes up most of each input."""
    names = []
    for j, background in enumerate(prior.backgrounds):
        steps, hits = (prior.kicks[:, j, kind].sum() for kind in (STEPS, HITS))
        sizes = {
            "smooth": background.variance * prior.kicks[:, j, BACKGROUND].mean(),
            "steps": min(steps / 4, u[:, j].var()),
            "hits": hits / len(u),
        }
        names.append(
            "logged" if background == logged.backgrounds[j] else max(sizes, key=sizes.__getitem__)
        )
    return tuple(names)
