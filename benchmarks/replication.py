"""Test rigs, beside the trade's method: division by a measured response, repeated and clipped."""

from __future__ import annotations

import warnings
from argparse import Namespace

import numpy as np

import ddinv_opt as dd
from loop import table
from shakers import BAND, LOGGED, Shaker, divider, missed

RIGS, RUNS, STROKE = 20, 5, 1.5
SIZES = ((1, 1), (1, 2), (2, 2), (2, 4), (3, 6), (4, 8), (6, 12))


def compared(seed: int, inputs: int, outputs: int) -> list[float]:
    """Return our error over the trade's with a long and a short stroke, and any excess."""
    rig = Shaker(seed, inputs, outputs)
    u = rig.drive(8192, LOGGED)
    y, road = rig.run(u), rig.road(2048)
    behavior, divided, ratios, excess = dd.Behavior(dd.Experiment(u, y)), divider(u, y), [], 0.0
    for stroke in (100.0, STROKE):
        refiner = dd.Refiner(behavior, road, input_set=dd.Box(-stroke, stroke), band=BAND)
        drive = divided(road)
        for _ in range(RUNS - 1):
            refiner.update(rig.run(refiner.plan.u))
            drive = drive.clip(-stroke, stroke)
            drive += 0.7 * divided(road - rig.run(drive))
        theirs = missed(rig.run(drive.clip(-stroke, stroke)), road)
        ratios.append(missed(rig.run(refiner.plan.u), road) / theirs)
        excess = max(excess, np.abs(refiner.plan.u).max() - stroke)
    return [*ratios, 1 / theirs, excess]


def rigs(options: Namespace) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dd.DdinvWarning)
        count = options.count or RIGS
        found = np.array([compared(options.seed + k, *SIZES[k % len(SIZES)]) for k in range(count)])
    header = ("", "free stroke", "stroke binds", "doing nothing", "excess of the stroke")
    rows = [
        [name, *(f"{x:.2f}" for x in of(found, axis=0))]
        for name, of in (("median", np.median), ("worst", np.max))
    ]
    table(f"{count} rigs: the error after {RUNS} runs, over the trade's", header, rows)
