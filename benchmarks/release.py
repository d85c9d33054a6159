"""This checkout beside another release: the same plans, and the time that they take."""

from __future__ import annotations

import time
import warnings
from argparse import Namespace
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.signal import lfilter

import ddinv_opt as dd
from agreement import learnt, plants
from beside import beside
from loop import FOUR_TANK, duration, run, table
from ours import learn, make_tracker, solving, stepping

ROUNDS = 3


def plans() -> list[list[float]]:
    """Return short plans, long plans and loops on exact data, under each kind of limit."""
    found, box = [], {"input_set": dd.Box(-1, 1), "input_weight": 0.01}
    warnings.simplefilter("ignore")
    for _, plant in plants(8):
        behavior = learnt(plant, False)
        reference = 0.1 * np.sin(np.outer(np.arange(600), np.arange(1, plant.p + 1)) / 9)
        for more in ({}, {"rate_set": dd.Box(-0.2, 0.2)}, {"output_set": dd.Box(-0.07, 0.07)}):
            found.append(dd.Tracker(behavior, 20, **box, **more).solve(reference).u)
            found.append(dd.feedforward(behavior, reference, **box, **more).u)
            for offset_free in (False, True):
                tracker = dd.Tracker(behavior, 20, **box, **more)
                loop = dd.Controller(
                    tracker,
                    offset_free=offset_free,
                    on_failure="fallback",
                    feedthrough=bool(plant.D.any()),
                )
                found.append(dd.simulate(loop, reference[:80], load=0.01).u)
    return [u.ravel().tolist() for u in found]


def times() -> dict[str, float]:
    def best(job, rounds):
        marks = [(job(), time.perf_counter())[1] for _ in range(rounds + 1)]
        return float(np.diff(marks).min())

    warnings.simplefilter("ignore")
    behavior, found = learn(FOUR_TANK), {}
    for solver in ("osqp", "daqp"):
        for name, policy in (("Tracker.solve", solving), ("Controller.step", stepping)):
            tracker = make_tracker(FOUR_TANK, behavior, solver=solver)
            seconds = np.min([run(FOUR_TANK, policy(tracker)).times[1:] for _ in range(5)], axis=0)
            for share in (50, 99):
                found[f"{name}, {solver}, {share}%"] = float(np.percentile(seconds, share))
    for horizon, rounds in ((30, 10), (300, 2)):
        case = replace(FOUR_TANK, horizon=horizon)
        found[f"set-up, horizon {horizon}"] = best(partial(make_tracker, case, behavior), rounds)
    long = partial(dd.feedforward, behavior, FOUR_TANK.reference(10_000), input_set=dd.Box(-2, 2))
    u = dd.excitation(dd.Box(-1, 1), kind="levels", hold=5, samples=500)
    y = lfilter([0, 0.3], [1, -0.7], u + 0.3 * u**2, axis=0)
    y += np.random.default_rng(0).normal(0, 0.003, y.shape)
    tracker = dd.Tracker(dd.Behavior(dd.Experiment(u, y), nonlinear=True), 20)
    loop, wanted = dd.Controller(tracker, offset_free=True), np.repeat([0.2, 0.6, 0.0], 50)
    seconds = np.min([dd.simulate(loop, wanted).seconds for _ in range(5)], axis=0)
    found["nonlinear step, 50%"] = float(np.median(seconds))
    return found | {"feedforward, 10,000 samples": best(long, 2)}


def release(options: Namespace) -> None:
    if options.baseline is None:
        print("\nThe section `release` needs --baseline.")
        return
    (_, ours), (_, theirs) = beside(options.baseline, plans)
    gap = max(np.abs(np.subtract(a, b)).max() for a, b in zip(ours, theirs, strict=True))
    print(f"\n{len(ours)} plans differ from the baseline's by at most {gap:.1e}.")
    rounds = [[own for _, own in beside(options.baseline, times)] for _ in range(ROUNDS)]
    least = {
        key: np.min([[own[key] for own in pair] for pair in rounds], 0) for key in rounds[0][0]
    }
    rows = [(key, *map(duration, both), f"{both[0] / both[1]:.2f}") for key, both in least.items()]
    table("Best of several rounds", ("", "now", "baseline", "ratio"), rows)
