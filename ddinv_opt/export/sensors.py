"""The numbers with which the C checks its readings, and keeps them near their origin."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..model.dynamics import NEAR_ONE
from ..online import sensors
from ..online.parts import Parts
from ..tuning.tolerances import UNKNOWN_RESOLUTION
from .tables import Tables

# An output that integrates is moved back from this many logged spreads on.
FARTHEST = 64.0
# A count that a 16-bit int holds, and a bound that a float holds.
LONGEST_COUNT, ANY = 30_000, 1e30


def add_sensors(tables: Tables, parts: Parts) -> None:
    design, limits, valid = parts.core.design, parts.setup.tolerances, parts.setup.settings.valid
    model, unit = design.model, design.model.scaling.y_unit
    lowest, highest = np.clip(valid or np.outer([-1, 1], np.full(model.p, ANY)), -ANY, ANY)
    tables.say("What a sound sensor may do.")
    tables.reals(lowestValid=lowest, highestValid=highest, period=model.wraps or 0 * unit)
    tables.reals(leap=limits.leap / unit, suspicious=limits.suspect / unit)
    tables.reals(stuck=limits.stuck / unit, resolution=limits.resolution / unit)
    counts = np.minimum([limits.repeats, limits.outage], LONGEST_COUNT - 1)
    tables.integers(
        mostRepeats=counts[0], longestOutage=counts[1], needed=1 * design.needed_outputs
    )
    tables.counts(WRAPS=bool(model.wraps), EXACT=model.exact)
    tables.counts(REJECTIONS=sensors.LASTING, LONGESTCOUNT=LONGEST_COUNT)
    tables.numbers(
        FAULTCODE=sensors.CODE, OTHERGAIN=sensors.OTHER_GAIN, RESOLUTIONS=sensors.RESOLUTIONS
    )
    tables.numbers(
        EASING=sensors.EASING,
        SETTLED=sensors.SETTLED,
        UNKNOWNRESOLUTION=UNKNOWN_RESOLUTION,
        FARTHEST=FARTHEST,
    )
    along = _along_outputs(parts) if tables.algorithm != "passes" else np.zeros((model.p, 0))
    tables.say("The change of the memory as each output that integrates moves on by itself.")
    tables.counts(RECENTRES=along.any())
    tables.integers(recentres=1 * along.any(axis=1))
    tables.reals(alongOutput=along if along.any() else np.zeros(parts.memory.size))


def _along_outputs(parts: Parts) -> Array:
    """Return how the C's memory follows each output that has no limits and can rest anywhere."""
    design, memory = parts.core.design, parts.memory
    model, offsets, level = design.model, memory.matrices.offsets, design.level_of("y")
    dyn, along = model.nominal, np.zeros((model.p, memory.size + 1))
    if parts.open_loop or not model.plant.integrates:
        return along[:, 1:]
    resting = np.vstack([dyn.A - np.eye(dyn.n), dyn.C])
    for j in np.flatnonzero(~level.set.A[level.rows].any(axis=0)):
        moved = np.eye(len(resting))[dyn.n + j]
        if np.linalg.norm(resting @ np.linalg.lstsq(resting, moved)[0] - moved) > NEAR_ONE:
            continue
        y, u = np.eye(model.p)[[j]], np.zeros((1, model.m))
        model.split(along[j])[1][:] = along[j, memory.y] = y[0]
        if offsets is not None:
            along[j, memory.estimate] = offsets.after_still(u, y) - offsets.after_still(u, 0 * y)
    return along[:, 1:]
