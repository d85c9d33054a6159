"""What a sound sensor may do, from its log and from the fit's errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..behavior.record import Record

# A reading has leapt if it is so many noise levels plus this share of the log's spread from its
# prediction. An exact log says nothing of the loads to come, so its share is larger.
LEAP_NOISE, LEAP_SPREAD, EXACT_LEAP = 8.0, 0.5, 2.0
# A reading is suspect from so many noise levels on. One that stands still should have moved once
# the prediction has moved by STUCK_NOISE of them, and by MISFITS times the held-out error.
SUSPECT_NOISE, STUCK_NOISE, MISFITS = 5.0, 6.0, 3.0
# The least noise that counts, and the resolution of a sensor that has not yet moved, in spreads.
LEAST_NOISE, UNKNOWN_RESOLUTION = 0.005, 0.05
# The fewest repeats of a frozen reading, and the fewest samples of an outage that is no dropout.
# Both are at least twice the longest in the log.
REPEATS, OUTAGE = 20, 30


@dataclass(frozen=True)
class Tolerances:
    """Each has an entry per output, in the user's units or in samples."""

    leap: Array
    suspect: Array
    stuck: Array
    resolution: Array
    repeats: Array
    outage: Array

    @classmethod
    def of(cls, record: Record) -> Tolerances:
        model, unit = record.model, record.model.scaling.y_unit
        noise = np.maximum(np.sqrt(np.diag(model.nominal.noise)), LEAST_NOISE)
        misfit = 0.0 if model.exact else np.sqrt(record.uncertainty.misfit)
        columns = np.concatenate([item.y for item in record.measured]).T
        moves = [np.diff(y[~np.isnan(y)]) for y in columns]
        # A log may begin with the plant at rest, where an exact sensor repeats itself for long.
        moves = [np.trim_zeros(own) for own in moves]
        return cls(
            (LEAP_NOISE * noise + (EXACT_LEAP if model.exact else LEAP_SPREAD)) * unit,
            SUSPECT_NOISE * noise * unit,
            (STUCK_NOISE * noise + MISFITS * misfit) * unit,
            np.array([np.abs(own[own != 0]).min(initial=np.inf) for own in moves]).clip(0, unit),
            np.array([max(REPEATS, 2 * _longest(own == 0)) for own in moves]),
            np.array([max(OUTAGE, 2 * _longest(np.isnan(y))) for y in columns]),
        )


def _longest(flags: Array) -> int:
    """Return the length of the longest run of true flags."""
    ends = np.flatnonzero(np.concatenate([[True], ~flags, [True]]))
    return int(np.diff(ends).max()) - 1
