"""The errors of a robust one-step predictor, and what changing a few logged values does to them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from ..arrays import Array
from .runs import Runs

LAGS = 16
FITTED_ROWS = 20_000
# In noise levels: an error worth a look, one left out of the fit, and the proof of a bad value.
OUTLYING = 6.0
TRIMMED = 4.0
PROOF = 8.0
# A bad value is off by at least this share of its channel's spread, and mending it leaves at
# most LEFT_OVER of the squared errors that it caused.
SMALLEST = 0.1
LEFT_OVER = 0.1
# Errors below this share of the spread are round-off.
NOISE_FLOOR = 1e-7
# Samples by which a bad input may precede the first error that stands out, beyond its dead time.
ONSET = 4


class Stretch(NamedTuple):
    """Rows `start:stop` of one channel, in the runs laid end to end."""

    channel: int
    start: int
    stop: int


class Innovations:
    """Predicts each output from its own past and the inputs, each after its dead time.

    It holds a working copy of the log, in which each run follows `reach` copies of its first
    sample. `errors` are in noise levels.
    """

    def __init__(self, runs: Runs, dead: Array, direct: bool) -> None:
        self.m, self.p = runs.m, runs.p
        self.lags = int(np.clip(runs.windows(0) // (10 * (runs.m + 1)), 2, LAGS))
        self.first = np.where(dead > ONSET, dead - ONSET // 2, int(not direct))
        self.reach = int(self.first.max()) + self.lags
        padded = [np.pad(s, ((self.reach, 0), (0, 0)), "edge") for s in runs.signals]
        self._work = np.concatenate([*padded, np.zeros((self.reach, runs.m + runs.p))])
        age = np.concatenate([*(np.arange(len(s)) - self.reach for s in padded), [-1] * self.reach])
        self._place, self._live, self._full = np.flatnonzero(age >= 0), age >= 0, age >= self.reach
        # An input's own neighbours say this much about it. Of an output, they are not asked.
        moves = np.diff(self.signal()[:, : runs.m], axis=0).std(axis=0)
        self._prior = np.append(1 / np.maximum(moves, 0.01), np.full(runs.p, 1e-6))
        self.fit()

    def signal(self) -> Array:
        return self._work[self._place]

    def fit(self, avoided: Array | None = None) -> None:
        """Fit by least squares, leaving out the largest errors and the `avoided` rows."""
        usable = self._full if self._full.sum() > self._live.sum() / 2 else self._live
        rows = np.flatnonzero(usable if avoided is None else usable & ~avoided)
        rows = rows[:: 1 + len(rows) // FITTED_ROWS]
        self._kernel = np.zeros((self.reach + 1, self.p, self.m + self.p))
        self._bias, self.noise = np.zeros(self.p), np.ones(self.p)
        for j in range(self.p):
            lags = np.add.outer(np.append(self.first[j], 1), np.arange(self.lags)).ravel()
            channels = np.repeat([*range(self.m), self.m + j], self.lags)
            X = np.pad(
                self._work[rows[:, None] - lags, channels], ((0, 0), (1, 0)), constant_values=1
            )
            y, keep = self._work[rows, self.m + j], np.ones(len(rows), bool)
            for _ in range(4):
                weights = np.linalg.lstsq(X[keep], y[keep], rcond=1e-12)[0]
                error = np.abs(y - X @ weights)
                # Coarse sensors repeat themselves, so the median error would be no measure.
                usual = np.quantile(error, 0.9) / 1.645 * np.sqrt(1 + 2 * len(weights) / len(y))
                keep, before = error <= max(TRIMMED * usual, NOISE_FLOOR), keep
                if (keep == before).all():
                    break
            self.noise[j] = level = max(usual, NOISE_FLOOR)
            self._kernel[lags, j, channels] = -weights[1:] / level
            self._kernel[0, j, self.m + j], self._bias[j] = 1 / level, -weights[0] / level
        self._refresh()

    def _refresh(self) -> None:
        self.errors = np.tile(self._bias, (len(self._work), 1))
        for lag in np.flatnonzero(self._kernel.any(axis=(1, 2))):
            self.errors[lag:] += self._work[: len(self._work) - lag] @ self._kernel[lag].T
        self.errors[~self._live] = 0.0

    def rows(self) -> Array:
        """Return the rows with an outlying innovation. The start of a run has no past to judge."""
        return np.flatnonzero(
            ((np.abs(self.errors).max(axis=1) > OUTLYING) & self._full)[self._place]
        )

    def size(self, row: int) -> float:
        return float(np.abs(self.errors[self._place[row]]).max())

    def unexplained_size(self, count: int) -> float:
        """Return the size that `count` of the innovations reach."""
        return float(np.sort(np.abs(self.errors).max(axis=1) * self._full)[-count])

    def caused(self, s: Stretch, recorded: Array) -> float:
        """Return the largest innovation that the recorded values of a mended stretch caused."""
        fault = recorded[s.start : s.stop, s.channel] - self._values(s)
        return float(np.abs(self._effect(s)[1] @ fault).max())

    def unexplained(self, recorded: Array, suspects: list[Stretch]) -> list[Stretch]:
        """Put back the values that a fit to the log as recorded explains; return the others."""
        if not suspects:
            return []
        patched, noise = self.signal(), self.noise
        self._work[self._place] = recorded
        self.fit()
        errors = np.abs(self.errors[self._place]) * self.noise
        self._work[self._place] = patched

        def explained(s: Stretch) -> bool:
            jump = recorded[s.start : s.stop, s.channel] - self._values(s)
            answer = (self._effect(s)[1] @ jump).reshape(-1, self.p)
            usual = np.maximum(OUTLYING * noise, LEFT_OVER * np.abs(answer * self.noise).max())
            if s.channel >= self.m:
                return bool((errors[s.start : s.stop] < usual)[:, s.channel - self.m].all())
            # A fit can also explain a false input, by giving it no effect. A true one has one.
            answered = np.sum(answer**2) > PROOF**2 + 4 * self.lags * self.p
            return bool(answered and (errors[s.start : s.stop + self.reach] < usual).all())

        real = set(filter(explained, suspects))
        self.restore(real, recorded)
        return [s for s in suspects if s not in real]

    def restore(self, stretches: Iterable[Stretch], recorded: Array) -> None:
        for s in stretches:
            self._change(s, recorded[s.start : s.stop, s.channel] - self._values(s))

    def _values(self, s: Stretch) -> Array:
        return self._work[self._place[s.start : s.stop], s.channel]

    def _effect(self, s: Stretch) -> tuple[slice, Array]:
        """Return the rows of `errors` that a stretch acts on, and their slopes in its values."""
        places = self._place[s.start : s.stop]
        rows = slice(places[0], places[-1] + self.reach + 1)
        slopes = np.zeros((rows.stop - rows.start, self.p, len(places)))
        for k, place in enumerate(places - places[0]):
            slopes[place : place + self.reach + 1, :, k] = self._kernel[:, :, s.channel]
        return rows, (slopes * self._live[rows, None, None]).reshape(-1, len(places))

    def _change(self, s: Stretch, change: Array) -> None:
        rows, slopes = self._effect(s)
        self._work[self._place[s.start : s.stop], s.channel] += change
        self.errors[rows] += (slopes @ change).reshape(-1, self.p)

    def _between(self, s: Stretch) -> float:
        """Return the mean of the values on either side of a stretch."""
        sides = [k for k in (s.start - 1, s.stop) if 0 <= k < len(self._place)]
        return float(self._work[self._place[sides], s.channel].mean())

    def mend(self, stretches: list[Stretch]) -> None:
        """Give all the stretches at once the values that leave the least error."""
        if not stretches:
            return
        pulls: list[float] = []
        blocks, priors = [], []
        for s in stretches:
            rows, slopes = self._effect(s)
            row, column = np.nonzero(slopes)
            blocks.append((slopes[row, column], rows.start * self.p + row, len(pulls) + column))
            pulls += list(self._between(s) - self._values(s))
            priors += [self._prior[s.channel] ** 2] * (s.stop - s.start)
        values, *where = map(np.concatenate, zip(*blocks, strict=True))
        J = sp.csc_array((values, tuple(where)), shape=(self.errors.size, len(pulls)))
        gram = sp.csc_array(J.T @ J + sp.diags_array(priors + 1e-14 * (J * J).sum(axis=0)))
        changes = np.atleast_1d(
            spsolve(gram, np.multiply(priors, pulls) - J.T @ self.errors.ravel())
        )
        ends = np.cumsum([s.stop - s.start for s in stretches])
        for s, change in zip(stretches, np.split(changes, ends[:-1]), strict=True):
            self._change(s, change)

    def polish(self, stretches: list[Stretch]) -> None:
        """Mend by a fit that saw none of the stretches, so that an exact log is exact again."""
        touched = np.zeros(len(self._work), bool)
        for s in stretches:
            touched[self._effect(s)[0]] = True
        if stretches:
            self.fit(touched if np.sum(self._full & ~touched) > self._live.sum() / 3 else None)
            self.mend(stretches)

    def is_bad(self, s: Stretch, recorded: Array) -> bool:
        """Say whether the recorded values of a mended stretch are proven wrong."""
        rows, slopes = self._effect(s)
        was = recorded[s.start : s.stop, s.channel]
        fault, after = was - self._values(s), self.errors[rows].ravel()
        caused = slopes @ fault
        if s.channel < self.m:
            # A kick to the plant looks like a wrong input too, but not like a spike in it.
            if np.abs(was - self._between(s)).max() < np.abs(fault).max() / 2:
                return False
            if not caused.any():
                return bool(s.start > len(recorded) - self.reach)
        before, weight = after + caused, caused**2
        near = after[np.abs(slopes).sum(axis=1) > 0]
        around = max(float(np.median(near**2)) / 0.455, 1.0)
        return bool(
            np.abs(fault).max() > SMALLEST
            and before @ before - after @ after > (PROOF**2 + 4 * len(fault)) * around
            and weight @ after**2 < LEFT_OVER * (weight @ before**2)
        )

    def causes(self, row: int, longest: int) -> list[Stretch]:
        """Return the short or constant stretches that could have begun the innovation at `row`."""
        j, found = int(np.abs(self.errors[self._place[row]]).argmax()), set()
        starts = [(self.m + j, row), (self.m + j, row - 1)]
        starts += [(i, row - self.first[j, i] - k) for i in range(self.m) for k in range(ONSET + 1)]
        for channel, start in starts:
            if start >= 0:
                ahead = self._work[self._place[start : start + longest + 1], channel]
                repeats = int(np.argmax(ahead != ahead[0]))
                sizes = {1, 2, 3, repeats} - {0}
                found |= {Stretch(channel, start, start + n) for n in sizes if n <= len(ahead)}
        return sorted(found)

    def blame(self, options: list[Stretch], recorded: Array) -> Stretch | None:
        """Mend and return the stretch that explains most for its length, if it is bad."""

        def mending(s: Stretch) -> tuple[float, Stretch, Array]:
            rows, slopes = self._effect(s)
            pull = -slopes.T @ self.errors[rows].ravel()
            gram = slopes.T @ slopes + self._prior[s.channel] ** 2 * np.eye(len(pull)) / 100
            change = np.linalg.solve(gram, pull)
            return float(pull @ change), s, change

        tried = [mending(s) for s in options]
        if not tried:
            return None
        # A further value must explain its share, or a spike would take its neighbours along.
        each = max(TRIMMED**2, 0.01 * max(gain for gain, _, _ in tried))
        _, best, change = max(tried, key=lambda item: item[0] - each * len(item[2]))
        self._change(best, change)
        if self.is_bad(best, recorded):
            return best
        self.restore([best], recorded)
        return None
