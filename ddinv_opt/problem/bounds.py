"""Limits that hold for one call, sample by sample, on top of the sets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_floats, as_trajectory, hold
from ..errors import DataError, InfeasibleError
from .inequalities import Inequalities
from .packing import packed
from .sets import Box
from .terms import Limit

Pair: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]

INPUT, RATE, OUTPUT = range(3)
ARGUMENTS = ("input_bounds", "rate_bounds", "output_bounds")
SIDES = ("upper", "lower")
# A bound this many spreads from the log stands for none. An infinity would turn products into NaN.
FAR = 1e12


class Frame:
    """The layout of the bounds on `samples` samples, and the reading of a caller's into it.

    They are one flat vector in the user's units: the upper bounds for each kind of bounds, and
    then minus the lower ones. `caps` is that vector for the sets' boxes alone. The bounds on the
    inputs count for the first `held` samples.
    """

    def __init__(self, by_kind: Mapping[int, Limit], samples: int, held: int) -> None:
        self.samples, self._held = samples, held
        limits = [by_kind[kind] for kind in (INPUT, RATE, OUTPUT)]
        self.channels = [limit.set.channels for limit in limits]
        self.names = [
            tuple(f"{argument} {side} limit on {name!r}" for side in SIDES for name in own.names)
            for argument, own in zip(ARGUMENTS, self.channels, strict=True)
        ]
        self._widths = [len(own.unit) for own in self.channels]
        ends = (samples * np.cumsum([0, *self._widths])).tolist()
        self.parts, self.half = [slice(*pair) for pair in pairwise(ends)], ends[-1]
        self.far = self._joined([own.reach(FAR) for own in self.channels])
        boxes = [np.array([limit.set.upper, -limit.set.lower]) for limit in limits]
        self.caps = np.minimum(self._joined(boxes), self.far)
        self._floor = -self.far.reshape(2, -1)[::-1].ravel()
        self._signs = np.repeat([1.0, -1.0], self.half)
        self._none = [
            [np.full(samples * width, side).tobytes() for width in self._widths]
            for side in (np.inf, -np.inf)
        ]
        self._whole = [len(own.covers) == len(own.unit) for own in self.channels]
        self._starts = starts = by_kind[INPUT].samples
        self._plain = len(starts) == samples
        self._block = np.searchsorted(starts, np.arange(samples), "right") - 1

    def opening(self, kinds: int) -> tuple[Array, ...]:
        """Return the `Design.opened` for any bounds of these kinds, which have a bit each."""
        covered = (np.isin(np.arange(len(own.unit)), own.covers) for own in self.channels)
        return tuple(np.tile(own & bool(kinds >> k & 1), (2, 1)) for k, own in enumerate(covered))

    def _joined(self, sides: Sequence[Array]) -> Array:
        return np.hstack([np.tile(both, self.samples) for both in sides]).ravel()

    def sides(self, flat: Array, kind: int) -> Array:
        """Return a view of the upper and minus the lower bounds, `(2, samples, channels)`."""
        return flat.reshape(2, -1)[:, self.parts[kind]].reshape(2, self.samples, -1)

    def read(self, *pairs: Pair | None) -> Bounds:
        """Check the bounds on u, du and y. Each is a pair or None."""
        upper, lower, kinds = self._none[0].copy(), self._none[1].copy(), 0
        for kind, pair in enumerate(pairs):
            if pair is not None:
                kinds |= 1 << kind
                quick = self._packed(kind, pair)
                if quick is None:
                    quick = [s.tobytes() for s in self.checked(kind, pair, self.samples)]
                lower[kind], upper[kind] = quick
        raw = np.frombuffer(b"".join(upper + lower))
        flat = np.minimum(raw * self._signs, self.caps)
        # A NaN fails both comparisons.
        ordered = np.count_nonzero(raw[self.half :] <= raw[: self.half]) == self.half
        if not ordered or np.count_nonzero(flat >= self._floor) < len(flat):
            for kind, pair in enumerate(pairs):
                if pair is not None:
                    self.checked(kind, pair, self.samples)
        return self.holding(flat, kinds)

    def _packed(self, kind: int, pair: Any) -> list[Any] | None:
        if type(pair) is not tuple or len(pair) != 2 or not self._whole[kind]:
            return None
        rows, width = self.samples, self._widths[kind]
        lower = self._none[1][kind] if pair[0] is None else packed(pair[0], rows, width)
        upper = self._none[0][kind] if pair[1] is None else packed(pair[1], rows, width)
        return None if lower is None or upper is None else [lower, upper]

    def holding(self, flat: Array, kinds: int) -> Bounds:
        """Return the bounds that a flat vector holds. `kinds` has a bit for each that was given."""
        if self._plain:
            return Bounds(self, flat, flat, kinds)
        tight = flat.copy()
        own, held = self.sides(tight, INPUT), self._held
        own[:, :held] = np.minimum.reduceat(own[:, :held], self._starts, 1)[:, self._block[:held]]
        own[:, held:] = self.sides(self.far, INPUT)[:, held:]
        return Bounds(self, flat, tight, kinds)

    def checked(self, kind: int, pair: Any, rows: int) -> tuple[Array, Array]:
        """Return the bounds of `shaped`, after checking their values too."""
        (lower, upper), own = self.shaped(kind, pair, rows), self.channels[kind]
        argument, names = ARGUMENTS[kind], own.names
        highest, lowest = own.reach(FAR) * [[1], [-1]]
        for wrong, problem in (
            (
                np.isnan(lower) | np.isnan(upper),
                "have a NaN{}. Use None or an infinity for no bound",
            ),
            (lower > upper, "are crossed{}. Swap or widen them"),
            ((lower > highest) | (upper < lowest), "are too far from the log{}. Check their units"),
        ):
            for row, j in np.argwhere(wrong)[:1].tolist():
                values = f"lower {lower[row, j]:g}, upper {upper[row, j]:g}"
                place = f" on {names[j]!r} at row {row}: {values}"
                raise DataError(f"{argument} {problem.format(place)}.")
        return lower, upper

    def shaped(self, kind: int, pair: Any, rows: int) -> tuple[Array, Array]:
        """Return a caller's lower and upper bounds, `(rows, channels)`."""
        argument, names, covered = (
            ARGUMENTS[kind],
            self.channels[kind].names,
            self.channels[kind].covers,
        )
        if isinstance(pair, Box):
            pair = pair.bounds(len(covered), argument)
        if not (isinstance(pair, tuple | list) or np.ndim(pair)) or len(pair) != 2:
            raise DataError(
                f"{argument} must be a pair (lower, upper), each shaped like a reference, with "
                "None or infinities where there is no bound."
            )
        lower, upper = (
            hold(_side(value, f"{argument} ({side})", none, covered, len(names)), rows)
            for value, side, none in zip(pair, ("lower", "upper"), (-np.inf, np.inf), strict=True)
        )
        return lower, upper


