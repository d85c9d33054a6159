"""`fastest_move` beside the optimum and a shaped profile, and one input for a moved resonance."""

from __future__ import annotations

import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import toeplitz
from scipy.optimize import linprog

import ddinv_opt as dd
from loop import table
from nonlinear import timed
from rigs import axis

AXES, HELD = 50, 1500


def shapers(hertz: float, damping: float) -> dict[str, np.ndarray]:
    """Return the ZV and ZVD shapers of Singer and Seering, and Singhose's EI for 5%, as filters."""
    root = np.sqrt(1 - damping**2)
    K, half = np.exp(-damping * np.pi / root), 500 / hertz / root
    sizes = {"ZV": [1, K], "ZVD": [1, 2 * K, K * K], "EI": [1.05, 1.9 * K, 1.05 * K * K]}
    k = np.arange(int(2 * half) + 2)
    # An impulse between two samples is shared by both.
    return {
        name: sum(a * np.maximum(1 - np.abs(k - j * half), 0) for j, a in enumerate(own)) / sum(own)
        for name, own in sizes.items()
    }


def settling(rig, u: np.ndarray, tolerance: float) -> int:
    y = rig(np.pad(np.ravel(u), (0, HELD), "edge"))
    return int(np.flatnonzero(np.abs(y - 1) > tolerance).max()) + 1


def _optimum(rig, limits: list[float], tolerance: float, late: int) -> int:
    """Bisect on the true plant, with the input free for as long as ours is."""

    def arrives(arrival: int) -> bool:
        rows = arrival + max(arrival // 2, 16)
        held = np.eye(rows)[np.minimum(np.arange(rows + 150), rows - 1)]
        G = (toeplitz(rig(np.eye(1, len(held))[0]), np.zeros(len(held))) @ held)[arrival:]
        D = [
            np.diff(np.pad(held[: rows + 3], ((d, 0), (0, 0))), d, 0) / limits[d - 1]
            for d in (1, 2, 3)
        ]
        A, one = (
            np.vstack([G / tolerance, *D]),
            np.pad(np.ones(len(G)), (0, 3 * rows + 9)) / tolerance,
        )
        return linprog(
            np.zeros(rows), np.vstack([A, -A]), np.append(1 + one, 1 - one), bounds=(None, None)
        ).success

    early = late // 2
    while late - early > 1:
        early, late = (early, middle) if arrives(middle := (early + late) // 2) else (middle, late)
    return late


def _profile(limits: list[float]) -> np.ndarray:
    import ruckig

    wanted, path = ruckig.InputParameter(1), ruckig.Trajectory(1)
    wanted.current_position, wanted.target_position = [0.0], [1.0]
    wanted.max_velocity, wanted.max_acceleration, wanted.max_jerk = ([own] for own in limits)
    ruckig.Ruckig(1).calculate(wanted, path)
    return np.array(
        [path.at_time(min(k, path.duration))[0][0] for k in range(1, int(path.duration) + 3)]
    )


def learnt(rig, seed: int, snr_db: float) -> dd.Behavior:
    y = rig(u := dd.excitation(dd.Box(-0.5, 0.5), samples=2100, hold=2, seed=seed))
    noise = np.random.default_rng(seed).normal(0, y.std() * 10 ** (-snr_db / 20), y.shape)
    return dd.Behavior(dd.Experiment(u, y + noise))


def _one_axis(seed: int) -> list[float]:
    random = np.random.default_rng(seed)
    hertz, damping, tolerance = (
        random.uniform(20, 80),
        random.uniform(0.02, 0.1),
        random.uniform(0.003, 0.01),
    )
    rig = partial(axis, hertz=hertz, damping=damping, late=int(random.integers(4)))
    limits = np.cumprod(1 / random.uniform([20, 8, 2], [50, 30, 8])).tolist()
    sets = {
        f"{name}_set": dd.Box(-b, b)
        for name, b in zip(("rate", "acceleration", "jerk"), limits, strict=True)
    }
    behavior = learnt(rig, seed, random.uniform(40, 60))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plan, seconds = timed(dd.fastest_move, behavior, 1.0, tolerance=tolerance, **sets)
    ours, profile = settling(rig, plan.u, tolerance), np.pad(_profile(limits), (0, 100), "edge")
    shaped = min(
        settling(rig, np.convolve(profile, own)[: len(profile)], tolerance)
        for own in shapers(hertz, damping).values()
    )
    plain = timed(dd.feedforward, behavior, np.ones(len(plan.u)), **sets)[1]
    best = _optimum(rig, limits, tolerance, plan.arrival + 2)
    return [
        ours / best,
        ours < shaped,
        ours / shaped,
        ours > plan.arrival and not caught,
        bool(caught),
        seconds / plain,
    ]


def _vibration(path: Path, hertz: float = 40.0) -> None:
    shares, start = np.linspace(0.7, 1.3, 61), round(1000 / hertz) + 4
    behaviors = [learnt(partial(axis, hertz=hertz * s), k, 50) for k, s in enumerate((1, 0.8, 1.2))]
    task = {"input_set": dd.Box(0, 1), "emphasis": 1.0 * (np.arange(200) >= start)}
    inputs = {
        name: np.convolve(np.ones(200), own)[:200] for name, own in shapers(hertz, 0.05).items()
    }
    inputs["one behavior"] = dd.feedforward(behaviors[0], np.ones(200), **task).u
    inputs["three behaviors"] = dd.feedforward(behaviors, np.ones(200), **task).u
    ax = Figure(figsize=(7, 3.2), layout="constrained").subplots()
    for name, u in inputs.items():
        left = [100 * np.abs(axis(u, hertz * share)[start:] - 1).max() for share in shares]
        ax.plot(100 * (shares - 1), left, "-" if "behavior" in name else "--", label=name)
        print(f"{name}: at most {max(left[10:51]):.1f}% left within 20% of the frequency")
    ax.set(
        xlabel="error of the frequency (%)", ylabel="vibration left (% of the step)", ylim=(0, 25)
    )
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.figure.savefig(path, dpi=110)


def motion(options: Namespace) -> None:
    warnings.simplefilter("ignore", dd.DdinvWarning)
    _vibration(Path(__file__).parents[1] / "docs" / "vibration.png")
    behavior, wave = learnt(axis, 0, 50), np.resize(np.repeat([-0.5, 0.5], 50), 10_000)
    cycle, plain = (
        min(
            timed(dd.feedforward, behavior, wave, input_set=dd.Box(-0.6, 0.6), periodic=own)[1]
            for _ in range(3)
        )
        for own in (True, False)
    )
    print(f"\nA periodic plan of 10,000 samples takes {cycle / plain:.2f} times an ordinary one.")
    found = np.array([_one_axis(options.seed + k) for k in range(AXES)], float).T
    header = ("settling over the optimum's", "sooner than the shaped profile", "settling over that")
    header += ("later than stated, in silence", "warned", "time over a feedforward's")
    cells = [
        f"{np.median(own):.2f} / {own.max():.2f}" if k in (0, 2, 5) else int(own.sum())
        for k, own in enumerate(found)
    ]
    table(f"fastest_move on {AXES} axes, as median / worst or as a count", header, [cells])
