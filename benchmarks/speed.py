"""The time of a step and of the set-up, beside baselines and peers, and over a sweep of sizes."""

from __future__ import annotations

import json
import subprocess
import time
import tracemalloc
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

import ddinv_opt as dd
from baselines import literal, true_mpc
from ddinv_opt.solvers.osqp_adapter import Osqp
from loop import FOUR_TANK, Case, Policy, Run, duration, run, table
from ours import exported, learn, make_tracker, solving, stepping
from plants import random_plant

SOLVERS = ("osqp", "daqp")
# Each contender is set up and run this often, in turn, so that all see the same machine.
ROUNDS = 3
HEADER = ("", "median", "99%", "worst", "median ratio", "99% ratio", "set-up", "memory", "cost")


def contenders(case: Case) -> dict[str, Callable[[], Policy]]:
    found: dict[str, Callable[[], Policy]] = {"literal CVXPY": lambda: literal(case)}
    for s in SOLVERS:
        found[f"Tracker.solve, {s}"] = lambda s=s: solving(make_tracker(case, solver=s))
        found[f"Controller.step, {s}"] = lambda s=s: stepping(make_tracker(case, solver=s))
    found["C export, through load()"] = lambda: exported(make_tracker(case))
    for s in SOLVERS:
        found[f"true-model MPC, {s}"] = lambda s=s: true_mpc(case, s)
    return found


def compare(title: str, changes: dict, peers: str | None) -> None:
    """Print one table. Ratios are to the literal problem, or with peers, to the faster of them."""
    case, runs, setups = replace(FOUR_TANK, **changes), {}, {}
    makers = contenders(case)
    if case.snr_db is not None:
        del makers["literal CVXPY"]
    for _ in range(ROUNDS):
        for name, make in makers.items():
            start = time.perf_counter()
            policy = make()
            setups.setdefault(name, []).append(time.perf_counter() - start)
            runs.setdefault(name, []).append(run(case, policy))
    memory = {name: _peak_memory(case, make) for name, make in makers.items()}
    rivals = ["literal CVXPY"]
    if peers:
        command = [peers, str(Path(__file__).with_name("peers.py"))]
        done = subprocess.run(command, input=json.dumps(changes), capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"The peers failed:\n{done.stderr[-2000:]}")
        rivals = list(results := json.loads(done.stdout))
        for name, result in results.items():
            runs[name], setups[name] = (
                [Run(np.array(result["times"]), result["cost"])],
                [result["setup"]],
            )
    # The first step is cold, and is no warm step.
    spread = {
        name: np.percentile(np.concatenate([r.times[1:] for r in rounds]), (50, 99, 100))
        for name, rounds in runs.items()
    }
    base, floor = (
        np.min([spread[name] for name in rivals], axis=0),
        runs["true-model MPC, daqp"][0].cost,
    )
    rows = [
        (
            name,
            *map(duration, times),
            *(f"{ratio:.{int(ratio < 10)}f}" for ratio in (base / times)[:2]),
            duration(float(np.median(setups[name]))),
            memory.get(name, "-"),
            f"{runs[name][0].cost / floor:.3f}",
        )
        for name, times in spread.items()
    ]
    table(title, HEADER, rows)


def _peak_memory(case: Case, make: Callable[[], Policy]) -> str:
    tracemalloc.start()
    run(replace(case, steps=5), make())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.1f} MB"


def _in_osqp() -> None:
    """Print the steps in which OSQP runs apart from those that the last active set settles."""
    rows = []
    for name, case in (("preview", FOUR_TANK), ("set point", replace(FOUR_TANK, preview=False))):
        policy, calls = solving(make_tracker(case)), [0]
        with mock.patch.object(Osqp, "suggest", autospec=True, side_effect=Osqp.suggest) as spy:
            run(case, lambda now: (policy(now), calls.append(spy.call_count))[0])  # noqa: B023
        ran = np.diff(calls) > 0
        times = np.median([run(case, solving(make_tracker(case))).times for _ in range(ROUNDS)], 0)
        medians = (duration(float(np.median(own))) for own in (times, times[ran]))
        rows.append((name, f"{ran.sum()} of {len(ran)}", *medians))
    table("Tracker.solve with OSQP", ("", "steps in OSQP", "median step", "median of those"), rows)


def step(options: Namespace) -> None:
    peers = options.peers
    _in_osqp()
    compare("Four tanks, exact data, with preview", {}, None)
    compare("Four tanks, exact data, set point only", {"preview": False}, None)
    if peers:
        shared = {"preview": False, "input_weight": 1e-3, "steps": 150}
        compare("Beside the peers, exact data, set point only", shared, peers)
        noisy = {**shared, "snr_db": 20}
        compare("Beside the peers, 20 dB noise, set point only", noisy, peers)
        compare("Beside the peers, 20 dB noise, with preview", {**noisy, "preview": True}, peers)


def _sizes() -> Iterator[tuple[str, Case]]:
    usual = replace(FOUR_TANK, input_weight=1e-3, steps=200)
    for horizon in (10, 30, 100, 200):
        yield f"horizon {horizon}", replace(usual, horizon=horizon)
    for count in (1, 2, 4, 8):
        plant = random_plant(count, 2 * count, count, count)
        level = plant.run(np.full((200, count), 0.7))[0][-1]
        yield (
            f"{count} channel(s)",
            replace(usual, plant=plant, level=level, limit=1.0, input_weight=0.1),
        )
    for samples in (400, 4_000, 40_000):
        yield f"log of {samples:,}", replace(usual, samples=samples)


def sweep(_options: object) -> None:
    def row(label: str, case: Case) -> list[str]:
        behavior, m, box = learn(case), case.plant.m, dd.Box(-case.limit, case.limit)
        total = dd.Polytope([np.ones(m), -np.ones(m)], [0.75 * m * case.limit] * 2)
        cells = [label]
        for limits in ({}, {"input_set": box & total}, {"rate_set": dd.Box(-0.3, 0.3)}):
            for solver in SOLVERS:
                times = run(
                    case, solving(make_tracker(case, behavior, solver=solver, **limits))
                ).times[1:]
                cells.append(" / ".join(map(duration, np.percentile(times, (50, 99)))))
        return cells

    header = ["", *(f"{kind}, {s}" for kind in ("box", "polytope", "rate") for s in SOLVERS)]
    table("Tracker.solve: median / 99%", header, (row(*size) for size in _sizes()))
