"""Candidates with nonlinear terms, and their trial against the linear winner on unseen data."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...experiment import Experiment
from ...model.model import Model
from ...model.narx import Narx
from ..feedback import MEMORY, find_law
from ..hankel import compress
from ..judge import USELESS, beats
from ..runs import Runs
from .fitting import HORIZONS, Freedom, FreeRun, diverges, on_free_runs, one_step, stretches
from .growth import with_best_term
from .terms import dictionary, keeping, ranked
from .training import FITTED_SHARE, SCORED_PARTS, centered_scaling

# Terms are kept if they lower the logarithm of the squared error by this much: a tenth of the RMS.
WORTH = 0.2
# A free run that misses by this many spreads has lost the plant.
LOST = 0.3
# A coefficient needs this many samples.
SAMPLES_EACH = 15
# Jumps from one logged sample to the held inputs of another, under which the fits are compared.
HOLDS = 40
# The most terms that free runs add to those that one step has chosen.
GROWN = 4

# A candidate's misses on what was held out, its relation, and its free coefficients.
Tried = tuple[Array, Narx, Array]


@dataclass(frozen=True)
class Thoroughness:
    """The lags and the numbers of terms that are tried, with the samples and steps of each fit.

    Terms that the user has `asked` for need only gain on average. Others must pass the judge's
    test.
    """

    lags: tuple[int, ...]
    sizes: tuple[int, ...]
    samples: int
    steps: int
    asked: bool


QUICK = Thoroughness((2, 4), (8,), 3000, 4, False)
FULL = Thoroughness((2, 3, 5, 8), (8, 2, 4, 16, 30), 12_000, 12, True)


@dataclass(frozen=True)
class Finding:
    """Terms that earn their place. `early` has them as fitted to the rows before `cut` alone.

    `gain` is the RMS error on the rest over the linear fit's. `runs` is the scaled log.
    """

    early: Narx
    free: Array
    runs: Runs
    cut: int
    gain: float
    horizon: int

    def refitted(self) -> Narx:
        """Return the terms as fitted to the whole log."""
        with np.errstate(all="ignore"):
            signals, samples = self.runs.signals, 4 * FULL.samples // self.runs.p
            narx = on_free_runs(
                self.early, self.free, signals, [self.horizon], samples, 2 * FULL.steps
            )
            run = FreeRun(
                narx, Freedom(self.free), stretches(signals, narx.past, self.horizon, samples)
            )
            return replace(narx, errors=run.drawn(self.runs.windows(0)))


def find_terms(
    experiments: Sequence[Experiment],
    linear: Model,
    effort: Thoroughness,
    tick: Callable[[float], None] = lambda _: None,
) -> Finding | None:
    """Return the best relation with terms, if it forecasts clearly better than any without.

    `linear` has seen the whole log, so it is a hard rival.
    """
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        return _Search(experiments, linear, effort).best(tick)
    return None


def gain_by_terms(experiments: Sequence[Experiment], model: Model) -> float | None:
    """Return the share of a linear fit's error that a quick search leaves, if it finds terms."""
    if not model.plant.constant or model.masked or model.measured:
        return None
    finding = find_terms(experiments, model, QUICK)
    return None if finding is None else finding.gain


