"""A relation's coefficients, fitted to one step and then to free runs of growing length."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...model.fit import DRAW_STEP, DRAWS
from ...model.narx import Narx
from ..descent import descend, error_steps

HORIZONS = (4, 12, 36, 120, 384)
# Free runs end once an error at their start grows this much while its age doubles, in a fiftieth
# of them. That of a double integrator grows fourfold.
GROWTH = 10.0
# The terms were chosen on this very log, and others fit it as well. Away from its trajectories,
# that makes the true error about this many times what the coefficients' own would cause.
SELECTED = 3.0
# Multiplications allowed for the steps at one horizon.
WORK = 2e10


def stretches(signals: Sequence[Array], lead: int, horizon: int, samples: int) -> Array:
    """Return `(count, lead + horizon, channels)` stretches, spread evenly: about `samples` rows."""
    horizon = min(horizon, int(np.median([len(s) for s in signals])) - lead)
    if horizon < 1:
        raise np.linalg.LinAlgError("The runs are shorter than the window.")
    starts = [(s, k) for s in signals for k in range(len(s) - lead - horizon + 1)]
    count = min(max(samples // horizon, 2), 4 * len(starts) // horizon + 2)
    picks = np.unique(np.linspace(0, len(starts) - 1, count).astype(int))
    return np.array([s[k : k + lead + horizon] for s, k in (starts[pick] for pick in picks)])


class FreeRun:
    """A relation with the errors of its free runs. Only the `free` coefficients may change."""

    def __init__(self, narx: Narx, free: Array, measured: Array) -> None:
        self.narx, self.free, self.measured = narx, free, measured
        self._signals = narx.run(measured)
        self._errors = (measured - self._signals)[:, narx.past :, narx.m :]
        self.spread = np.sqrt(np.mean(self._errors**2, axis=(0, 1))) + 1e-12
        self.misfit = 2 * self._errors[..., 0].size * float(np.log(self.spread).sum())

    def normal_equations(self) -> tuple[Array, Array]:
        narx, (count, horizon, p) = self.narx, self._errors.shape
        windows = narx.windows(self._signals)
        slopes = narx.slopes(windows.reshape(-1, narx.width)).reshape(
            count, horizon, p, narx.past + 1, -1
        )
        lags = narx.past - int(np.argmax(slopes[..., :-1, narx.m :].any(axis=(0, 1, 2, 4))))
        fed = slopes[..., -1 - lags : -1, narx.m :].reshape(count, horizon, p, lags * p)
        rows, columns = np.nonzero(self.free)
        J = np.zeros((count, lags + horizon, p, len(rows)))
        J[:, lags:, rows, np.arange(len(rows))] = narx.regressors(windows)[..., columns]
        for k in range(horizon):
            J[:, lags + k] += fed[:, k] @ J[:, k : lags + k].reshape(count, lags * p, -1)
        J = (
            np.nan_to_num(J[:, lags:] / self.spread[:, None])
            .clip(-1e100, 1e100)
            .reshape(-1, len(rows))
        )
        return J.T @ J, (self._errors / self.spread).ravel() @ J

    def drawn(self, samples: int) -> Array:
        """Return draws of the coefficients' error, for a log of so many samples.

        Errors that resemble their neighbours count as fewer samples, and so do stretches that
        overlap.
        """
        white = self._errors / self.spread
        near = max(float(np.sum(white[:, 1:] * white[:, :-1])) / white.size, 0.0)
        times = (
            (1 + near) / (1 - near + 2 / white.shape[1]) * max(white[..., 0].size / samples, 1.0)
        )
        errors = np.zeros((DRAWS, *self.free.shape))
        errors[:, self.free] = error_steps(self) * SELECTED * np.sqrt(times) / DRAW_STEP
        return errors

    def stepped(self, step: Array) -> FreeRun:
        coefficients = self.narx.coefficients.copy()
        coefficients[self.free] += step
        return FreeRun(replace(self.narx, coefficients=coefficients), self.free, self.measured)


def one_step(narx: Narx, free: Array, windows: Array) -> Narx:
    """Return the relation whose `free` coefficients are fitted to these windows' last outputs."""
    X, coefficients = narx.regressors(windows), np.zeros(free.shape)
    for own, mask, y in zip(coefficients, free, windows[:, -narx.p :].T, strict=True):
        own[mask] = np.linalg.lstsq(X[:, mask], y, rcond=1e-10)[0]
    return replace(narx, coefficients=coefficients)


def on_free_runs(
    narx: Narx,
    free: Array,
    signals: Sequence[Array],
    horizons: Sequence[int],
    samples: int,
    steps: int,
) -> Narx:
    """Return the relation after some steps of descent at each of the horizons."""
    for horizon in horizons:
        measured = stretches(signals, narx.past, horizon, samples)
        allowed = int(np.clip(WORK / (measured[..., 0].size * narx.p * free.sum() ** 2), 2, steps))
        narx = descend(FreeRun(narx, free, measured), allowed).narx
    return narx


def diverges(narx: Narx, signals: Sequence[Array], horizon: int) -> bool:
    """Say whether a small error grows, along the log, within so many samples."""
    measured = stretches(signals, narx.past, horizon, 100 * horizon)
    count, rows, _ = measured.shape
    slopes = narx.slopes(narx.windows(measured).reshape(-1, narx.width))
    slopes = slopes.reshape(count, -1, narx.p, narx.width)
    errors = np.zeros(measured.shape)
    errors[:, : narx.past, narx.m :] = 1.0
    for k in range(rows - narx.past):
        window = errors[:, k : k + narx.past + 1].reshape(count, -1, 1)
        errors[:, k + narx.past, narx.m :] = (slopes[:, k] @ window)[..., 0].clip(-1e50, 1e50)
    sizes = np.maximum.accumulate(np.abs(errors).max(axis=2), axis=1)[:, narx.past :]
    growth = sizes / sizes[:, np.arange(rows - narx.past) // 2]
    return bool(np.quantile(growth.max(axis=1), 0.98) > GROWTH)
