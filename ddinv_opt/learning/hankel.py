"""The paper's Hankel matrices, compressed so that their size does not depend on the log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.lapack import dgeqrt

from ..arrays import Array
from ..experiment import Experiment
from ..model.scaling import Scaling

# Windows folded into the triangular factor at a time: large enough for BLAS, small for the cache.
CHUNK = 4096
PANEL = 32
# Keeps regressions on dependent columns defined, at a level that only round-off reaches.
RIDGE = 1e-13


@dataclass(frozen=True)
class Runs:
    """Scaled experiments, each a `(samples, m + p)` array of inputs beside outputs."""

    signals: tuple[Array, ...]
    scaling: Scaling
    offset: bool
    runaway: bool

    @classmethod
    def of(
        cls, experiments: Sequence[Experiment], scaling: Scaling, offset: bool, runaway: bool
    ) -> Runs:
        scaling = scaling if offset else scaling.uncentered()
        signals = [(np.hstack([e.u, e.y]) - scaling.center) / scaling.unit for e in experiments]
        return cls(tuple(signals), scaling, offset, runaway)

    @property
    def m(self) -> int:
        return self.scaling.m

    @property
    def p(self) -> int:
        return len(self.scaling.unit) - self.m

    def windows(self, past: int) -> int:
        """Count the Hankel columns of depth `past + 1`."""
        return sum(max(len(signal) - past, 0) for signal in self.signals)

    def before(self, reach: float) -> Runs:
        """Return each run up to its first value beyond `reach`, so that it no longer runs away."""
        ends = [np.argmax(np.append(np.abs(s).max(axis=1) > reach, True)) for s in self.signals]
        signals = tuple(s[:end] for s, end in zip(self.signals, ends, strict=True) if end)
        return replace(self, signals=signals, runaway=False)

    def delayed(self, shifts: Array) -> Runs:
        """Return the runs with input j delayed by `shifts[j]` samples."""
        most = int(shifts.max())
        lags = [*shifts, *[0] * self.p]
        signals = [
            np.column_stack([s[most - lag : len(s) - lag, j] for j, lag in enumerate(lags)])
            for s in self.signals
            if len(s) > most
        ]
        return replace(self, signals=tuple(signals))


@dataclass(frozen=True)
class Hankel:
    """A triangular R with R' R = H H', where H is the Hankel matrix of depth `past + 1`.

    A regression among the columns of R equals the same regression among the rows of H. They are
    ordered 1, u(k-1), y(k-1), ..., u(k-past), y(k-past), u(k), y(k). The part before u(k) is
    called the window throughout. Without an operating point, the first column is zero.
    """

    R: Array
    windows: int
    past: int
    m: int
    p: int

    def window(self, past: int | None = None) -> Array:
        """Columns of the constant and the newest `past` samples."""
        return np.arange(1 + (self.m + self.p) * (self.past if past is None else past))

    def sample(self, lag: int) -> Array:
        """Columns of u(k - lag), then y(k - lag)."""
        width = self.m + self.p
        return 1 + width * (lag - 1 if lag else self.past) + np.arange(width)

    def inputs(self, lag: int = 0) -> Array:
        return self.sample(lag)[: self.m]

    def outputs(self, lag: int = 0) -> Array:
        return self.sample(lag)[self.m :]

    def triangle(self, *columns: Array) -> Array:
        """Return the nonsingular triangular factor of the chosen columns, in the order given."""
        chosen = self.R[:, np.concatenate(columns)]
        ridge = RIDGE * np.sqrt(self.windows) * np.eye(chosen.shape[1])
        return _fold([chosen, ridge])


def compress(runs: Runs, past: int) -> Hankel:
    """Fold every window of `past + 1` samples into one triangular factor, a chunk at a time."""
    width = 1 + (runs.m + runs.p) * (past + 1)
    order = [*range(past - 1, -1, -1), past]
    pending, rows = [np.zeros((width, width))], 0
    for signal in runs.signals:
        for start in range(0, len(signal) - past, CHUNK):
            view = sliding_window_view(signal[start : start + CHUNK + past], past + 1, axis=0)
            block = np.empty((len(view), width))
            block[:, 0] = runs.offset
            block[:, 1:] = view.transpose(0, 2, 1)[:, order].reshape(len(view), -1)
            if runs.runaway:
                # Round-off grows with the signal, so large windows must not outvote small ones.
                block /= np.maximum(np.abs(block).max(axis=1, keepdims=True), 1.0)
            pending.append(block)
            rows += len(block)
            if rows >= CHUNK:
                pending, rows = [_fold(pending)], 0
    factor = _fold(pending)
    return Hankel(factor, runs.windows(past), past, runs.m, runs.p)


def _fold(blocks: Sequence[Array]) -> Array:
    """Return the triangular factor of the blocks, stacked."""
    stacked = np.vstack(blocks)
    width = stacked.shape[1]
    # LAPACK's recursive QR is twice as fast on tall matrices as the one NumPy calls.
    return np.triu(dgeqrt(min(PANEL, width), stacked)[0][:width])
