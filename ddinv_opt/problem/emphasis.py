"""Factors on each squared tracking error, for waypoints and for stretches where y is free."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_trajectory, hold
from ..errors import DataError
from .design import Design


def checked_emphasis(value: ArrayLike | None, p: int, rows: int, samples: int) -> Array | None:
    """Return the emphasis on a reference of `rows` rows, held to `samples` like that."""
    if value is None:
        return None
    emphasis = hold(as_trajectory(value, "emphasis", p), rows)
    for row, channel in np.argwhere(emphasis < 0)[:1]:
        raise DataError(
            f"emphasis is negative at row {row}, channel {channel}. Give 0 where any value of the "
            "output will do, and more where it matters."
        )
    return hold(emphasis, samples)


def evened(design: Design, reference: Array, emphasis: Array | None) -> tuple[Design, Array]:
    """Return a task of the same kind without emphasis, from which to choose the move suppression.

    It has the mean weight throughout, and runs straight from one waypoint to the next.
    """
    if emphasis is None:
        return design, reference
    emphasis, path = emphasis[: len(reference)], reference.copy()
    for column, own in zip(path.T, emphasis.T, strict=True):
        marked = np.flatnonzero(own)
        column[:] = np.interp(np.arange(len(own)), marked, column[marked]) if len(marked) else 0.0
    share = np.sqrt(emphasis.mean(axis=0))
    return replace(design, weights=design.weights.times(np.outer(share, share))), path


def emphasised(error: Array, emphasis: Array | None) -> Array:
    """Return the errors whose squares count. They may have axes before their rows."""
    return error if emphasis is None else error * np.sqrt(emphasis[: error.shape[-2]])


def tracking_rms(error: Array, emphasis: Array | None) -> Array:
    """Return each output's RMS error, with the emphasis as the weights of the mean."""
    rows = error.shape[-2]
    total = rows if emphasis is None else np.maximum(emphasis[:rows].sum(axis=0), 1e-300)
    return np.sqrt(np.sum(emphasised(error, emphasis) ** 2, axis=-2) / total)


def where_it_counts(signal: Array, emphasis: Array | None) -> Array:
    """Return a signal with NaN where the output is free, for drawing."""
    if emphasis is None:
        return signal
    return np.where(emphasis[: signal.shape[-2]] > 0, signal, np.nan)
