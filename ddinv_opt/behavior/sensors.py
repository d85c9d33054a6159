"""Faults of a sensor that no fit can mend: an output that is clipped, or an angle that wraps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..experiment import Experiment

# An extreme is a rail if it holds this share of the samples, and this many times as many as the
# level next to it. From SPOILING on, the log says more of the rail than of the plant.
RAIL_SHARE, RAIL_EXCESS = 0.02, 5.0
SPOILING = 0.5
# A wrap jumps over this share of the range, where nine in ten steps are below what it leaves.
WRAP = 0.85


class SensorFault(NamedTuple):
    """What is wrong with an output, the remedy, and whether that alone makes the log poor."""

    reason: str
    remedy: str
    spoils: bool


def sensor_faults(experiments: Sequence[Experiment]) -> list[SensorFault]:
    """Return the faults of each output of a noisy log."""
    outputs, found = np.concatenate([item.y for item in experiments]), []
    steps = np.abs(np.concatenate([np.diff(item.y, axis=0) for item in experiments]))
    # An output that rests because the inputs do is not clipped.
    inputs = np.concatenate([item.u for item in experiments])
    for name, y, step in zip(experiments[0].output_names, outputs.T, steps.T, strict=True):
        levels, counts = np.unique(y, return_counts=True)
        if len(levels) < 2 * RAIL_EXCESS:
            continue
        span = levels[-1] - levels[0]
        wraps = int(np.sum(step > WRAP * span))
        # An angle passes through the middle of its range. A switching signal does not.
        turns = np.mean(np.abs(y - levels[0] - span / 2) < span / 4) > 1 - WRAP
        if wraps and turns and np.quantile(step, 0.9) < (1 - WRAP) * span:
            reason = f"Output {name!r} wraps like an angle: it jumps by {step.max():.3g}."
            found.append(SensorFault(reason, "Unwrap it first (numpy.unwrap).", wraps > 1))
        rails = [
            k
            for k, near in ((0, 1), (-1, -2))
            if counts[k] > max(RAIL_SHARE * len(y), RAIL_EXCESS * counts[near])
            and np.ptp(inputs[y == levels[k]], axis=0).any()
        ]
        if share := counts[rails].sum() / len(y):
            where = " and ".join(f"{levels[k]:.4g}" for k in rails)
            reason = f"Output {name!r} is clipped at {where} in {share:.0%} of the samples."
            remedy = "Widen the sensor's range, or log again with smaller moves."
            found.append(SensorFault(reason, remedy, share > SPOILING))
    return found
