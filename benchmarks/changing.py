"""What bounds that change and blocks of moves do to the time of a step, on the four tanks."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import numpy as np

import ddinv_opt as dd
from loop import FOUR_TANK, Case, Policy, duration, run, table
from ours import make_tracker, stepping

CASE = replace(FOUR_TANK, input_weight=1e-3)
ROUNDS = 5
BLOCKS = [1, 1, 2, 4, 8, 12, 16, 24, 48, 84]
LIMITS = {"input": 2.0, "rate": 0.5, "output": 0.8}


def _median(case: Case, makers: list) -> list[tuple[float, float]]:
    """Run the policies in turn, and return each one's median step and its cost."""
    rounds = [[run(case, make()) for make in makers] for _ in range(ROUNDS)]
    return [
        (float(np.median([r.times[1:] for r in runs])), runs[0].cost)
        for runs in zip(*rounds, strict=True)
    ]


def _bounded(tracker: dd.Tracker, kinds: list[str]) -> Policy:
    """Return a policy that gives new bounds for every sample at every step."""
    controller, random = dd.Controller(tracker), np.random.default_rng(0)
    shares = random.uniform(0.95, 1.0, (2, CASE.steps + 100, 2)) * [[[-1]], [[1]]]
    steps = (shares[:, k : k + 40] for k in range(CASE.steps))
    given = iter([{f"{k}_bounds": tuple(LIMITS[k] * s) for k in kinds} for s in steps])
    return lambda now: controller.step(now.y, now.reference, **next(given))


def bounds(_options: Namespace) -> None:
    def row(kinds: list[str], solver: str) -> list[str]:
        sets = {f"{kind}_set": dd.Box(-LIMITS[kind], LIMITS[kind]) for kind in kinds}
        tracker = make_tracker(CASE, solver=solver, **sets)
        makers = [lambda: stepping(tracker), lambda: _bounded(tracker, kinds)]
        (fixed, _), (new, _) = _median(CASE, makers)
        return [", ".join(kinds), solver, duration(fixed), duration(new), f"{new / fixed:.2f}"]

    cases = (["input"], ["rate"], ["output"], list(LIMITS))
    rows = (row(kinds, solver) for kinds in cases for solver in ("osqp", "daqp"))
    table("Controller.step", ("limits", "solver", "sets alone", "new bounds", "ratio"), rows)


def moves(_options: Namespace) -> None:
    def row(case: Case, solver: str) -> list[str]:
        trackers = [make_tracker(case, solver=solver, moves=own) for own in (None, BLOCKS)]
        (full, best), (few, cost) = _median(case, [lambda t=t: stepping(t) for t in trackers])
        cells = [duration(full), duration(few), f"{full / few:.0f}", f"{cost / best:.3f}"]
        return ["preview" if case.preview else "set point", solver, *cells]

    long = replace(CASE, horizon=200)
    rows = (row(replace(long, preview=p), s) for p in (False, True) for s in ("osqp", "daqp"))
    header = ("reference", "solver", "no blocks", "ten blocks", "times faster", "cost ratio")
    table("Horizon 200", header, rows)
