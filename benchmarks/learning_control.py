"""`Refiner` on changed plants, and beside norm-optimal learning that is tuned on the true rig."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

import ddinv_opt as dd
from families import rms
from loop import table
from loops import stable_plants
from plants import PLANTS, Plant
from rigs import belt, smooth_step, tanks

ROWS = 120
CHANGES = ("gain 0.5", "gain 2", "resonance", "repeating load", "random load")


def lifted(plant: Plant, rows: int) -> np.ndarray:
    """Return the matrix from all inputs to all outputs, from rest."""
    impulses = [plant.run(np.eye(rows, 1) * e)[0].ravel() for e in np.eye(plant.m)]
    shifted = [np.pad(h, (k * plant.p, 0))[: len(h)] for k in range(rows) for h in impulses]
    return np.column_stack(shifted)


def changed(plant: Plant, change: str) -> Plant:
    if change.startswith("gain"):
        return Plant(plant.A, float(change[5:]) * plant.B, plant.C, plant.D)
    poles, modes = np.linalg.eig(plant.A)
    if change != "resonance" or not poles.imag.any():
        return plant
    moved = np.abs(poles) * np.exp(1.2j * np.angle(poles))
    return Plant((modes * moved @ np.linalg.inv(modes)).real, plant.B, plant.C, plant.D)


def on_changed(name: str, change: str, trials: int = 15, seed: int = 0) -> tuple[np.ndarray, float]:
    """Return the true error by trial, and what is allowed in the end."""
    logged, random = PLANTS[name], np.random.default_rng(seed)
    plant, (u, y) = changed(logged, change), logged.log(600, seed, 40)
    level = logged.run(np.full((400, logged.m), 0.25))[0][-1]
    reference = level * (smooth_step(ROWS, 15, 10) - 1.5 * smooth_step(ROWS, 65, 10))
    noise, k = 0.01 * y.std(axis=0), np.arange(ROWS)[:, None]
    load = 0.3 * level * np.sin(k / 9) * (k > 28) * (change == "repeating load")
    limits = {"input_set": dd.Box(-1, 1), "rate_set": dd.Box(-2, 2)}
    refiner, errors = dd.Refiner(dd.Behavior(dd.Experiment(u, y)), reference, **limits), []
    for _ in range(trials):
        if change == "random load":
            load = 0.1 * level * np.sin(k / random.uniform(4, 20) + random.uniform(0, 7))
        true = plant.run(refiner.plan.u)[0] + load
        errors.append(rms(true - reference))
        refiner.update(true + noise * random.standard_normal(true.shape))
    G, wanted = lifted(plant, ROWS), (reference - load).ravel()
    return np.array(errors), 1.1 * rms(
        G @ lsq_linear(G, wanted, (-1, 1), tol=1e-6).x - wanted
    ) + rms(noise)


def _changed_row(name: str) -> list[str]:
    cells = [(found := on_changed(name, change))[0][-1] / found[1] for change in CHANGES[:-1]]
    runs = np.array([on_changed(name, CHANGES[-1], 30, seed)[0] for seed in range(3)])
    return [name, *(f"{cell:.2f}" for cell in (*cells, runs[:, -10:].mean() / runs[:, 0].mean()))]


def _versus(
    name: str, rig: Callable, u_log: np.ndarray, reference: np.ndarray, box: tuple, rest: float
) -> list[object]:
    """The textbook update minimises |e - G du|^2 + w |du|^2, with G the rig's own linearisation."""
    random, (rows, m) = np.random.default_rng(0), (len(reference), u_log.shape[1])
    behavior = dd.Behavior(dd.Experiment(u_log, rig(u_log, random)))
    refiner = dd.Refiner(behavior, reference, *behavior.settled(u=rest), input_set=dd.Box(*box))
    first = refiner.plan.u
    for _ in range(30):
        refiner.update(rig(refiner.plan.u, random))

    def calm(u: np.ndarray) -> np.ndarray:
        return rig(u, np.random.default_rng(0)).ravel()

    base = calm(first)
    G = np.column_stack(
        [(calm(first + 1e-6 * e.reshape(rows, m)) - base) / 1e-6 for e in np.eye(rows * m)]
    )

    def textbook(weight: float) -> np.ndarray:
        u, errors, stacked = first.ravel(), [], np.vstack([G, weight * np.eye(rows * m)])
        for _ in range(30):
            error = (reference - rig(u.reshape(rows, m), random)).ravel()
            errors.append(rms(error))
            u = (
                u
                + lsq_linear(
                    stacked,
                    np.pad(error, (0, len(u))),
                    (box[0] - u, box[1] - u),
                    tol=1e-6,
                    max_iter=20,
                ).x
            )
        return np.array(errors)

    best = min(
        (textbook(w * np.linalg.norm(G, 2)) for w in (0.01, 0.03, 0.1, 0.3, 1)),
        key=lambda e: e[-10:].mean(),
    )
    final, ours = best[-10:].mean(), np.sqrt(np.mean(refiner.errors**2, axis=1))
    reached = [1 + int(np.argmax(np.append(errors, 0) <= final)) for errors in (best, ours)]
    return [
        name,
        f"{ours[0]:.2g}",
        f"{final:.2g}",
        reached[0],
        f"{ours[-10:].mean():.2g}",
        reached[1],
    ]


def trials(_options: object) -> None:
    warnings.simplefilter("ignore", dd.DdinvWarning)
    names = [name for name in stable_plants() if name in PLANTS]
    table(
        "Error of trial 15 over what is allowed; last, of trials 21 to 30 over the first",
        ("plant", *CHANGES),
        map(_changed_row, names),
    )
    moves = (
        dd.excitation(dd.Box(-0.05, 0.05), samples=2000, hold=3),
        dd.excitation(dd.Box(2, 4), inputs=2, samples=800, hold=5),
    )
    rigs = (
        ("belt", belt, moves[0], 0.1 * smooth_step(200, 40, 50), (-0.3, 0.3), 0),
        ("tanks", tanks, moves[1], [12.26, 12.78] + smooth_step(200, 20, 80) * [-8, -7], (0, 6), 3),
    )
    header = (
        "rig",
        "first error",
        "textbook's last",
        "its trials",
        "our last",
        "our trials to its",
    )
    table("Beside norm-optimal learning", header, (_versus(*rig) for rig in rigs))
