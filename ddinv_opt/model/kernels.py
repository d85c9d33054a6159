"""The loops over samples of a nonlinear relation, compiled by numba.

Planning with a linear plant never imports this. Its report does if it searches for terms, and so
does `reconstruct`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from ..arrays import Array
from .shapes import FADE, REACH, RISE, SIGN, SINE, SIZE


def compiled(**options: Any) -> Callable[[Any], Any]:
    """Return numba's decorator. It keeps a cache on disk if it finds a folder that it can write."""

    def decorate(function: Any) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)

    return decorate


@compiled(inline="always")
def _shaped(kind: int, z: float) -> float:
    if kind == SIGN:
        return math.tanh(z)
    if kind == SIZE:
        return math.sqrt(1.0 + z * z)
    if kind == SINE:
        return math.sin(z)
    if kind == FADE:
        return math.exp(-abs(z))
    if kind == RISE:
        return math.copysign(1.0 - math.exp(-abs(z)), z)
    return z


@compiled(inline="always")
def _slope(kind: int, z: float, value: float) -> float:
    if kind == SIGN:
        return 1.0 - value * value
    if kind == SIZE:
        return z / value
    if kind == SINE:
        return math.cos(z)
    if kind == FADE:
        return -np.sign(z) * value
    return 1.0 - abs(value) if kind == RISE else 1.0


@compiled(inline="always")
def _arguments(
    window: Array,
    both: Array,
    shaped: Array,
    inner: Array,
    places: Array,
    values: Array,
    constant: Array,
    limits: Array,
    kinds: Array,
) -> None:
    """Fill in a window's linear [row, arguments], [1, shaped arguments] and the shapes' slopes."""
    for i in range(len(both)):
        both[i] = constant[i]
    for entry in range(len(values)):
        both[places[entry, 0]] += values[entry] * window[places[entry, 1]]
    for j in range(len(kinds)):
        z = both[len(both) - len(kinds) + j]
        shaped[1 + j] = _shaped(kinds[j], min(max(z, limits[0, j]), limits[1, j]))
        inner[j] = _slope(kinds[j], z, shaped[1 + j]) if limits[0, j] < z < limits[1, j] else 0.0


@compiled(inline="always")
def _term(t: int, shaped: Array, by_shaped: Array, factors: Array, weights: Array) -> float:
    """Return term t, and add to `by_shaped` the row's slopes in the term's three factors."""
    a, b, c = shaped[factors[t, 0]], shaped[factors[t, 1]], shaped[factors[t, 2]]
    for i in range(weights.shape[1]):
        if weights[t, i] != 0.0:
            by_shaped[factors[t, 0], i] += weights[t, i] * b * c
            by_shaped[factors[t, 1], i] += weights[t, i] * a * c
            by_shaped[factors[t, 2], i] += weights[t, i] * a * b
    return a * b * c


@compiled()
def evaluate(
    flat: Array,
    slopes: Array,
    places: Array,
    values: Array,
    constant: Array,
    limits: Array,
    kinds: Array,
    factors: Array,
    weights: Array,
    width: int,
    channels: int,
) -> Array:
    """Return the row that each window of `flat` gives by itself. The rest is as for `advance`.

    Unless `slopes` is empty, it is zeros, and gets the `(samples, row, width)` derivatives. Each
    row is then returned less their product with its window.
    """
    size, samples = weights.shape[1], (len(flat) - width) // channels + 1
    rows, both = np.empty((samples, size)), np.empty(len(constant))
    shaped, inner = np.ones(1 + len(kinds)), np.zeros(len(kinds))
    by_shaped = np.zeros((1 + len(kinds), size))
    for k in range(samples):
        window = flat[k * channels : k * channels + width]
        _arguments(window, both, shaped, inner, places, values, constant, limits, kinds)
        by_shaped[:] = 0.0
        for t in range(len(factors)):
            term = _term(t, shaped, by_shaped, factors, weights)
            for i in range(size):
                both[i] += weights[t, i] * term
        for entry in range(len(values) if len(slopes) else 0):
            j, column = places[entry, 0] - size, places[entry, 1]
            for i in range(size):
                through = by_shaped[1 + j, i] * inner[j] if j >= 0 else 1.0 * (i == j + size)
                slopes[k, i, column] += through * values[entry]
                both[i] -= through * values[entry] * window[column]
        rows[k] = both[:size]
    return rows


