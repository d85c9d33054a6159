"""Default offset-free loops on true plants that differ from their logs."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections import deque

import numpy as np

import ddinv_opt as dd
from beside import beside
from loop import table
from plants import PLANTS, Plant, random_plant

HORIZON, STEPS, RANDOM = 25, 900, 50
# A loop has settled if its error ends below this share of the step.
SETTLED = 0.05


def stable_plants() -> dict[str, Plant]:
    plants = {k: v for k, v in PLANTS.items() if np.abs(np.linalg.eigvals(v.A)).max() < 1}
    for seed in range(RANDOM):
        size = 1 + seed % 2
        plants[f"random {seed}"] = random_plant(seed, 2 + seed % 4, size, size)
    return plants


def drive(
    controller: dd.Controller,
    plant: Plant,
    level: np.ndarray,
    steps: int,
    gain: float = 1.0,
    late: int = 0,
    noise: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs and the true errors after a step of the set point from rest."""
    controller.reset()
    x, pipe = np.zeros(plant.n), deque([np.zeros(plant.m)] * late)
    u, errors = np.empty((steps, plant.m)), np.empty((steps, plant.p))
    for k, fuzz in enumerate(noise * np.random.default_rng(1).standard_normal(errors.shape)):
        u[k], errors[k] = controller.step(plant.C @ x + fuzz, level), plant.C @ x - level
        pipe.append(u[k])
        x = plant.A @ x + gain * plant.B @ pipe.popleft()
    return u, errors


def try_loop(plant: Plant, snr_db: float, steps: int = STEPS) -> tuple[float, float, float]:
    """Return the worst lasting error on changed plants, the idle input and a step's error."""
    u, y = plant.log(1000, 0, snr_db)
    behavior = dd.Behavior(dd.Experiment(u, y))
    tracker = dd.Tracker(behavior, HORIZON, input_set=dd.Box(-1, 1), solver="daqp")
    controller = dd.Controller(tracker, offset_free=True)
    level = plant.C @ np.linalg.solve(np.eye(plant.n) - plant.A, plant.B @ np.full(plant.m, 0.25))
    lasting = max(
        np.abs(drive(controller, plant, level, steps, *change)[1][-50:]).max()
        for change in ((0.6, 0), (1.5, 0), (1.0, max(1, behavior.delay // 10)))
    )
    noise = plant.log(1000)[1].std(axis=0) * 10 ** (-snr_db / 20)
    u, errors = drive(controller, plant, level, steps, noise=noise)
    size = max(np.abs(level).max(), y.std(axis=0).max() / 10)
    return lasting / size, u[-200:].std(axis=0).max() / 2, float(np.sum(errors[:100] ** 2))


def measure() -> dict[str, dict[str, tuple[float, float, float]]]:
    warnings.simplefilter("ignore", dd.DdinvWarning)
    plants = stable_plants()
    return {f"{db} dB": {k: try_loop(v, db) for k, v in plants.items()} for db in (60, 40, 20)}


def loops(options: Namespace) -> None:
    runs = dict(beside(options.baseline, measure))
    for title, levels in runs.items():
        rows = []
        for level, found in levels.items():
            other = runs.get(", baseline", levels)[level]
            ratio = np.median([found[name][2] / other[name][2] for name in found])
            restless = [name for name, (_, idle, _) in found.items() if idle > 0.03]
            unsettled = [name for name, (error, _, _) in found.items() if not error < SETTLED]
            rows.append([level, ", ".join(unsettled), ", ".join(restless), f"{ratio:.3f}"])
        header = ("noise", "do not settle", "idle input over 3%", "step error over the baseline's")
        table(f"{len(stable_plants())} plants, changed{title}", header, rows)