class Bounds:
    """One call's bounds, cut to the sets' boxes. `flat` has them as given.

    `tight` has them as the problem takes them: none on a free tail, and throughout a block of
    moves the tightest within it.
    """

    __slots__ = ("flat", "frame", "kinds", "tight")

    def __init__(self, frame: Frame, flat: Array, tight: Array, kinds: int) -> None:
        self.frame, self.flat, self.tight, self.kinds = frame, flat, tight, kinds

    def has(self, kind: int) -> bool:
        return bool(self.kinds >> kind & 1)

    def input_range(self) -> tuple[Array, Array]:
        """Return the flat lower and upper bounds to which planned inputs are clipped."""
        size, half = self.frame.parts[INPUT].stop, self.frame.half
        return -self.tight[half : half + size], self.tight[:size]

    def used(self) -> tuple[Array, ...]:
        """Return the `Design.opened` that these bounds need."""
        tighter = self.flat < self.frame.caps
        return tuple(np.any(self.frame.sides(tighter, kind), axis=1) for kind in range(3))

    def between(self, start: int, frame: Frame) -> Bounds:
        """Return the bounds from sample `start` on, for the samples of another frame."""
        flat = np.empty(2 * frame.half)
        rows = np.minimum(start + np.arange(frame.samples), self.frame.samples - 1)
        for kind in range(3):
            frame.sides(flat, kind)[:] = self.frame.sides(self.flat, kind)[:, rows]
        return frame.holding(flat, self.kinds)

    def on_inputs(self, start: int, frame: Frame) -> Bounds | None:
        """Like `between`, for a frame that takes no bounds on the outputs."""
        own = self.between(start, frame)
        own.kinds &= ~(1 << OUTPUT)
        return own if own.kinds else None

    def without(self, inputs: Sequence[int], frame: Frame) -> Bounds:
        """Return the bounds for a frame in which some inputs have none."""
        flat = self.flat.copy()
        for kind in (INPUT, RATE):
            frame.sides(flat, kind)[..., inputs] = frame.sides(frame.far, kind)[..., inputs]
        return frame.holding(flat, self.kinds)

    def on_outputs(self) -> Bounds:
        return Bounds(self.frame, self.flat, self.tight, self.kinds & 1 << OUTPUT)

    def reconciled(self) -> Bounds:
        """Return the bounds, moved into the sets' boxes wherever the two exclude each other."""
        flat = np.maximum(self.flat, -self.frame.caps.reshape(2, -1)[::-1].ravel())
        return Bounds(self.frame, flat, flat, self.kinds)

    def require_standstill(self, samples: Array) -> None:
        """Raise unless the inputs may stay where they are at these samples."""
        if not self.has(RATE):
            return
        room = self.frame.sides(self.flat, RATE).take(samples, 1)
        if room.min(initial=0.0) < 0:
            row, channel = np.argwhere(room.min(axis=0) < 0)[0]
            raise InfeasibleError(
                f"No input satisfies all the hard limits: at sample {samples[row]}, rate_bounds "
                f"make {self.frame.channels[RATE].names[channel]!r} change, and moves holds it. "
                "Let the bounds contain zero there."
            )


