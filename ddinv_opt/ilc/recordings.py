"""The check of a trial's recording, before anything is learnt from it.

All is scaled, and `(rows, p)`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import median_filter

from ..arrays import Array

# A spike is this many noise levels, and this share of the output's range, from its neighbours.
SPIKE_NOISE, SPIKE_SHARE = 8.0, 0.15
NEIGHBOURS = 7
# One size is clearly above another from this factor on.
CLEARLY = 4.0
# The rig may answer to a change of input with a gain that is off by this factor.
WRONG_GAIN = 4.0
# Equal samples at a channel's extreme from which it may be clipped.
PLATEAU = 3
# The longest shift that is looked for, in samples and as a share of the trial.
LONGEST_SHIFT, SHIFT_SHARE = 50, 0.2
# A shift that comes this many times in a row, and with no other before, is the rig's own.
SAME_SHIFT = 3
# A shift that leaves only this share of a first trial's miss, in power, is worth a warning.
UNEXPLAINED = 0.2
# A move is mirrored if its correlation with the expected one is below minus this.
MIRRORED = 0.8


@dataclass(frozen=True)
class Expectation:
    """The outputs `y` that a trial should give, of which `change` rests on the model alone.

    `usual` is the RMS miss per output that would be no surprise, and `noise` the sensors'. Before
    any trial, `logged` is the miss on the log's held-out part.
    """

    y: Array
    change: Array
    usual: Array
    noise: Array
    logged: Array | None

    def miss(self, y: Array) -> Array:
        """Return the RMS error per output that a wrong gain does not explain."""
        error, change = y - self.y, self.change
        gain = np.sum(error * change, axis=0) / (np.sum(change**2, axis=0) + 1e-300)
        return _rms(error - change * np.clip(gain, 1 / WRONG_GAIN - 1, WRONG_GAIN - 1))


@dataclass(frozen=True)
class Recording:
    """A recording as it was mended, with what was found wrong and the remedy.

    `fresh` says that the rig has changed, so that the trials before this one no longer count.
    """

    y: Array
    faults: tuple[str, ...] = ()
    usable: bool = True
    fresh: bool = False
    shifts: tuple[int, ...] = ()
    rails: frozenset[tuple[int, float]] = field(default_factory=frozenset)

    def noting(self, fault: str, **changes: object) -> Recording:
        return replace(self, faults=(*self.faults, fault), **changes)  # type: ignore[arg-type]


def checked(
    y: Array, expected: Expectation, before: Recording | None, names: Sequence[str]
) -> Recording:
    """Return the recording of `y`, given the one `before` it."""
    moves = expected.y.std(axis=0)
    for j in np.flatnonzero(
        y.std(axis=0) < np.minimum(2 * expected.noise, moves / CLEARLY**2)
    ).tolist():
        return Recording(y, usable=False).noting(
            f"{names[j]!r} is flat, though the input should have moved it. Check that its sensor "
            "is plugged in and the drive is on, and run the same plan again."
        )
    if fault := _reversed(y, expected, names) or _cut_short(y, expected, names):
        return Recording(y, usable=False).noting(fault)
    found = _without_spikes(_aligned(Recording(y), expected, before), expected)
    found = _unclipped(found, expected, before, names)
    miss = expected.miss(found.y)
    allowed = np.maximum(CLEARLY * np.hypot(expected.usual, expected.noise), _rms(expected.change))
    if found.fresh or (miss <= allowed).all():
        return found
    if before and not before.usable and _rms(found.y - before.y).max() < miss.max() / 2:
        return found.noting(
            "It agrees with the rejected one before it, so the rig has changed. Learning starts "
            "again from this trial.",
            fresh=True,
        )
    return found.noting(
        f"{names[int(np.argmax(miss / allowed))]!r} is far from what the log and the earlier "
        "trials predict. Check the rig, its start and the recording, and run the same plan again.",
        usable=False,
    )


def filled(y: Array, expected: Array) -> Array:
    """Return a recording without its NaNs: the miss of `expected` is interpolated across them."""
    rows, result = np.arange(len(y)), y.copy()
    for column, prediction in zip(result.T, expected.T, strict=True):
        seen = ~np.isnan(column)
        column[:] = prediction + np.interp(rows, rows[seen], (column - prediction)[seen])
    return result


def _reversed(y: Array, expected: Expectation, names: Sequence[str]) -> str:
    """No load or wrong gain mirrors a move that stands well out of the noise."""
    moved, wanted = (own - own.mean(axis=0) for own in (y, expected.y))
    alike = np.sum(moved * wanted, axis=0) / (len(y) * _rms(moved) * _rms(wanted) + 1e-300)
    clear = _rms(wanted) > CLEARLY * np.hypot(
        expected.noise, 0.0 if expected.logged is None else expected.logged
    )
    for j in np.flatnonzero(
        (alike < -MIRRORED) & clear & (_rms(moved) < WRONG_GAIN * _rms(wanted))
    ).tolist():
        return (
            f"{names[j]!r} is reversed: it moves against what the log predicts. Check the sign of "
            "its sensor and of the drive, and run the same plan again."
        )
    return ""


def _cut_short(y: Array, expected: Expectation, names: Sequence[str]) -> str:
    """A recorder that stops leaves one value to the end: after a jump, or during a move."""
    for name, measured, wanted, noise in zip(names, y.T, expected.y.T, expected.noise, strict=True):
        first = int(np.flatnonzero(measured != measured[-1]).max(initial=-1)) + 1
        if not PLATEAU < first <= len(y) - PLATEAU:
            continue
        steps, usual = np.abs(np.diff(measured[: first + 1])), np.abs(np.diff(wanted)).max()
        # The way back from a spike is no jump.
        leap = min(steps[-1], abs(measured[first] - measured[first - 2]))
        jumps = leap > CLEARLY * max(np.quantile(steps[:-1], 0.9), usual, noise)
        # A coarse sensor repeats itself too, and a clipped one does so at an extreme.
        is_inside = measured.min() < measured[-1] < measured.max() and steps[:-1].all()
        if jumps or (
            is_inside
            and np.ptp(wanted[first:]) > max(SPIKE_SHARE * np.ptp(wanted), SPIKE_NOISE * noise)
        ):
            return (
                f"{name!r} ends in one repeated value from row {first} on, as if the recording had "
                "stopped. Record the whole trial, and run the same plan again."
            )
    return ""


def _rms(signal: Array) -> Array:
    return np.sqrt(np.mean(signal**2, axis=0))


def _without_spikes(found: Recording, expected: Expectation) -> Recording:
    """A spike stands out both from its neighbours and from what was expected of it."""
    y, error = found.y, found.y - expected.y
    usual, own = (median_filter(s, (NEIGHBOURS, 1), mode="mirror") for s in (error, y))
    jumps = np.abs(error - usual)
    limit = np.maximum(
        SPIKE_NOISE * np.quantile(jumps, 0.9, axis=0) / 1.645, SPIKE_SHARE * np.ptp(own, axis=0)
    )
    spikes = np.min([jumps, np.abs(y - own), np.abs(error)], axis=0) > limit + 1e-9
    if not spikes.any():
        return found
    return found.noting(
        f"{spikes.sum()} spike(s) were set aside, the first at row {np.nonzero(spikes)[0][0]}.",
        y=np.where(spikes, expected.y + usual, y),
    )


def _aligned(found: Recording, expected: Expectation, before: Recording | None) -> Recording:
    """Undo a shift in time if that explains nearly all of the miss, and leaves a usual one."""
    y, rows = found.y, np.arange(len(found.y))
    most = min(LONGEST_SHIFT, int(SHIFT_SHARE * len(y)))

    def moved(shift: int) -> Array:
        inside = ((rows + shift >= 0) & (rows + shift < len(y)))[:, None]
        return np.where(inside, y[np.clip(rows + shift, 0, len(y) - 1)], expected.y)

    def miss(shift: int) -> float:
        return float(np.linalg.norm(expected.miss(moved(shift))))

    unshifted, floor = miss(0), float(np.linalg.norm(expected.noise))
    shift = min(range(-most, most + 1), key=miss) if unshifted > 2 * floor else 0
    words = f"{abs(shift)} sample(s) {'late' if shift > 0 else 'early'}"
    # Before any trial, a rig that is slower than its log looks much like a late trigger.
    if expected.logged is not None:
        surprise = unshifted / np.linalg.norm(expected.logged)
        if not (miss(shift) < 2 * floor and surprise > CLEARLY):
            left = min(UNEXPLAINED * unshifted**2, (2 * CLEARLY * floor) ** 2)
            # Far outside its log, a rig is expected to be slower or faster.
            if surprise > 2 and miss(shift) ** 2 < left and np.abs(expected.y).max() < CLEARLY:
                found = found.noting(
                    f"It looks shifted in time, {words}, and was taken as it is. That is right if "
                    "the rig is so. If the trigger slipped, start the trials again."
                )
            shift = 0
    shift *= miss(shift) < unshifted / 2
    shifts = (*(before.shifts if before else ()), int(shift))[-2 * SAME_SHIFT :]
    if not shift:
        return replace(found, shifts=shifts)
    if shifts[-SAME_SHIFT:] == (shift,) * SAME_SHIFT and set(shifts) <= {0, shift}:
        return found.noting(
            f"It is {words} again, so the rig's timing has changed. Learning starts again from "
            "this trial.",
            fresh=True,
        )
    return found.noting(
        f"It is shifted in time, {words}, and was moved back. Check the trigger.",
        y=moved(shift),
        shifts=shifts,
    )


def _unclipped(
    found: Recording, expected: Expectation, before: Recording | None, names: Sequence[str]
) -> Recording:
    """Take a plateau for "at least this much", if the output should have gone beyond it.

    A coarse sensor has plateaus too. There it takes the same one again, despite a correction.
    """
    for j, sign in ((j, sign) for j in range(len(names)) for sign in (1.0, -1.0)):
        y, wanted, change = (sign * s[:, j] for s in (found.y, expected.y, expected.change))
        levels, counts = np.unique(y, return_counts=True)
        # Shifted-in samples may lie beyond the plateau.
        top = len(levels) - 1 - int(np.argmax(counts[::-1] >= PLATEAU))
        rail, at, off = levels[top], y == levels[top], y < levels[top]
        if counts[top] < PLATEAU or (y > rail).sum() > abs((found.shifts or (0,))[-1]) or not top:
            continue
        step, key = np.diff(levels).min(), (j, sign * float(rail))
        found = replace(found, rails=found.rails | {key})
        again = before is not None and key in before.rails
        if wanted[at].mean() <= rail + step or not (again or expected.noise[j] > step):
            continue
        gain = (y - wanted)[off] @ change[off] / (change[off] @ change[off] + 1e-300)
        mended = found.y.copy()
        mended[at, j] = sign * np.maximum(rail, wanted + np.clip(gain, -1, 1) * change)[at]
        found = found.noting(
            f"{names[j]!r} is clipped in {at.sum()} samples, where its true value is unknown and "
            "is not corrected. Widen the sensor's range, or keep the reference within it.",
            y=mended,
        )
    return found
