"""Spikes, fault codes and short dropouts: found, and replaced by what the rest of the log implies.

A value is bad if a plain one-step predictor has a large innovation there, and changing that value
alone removes it. A real step or impulse fails this test, because the plant answers to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..arrays import Array
from ..experiment import Experiment, with_signals
from ..model.scaling import Scaling, choose_scaling
from .deadtime import dead_times
from .hankel import compress
from .innovations import LAGS, OUTLYING, Innovations, Stretch
from .predictor import shows_feedthrough
from .runs import Runs

# A value this many spreads from its neighbours' median, or FAR from the log's, could spoil any
# fit. It is left out of the first one, and must then prove itself.
WILD = 4.0
FAR = 30.0
NEIGHBOURS = 21
# The longest run of one repeated value that counts as a dropout, and of wild values.
LONGEST_DROPOUT = 30
LONGEST_FAULT = 400
# Fewer samples than this cannot show what is usual.
FEWEST_SAMPLES = 60
ROUNDS = 4
# Samples after a hit in which its trace is looked for.
TRACE = 24
# The search stops after this many large innovations in a row that no bad value explains.
PATIENCE = 60
# So many large innovations that no bad value explains show a bad fit. A bad value must then cause
# this many times their size.
MISFITS = 5
ABOVE_MISFIT = 3.0


class Outlier(NamedTuple):
    """A value that was set aside. `channel` counts the inputs, then the outputs."""

    experiment: int
    row: int
    channel: int
    recorded: float


def clean(
    experiments: Sequence[Experiment],
) -> tuple[tuple[Experiment, ...], tuple[Outlier, ...]]:
    """Return the experiments with their bad values replaced, and those values."""
    m, lengths = experiments[0].u.shape[1], [len(item) for item in experiments]
    recorded = np.concatenate([np.hstack([item.u, item.y]) for item in experiments])
    low, center, high = np.percentile(recorded, [10, 50, 90], axis=0)
    # A channel that rests nine tenths of the time is known by its impulses alone.
    rests = high == low
    unit = np.where(rests, recorded.std(axis=0), (high - low) / 2.5)
    if max(lengths) < FEWEST_SAMPLES or not unit.all():
        return tuple(experiments), ()
    signal, cuts = (recorded - center) / unit, np.cumsum(lengths)[:-1]
    wild = _wild(signal)
    if _is_another_level(wild, recorded, m):
        return tuple(experiments), ()
    if (hit := np.array([_is_answered(rows, signal[:, m:]) for rows in wild.T[:m]])).any():
        # Hits are the experiment. They set the scale, and a fit must not trim them away.
        rests[:m] |= hit
        unit = np.maximum(unit, recorded.std(axis=0) * np.append(hit, np.ones(len(unit) - m)))
        signal = (recorded - center) / unit
        wild = _wild(signal) & (np.abs(signal) > FAR)
        if not wild[:, ~rests].any():
            return tuple(experiments), ()
    wild[:, :m] &= ~rests[:m]
    patched, suspects = signal.copy(), []
    for channel, column in enumerate(wild.T):
        for start, stop in np.flatnonzero(np.diff(column, prepend=0, append=0)).reshape(-1, 2):
            is_start = start in (0, *cuts) and _glides(signal[start : stop + 1, channel])
            if stop - start <= LONGEST_FAULT and not is_start:
                suspects.append(Stretch(channel, int(start), int(stop)))
                sides = [k for k in (start - 1, stop) if 0 <= k < len(signal)]
                patched[start:stop, channel] = signal[sides, channel].mean()
    runs = Runs(tuple(np.split(patched, cuts)), Scaling(center, unit, m), True, False)
    if _runs_away(runs):
        return tuple(experiments), ()
    prompt = np.zeros((runs.p, m), int)
    if not suspects and not Innovations(runs, prompt, False).rows().size:
        return tuple(experiments), ()

    direct = bool(rests[:m].any()) or shows_feedthrough(compress(runs, 4), runs)
    raw = replace(runs, signals=tuple(np.split(signal, cuts)))
    for delayed in (False, True):
        if suspects:
            innovations = Innovations(runs, dead_times(raw) if delayed else prompt, direct)
            suspects = innovations.unexplained(signal, suspects)
            runs = replace(runs, signals=tuple(np.split(innovations.signal(), cuts)))
    innovations = Innovations(runs, dead_times(runs), direct)
    bad = _search(innovations, signal, suspects)
    # Where the fit itself misses often, as on a nonlinear plant, its large errors prove nothing.
    if (usual := innovations.unexplained_size(MISFITS)) > OUTLYING:
        tame = [s for s in bad if not wild[s.start : s.stop, s.channel].any()]
        doubtful = {s for s in tame if innovations.caused(s, signal) < ABOVE_MISFIT * usual}
        innovations.restore(doubtful, signal)
        bad = [s for s in bad if s not in doubtful]
    found = sorted((row, int(s.channel)) for s in bad for row in range(s.start, s.stop))
    values, mended = recorded.copy(), innovations.signal() * unit + center
    outliers, starts = [], np.append(0, cuts)
    for row, channel in found:
        index = int(np.searchsorted(cuts, row, "right"))
        outliers.append(
            Outlier(index, row - int(starts[index]), channel, float(recorded[row, channel]))
        )
        values[row, channel] = mended[row, channel]
    parts = zip(experiments, np.split(values, cuts), strict=True)
    return tuple(with_signals(item, v[:, :m], v[:, m:]) for item, v in parts), tuple(outliers)


def _is_another_level(wild: Array, recorded: Array, m: int) -> bool:
    """Say whether an input and an output stay far from the rest together, and the output lives on.

    That is the plant at another operating point, such as the rest before a log's only step. A
    logger that has failed repeats its values.
    """
    both = wild[:, :m].any(axis=1) & wild[:, m:].any(axis=1)
    spans = np.flatnonzero(np.diff(both, prepend=0, append=0)).reshape(-1, 2)
    return any(
        stop - start > LONGEST_DROPOUT
        and np.diff(recorded[start:stop, m:], axis=0).any(axis=1).mean() > 0.5
        for start, stop in spans
    )


def _glides(values: Array) -> bool:
    """Say whether a log's first values lead to the rest as a transient does: with no jump."""
    steps = np.diff(values)
    one_way = len(steps) > 1 and abs(np.sign(steps).sum()) == len(steps)
    return bool(one_way and abs(steps[-1]) < 2 * np.abs(steps[:-1]).max())


