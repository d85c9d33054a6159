"""A batch process: a relation whose gains change along the batch, from a common start.

The time since the start is a hidden state. Each coefficient is a cosine series in it, held smooth
by a prior. A batch covers a wide range, so products of its signals are offered too. The relation is
fitted to whole batches, and its size is chosen on batches left out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array, hold
from ..errors import DataError
from ..experiment import Experiment, with_signals
from ..model.batch import BatchPlant
from ..model.narx import Narx
from ..model.scaling import Scaling
from ..model.shapes import PLAIN, SINE
from .descent import descend
from .gaps import measured_shares
from .learn import Learnt
from .nonlinear.builder import Builder
from .nonlinear.fitting import Freedom, FreeRun
from .nonlinear.tangents import tangent_model
from .richness import require_movement
from .runs import Runs
from .survey import Choices

FEWEST_BATCHES, FOLDS, STEPS = 3, 4, 12
# The lags and the lengths of cosine series that are tried.
LAGS, WAVES = (1, 2, 3, 5), (4, 1, 8, 14)
# The prior's standard deviation for a gain's slowest change, in logged spreads.
CHANGE = 0.3
# A simpler relation is kept unless another lowers the logarithm of the squared error by this much.
WORTH = 0.05
# Batches start alike if their first outputs scatter by less than this share of the spread, beyond
# four noise levels.
ALIKE = 0.1
# The coefficients' own error is widened by this factor, for the choice among relations.
SELECTED = 1.5


@dataclass(frozen=True)
class _Shape:
    lags: int = 1
    waves: int = WAVES[0]
    first: int = 1
    products: bool = False


def learn_batches(
    experiments: Sequence[Experiment],
    choices: Choices,
    tick: Callable[[float], None],
) -> tuple[Learnt, Array]:
    """Return what was learnt, and each batch's outputs as predicted from the others."""
    if len(experiments) < FEWEST_BATCHES:
        raise DataError(
            f"batch=True needs at least {FEWEST_BATCHES} batches, each an Experiment of its own, "
            f"and there are {len(experiments)}. Give more, with different recipes."
        )
    with np.errstate(all="ignore"):
        return _Batches(experiments, choices).learnt(tick)


