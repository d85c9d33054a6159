"""Sensors that spoil a record: dead, clipped, or at odds with the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import warn
from .evidence import fast_variance

# A sensor clips if it stays at its extreme for so many samples, after a move of so many of its
# smallest steps.
CLIPPED_FOR, STEEP = 3, 8.0
# A channel is unexplained if its residual is this many times its fast noise and the log's, and this
# share of its own spread.
BEYOND_NOISE, OF_SPREAD = 3.0, 0.05


def without_faults(y: Array, names: Sequence[str]) -> Array:
    """Return a record with NaN for each value of a dead sensor, and each that is clipped."""
    y, moving = y.copy(), np.nanmax(y, axis=0) > np.nanmin(y, axis=0)
    for j, name in enumerate(names):
        if not moving[j] and moving.any() and len(y) > 10 * CLIPPED_FOR:
            warn(f"The sensor of {name!r} stands still while others move, so it is left out.")
            y[:, j] = np.nan
        elif moving[j] and (clipped := _clipped(y[:, j])).any():
            warn(
                f"The sensor of {name!r} is clipped in {clipped.sum():,} samples, which are set "
                "aside. "
                "The band shows what that leaves open."
            )
            y[clipped, j] = np.nan
    return y


def _clipped(y: Array) -> Array:
    moves, found = np.abs(np.diff(y)), np.zeros(len(y), bool)
    step = np.min(moves, initial=np.inf, where=moves > 0)
    for extreme in (np.nanmin(y), np.nanmax(y)):
        edges = np.flatnonzero(np.diff(np.concatenate([[0], y == extreme, [0]]))).reshape(-1, 2)
        inner = edges[
            (edges[:, 0] > 1) & (edges[:, 1] < len(y) - 1) & (np.diff(edges)[:, 0] >= CLIPPED_FOR)
        ]
        # A signal that comes to rest slows down first, and one without noise may repeat any value.
        noisy = (
            np.mean(moves[(y[1:] != extreme) & (y[:-1] != extreme)] == 0) < 0.2
            if len(inner)
            else False
        )
        if noisy and np.median(moves[inner[:, 0] - 2]) > STEEP * step:
            found |= y == extreme
    return found


def warn_of_unexplained(y: Array, residual: Array, logged: Array, names: Sequence[str]) -> None:
    """Name each output of which a slow part is left that the log did not have. All is scaled."""
    for j in np.flatnonzero(~np.isnan(y).all(axis=0)).tolist():
        left, usual = np.nanmean(residual[:, j] ** 2), fast_variance(residual)[j] + logged[j]
        if left > BEYOND_NOISE**2 * usual and left > OF_SPREAD**2 * np.nanvar(y[:, j]):
            warn(
                f"No input explains {names[j]!r}: {np.sqrt(left / np.nanvar(y[:, j])):.0%} of its "
                "spread is left over, far above its noise, so the input may be wrong. Check the "
                "sign "
                "and the gain of each sensor, the limits on the input, and that the plant is the "
                "logged one."
            )
