"""The paper's Hankel matrices, compressed so that their size does not depend on the log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.lapack import dgeqrt

from ..arrays import Array
from .runs import Runs

# Windows folded into the triangular factor at a time: large enough for BLAS, small for the cache.
CHUNK = 4096
PANEL = 32
# Keeps regressions on dependent columns defined, at a level that only round-off reaches.
RIDGE = 1e-13
# Detail below this share of a signal's spread matters little to a plan, and can mislead a fit.
BLUR = 0.03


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

    def blurred(self, level: float) -> Hankel:
        """Return the matrix as if all but y(k) also carried white noise of this scaled size."""
        if not level:
            return self
        sizes = np.full(self.R.shape[1], level * np.sqrt(self.windows))
        sizes[0] = sizes[self.outputs()] = 0.0
        return replace(self, R=fold([self.R, np.diag(sizes)]))

    def triangle(self, *columns: Array) -> Array:
        """Return the nonsingular triangular factor of the chosen columns, in the order given."""
        chosen = self.R[:, np.concatenate(columns)]
        ridge = RIDGE * np.sqrt(self.windows) * np.eye(chosen.shape[1])
        return fold([chosen, ridge])


def compress(runs: Runs, past: int) -> Hankel:
    """Fold every window of `past + 1` samples into one triangular factor, a chunk at a time."""
    lags = window_lags(runs, past)
    factor, windows = fold_windows(runs, runs.rows(0, runs.windows(0)), lags)
    return Hankel(factor, windows, past, runs.m, runs.p)


def window_lags(runs: Runs, past: int, shifts: Array | None = None) -> Array:
    """Return the (lag, channel) of each column of a `Hankel` but the first."""
    late = np.zeros(runs.m + runs.p, int) if shifts is None else np.pad(shifts, (0, runs.p))
    lags = np.add.outer(np.roll(np.arange(past + 1), -1), late)
    return np.column_stack([lags.ravel(), np.tile(np.arange(runs.m + runs.p), past + 1)])


def window_rows(signal: Array, lags: Array, offset: bool) -> Array:
    """Return one row for each window that fits in `signal`."""
    depth = int(lags[:, 0].max())
    view = sliding_window_view(signal, depth + 1, axis=0)
    block = np.empty((len(view), 1 + len(lags)))
    block[:, 0], block[:, 1:] = offset, view[:, lags[:, 1], depth - lags[:, 0]]
    return block


def fold_windows(
    runs: Runs, spans: Sequence[tuple[Array, int, int]], lags: Array
) -> tuple[Array, int]:
    """Return the factor of the windows that end in the spans, and their number."""
    width, depth = 1 + len(lags), int(lags[:, 0].max())
    pending, rows, windows = [np.zeros((width, width))], 0, 0
    for signal, first, last in spans:
        for start in range(max(first, depth), last, CHUNK):
            block = window_rows(signal[start - depth : min(start + CHUNK, last)], lags, runs.offset)
            if runs.runaway:
                # Round-off grows with the signal, so large windows must not outvote small ones.
                block /= np.maximum(np.abs(block).max(axis=1, keepdims=True), 1.0)
            pending.append(block)
            rows, windows = rows + len(block), windows + len(block)
            if rows >= CHUNK:
                pending, rows = [fold(pending)], 0
    return fold(pending), windows


def fold(blocks: Sequence[Array]) -> Array:
    """Return the triangular factor of the blocks, stacked."""
    stacked = np.vstack(blocks)
    width = stacked.shape[1]
    # LAPACK's recursive QR is twice as fast on tall matrices as the one NumPy calls.
    return np.triu(dgeqrt(min(PANEL, width), stacked)[0][:width])