def sets_of(limit: Limit, bounds: Bounds | None, rows: int | slice) -> list[Inequalities]:
    """Return any tighter bounds on a limit's signal at some samples, and then its set."""
    if bounds is None or limit.kind is None or not bounds.has(limit.kind):
        return [limit.set]
    frame, own = bounds.frame, limit.set
    given, caps = (frame.sides(flat, limit.kind)[:, rows] for flat in (bounds.flat, frame.caps))
    b = np.concatenate(np.where(given < caps, given, np.inf), axis=-1)
    return [Inequalities(own.A[: own.sides], b, frame.names[limit.kind], own.channels), own]


def box_of(limit: Limit, bounds: Bounds | None, rows: int | slice) -> tuple[Array, Array]:
    """Return the tightest lower and upper bounds on a limit's signal at some samples."""
    sets = sets_of(limit, bounds, rows)
    return np.maximum(sets[0].lower, sets[-1].lower), np.minimum(sets[0].upper, sets[-1].upper)


def _side(value: Any, name: str, none: float, covered: Array, channels: int) -> Array:
    """Spread one side over all channels. Like an input reference, it may have every column."""
    given = as_floats(value, name)
    if np.isnan(given).any():
        given[np.equal(np.array(value, dtype=object), None)] = none  # type: ignore[call-overload]
    if given.ndim == 2 and given.shape[1] == channels:
        given = given[:, covered]
    given = as_trajectory(given, name, len(covered), None)
    full = np.full((len(given), channels), none)
    full[:, covered] = given
    return full
