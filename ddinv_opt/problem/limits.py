"""A set, as rows over a plant's channels, and the nearest input that respects such rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..solvers.distance import nearest
from .bounds import ARGUMENTS, INPUT, RATE, Bounds
from .sets import Box, Polytope

# A bound this many spreads from the log stands for infinity, as 1e20 often does.
UNREACHABLE = 1e15
# Polytopes and rate limits hold to 1e-9. Half of that is where a plan gets mended.
ALLOWED_EXCESS = 5e-10


@dataclass(frozen=True)
class Limits:
    """A v <= b in the user's units, over all of the channels, with a name for each row.

    `lower` and `upper` repeat the rows that come from a box; those rows come first. `slots` gives
    each row's place among the upper and then the lower bounds, or -1 in a polytope. The first
    `open` rows leave their b to the caller's bounds.
    """

    A: Array
    b: Array
    names: tuple[str, ...]
    lower: Array
    upper: Array
    center: Array
    unit: Array
    channels: tuple[str, ...]
    slots: Array
    open: int = 0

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
        slots = np.where(np.arange(len(b)) < 2 * count, np.arange(len(b)), -1)
        return cls(A[keep], b[keep], kept, lower, upper, center, unit, tuple(channels), slots[keep])

    def __len__(self) -> int:
        return len(self.A)

    @property
    def is_box(self) -> bool:
        return bool((self.slots >= 0).all())

    def without_rows(self) -> Limits:
        return Limits.of(None, "", self.channels, np.arange(0), self.center, self.unit)

    def reach(self, spreads: float) -> Array:
        """Return the upper and minus the lower bounds that are so far from the log's mean."""
        return spreads * self.unit + [self.center, -self.center]

    def opened(self, sides: Array, kind: int) -> Limits:
        """Return the limits with an open row for each of the `(2, channels)` sides that is true."""
        slots = np.flatnonzero(sides)
        kept, count = np.flatnonzero(~np.isin(self.slots, slots)), len(self.unit)
        names = [
            f"{ARGUMENTS[kind]} {side} limit on {channel!r}"
            for side in ("upper", "lower")
            for channel in self.channels
        ]
        return replace(
            self,
            A=np.vstack([np.vstack([np.eye(count), -np.eye(count)])[slots], self.A[kept]]),
            b=np.append(np.zeros(len(slots)), self.b[kept]),
            names=(*(names[slot] for slot in slots), *(self.names[row] for row in kept)),
            slots=np.append(slots, self.slots[kept]),
            open=len(slots),
        )

    def within(self, bounds: Bounds | None, kind: int, rows: int | slice) -> Limits:
        """Return the limits with more rows, for the bounds at some samples that are tighter.

        With a slice, `b`, `lower` and `upper` have a row per sample.
        """
        if bounds is None or not bounds.has(kind):
            return self
        frame, count = bounds.frame, len(self.unit)
        own = frame.sides(bounds.flat, kind)[:, rows]
        tighter = np.where(own < frame.sides(frame.caps, kind)[:, rows], own, np.inf)
        upper, lower = np.minimum(tighter[0], self.upper), np.maximum(-tighter[1], self.lower)
        b = np.concatenate(tighter, axis=-1)
        sides = np.isfinite(b).reshape(-1, 2 * count).any(axis=0)
        more, fixed = self.without_rows().opened(sides, kind), np.tile(self.b, (*b.shape[:-1], 1))
        return replace(
            self,
            A=np.vstack([more.A, self.A]),
            b=np.concatenate([b[..., sides], fixed], axis=-1),
            names=more.names + self.names,
            lower=lower,
            upper=upper,
            slots=np.append(more.slots, self.slots),
        )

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

    def nearest(self, u: Array, last: Array, bounds: Bounds | None = None, row: int = 0) -> Array:
        """Return the allowed input nearest to `u`, under one row of any bounds.

        If the limits clash, those on the level win, and among them the set.
        """
        level, rate = self.level.within(bounds, INPUT, row), self.rate.within(bounds, RATE, row)
        options = (
            (np.vstack([level.A, rate.A]), np.append(level.b, rate.b + rate.A @ last), u, level),
            (level.A, level.b, last, level),
            (self.level.A, self.level.b, np.clip(last, level.lower, level.upper), self.level),
        )
        for A, b, point, box in options:
            rows = A * level.unit
            length = np.linalg.norm(rows, axis=1)
            step = nearest(rows / length[:, None], (b - A @ point) / length, np.zeros(len(u)))
            if step is not None:
                return np.clip(point + step * level.unit, box.lower, box.upper)
        return np.clip(u, self.level.lower, self.level.upper)

    def mend(self, u: Array, last: Array, bounds: Bounds | None = None) -> None:
        """Move the planned inputs `u`, in place, back within the limits that round-off broke."""
        changes = u.copy()
        changes[0] -= last
        changes[1:] -= u[:-1]
        excess = [self.level.excess(u), self.rate.excess(changes)]
        if bounds is not None and bounds.has(RATE):
            upper, lower = bounds.frame.sides(bounds.flat, RATE)[:, : len(u)]
            excess.append(np.maximum(changes - upper, -changes - lower))
        worst = np.concatenate(excess, axis=1)
        if not worst.max(initial=0.0) > ALLOWED_EXCESS:
            return
        broken, moved = worst.max(axis=1) > ALLOWED_EXCESS, False
        for k in range(int(broken.argmax()), len(u)):
            before = u[k - 1] if k else last
            if moved and not broken[k]:
                rate = self.rate.within(bounds, RATE, k)
                broken[k] = rate.excess(u[k] - before).max(initial=0.0) > ALLOWED_EXCESS
            if moved := broken[k]:
                u[k] = self.nearest(u[k], before, bounds, k)
