"""Switched inputs, beside a trial of every sequence, a thermostat and SciPy's `milp`."""

from __future__ import annotations

import itertools
import time
import warnings
from argparse import Namespace

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import Bounds, LinearConstraint, lsq_linear, milp
from scipy.signal import lfilter

import ddinv_opt as dd
from houses import DAY, DWELL, HIGH, LOGGED, LOW, Store, thermostat
from loop import table

SMALL, STORES, DAYS = 100, 30, 2


def keeps(u: np.ndarray, least: dict[float, int]) -> bool:
    """Say whether each spell but the first and the last is at a level, for long enough."""
    spells = [(level, len(list(same))) for level, same in itertools.groupby(u)]
    return set(u) <= set(least) and all(n >= least[level] for level, n in spells[1:-1])


def small(seed: int) -> tuple[str, float]:
    """Return a plan's status, and its cost over the least of all sequences on the true plant."""
    random = np.random.default_rng([42, seed])
    m, horizon = 1 + seed % 2, int(random.integers(3, 6))
    levels = [0.0, 1.0, -0.6][: random.integers(2, 4)]
    least = dict(zip(levels, random.integers(1, 4, len(levels)).tolist(), strict=True))
    poles, tops = np.poly(random.uniform(-0.3, 0.9, 2)), random.uniform(0.1, 1, (m, 2))
    u = random.standard_normal((200, m))
    y = sum(lfilter([0, *top], poles, own) for top, own in zip(tops, u.T, strict=True))
    rows, switches = (
        horizon + 1,
        {"input_levels": {"u1": levels}, "dwell": {"u1": [*least.values()]}},
    )
    wanted, limits = random.uniform(-0.5, 2, rows), dd.Box([-1, -0.2][:m], [1, 0.2][:m])
    behavior = dd.Behavior(dd.Experiment(u, y))
    plan = dd.Tracker(behavior, horizon, input_set=limits, input_weight=0.01, **switches).solve(
        wanted[:, None]
    )
    G = [toeplitz(lfilter([0, *top], poles, np.eye(rows)[0]), np.zeros(rows)) for top in tops]
    costs = []
    for tried in map(np.array, itertools.product(levels, repeat=rows)):
        if keeps(np.r_[0.0, tried], least):
            rest = np.r_[wanted - G[0] @ tried, np.zeros(rows)]
            if m > 1:
                rest = lsq_linear(np.r_[G[1], 0.1 * np.eye(rows)], rest, (-0.2, 0.2), "bvls").fun
            costs.append(rest @ rest + 0.01 * tried @ tried)
    return str(plan.status), plan.cost / min(costs)


def by_milp(store: Store, k: int, level: float) -> float:
    """Return the seconds that `milp` takes for a step, with whole numbers for six inputs."""
    response = lfilter(
        [0, store.leak * store.power * store.lag],
        np.poly([1 - store.leak, 1 - store.lag]),
        np.eye(DAY)[0],
    )
    free = lfilter([0, store.leak], [1, store.leak - 1], store.weather[k:][:DAY] - level) + level
    heat = LinearConstraint(
        toeplitz(response, np.zeros(DAY))[6:], (LOW - free)[6:], (HIGH - free)[6:]
    )
    unit, rows, highest = np.eye(DAY), [], []
    for first, (on, length) in itertools.product(range(1, 6), enumerate(DWELL)):
        for later in range(first + 1, first + length):
            rows.append((2 * on - 1) * (unit[first] - unit[first - 1] - unit[later]))
            highest.append(1 - on)
    limits = [heat, LinearConstraint(np.array(rows), -np.inf, highest)]
    begun = time.process_time()
    milp(
        store.tariff[k:][:DAY],
        constraints=limits,
        integrality=np.arange(DAY) < 6,
        bounds=Bounds(0, 1),
    )
    return time.process_time() - begun


def switched(options: Namespace) -> None:
    found = [small(options.seed + k) for k in range(SMALL)]
    worst = max(abs(ratio - 1) for status, ratio in found if status == "optimal")
    optimal = sum(status == "optimal" for status, _ in found)
    table(
        f"{SMALL} small problems",
        ("optimal", "furthest from the least cost"),
        [[optimal, f"{worst:.1e}"]],
    )

    results, ours, theirs, samples = [], [], [], DAYS * DAY
    for seed in range(options.seed, options.seed + (options.count or STORES)):
        store = Store(seed, tank=bool(seed % 2))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dd.DdinvWarning)
            law = store.planned()

            def timed(k: int, y: float, law=law, store=store) -> float:
                begun, on = time.process_time(), law(k, y)
                if k % 10 == 0:
                    ours.append(time.process_time() - begun)
                    theirs.append(by_milp(store, k, y))
                return on

            runs = [store.run(own, LOGGED, samples) for own in (timed, thermostat(), lambda *_: 0)]
        bills = [on @ store.tariff[LOGGED:][:samples] for on, _, _ in runs]
        inside = [np.mean((y >= LOW) & (y <= HIGH)) for _, y, _ in runs]
        results.append(
            [bills[0] / bills[1], *inside, not keeps(runs[0][0], dict(enumerate(DWELL)))]
        )
    bill, *inside, _ = np.median(results, axis=0)
    header = ("bill over a thermostat's", "in the band", "thermostat", "doing nothing")
    row = [f"{bill:.3f}", *(f"{own:.1%}" for own in inside), int(np.sum(results, axis=0)[-1])]
    row.append(f"{np.median(ours) / np.median(theirs):.2f}")
    table(
        f"{len(results)} houses and tanks, medians",
        (*header, "runs that break a dwell", "step over milp's"),
        [row],
    )
