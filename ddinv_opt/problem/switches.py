"""Inputs that can only take some levels, and must stay at each for a while."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_floats
from ..errors import DataError

# A past input is at a level if it is within this share of the smallest gap between levels.
NEAR = 1e-3
LONGEST_DWELL = 500


@dataclass(frozen=True)
class Switch:
    """The input at `position` takes the rising `levels`, each for at least its `dwell` samples."""

    position: int
    levels: Array
    dwell: Array

    def index(self, value: float, share: float = NEAR) -> int | None:
        """Return the number of the level that a value is at, if any."""
        nearest = int(np.abs(self.levels - value).argmin())
        gap = abs(self.levels[nearest] - value)
        return nearest if gap <= share * np.diff(self.levels).min() else None

    def owed(self, past: Array) -> tuple[int | None, int]:
        """Return the level at which a past ends, and for how many more samples it must stay.

        A spell that fills the whole past has lasted long enough.
        """
        if (level := self.index(past[-1])) is None:
            return None, 0
        others = np.abs(past[::-1] - self.levels[level]) > NEAR * np.diff(self.levels).min()
        return level, max(int(self.dwell[level] - others.argmax()), 0) if others.any() else 0

    def rounded(self, shares: Array, past: Array) -> Array:
        """Return levels that keep the dwell, and whose sum follows that of the shares.

        This is sum-up rounding (Sager, 2005).
        """
        (level, owed), missing, rounded = self.owed(past), 0.0, np.empty(len(shares))
        for k, share in enumerate(shares):
            if not owed:
                nearest = int(np.abs(self.levels - share - missing).argmin())
                level, owed = nearest, int(self.dwell[nearest]) if nearest != level else 1
            rounded[k], owed = self.levels[level], owed - 1
            missing += share - rounded[k]
        return rounded

    def faults(self, u: Array, past: Array) -> dict[str, float]:
        """Return the furthest distance from a level, and the most samples that a spell lacks."""
        numbers = np.abs(u[:, None] - self.levels).argmin(axis=1)
        (level, owed), lacking = self.owed(past), 0
        for number in numbers.tolist():
            if number != level:
                level, lacking, owed = number, max(lacking, owed), int(self.dwell[number])
            owed = max(owed - 1, 0)
        found = {"levels": float(np.abs(u - self.levels[numbers]).max()), "dwell": float(lacking)}
        return {name: size for name, size in found.items() if size}


def read_switches(
    input_levels: Mapping[str, ArrayLike] | None,
    dwell: Mapping[str, ArrayLike] | None,
    names: Sequence[str],
    chosen: Array,
) -> tuple[Switch, ...]:
    """Check the arguments `input_levels` and `dwell` against the inputs that can be chosen."""
    allowed = [names[j] for j in chosen]
    for argument, given in (("input_levels", input_levels), ("dwell", dwell)):
        if not isinstance(given, Mapping | None):
            raise DataError(f"{argument} must be a dict, with an input's name for each key.")
        for name in set(given or ()) - set(allowed):
            raise DataError(f"{argument} names {name!r}. The inputs to choose are {allowed}.")
    for name in set(dwell or ()) - set(input_levels or ()):
        raise DataError(f"dwell names {name!r}, which has no input_levels. Give its levels too.")
    switches = []
    for name, values in (input_levels or {}).items():
        levels, least = (
            as_floats(values, "input_levels"),
            as_floats((dwell or {}).get(name, 1), "dwell"),
        )
        distinct = levels.ndim == 1 and len(np.unique(levels)) == len(levels) > 1
        if not (distinct and np.isfinite(levels).all()):
            raise DataError(f"input_levels for {name!r} must be two or more different numbers.")
        whole = (least >= 1) & (least <= LONGEST_DWELL) & (least == np.round(least))
        if least.ndim > 1 or least.size not in (1, len(levels)) or not whole.all():
            raise DataError(
                f"dwell for {name!r} must be a whole number of samples from 1 to {LONGEST_DWELL}, "
                f"or one for each of its {len(levels)} levels."
            )
        order = np.argsort(levels)
        least = np.broadcast_to(least, levels.shape).astype(int)
        switches.append(Switch(names.index(name), levels[order], least[order]))
    return tuple(sorted(switches, key=lambda switch: switch.position))