@compiled()
def advance(
    flat: Array,
    offsets: Array,
    gain: Array,
    places: Array,
    values: Array,
    constant: Array,
    limits: Array,
    kinds: Array,
    factors: Array,
    weights: Array,
    width: int,
    channels: int,
) -> None:
    """Run each row of `flat`, which has [u, row] sample after sample, from its first window on.

    `places` has the row and the column of each of the `values` that map a window to [row,
    arguments]. With a `gain` that has columns, outputs that are not NaN are kept as measurements,
    and correct the rest of their row.
    """
    size, shown = weights.shape[1], gain.shape[1]
    both, shaped = np.empty(len(constant)), np.ones(1 + len(kinds))
    for run in flat:
        for k in range((len(run) - width) // channels + 1):
            start, row = k * channels, k * channels + width - size
            both[:] = constant
            for entry in range(len(values)):
                both[places[entry, 0]] += values[entry] * run[start + places[entry, 1]]
            for j in range(len(kinds)):
                shaped[1 + j] = _shaped(
                    kinds[j], min(max(both[size + j], limits[0, j]), limits[1, j])
                )
            for t in range(len(factors)):
                term = shaped[factors[t, 0]] * shaped[factors[t, 1]] * shaped[factors[t, 2]]
                for i in range(size):
                    both[i] += weights[t, i] * term
            if len(offsets):
                both[:size] += offsets[k]
            for j in range(shown):
                if not math.isnan(run[row + j]):
                    for i in range(shown, size):
                        both[i] += gain[i - shown, j] * (run[row + j] - both[j])
                    both[j] = run[row + j]
            for i in range(size):
                run[row + i] = min(max(both[i], -REACH), REACH)


@compiled()
def propagate(changes: Array, fed: Array) -> None:
    """Add to each row's changes those that the rows before it pass on.

    `changes` is `(runs, lags + samples, row, columns)`, and `fed` `(runs, samples, row, lags,
    row)`.
    """
    runs, samples, size, lags, _ = fed.shape
    for run in range(runs):
        for k in range(samples):
            for i in range(size):
                into = changes[run, lags + k, i]
                for lag in range(lags):
                    for j in range(size):
                        slope = fed[run, k, i, lag, j]
                        if slope != 0.0:
                            source = changes[run, k + lag, j]
                            for column in range(len(into)):
                                into[column] += slope * source[column]


@compiled()
def sensitivities(
    flat: Array,
    result: Array,
    coefficients: Array,
    arguments: Array,
    starts: Array,
    places: Array,
    values: Array,
    constant: Array,
    limits: Array,
    kinds: Array,
    factors: Array,
    weights: Array,
    width: int,
    channels: int,
) -> None:
    """Fill `result`, `(runs, samples, outputs, unknowns)`, with the slopes of free runs.

    The unknowns are those at the index pairs of `coefficients`, `arguments` and `starts`, as in
    `Narx.sensitivities`. The rest is as for `advance`. Only the last window's slopes are kept, so
    the work stays in the processor's cache.
    """
    size, lags, count = weights.shape[1], width // channels - 1, result.shape[3]
    m, first_start = channels - size, len(coefficients) + len(arguments)
    both, shaped, inner = np.empty(len(constant)), np.ones(1 + len(kinds)), np.zeros(len(kinds))
    regressors, by_shaped = np.ones(1 + width + len(factors)), np.zeros((1 + len(kinds), size))
    by_window, recent = np.zeros((width, size)), np.zeros((lags, size, count))
    now, is_row = np.zeros((size, count)), np.arange(width) % channels >= m
    for run in range(len(flat)):
        recent[:] = 0.0
        for k in range(len(starts)):
            recent[starts[k, 0], starts[k, 1], first_start + k] = 1.0
        for k in range(result.shape[1]):
            window = flat[run, k * channels : k * channels + width]
            _arguments(window, both, shaped, inner, places, values, constant, limits, kinds)
            for column in range(width):
                regressors[1 + column] = window[column]
            by_shaped[:] = 0.0
            for t in range(len(factors)):
                regressors[1 + width + t] = _term(t, shaped, by_shaped, factors, weights)
            by_window[:] = 0.0
            for entry in range(len(values)):
                j, column = places[entry, 0] - size, places[entry, 1]
                if j < 0:
                    by_window[column, j + size] += values[entry]
                elif is_row[column]:
                    for i in range(size):
                        by_window[column, i] += by_shaped[1 + j, i] * inner[j] * values[entry]

            now[:] = 0.0
            for c in range(len(coefficients)):
                now[coefficients[c, 0], c] = regressors[coefficients[c, 1]]
            for c in range(len(arguments)):
                moved = inner[arguments[c, 0]] * regressors[arguments[c, 1]]
                for i in range(size):
                    now[i, len(coefficients) + c] = by_shaped[1 + arguments[c, 0], i] * moved
            for lag in range(lags):
                place = (k + lag) % lags
                for j in range(size):
                    for i in range(size):
                        slope = by_window[lag * channels + m + j, i]
                        if slope != 0.0:
                            for c in range(count):
                                now[i, c] += slope * recent[place, j, c]
            place = k % lags
            for i in range(size):
                for c in range(count):
                    recent[place, i, c] = now[i, c]
            for i in range(result.shape[2]):
                for c in range(count):
                    result[run, k, i, c] = now[i, c]
