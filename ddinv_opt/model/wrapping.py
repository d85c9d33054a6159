"""Outputs that wrap around, such as angles. `periods` has each output's, or 0 if it has none."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array, as_positive
from ..errors import DataError


def checked_wraps(wraps: Mapping[str, float] | None, names: Sequence[str]) -> tuple[float, ...]:
    """Return the periods, or nothing if no output wraps."""
    if wraps is not None and not isinstance(wraps, Mapping):
        raise DataError(f"wraps is {wraps!r}. Give each output's name with its period, as a dict.")
    periods = dict.fromkeys(names, 0.0)
    for name, period in (wraps or {}).items():
        if name not in periods:
            raise DataError(f"wraps has {name!r}, which is no output. Use one of {list(names)}.")
        periods[name] = as_positive(period, f"The period of {name!r} in wraps")
    return tuple(periods.values()) if wraps else ()


def nearest_turn(y: Array, periods: Sequence[float], near: Array) -> Array:
    """Return `y`, with each wrapped value moved by whole periods to be nearest to `near`."""
    if not periods:
        return y
    turns = np.round((near - y) / np.where(periods, periods, np.inf))
    return y + np.nan_to_num(turns) * periods


def unwrapped(y: Array, periods: Sequence[float], before: Array | None = None) -> Array:
    """Return rows of outputs without their jumps, going on from the outputs `before` if given."""
    if not periods:
        return y
    y = y.copy()
    for j in np.flatnonzero(periods).tolist():
        seen, start = np.isfinite(y[:, j]), [] if before is None else [before[j]]
        y[seen, j] = np.unwrap(np.append(start, y[seen, j]), period=periods[j])[len(start) :]
    return y