class _Search:
    def __init__(
        self, experiments: Sequence[Experiment], linear: Model, effort: Thoroughness
    ) -> None:
        self._linear, self._effort = linear, effort
        self._runs = runs = Runs.of(experiments, centered_scaling(experiments, linear), True, False)
        total = runs.windows(0)
        self._cut = int(FITTED_SHARE * total)
        splits = [((0, self._cut), (self._cut, total))]
        if total < effort.samples / 4:
            # One end of a short log is too little to judge by, so the other is held out in turn.
            splits.append(((total - self._cut, total), (0, total - self._cut)))
        self._splits = [
            [[s[first:last] for s, first, last in runs.rows(*rows)] for rows in split]
            for split in splits
        ]
        # Each input acts from its first sample of response on.
        response = np.abs(linear.nominal.markov(linear.past + 2)).max(axis=1)
        self._first = np.argmax(response > 1e-9 * response.max(), axis=0)
        self._names = experiments[0].input_names + experiments[0].output_names
        self._horizons: list[int] = []
        self._orders: dict[int, tuple[Narx, Array, list[list[int]]]] = {}

    def best(self, tick: Callable[[float], None]) -> Finding | None:
        """Try each number of lags with the first size, and then the other sizes with the best."""
        effort = self._effort
        tried: dict[tuple[int, int], Tried] = {}

        def attempt(lags: int, size: int) -> None:
            with contextlib.suppress(np.linalg.LinAlgError):
                tried[lags, size] = tried.get((lags, size)) or self._tried(lags, size)
            tick(len(tried) / (len(effort.lags) + len(effort.sizes) + 2))

        def leader() -> tuple[int, int]:
            # A coefficient is worth a thousandth of the squared error.
            return min(
                tried,
                key=lambda key: tried[key][0].mean() + 1e-3 * tried[key][2].sum() / self._runs.p,
            )

        for lags in effort.lags:
            attempt(lags, effort.sizes[0])
        # Where that many terms overfit, they say nothing of the lags.
        for size in sorted(effort.sizes)[: min(2, len(effort.sizes) - 1)]:
            attempt(effort.lags[0], size)
        if not tried:
            return None
        lags = leader()[0]
        for size in effort.sizes[1:]:
            attempt(lags, size)
        for key in [
            key
            for key, odd in zip(
                tried, self._outlying_fits([t[1] for t in tried.values()]), strict=True
            )
            if odd
        ]:
            del tried[key]
        misses, narx, free = tried[leader()]
        if effort.asked:
            misses, narx, free = self._grown(*leader(), tried[leader()])
        theirs = self._held_out([None] * len(self._splits))
        if not len(narx.factors) or not (theirs - misses).mean(axis=0).max() > WORTH / 2:
            return None
        # The same fit without terms has seen no more than they have, and may be what gains.
        plain = self._tried(lags, 0)[0]
        if not (plain - misses).mean(axis=0).max() > WORTH or not (
            effort.asked or beats(misses, plain)
        ):
            return None
        names = (
            self._names[narx.m + j] + ": " + narx.names[k]
            for j, k in np.argwhere(free[:, 1 + narx.width :])
        )
        restart = self._horizons[-1] if len(self._horizons) < len(HORIZONS) else None
        narx = replace(narx, names=tuple(dict.fromkeys(names)), restart=restart)
        gain = float(np.exp((misses - theirs).mean() / 2))
        return Finding(narx, free, self._runs, self._cut, gain, self._horizons[-1])

    def _grown(self, lags: int, size: int, best: Tried) -> Tried:
        """Add terms by their worth to a free run over the whole log.

        They are kept if, fitted again without the part that is held out, they gain clearly on it.
        """
        (misses, narx, free), (every, _, orders) = best, self._orders[lags]
        terms = np.unique([k for order in orders for k in order[:size]]).astype(int)
        signals, horizon = self._runs.signals, self._horizons[-1]
        effort = [horizon], self._effort.samples // self._runs.p, self._effort.steps
        measured = stretches(signals, narx.past, horizon, effort[1])
        for _ in range(GROWN):
            run = FreeRun(on_free_runs(narx, free, signals, *effort), Freedom(free), measured)
            if (more := with_best_term(every, terms, run, WORTH / 4)) is None:
                break
            narx, free, terms = more
            fits = [on_free_runs(narx, free, seen, *effort) for seen, _ in self._splits]
            own = self._held_out(fits)
            if own.mean() < min(best[0].mean(), misses.mean() - WORTH / 2):
                best = own, fits[0], free
        return best

    def _outlying_fits(self, fits: list[Narx]) -> Array:
        """Flag fits whose step responses disagree with the median. A fast log tests none."""
        signals, m = np.concatenate(self._runs.signals), self._runs.m
        if len(fits) < 3 or len(self._horizons) < len(HORIZONS):
            return np.zeros(len(fits), bool)
        levels = signals[np.random.default_rng(0).choice(len(signals), (HOLDS, 2))]
        probes = np.repeat(levels, [max(fit.past for fit in fits), self._horizons[-2]], axis=1)
        y = np.array(
            [
                fit.run(probes[:, -fit.past - self._horizons[-2] :])[:, fit.past :, m:]
                for fit in fits
            ]
        )
        apart = np.sqrt(np.mean((y - np.median(y, axis=0)) ** 2, axis=(1, 2, 3)))
        return apart > 2 * np.median(apart)

    def _tried(self, lags: int, size: int) -> Tried:
        """Return the misses on all that was held out, and the first split's fit."""
        fits = [self._fitted(lags, size, seen) for seen, _ in self._splits]
        return self._held_out([narx for narx, _ in fits]), *fits[0]

    def _held_out(self, fits: Sequence[Narx | None]) -> Array:
        """Return the misses of a fit for each split, on what that split holds out."""
        pairs = zip(fits, self._splits, strict=True)
        return np.vstack([self._misses(fit, unseen) for fit, (_, unseen) in pairs])

    def _fitted(self, lags: int, size: int, seen: list[Array]) -> tuple[Narx, Array]:
        """Return the relation with so many lags and terms per output, and its free coefficients."""
        if lags not in self._orders:
            self._orders[lags] = self._ordered(lags)
        every, linear, orders = self._orders[lags]
        terms = np.unique([k for order in orders for k in order[:size]]).astype(int)
        free = np.array([np.append(linear, np.isin(terms, order[:size])) for order in orders])
        narx = one_step(keeping(every, terms), free, self._windows(seen, every.past))
        samples, steps = self._effort.samples // self._runs.p, self._effort.steps
        self._horizons = self._horizons or self._stable_horizons(narx, free)
        return on_free_runs(narx, free, seen, self._horizons, samples, steps), free

    def _stable_horizons(self, narx: Narx, free: Array) -> list[int]:
        """Return the lengths of free run over which fits to this log stay stable."""
        signals, samples, error = self._runs.signals, self._effort.samples // self._runs.p, np.inf
        narx = one_step(narx, free, self._windows(signals, narx.past))
        # Under feedback, a long free run is also explained, if roughly, by a stable fit
        # that mimics the loop. There it must be a close one.
        closed = find_law(compress(self._runs, MEMORY), self._linear.feedthrough) is not None
        for k, horizon in enumerate(HORIZONS):
            if k and diverges(narx, signals, horizon):
                return list(HORIZONS[:k])
            narx = on_free_runs(narx, free, signals, [horizon], samples, QUICK.steps)
            own = FreeRun(
                narx, Freedom(free), stretches(signals, narx.past, horizon, samples)
            ).spread.max()
            # A fit that is too plain to show an instability shows it by an error that grows on.
            if own > max(LOST, 1.5 * error) or (closed and k > 1 and own > LOST / 10):
                return list(HORIZONS[:k])
            error = own
        return list(HORIZONS)

    def _windows(self, signals: Sequence[Array], past: int) -> Array:
        own = stretches(signals, past, 1, self._effort.samples // max(self._runs.p // 2, 1))
        return own.reshape(len(own), -1)

    def _ordered(self, lags: int) -> tuple[Narx, Array, list[list[int]]]:
        """Return every term, the linear lags in use, and each output's best terms."""
        m, p, first = self._runs.m, self._runs.p, self._first
        past = int(first.max()) + lags
        windows = self._windows(self._runs.signals, past)
        age = past - np.arange(past + 1)[:, None]
        used = np.hstack(
            [(age >= first) & (age <= first + lags), np.tile((age > 0) & (age <= lags), p)]
        )
        linear, every = np.append(True, used), dictionary(windows, m, p, first, self._names)
        most = min(
            min(self._cut, len(windows)) // SAMPLES_EACH - linear.sum(), max(self._effort.sizes)
        )
        if most < 1:
            raise np.linalg.LinAlgError("The log is too short for terms.")
        X, terms = np.split(every.regressors(windows), [len(linear)], axis=1)
        return every, linear, [ranked(X[:, linear], terms, y, most) for y in windows[:, -p:].T]

    def _misses(self, narx: Narx | None, unseen: list[Array]) -> Array:
        """Return the logarithm of the squared error per unseen part and output. None is linear."""
        model, m, scaling = self._linear, self._runs.m, self._runs.scaling
        lead = max(model.past, int(self._first.max()) + max(self._effort.lags))
        horizon = min(self._horizons[-1], max(sum(map(len, unseen)) // 3, 1))
        measured = stretches(unseen, lead, horizon, self._effort.samples)
        if narx is None:
            own = scaling.restore(measured)
            starts = (model.history(s[:lead, :m], s[:lead, m:]) for s in own)
            y = scaling.scale_y(
                np.array([model.predict(h, s[lead:, :m]) for h, s in zip(starts, own, strict=True)])
            )
        else:
            y = narx.run(measured[:, lead - narx.past :])[:, narx.past :, m:]
        errors = np.fmin(np.mean((y - measured[:, lead:, m:]) ** 2, axis=1), USELESS)
        parts = np.array_split(errors, min(SCORED_PARTS, len(errors)))
        return np.log([part.mean(axis=0) + 1e-24 for part in parts])
