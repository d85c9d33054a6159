"""Checks that turn callers' values into time-first float arrays."""

from __future__ import annotations

import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import DataError

Array: TypeAlias = NDArray[Any]

REMOVE = "Replace or remove it."


def as_floats(value: ArrayLike, name: str) -> Array:
    """Return a float copy of `value`. Masked entries become NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("they are complex")
        if isinstance(value, np.ma.MaskedArray):
            return np.array(np.ma.filled(value.astype(float), np.nan))
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} must be a rectangular array of real numbers ({error}). "
            "Pass the numeric columns only."
        ) from None


def require_finite(array: Array, name: str, remedy: str = REMOVE) -> None:
    """Raise a `DataError` that locates the first NaN or infinity of a 2-D array."""
    if not np.isfinite(array).all():
        row, channel = np.argwhere(~np.isfinite(array))[0]
        found = "NaN" if np.isnan(array[row, channel]) else "an infinity"
        raise DataError(
            f"{name} has {found} at row {row}, channel {channel}; values must be finite. {remedy}"
        )


def as_signal(
    value: ArrayLike, name: str, channels: int | None = None, remedy: str | None = REMOVE
) -> Array:
    """Return `value` as a finite `(samples, channels)` copy. A 1-D array is one channel.

    `remedy` says what to do about a value that is not finite. With None, such values are allowed.
    """
    array = as_floats(value, name)
    shape = array.shape
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.size == 0:
        raise DataError(
            f"{name} has shape {shape}; it must be (samples, channels) with at least one row."
        )
    if channels is not None and array.shape[1] != channels:
        flipped = len(shape) == 2 and len(array) == channels
        raise DataError(
            f"{name} has shape {shape}; it must be (samples, {channels}), time first. "
            + ("It looks channels-first: transpose it." if flipped else "Give one column each.")
        )
    if remedy is not None:
        require_finite(array, name, remedy)
    return array


def as_trajectory(value: ArrayLike, name: str, channels: int, remedy: str | None = REMOVE) -> Array:
    """Like `as_signal`, but a scalar or one value per channel is a single row: a set point."""
    array = as_floats(value, name)
    if array.ndim == 0 or array.shape == (channels,):
        array = np.broadcast_to(array, (1, channels))
    return as_signal(array, name, channels, remedy)


def as_sample(value: ArrayLike, name: str, channels: int, *, gaps: bool = False) -> Array:
    """Return one value per channel. With `gaps`, they need not be finite."""
    array = as_floats(value, name).reshape(-1)
    if array.size != channels:
        raise DataError(f"{name} has {array.size} values; give one per channel, {channels} in all.")
    if not gaps:
        require_finite(array[None], name)
    return array


def as_band(value: ArrayLike, dt: float | None) -> tuple[float, float]:
    """Return a band of frequencies in cycles per sample, given in cycles per unit of `dt`."""
    band = as_floats(value, "band") * (dt or 1.0)
    if band.shape != (2,) or not 0 <= band[0] < min(band[1], 0.5):
        raise DataError(
            f"band is {value!r}. Give (low, high) in cycles per "
            f"{'unit of dt' if dt else 'sample'}, "
            f"with low from 0 to below half the sample rate, {0.5 / (dt or 1):.6g}."
        )
    return float(band[0]), float(min(band[1], 1.0))


def hold(signal: Array, rows: int) -> Array:
    """Cut `signal` to `rows` rows, or extend it by repeating its last row."""
    if len(signal) >= rows:
        return signal[:rows]
    return np.concatenate([signal, np.repeat(signal[-1:], rows - len(signal), axis=0)])


def latest(signal: Array, rows: int) -> Array:
    """Return the last `rows` rows of `signal`. A short one is led by repeats of its first row."""
    return hold(signal[::-1], rows)[::-1]


def mean_of_measured(values: Array, axis: int = 0) -> Array:
    """Return the mean of the values that are not NaN, or NaN where there are none."""
    counts = np.sum(~np.isnan(values), axis=axis)
    return np.where(counts, np.nansum(values, axis=axis) / np.maximum(counts, 1), np.nan)


def as_count(value: object, name: str, least: int) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{name} is {value!r}; give a whole number of at least {least}.")
    return int(value)


def as_positive(value: object, name: str) -> float:
    """Return `value` as a positive, finite float."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise DataError(f"{name} is {value!r}; give a positive number.")
    return float(value)


def require_choice(value: object, name: str, choices: tuple[object, ...]) -> None:
    """Raise a `DataError` that lists the choices, unless `value` is one of them."""
    if np.ndim(value) != 0 or value not in choices:  # type: ignore[arg-type]
        raise DataError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}.")


def frozen(array: Array) -> Array:
    """Make `array` read-only and return it."""
    array.setflags(write=False)
    return array


def root(matrix: Array) -> Array:
    """Return F with F' F = `matrix`, one row per positive eigenvalue.

    The diagonal is scaled out first, so channels in very different units all keep their digits.
    """
    scale = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(safe, safe))
    keep = values > len(matrix) * np.finfo(float).eps
    return np.sqrt(values[keep])[:, None] * vectors[:, keep].T * scale
