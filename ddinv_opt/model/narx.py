"""A one-step relation with nonlinear terms (a NARX model), perhaps with latent states. All scaled.

Every nonlinear kind of plant is one of these: latent states are further entries of each row.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .shapes import REACH, shaped, slope

# An argument is kept within its logged range, widened on each side by this share of it.
BEYOND = 0.2

_NONE, _NO_SLOPES = np.zeros((0, 0)), np.zeros((0, 0, 0))


@dataclass(frozen=True)
class Narx:
    """row(k) = coefficients @ [1, window, terms], with the window [u, row](k - past) to (k).

    A row has the outputs, and then as many latent states as `gain` has rows. That moves them per
    unit of error in a measured output. Each term is the product of three `factors`, which index
    [1, shaped arguments]. An argument is `arguments @ [1, window]`, kept between `low` and `high`,
    and then shaped by its kind; the `kinds` are in rising order. The free runs of an unstable plant
    mean something for `restart` samples only. Before a past, the latent states start at zero and
    see its first sample `settling` times. `names` has the terms in words, and `errors` draws of the
    coefficients' error.
    """

    coefficients: Array
    arguments: Array
    low: Array
    high: Array
    kinds: Array
    factors: Array
    errors: Array
    m: int
    names: tuple[str, ...] = ()
    restart: int | None = None
    gain: Array = field(default_factory=lambda: _NONE)
    settling: int = 0

    @cached_property
    def size(self) -> int:
        """The number of values in a row."""
        return len(self.coefficients)

    @cached_property
    def latent(self) -> int:
        return len(self.gain)

    @cached_property
    def p(self) -> int:
        return self.size - self.latent

    @cached_property
    def width(self) -> int:
        """The number of values in a window."""
        return self.arguments.shape[1] - 1

    @cached_property
    def past(self) -> int:
        return self.width // (self.m + self.size) - 1

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """The map from a window to [row, arguments], its constant, and each term's weights."""
        both = np.vstack([self.coefficients[:, : 1 + self.width], self.arguments])
        return (
            both[:, 1:].T.copy(),
            both[:, 0].copy(),
            self.coefficients[:, 1 + self.width :].T.copy(),
        )

    @cached_property
    def _groups(self) -> list[tuple[int, slice]]:
        """Each kind but the plain one, with its place in [1, shaped arguments]."""
        kinds = np.unique(self.kinds[self.kinds > 0])
        ends = (1 + np.searchsorted(self.kinds, kinds, side) for side in ("left", "right"))  # type: ignore[call-overload]
        return [(int(kind), slice(*pair)) for kind, *pair in zip(kinds, *ends, strict=True)]

    def _shaped(self, arguments: Array) -> Array:
        h = np.ones((*arguments.shape[:-1], 1 + len(self.kinds)))
        np.minimum(np.maximum(arguments, self.low), self.high, out=h[..., 1:])
        for kind, part in self._groups:
            h[..., part] = shaped(kind, h[..., part])
        return h

    def regressors(self, windows: Array) -> Array:
        """Return [1, window, terms] for windows along the last axis."""
        h = self._shaped(windows @ self.arguments[:, 1:].T + self.arguments[:, 0])
        a, b, c = (h[..., factor] for factor in self.factors.T)
        return np.concatenate([h[..., :1], windows, a * b * c], axis=-1)

    def output(self, windows: Array) -> Array:
        """Predict the outputs and hidden states at time k from windows of earlier samples.

        Each window lies along the last axis. Its own entries for those values are not read.
        """
        matrix, constant, weights = self._parts
        both = windows.dot(matrix) + constant
        terms = self._shaped(both[..., self.size :]).take(self.factors.T, -1)
        return both[..., : self.size] + np.multiply.reduce(terms, -2).dot(weights)

    def _by_arguments(self, windows: Array) -> Array:
        """Return the `(samples, row, arguments)` derivatives of the row in some windows."""
        matrix, constant, _ = self._parts
        z = windows.dot(matrix[:, self.size :]) + constant[self.size :]
        h, inner = self._shaped(z), np.ones((len(z), 1 + len(self.kinds)))
        for kind, part in self._groups:
            inner[:, part] = slope(kind, z[:, part.start - 1 : part.stop - 1], h[:, part])
        a, b, c = (h.take(factor, 1) for factor in self.factors.T)
        others = np.concatenate((b * c, a * c, a * b), axis=1)
        by_shaped = others.dot(self._chain).reshape(len(z), self.size, len(self.kinds))
        return by_shaped * (inner[:, 1:] * ((z > self.low) & (z < self.high)))[:, None]

    @cached_property
    def _chain(self) -> Array:
        """The map from the slopes in each factor of each term to those in the shaped arguments."""
        which = np.eye(1 + len(self.kinds))[self.factors.T.ravel(), 1:]
        weights = np.tile(self._parts[2], (3, 1))
        return (weights[:, :, None] * which[:, None]).reshape(
            len(which), self.size * len(self.kinds)
        )

    def slopes(self, windows: Array) -> Array:
        """Return the `(samples, row, width)` derivatives of the row in some windows."""
        by = self._by_arguments(windows)
        through = by.reshape(len(by) * self.size, -1).dot(self.arguments[:, 1:])
        return (
            through.reshape(len(by), self.size, self.width)
            + self.coefficients[:, 1 : 1 + self.width]
        )

    def windows(self, signals: Array) -> Array:
        """Return the window of each sample after the first `past`, for rows of [u, row]."""
        flat, channels = signals.reshape(*signals.shape[:-2], -1), self.m + self.size
        starts = np.arange(0, flat.shape[-1] - self.width + 1, channels)
        return flat.take(starts[:, None] + np.arange(self.width), -1)

    @cached_property
    def _compiled(self) -> tuple[Any, ...]:
        """The arguments of `kernels.advance` that describe the relation."""
        matrix, constant, weights = self._parts
        places, limits = np.argwhere(matrix.T).copy(), np.array([self.low, self.high], float)
        indices = (np.array(part, np.int64, order="C") for part in (self.kinds, self.factors))
        numbers = (places, matrix.T[matrix.T != 0], constant, limits, *indices, weights)
        return (*numbers, self.width, self.m + self.size)

    def _advanced(self, signals: Array, offsets: Array | None, gain: Array) -> Array:
        from .kernels import advance

        signals = np.array(signals, float, order="C")
        flat = signals.reshape(-1, signals.shape[-2] * signals.shape[-1])
        added = _NONE if offsets is None else np.ascontiguousarray(offsets)
        advance(flat, added, gain, *self._compiled)
        return signals

    def each_step(self, signals: Array) -> Array:
        """Return `output` for each window in rows of [u, row], quickly where they are few."""
        from .kernels import evaluate

        return evaluate(signals.ravel(), _NO_SLOPES, *self._compiled)

    def affine_steps(self, signals: Array) -> tuple[Array, Array]:
        """Return `slopes` for each window in rows of [u, row], and the constant beside them."""
        from .kernels import evaluate

        slopes = np.zeros((len(signals) - self.past, self.size, self.width))
        return slopes, evaluate(signals.ravel(), slopes, *self._compiled)

    def run(self, signals: Array, offsets: Array | None = None) -> Array:
        """Return rows of [u, row] with those after the first `past` replaced by a free run.

        Axes before the rows are separate runs. `offsets` are added to each new row.
        """
        return self._advanced(signals, offsets, _NONE)

    def observed(self, signals: Array) -> Array:
        """Return rows of [u, y] with the latent states that they lead to. NaN is predicted."""
        lead = self.past + self.settling
        longer = np.zeros((lead + len(signals), self.m + self.size))
        longer[:lead, : self.m + self.p], longer[lead:, : self.m + self.p] = signals[0], signals
        longer[: self.past] = np.nan_to_num(longer[: self.past])
        return self._advanced(longer, None, self.gain.reshape(self.latent, self.p).copy())[lead:]

    def after(self, past: Array, u: Array, offsets: Array | None = None) -> Array:
        """Return the rows under `u`, after rows of [u, row]."""
        signals = np.zeros((self.past + len(u), self.m + self.size))
        signals[: self.past], signals[self.past :, : self.m] = past[len(past) - self.past :], u
        return self.run(signals, offsets)[self.past :, self.m :]

    def sensitivities(
        self, signals: Array, coefficients: Array, arguments: Array, starts: Array
    ) -> Array:
        """Return the `(runs, samples, p, unknowns)` slopes of free runs, given as rows of [u, row].

        The unknowns are those that three masks pick, in turn: over the `coefficients`, over the
        `arguments`, and over the `(past, row)` values that start each run.
        """
        from .kernels import sensitivities

        picked = [np.argwhere(mask).copy() for mask in (coefficients, arguments, starts)]
        runs, rows, _ = signals.shape
        result = np.empty((runs, rows - self.past, self.p, sum(map(len, picked))))
        sensitivities(signals.reshape(runs, -1), result, *picked, *self._compiled)
        return result

    def carried(self, slopes: Array, changes: Array) -> Array:
        """Return changes of the rows, `(runs, past + samples, row, columns)`, with their effects.

        `slopes` are those along each run.
        """
        from .kernels import propagate

        fed = slopes.reshape(len(changes), -1, self.size, self.past + 1, self.m + self.size)
        propagate(changes, np.ascontiguousarray(fed[..., :-1, self.m :]))
        return changes

    def variance(self, past: Array, u: Array) -> Array:
        """Return the variance of the outputs under `u` that the coefficients' errors cause."""
        signals = np.vstack([past[len(past) - self.past :], np.hstack([u, self.after(past, u)])])
        windows, caused = (
            self.windows(signals),
            np.zeros((1, len(signals), self.size, len(self.errors))),
        )
        caused[0, self.past :] = np.tensordot(
            self.regressors(windows), self.errors, (1, 2)
        ).swapaxes(1, 2)
        caused = self.carried(self.slopes(windows), caused)[0, self.past :, : self.p]
        caused = np.nan_to_num(caused, nan=REACH).clip(-REACH, REACH)
        return np.sum(caused**2, axis=2) / max(len(self.errors), 1)

    def tangent(self, windows: Array) -> tuple[Array, Array]:
        """Return `theta` and `D` of `observer_form`, for whole rows and the mean slope."""
        slopes = self.slopes(windows).mean(axis=0)
        constant = self.output(windows).mean(axis=0) - slopes @ windows.mean(axis=0)
        lags = slopes.reshape(self.size, self.past + 1, -1)[:, ::-1]
        return np.column_stack([constant, lags[:, 1:].reshape(self.size, -1)]), lags[:, 0, : self.m]
