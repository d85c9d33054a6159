"""Fits on public recordings of real rigs, read in place: they are not part of the project."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

import ddinv_opt as dd
from beside import beside
from loop import duration, table

COLUMNS = {
    "daisy_dryer.dat": ([0], [1]),
    "daisy_CD_player_arm.dat": ([0, 1], [2, 3]),
    "epfl_laserbeam.mat": (["u"], ["y"]),
    "tclab_step.xlsx": ([1], [2]),
    "daisy_flutter.dat": ([0], [1]),
    "daisy_glassfurnace.dat": ([1, 2, 3], [4, 5, 6, 7, 8, 9]),
    "armadillo.csv": ([1, 2, 3], [4]),
}
UNSCORED = 20


def _fit(true: np.ndarray, found: np.ndarray) -> str:
    fits = 100 * (1 - np.sqrt(np.mean((true - found) ** 2, axis=0)) / true.std(axis=0))
    return ", ".join(f"{fit:.1f}" for fit in fits)


def _covered(behavior: dd.Behavior, u: np.ndarray, y: np.ndarray, past: tuple) -> str:
    """Return the share of y within the band and the noise, for a plan that is held to u."""
    plan = dd.feedforward(behavior, y, *past, input_bounds=(u, u))
    still = dd.Tracker(behavior, 1, input_set=dd.Box(u[0], u[0]))
    controller, rows = dd.Controller(still, feedthrough=True), np.zeros((500, y.shape[1]))
    noise = (dd.simulate(controller, rows).y - dd.simulate(controller, rows, noise=0).y).std(axis=0)
    allowed = np.hypot(plan.y_margin[: len(y)], 1.96 * noise)
    return f"{np.mean(np.abs(y - plan.y[: len(y)]) <= allowed):.0%}"


def _row(path: Path) -> list[object]:
    log = dd.read_experiment(path, inputs=COLUMNS[path.name][0], outputs=COLUMNS[path.name][1])
    cut = int(0.6 * len(log))
    past, u, y = (log.u[:cut], log.y[:cut]), log.u[cut:], log.y[cut:]
    behavior, recovered, covered = dd.Behavior(dd.Experiment(*past)), "-", "-"
    if behavior.invertible:
        recovered = _fit(u[:-UNSCORED], dd.invert(behavior, y, *past)[: len(u) - UNSCORED])
    if hasattr(dd, "Refiner"):
        covered = _covered(behavior, u, y, past)
    start = time.perf_counter()
    dd.Behavior(log).report()
    seconds = time.perf_counter() - start
    return [_fit(y, behavior.predict(u, *past)), recovered, covered, seconds]


def measure(folder: str) -> dict[str, list[object]]:
    warnings.simplefilter("ignore", dd.DdinvWarning)
    return {name: _row(Path(folder, name)) for name in COLUMNS if Path(folder, name).exists()}


def recordings(options: Namespace) -> None:
    if options.recordings is None:
        print("\nThe recordings are skipped: give their folder with --recordings.")
        return
    folder = str(options.recordings.resolve())
    header = ("recording", "predicted output", "recovered input", "covered", "learning and report")
    for title, rows in beside(options.baseline, measure, folder):
        cells = ([name, *row[:-1], duration(row[-1])] for name, row in rows.items())
        table(f"Fit on the last 40%{title}", header, cells)