class _Batches:
    def __init__(self, experiments: Sequence[Experiment], choices: Choices) -> None:
        self._given, self._choices, self._length = experiments, choices, max(map(len, experiments))
        self._shares = measured_shares(experiments)
        self._filled = [
            with_signals(item, item.u, _interpolated(item.y, experiments)) for item in experiments
        ]
        require_movement(self._filled)
        rows, m = (
            np.concatenate([np.hstack([e.u, e.y]) for e in self._filled]),
            experiments[0].u.shape[1],
        )
        self._scaling = Scaling(rows.mean(axis=0), rows.std(axis=0), m)
        self._runs = Runs.of(self._filled, self._scaling, True, False)
        self._start = np.mean([signal[0] for signal in self._runs.signals], axis=0)
        self._tried: dict[_Shape, tuple[float, Array]] = {}

    def _stacked(self, experiments: Sequence[Experiment], past: int) -> Array:
        """Return each batch as rows of [u, y, time] after the start. Beyond its end, y is NaN."""
        signals, m = Runs.of(experiments, self._scaling, True, False).signals, self._scaling.m
        stacked = np.zeros((len(signals), past + self._length, len(self._start) + 1))
        stacked[:, :past, :-1] = self._start
        stacked[:, past:, -1] = np.arange(1, self._length + 1) / self._length
        for rows, signal in zip(stacked[:, past:], signals, strict=True):
            rows[:, :-1], rows[len(signal) :, m:-1] = hold(signal, self._length), np.nan
        return stacked

    def _relation(self, shape: _Shape) -> tuple[Narx, Freedom]:
        m, p, logged = self._runs.m, self._runs.p, np.concatenate(self._runs.signals)
        parts = Builder(m, p, 1, shape.first + shape.lags - (shape.first > 0))
        time = parts.state(0)
        parts.fixed(p, time + parts.one / self._length)
        signals = [
            parts.u(j, shape.first + lag)
            for lag in range(shape.lags + (not shape.first))
            for j in range(m)
        ]
        signals += [parts.y(j, 1 + lag) for lag in range(shape.lags) for j in range(p)]
        plain = [parts.argument(PLAIN, signal) for signal in signals]
        angles = [np.pi * (k * time + parts.one / 2) for k in range(1, max(2 * shape.waves, 3))]
        waves = [
            parts.argument(SINE, a, np.pi / 2, np.pi * (k + 1.5)) for k, a in enumerate(angles)
        ]
        # The start is no steady state, so the first samples get constants of their own.
        early = [(k + 1) * parts.one - self._length * time for k in range(parts.past)]
        terms = [(parts.term(parts.argument(PLAIN, signal, 0.0, 1.0)), 1.0) for signal in early]
        terms += [(parts.term(wave), (k + 1) ** 2.0) for k, wave in enumerate(waves)]
        terms += [
            (parts.term(wave, x), (k + 1) ** 3.0)
            for k, wave in enumerate(waves[: shape.waves - 1])
            for x in plain
        ]
        names = ("gains that change along the batch",)
        if shape.products:
            newest = [parts.u(j, shape.first) for j in range(m)] + [parts.y(j, 1) for j in range(p)]
            held = [
                parts.within(signal, values)
                for signal, values in zip(newest, logged.T, strict=True)
            ]
            terms += [
                (parts.term(*own), 4.0**n)
                for n in (2, 3)
                for own in combinations_with_replacement(held, n)
            ]
            names += ("products of the inputs and outputs",)  # type: ignore[assignment]
        for j in range(p):
            for signal in (parts.one, *signals):
                parts.free(j, signal, prior=CHANGE**2)
            for term, precision in terms:
                parts.free(j, term, prior=precision / CHANGE**2)
        return parts.built(names)

    def _fitted(self, narx: Narx, free: Freedom, kept: Array) -> FreeRun:
        """Fit one step by ridge regression, and then the free runs of the `kept` batches."""
        assert free.prior is not None
        windows = narx.windows(self._stacked(self._filled, narx.past)[kept]).reshape(-1, narx.width)
        windows = windows[~np.isnan(windows).any(axis=1)]
        X, coefficients = narx.regressors(windows), narx.coefficients.copy()
        for j, mask in enumerate(free.coefficients[: narx.p]):
            gram, along, variance = (
                X[:, mask].T @ X[:, mask],
                windows[:, j - narx.size] @ X[:, mask],
                1e-2,
            )
            for _ in range(3):
                coefficients[j, mask] = np.linalg.solve(
                    gram + variance * np.diag(free.prior[j, mask]), along
                )
                variance = np.mean((windows[:, j - narx.size] - X @ coefficients[j]) ** 2) + 1e-12
        measured = self._stacked(self._given, narx.past)[kept]
        return descend(FreeRun(replace(narx, coefficients=coefficients), free, measured), STEPS)

    def _score(self, shape: _Shape) -> float:
        """Return the mean logarithm of the squared error on batches that were left out."""
        if shape not in self._tried:
            narx, free = self._relation(shape)
            measured, folds = (
                self._stacked(self._given, narx.past),
                np.arange(len(self._given)) % FOLDS,
            )
            runs = np.nan_to_num(measured)
            for fold in np.unique(folds):
                runs[folds == fold] = self._fitted(narx, free, folds != fold).narx.run(
                    runs[folds == fold]
                )
            shown = (slice(None), slice(narx.past, None), slice(narx.m, -1))
            errors = np.fmin(
                (runs - measured)[shown] ** 2,
                4.0,
                where=~np.isnan(measured[shown]),
                out=np.zeros(runs[shown].shape),
            )
            self._tried[shape] = float(np.log(errors.sum(axis=(0, 1)) + 1e-20).mean()), runs[shown]
        return self._tried[shape][0]

    def _best_shape(self, tick: Callable[[float], None]) -> _Shape:
        """Change one thing at a time, for as long as that predicts clearly better."""
        choices = self._choices
        best = _Shape(first=0 if choices.feedthrough else choices.delay or 1)
        starts = [best, replace(best, waves=min(WAVES), products=True)]
        best = min(
            starts + [replace(s, lags=2) for s in starts] * (choices.past != 1), key=self._score
        )
        room = choices.past or self._length
        delays = [d for d in (2, 3, 5, 8, 12, 20) if d < min(self._length / 4, room)]
        options = {
            "lags": [lags for lags in LAGS[best.lags :] if best.first + lags <= room + 1],
            "first": [] if choices.feedthrough or choices.delay else delays,
            "waves": [waves for waves in WAVES if waves != best.waves],
            "products": [True],
        }
        for done, (name, values) in enumerate(options.items()):
            for value in values:  # type: ignore[attr-defined]
                if self._score(other := replace(best, **{name: value})) < self._score(best) - WORTH:
                    best = other
                elif value != min(WAVES):
                    break
            tick((done + 1) / (len(options) + 1))
        for simpler in ({"products": False}, {"waves": min(WAVES)}):
            other = replace(best, **simpler)  # type: ignore[arg-type]
            best = other if self._score(other) < self._score(best) + WORTH else best
        return best

    def learnt(self, tick: Callable[[float], None]) -> tuple[Learnt, Array]:
        shape, scaling = self._best_shape(tick), self._scaling
        run = self._fitted(*self._relation(shape), np.ones(len(self._given), bool))
        narx = replace(run.narx, errors=run.drawn(int(run.counts.max()), SELECTED))
        windows = narx.windows(run.signals).reshape(-1, narx.width)
        fast = np.sqrt(np.mean(np.diff(run.errors, axis=1) ** 2, axis=(0, 1)) / 2) + 1e-9
        # The defaults come from the mean slopes. The clock is no part of those.
        model = tangent_model(
            _frozen_in_time(narx, windows),
            self._runs,
            np.diag(fast**2),
            self._choices.delay,
            self._doubts(fast),
        )
        start = tuple(scaling.restore(self._start).tolist())
        measured = tuple(self._shares.tolist()) if self._shares.min() < 1 else ()
        kind = partial(BatchPlant, narx=narx, length=self._length, first=start)
        model = replace(
            model, kind=kind, method="batch", known=self._choices.known, measured=measured
        )
        held = zip(self._given, self._tried[shape][1], strict=True)
        predicted = scaling.restore_y(np.concatenate([rows[: len(item)] for item, rows in held]))
        tick(1.0)
        return Learnt(tuple(self._filled), (), model, {}, None, 0), predicted

    def _doubts(self, noise: Array) -> list[str]:
        names, m, doubts = (
            self._given[0].input_names + self._given[0].output_names,
            self._runs.m,
            [],
        )
        stacked = self._stacked(self._filled, 0)
        for j in np.flatnonzero(stacked[:, 0, m:-1].std(axis=0) > ALIKE + 4 * noise):
            doubts.append(
                f"The batches do not start alike in {names[m + j]!r}. Give its first value as a "
                "further known input, or leave out batch=True."
            )
        shortest = min(map(len, self._given))
        for j in np.flatnonzero(stacked[:, :shortest, :m].std(axis=0).mean(axis=0) < ALIKE / 10):
            if j not in self._choices.known:
                doubts.append(
                    f"Input {names[j]!r} is the same in every batch, so they cannot show its "
                    "effect."
                )
        return doubts


def _frozen_in_time(narx: Narx, windows: Array) -> tuple[Array, Array]:
    """Return the mean slopes of the outputs in the inputs and the outputs, as `Narx.tangent`."""
    theta, D = narx.tangent(windows)
    is_time = np.append(
        False, np.arange(theta.shape[1] - 1) % (narx.m + narx.size) == narx.m + narx.p
    )
    theta[:, 0] += theta[:, is_time].sum(axis=1) * windows[:, -1].mean()
    return theta[: narx.p, ~is_time], D[: narx.p]


def _interpolated(y: Array, experiments: Sequence[Experiment]) -> Array:
    """Return outputs with straight lines through their gaps. They only start the fit."""
    filled, rows = y.copy(), np.arange(len(y))
    for j, column in enumerate(filled.T):
        if (seen := ~np.isnan(column)).any():
            column[:] = np.interp(rows, rows[seen], column[seen])
        else:
            column[:] = np.nanmean(np.concatenate([item.y[:, j] for item in experiments]))
    return filled
