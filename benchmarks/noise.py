"""Closed-loop cost under noise, over that of true-model MPC with the true state."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

import ddinv_opt as dd
from baselines import deepc, true_mpc
from loop import Case, Policy, run, table
from ours import learn, make_tracker, stepping
from plants import PLANTS

SEEDS = 10
# Per plant: the reference's level, the input limit, the input weight, and the true delay.
SETTINGS = {
    "four_tank": ((0.65, 0.77), 2.0, 1e-3, 1),
    "flexible_transmission": ((1.0,), 1.0, 1e-2, 3),
    "wood_berry": ((1.0, 0.5), 1.0, 1e-2, 4),
    "example1": ((1.0, 0.5), 1.0, 1e-2, 1),
    "mixed_delay": ((1.0, 1.0), 1.0, 1e-2, 2),
}
# DeePC's window, weight on g, weight on the past outputs' slack, and kind of regulariser.
GRID = list(
    itertools.product((2, 4, 8, 16, 30), 10.0 ** np.arange(-2, 5), (1e1, 1e4), (False, True))
)


def cases(name: str, snr_db: float) -> list[Case]:
    level, limit, weight, _ = SETTINGS[name]
    case = Case(PLANTS[name], level, limit, weight, horizon=25, steps=150, snr_db=snr_db)
    return [replace(case, seed=seed) for seed in range(SEEDS)]


def _row(name: str, snr_db: float) -> list[str]:
    seeded, delay = cases(name, snr_db), SETTINGS[name][3]
    floor = run(seeded[0], true_mpc(seeded[0], "daqp", delay)).cost

    def ratios(make: Callable[[Case], Policy], count: int = SEEDS) -> np.ndarray:
        return np.array([run(case, make(case)).cost / floor for case in seeded[:count]])

    def tuned(setting: tuple, count: int) -> np.ndarray:
        return ratios(lambda case: deepc(case, *setting, delay), count)

    # The whole grid runs on two seeds, and its best few on all: tuned on the very runs scored.
    finalists = sorted(GRID, key=lambda setting: tuned(setting, 2).mean())[:8]
    results = [
        *(
            ratios(lambda c, m=m: stepping(make_tracker(c, learn(c, m))))
            for m in ("auto", "subspace")
        ),
        min((tuned(setting, SEEDS) for setting in finalists), key=np.median),
    ]
    medians = np.median(results, axis=1)
    cells = [f"{median:.3f} / {r.max():.3f}" for median, r in zip(medians, results, strict=True)]
    return [name, f"{snr_db} dB", *cells, f"{medians[0] / medians[1:].min() - 1:+.1%}"]


def noise(_options: object) -> None:
    warnings.simplefilter("ignore", dd.DdinvWarning)
    rows: Iterator[list[str]] = (_row(name, snr) for name in SETTINGS for snr in (40, 20, 10))
    header = ("plant", "noise", "default", "subspace", "tuned DeePC", "default over the best other")
    table(f"Closed-loop cost: median / worst of {SEEDS} seeds", header, rows)