def _wild(signal: Array) -> Array:
    median = np.column_stack([median_filter(x, NEIGHBOURS, mode="mirror") for x in signal.T])
    return (np.abs(signal - median) > WILD) | (np.abs(signal) > FAR)


def _is_answered(wild: Array, y: Array) -> bool:
    """Say whether most wild stretches of an input leave a lasting trace in the outputs.

    The outputs are forecast from their own past, across each stretch. After a true hit, that
    forecast misses by far more than it does elsewhere. After a glitch, it does not.
    """
    spans = np.flatnonzero(np.diff(wild, prepend=0, append=0)).reshape(-1, 2)
    if not len(spans) or (skipped := int(np.median(np.diff(spans))) + 2) > LONGEST_DROPOUT:
        return False
    reach = LAGS + skipped + TRACE
    starts = np.arange(0, len(y) - reach, 1 + len(y) // 20_000)
    touched = np.cumsum(np.append(0, wild))
    quiet = starts[touched[starts + reach] == touched[starts]]
    hits = spans[:, 0] - LAGS - 1
    hits = hits[(hits >= 0) & (hits < len(y) - reach)]
    if len(quiet) < 10 * LAGS * y.shape[1] or not len(hits):
        return False

    def pair(rows: Array) -> tuple[Array, Array]:
        windows = y[rows[:, None] + np.arange(reach)]
        before, after = (
            part.reshape(len(rows), -1) for part in (windows[:, :LAGS], windows[:, -TRACE:])
        )
        return np.pad(before, ((0, 0), (1, 0)), constant_values=1.0), after

    weights = np.linalg.lstsq(*pair(quiet), rcond=1e-10)[0]
    usual, missed = (
        np.median(np.abs(after - before @ weights).reshape(len(after), TRACE, -1), axis=1)
        for before, after in (pair(quiet), pair(hits))
    )
    return bool(
        (np.median(missed, axis=0) > OUTLYING * np.quantile(usual, 0.9, axis=0) + 1e-9).any()
    )


def _runs_away(runs: Runs) -> bool:
    return choose_scaling([Experiment(s[:, : runs.m], s[:, runs.m :]) for s in runs.signals])[1]


def _search(innovations: Innovations, recorded: Array, suspects: list[Stretch]) -> list[Stretch]:
    """Fit, mend and look for more, in turn: bad values hide each other from a fit."""
    settled = False
    for _ in range(ROUNDS):
        innovations.fit()
        innovations.mend(suspects)
        bad = [s for s in suspects if innovations.is_bad(s, recorded)]
        innovations.restore(set(suspects) - set(bad), recorded)
        taken = {(s.channel, row) for s in bad for row in range(s.start, s.stop)}
        misses = 0
        for row in innovations.rows():
            if misses < PATIENCE and innovations.size(row) > OUTLYING:
                options = innovations.causes(row, LONGEST_DROPOUT)
                fresh = [
                    s
                    for s in options
                    if not any((s.channel, k) in taken for k in range(s.start, s.stop))
                ]
                found = innovations.blame(fresh, recorded)
                misses = 0 if found else misses + 1
                if found:
                    bad.append(found)
                    taken |= {(found.channel, k) for k in range(found.start, found.stop)}
        if bad == suspects and (settled or not bad):
            break
        settled, suspects = bad == suspects, bad
    innovations.polish(suspects)
    return suspects
