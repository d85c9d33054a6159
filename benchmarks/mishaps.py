"""Trials on random rigs that differ from their logs, with and without a bad recording."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy.signal import cont2discrete, lfilter

import ddinv_opt as dd
from beside import beside
from families import rms
from loop import table
from rigs import smooth_step

RIGS = ("wrong gain", "moved resonance", "friction", "backlash", "hysteresis", "saturation")
FAULTS = ("unplugged", "late", "jitter", "clipped")
COUNTS = ("runs", "hurt", "hurt in silence", "exceptions", "good", "rejected", "warned")
TRIALS, ROWS, NOISE = 15, 150, 0.002
Rig = Callable[[np.ndarray], np.ndarray]


def _play(u: np.ndarray, gap: float) -> np.ndarray:
    out = [0.0]
    for value in u.tolist():
        out.append(min(max(out[-1], value - gap), value + gap))
    return np.array(out[1:])


def _rubbing(u: np.ndarray, speed: float, damping: float, friction: float) -> np.ndarray:
    y, x, v = [], 0.0, 0.0
    for force in u.tolist():
        y.append(x)
        for _ in range(8):
            drag = 2 * damping * speed * v + speed**2 * friction * v / (abs(v) + 0.002)
            v += (speed**2 * (force - x) - drag) / 8
            x += v / 8
    return np.array(y)


def make_rig(kind: str, random: np.random.Generator) -> tuple[Rig, Rig]:
    """Return the rig on the day of its log, and on the day of its trials."""
    speed, damping = random.uniform(0.15, 0.6), random.uniform(0.05, 0.7)
    dead, size = random.integers(0, 4), random.uniform(0.3, 1)
    sign = random.choice([-1, 1])

    def linear(u: np.ndarray, speed: float = speed) -> np.ndarray:
        (b,), a, _ = cont2discrete(([speed**2], [1, 2 * damping * speed, speed**2]), 1)
        return lfilter(np.append(np.zeros(dead), b), a, u)

    rig = {
        "wrong gain": lambda u: 2.0 ** (sign * size) * linear(u),
        "moved resonance": lambda u: linear(u, speed * (1 + 0.2 * sign * size)),
        "friction": lambda u: _rubbing(u, speed, damping, 0.05 * size),
        "backlash": lambda u: linear(_play(u, 0.05 * size)),
        "hysteresis": lambda u: linear(0.7 * u + 0.15 * (_play(u, size / 8) + _play(u, size / 3))),
        "saturation": lambda u: linear(np.tanh(size * u) / size),
    }[kind]
    return linear if kind in RIGS[:2] else rig, rig


def spoilt(y: np.ndarray, fault: str | None, now: bool, random: np.random.Generator) -> np.ndarray:
    """Return the recording of `y`. `now` is the trial of a fault that comes once."""
    late = {"late": now * random.choice([-5, -3, 2, 4]), "jitter": random.integers(-2, 3)}
    y = y[np.clip(np.arange(len(y)) - late.get(fault, 0), 0, len(y) - 1)]
    y = y * (fault != "unplugged" or not now) + random.normal(0, NOISE, len(y))
    return np.minimum(y, 0.47) if fault == "clipped" else y


def one_run(kind: str, fault: str | None, seed: int) -> tuple[Counter, np.ndarray]:
    """Return the counts of one rig's trials, and their true errors."""
    random, box = np.random.default_rng([seed, RIGS.index(kind)]), dd.Box(-1, 1)
    (logged, rig), counts, errors = make_rig(kind, random), Counter(runs=1), []
    u = dd.excitation(box, samples=800, kind="multisine", hold=2, seed=seed)[:, 0]
    rise, when = random.integers(10, 35), random.integers(0, 8)
    reference = (0.5 * smooth_step(ROWS, 10, rise) - 0.8 * smooth_step(ROWS, 75, rise))[:, 0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log = dd.Experiment(u, logged(u) + random.normal(0, NOISE, len(u)))
        refiner = dd.Refiner(dd.Behavior(log), reference, input_set=box)
        caught.clear()
        for k in range(TRIALS):
            errors.append(rms((y := rig(refiner.plan.u[:, 0])) - reference))
            if errors[-1] > 1.5 * min(errors) + NOISE:
                counts["hurt"] = 1
                counts["hurt in silence"] |= not caught
            try:
                refiner.update(spoilt(y, fault, k == when, random))
            except Exception:
                counts["exceptions"] = 1
                break
            if fault is None or (fault in FAULTS[:2] and k != when):
                counts["good"] += 1
                counts["rejected"] += k in getattr(refiner, "rejected", ())
    counts["warned"] = int(bool(caught))
    return counts, np.array(errors)


def tally(first: str, seeds: str) -> dict[str, list[float]]:
    found = {}
    for faulty in (False, True):
        for kind in RIGS:
            runs = [
                one_run(kind, FAULTS[seed % len(FAULTS)] if faulty else None, seed)
                for seed in range(int(first), int(first) + int(seeds))
            ]
            counts = sum((own for own, _ in runs), Counter())
            gained = float(np.median([errors[-1] / errors[0] for _, errors in runs]))
            found[kind + ", with a fault" * faulty] = [*(counts[key] for key in COUNTS), gained]
    return found


def mishaps(options: Namespace) -> None:
    for ending, found in beside(options.baseline, tally, str(options.seed), "10"):
        rows = [(name, *own[:-1], f"{own[-1]:.2f}") for name, own in found.items()]
        rows.append(("all", *np.sum([own[:-1] for own in found.values()], axis=0), ""))
        table(f"Trials that go wrong{ending}", ("rig", *COUNTS, "last over first error"), rows)
