"""The log, compressed once in five parts, so that any fit can leave any of them out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..model.scaling import Scaling
from .hankel import Hankel, fold, fold_windows, window_lags
from .richness import MOVE
from .runs import Runs

PARTS = 5
# A start or an end in which no input moves is not divided up if it is over this share of the log.
QUIET_SHARE = 0.25


@dataclass(frozen=True)
class Log:
    """Runs with one factor per part. Part k is rows `edges[k]:edges[k + 1]` of them, end to end.

    The factors have a constant and the columns `lags`. `zero` is what the runs have gained
    since. Only the parts in `kept` are in use.
    """

    whole: Runs
    edges: tuple[int, ...]
    lags: Array
    factors: tuple[tuple[Array, int], ...]
    zero: Array
    kept: tuple[int, ...] = tuple(range(PARTS))

    @classmethod
    def of(cls, runs: Runs, past: int, shifts: Sequence[Array]) -> Log:
        """Compress centered runs for windows up to `past`, under each of the input `shifts`."""
        lags = np.unique(np.vstack([window_lags(runs, past, shift) for shift in shifts]), axis=0)
        edges = _edges(runs)
        factors = tuple(fold_windows(runs, runs.rows(*part), lags) for part in pairwise(edges))
        return cls(runs, edges, lags, factors, np.zeros(runs.m + runs.p))

    def without(self, *parts: int) -> Log:
        return replace(self, kept=tuple(k for k in self.kept if k not in parts))

    def uncentered(self) -> Log:
        """Return the log for a plant with no operating point."""
        scaling = self.whole.scaling
        zero = self.zero + scaling.center / scaling.unit
        return replace(self, whole=self.whole.uncentered(), zero=zero)

    def of_output(self, j: int) -> Log:
        """Return the log with output j alone."""
        runs = self.whole
        channels = np.append(np.arange(runs.m), runs.m + j)
        scaling = Scaling(runs.scaling.center[channels], runs.scaling.unit[channels], runs.m)
        alone = replace(runs, signals=tuple(s[:, channels] for s in runs.signals), scaling=scaling)
        used = np.isin(self.lags[:, 1], channels)
        lags = np.column_stack([self.lags[used, 0], np.minimum(self.lags[used, 1], runs.m)])
        factors = tuple((R[:, np.append(True, used)], windows) for R, windows in self.factors)
        return replace(self, whole=alone, lags=lags, factors=factors, zero=self.zero[channels])

    @cached_property
    def spans(self) -> list[tuple[Array, int, int]]:
        """The unbroken stretches of the kept parts, as (run, first, last)."""
        starts = [self.edges[k] for k in self.kept if k - 1 not in self.kept]
        stops = [self.edges[k + 1] for k in self.kept if k + 1 not in self.kept]
        return [span for part in zip(starts, stops, strict=True) for span in self.whole.rows(*part)]

    @cached_property
    def runs(self) -> Runs:
        """Those stretches as runs of their own."""
        return replace(self.whole, signals=tuple(s[first:last] for s, first, last in self.spans))

    @cached_property
    def _factor(self) -> Array:
        R = fold([self.factors[k][0] for k in self.kept])
        R[:, 1:] += R[:, :1] * self.zero[self.lags[:, 1]]
        R[:, 0] *= self.whole.offset
        return R

    def hankel(self, past: int, shifts: Array | None = None) -> Hankel:
        """Return the Hankel matrix of depth `past + 1`, with input j `shifts[j]` samples late."""
        runs = self.whole
        wanted = window_lags(runs, past, shifts)
        key = np.array([runs.m + runs.p, 1])
        if not np.isin(wanted @ key, self.lags @ key).all():
            return Hankel(*fold_windows(runs, self.spans, wanted), past, runs.m, runs.p)
        columns = np.append(0, 1 + np.searchsorted(self.lags @ key, wanted @ key))
        # A shorter window also fits nearer to the start of each run.
        depth = self.lags[:, 0].max()
        heads = [(signal, first, min(last, depth)) for signal, first, last in self.spans]
        head, windows = fold_windows(runs, heads, wanted)
        windows += sum(self.factors[k][1] for k in self.kept)
        return Hankel(fold([head, self._factor[:, columns]]), windows, past, runs.m, runs.p)


def _edges(runs: Runs) -> tuple[int, ...]:
    """Divide the time in which the inputs move evenly: a quiet part would test nothing."""
    u = np.concatenate([signal[:, : runs.m] for signal in runs.signals])
    step = MOVE * np.ptp(u, axis=0)
    lead, tail = (int(np.argmax((np.abs(v - v[0]) > step).any(axis=1))) for v in (u, u[::-1]))
    start = lead if lead > QUIET_SHARE * len(u) else 0
    stop = len(u)
    if tail > QUIET_SHARE * len(u):
        stop = min(stop, stop - tail + max((stop - tail - start) // (PARTS - 1), tail // 20))
    inner = start + (stop - start) * np.arange(1, PARTS) // PARTS
    return 0, *inner.tolist(), len(u)
