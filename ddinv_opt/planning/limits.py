"""A set, as rows over a plant's channels, and the nearest input that respects such rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..solvers.distance import nearest
from .sets import Box, Polytope

# A bound this many spreads from the log stands for infinity, as 1e20 often does.
UNREACHABLE = 1e15
# Polytopes and rate limits hold to 1e-9. Half of that is where a plan gets mended.
ALLOWED_EXCESS = 5e-10


@dataclass(frozen=True)
class Limits:
    """A v <= b in the user's units, over all of the channels, with a name for each row.

    `lower` and `upper` repeat the rows that come from a box; those rows come first.
    """

    A: Array
    b: Array
    names: tuple[str, ...]
    lower: Array
    upper: Array
    center: Array
    unit: Array

    @classmethod
    def of(
        cls,
        given: Box | Polytope | None,
        argument: str,
        channels: Sequence[str],
        covered: Array,
        center: Array,
        unit: Array,
    ) -> Limits:
        """Spread a set over the `covered` channels. Infinite bounds get no row."""
        if not isinstance(given, Box | Polytope | None):
            raise DataError(
                f"{argument} is a {type(given).__name__}; give Box(lower, upper), "
                "Polytope(A, b), or their intersection with &."
            )
        count = len(channels)
        lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
        if given is not None:
            box = given if isinstance(given, Box) else given.box
            lower[covered], upper[covered] = box.bounds(len(covered), argument)
        A, b = np.vstack([np.eye(count), -np.eye(count)]), np.append(upper, -lower)
        names = [
            f"{argument} {side} limit {bound:g} on {channel!r}"
            for side, bounds in (("upper", upper), ("lower", lower))
            for channel, bound in zip(channels, bounds, strict=True)
        ]
        if isinstance(given, Polytope):
            if given.A.shape[1] != len(covered):
                raise DataError(
                    f"{argument} has {given.A.shape[1]} column(s) in A, but it covers "
                    f"{len(covered)} channel(s). Give one column per channel."
                )
            rows = given.A @ np.eye(count)[covered]
            A, b = np.vstack([A, rows]), np.append(b, given.b)
            for index, row in enumerate(rows):
                touched = ", ".join(repr(channels[j]) for j in np.flatnonzero(row).tolist())
                names.append(f"{argument} polytope row {index} on {touched}")
        reach, room = UNREACHABLE * np.abs(A) @ unit, b - A @ center
        for index in np.flatnonzero(room < -reach).tolist():
            raise DataError(
                f"The {names[index]} is too large: over {UNREACHABLE:.0e} times the spread of "
                "the log. Check its units."
            )
        keep = room < reach
        kept = tuple(name for name, used in zip(names, keep, strict=True) if used)
        return cls(A[keep], b[keep], kept, lower, upper, center, unit)

    def __len__(self) -> int:
        return len(self.b)

    @property
    def is_box(self) -> bool:
        return not any("polytope row" in name for name in self.names)

    def without_rows(self) -> Limits:
        return Limits.of(None, "", [""] * len(self.unit), np.arange(0), self.center, self.unit)

    def widest(self) -> tuple[Array, Array]:
        """Return the lowest and the highest value that the box allows each channel."""
        return np.atleast_2d(self.lower).min(axis=0), np.atleast_2d(self.upper).max(axis=0)

    def scaled(self) -> tuple[Array, Array]:
        """Return the rows for scaled values, each of unit length."""
        rows = self.A * self.unit
        length = np.linalg.norm(rows, axis=1)
        return rows / length[:, None], (self.b - self.A @ self.center) / length

    def excess(self, values: Array) -> Array:
        """Return by how much each sample of `values` exceeds each row."""
        return values @ self.A.T - self.b


@dataclass(frozen=True)
class Actuators:
    """The limits on the inputs and on their change from one sample to the next."""

    level: Limits
    rate: Limits

    def require_standstill(self, argument: str) -> None:
        """Raise unless the rate limits let the inputs stay where they are."""
        for row in np.flatnonzero(self.rate.b < 0):
            raise DataError(
                f"With {argument} the inputs stand still at times, which the "
                f"{self.rate.names[row]} forbids. Let the rate_set contain zero."
            )

    def nearest(self, u: Array, last: Array) -> Array:
        """Return the allowed input nearest to `u`. If the two sets clash, the level limits win."""
        level, rate = self.level, self.rate
        options = (
            (np.vstack([level.A, rate.A]), np.append(level.b, rate.b + rate.A @ last), u),
            (level.A, level.b, last),
        )
        for A, b, point in options:
            rows = A * level.unit
            length = np.linalg.norm(rows, axis=1)
            step = nearest(rows / length[:, None], (b - A @ point) / length, np.zeros(len(u)))
            if step is not None:
                u = point + step * level.unit
                break
        return np.clip(u, level.lower, level.upper)

    def mend(self, u: Array, last: Array) -> None:
        """Move the planned inputs `u`, in place, back within the limits that round-off broke."""
        changes = u.copy()
        changes[0] -= last
        changes[1:] -= u[:-1]
        excess = np.hstack([self.level.excess(u), self.rate.excess(changes)])
        if not excess.max(initial=0.0) > ALLOWED_EXCESS:
            return
        broken, moved = excess.max(axis=1) > ALLOWED_EXCESS, False
        for k in range(int(broken.argmax()), len(u)):
            before = u[k - 1] if k else last
            moved = broken[k] or (
                moved and self.rate.excess(u[k] - before).max(initial=0.0) > ALLOWED_EXCESS
            )
            if moved:
                u[k] = self.nearest(u[k], before)
