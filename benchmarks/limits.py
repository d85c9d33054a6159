"""Loops that are pushed against an output limit, and loops that must brake in time."""

from __future__ import annotations

import warnings
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

import ddinv_opt as dd
from beside import beside
from loop import table
from processes import Process

LOOPS, STEPS, SETTLED, SLOW_PLANTS = 200, 1500, 200, 50
CONFIDENCES = (0.9, 0.99)


@dataclass(frozen=True)
class Pushed:
    """A process whose first output is pushed against `limit`, by a set point or by a price."""

    process: Process
    behavior: dd.Behavior
    limit: float
    by_price: bool

    @classmethod
    def drawn(cls, seed: int) -> Pushed:
        process = Process.drawn(seed, inputs=1 + seed % 3, outputs=1 + seed % 3 // 2)
        return cls(process, process.behavior(), 0.3 * process.gain[0].sum(), seed % 2 == 1)

    def controller(self, **options: Any) -> dd.Controller:
        upper = np.append(self.limit, [np.inf] * (self.process.p - 1))
        tracker = dd.Tracker(
            self.behavior,
            20,
            input_set=dd.Box(-1, 1),
            output_set=dd.Box(-np.inf, upper),
            output_weight=0 if self.by_price else 1,
            **options,
        )
        (controller := dd.Controller(tracker, offset_free=True)).reset()
        return controller

    def over(self, controller: Any, steps: int = STEPS, wander: float = 0.0) -> np.ndarray:
        """Return by how many noise levels the true output is beyond its limit, once settled."""
        process = self.process
        price = {"input_price": -process.gain[0]} if self.by_price else {}
        reference = process.gain @ np.full(process.m, 0.5)
        y = process.drive(controller, reference, steps, wander=wander, **price)[1]
        return (y[SETTLED:, 0] - self.limit) / process.noise[0]


def ridden(first: str, count: str, confident: str) -> list[list[float]]:
    """Return, per loop, the mean excess, and for each confidence the share and the room's ratio."""
    warnings.simplefilter("ignore", dd.DdinvWarning)
    rows = []
    for seed in range(int(first), int(first) + int(count)):
        loop = Pushed.drawn(seed)
        row = [float(loop.over(loop.controller(), 500).mean())]
        for share in CONFIDENCES if confident and hasattr(dd.Plan, "binding") else ():
            over = loop.over(loop.controller(confidence=share))
            least = np.quantile(over - over.mean(), share)
            row += [float(np.mean(over <= 0)), float(-over.mean() / least)]
        rows.append(row)
    return rows


def riding(options: Namespace) -> None:
    rows, count = [], options.count or LOOPS
    for title, found in beside(options.baseline, ridden, str(options.seed), str(count), "yes"):
        mean, *rest = np.transpose(found)
        rows.append([f"default{title}", f"{np.mean(mean > 0.5):.1%}", f"{mean.max():.2f}", ""])
        for share, held, room in zip(CONFIDENCES, rest[::2], rest[1::2], strict=False):
            short = np.mean(held < share - (0.03 if share < 0.95 else 0.01))
            rows.append([share, f"{short:.1%}", f"{held.min():.3f}", f"{np.median(room):.2f}"])
    header = ("confidence", "loops that fail", "worst excess, or share", "room over the least")
    table(f"{count} loops on a limit", header, rows)


def braked(seed: int) -> str:
    """Say how a slow or integrating plant under a tight rate limit ends after a large step."""
    random = np.random.default_rng([37, seed])
    process = Process.drawn(seed, slow=3.0, integrators=seed % 3, snr_db=60.0)
    rate, behavior = 10 ** random.uniform(-2.3, -1.3), process.behavior()
    tracker = dd.Tracker(
        behavior,
        int(random.integers(10, 30)),
        input_set=dd.Box(-1, 1),
        rate_set=dd.Box(-rate, rate),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        controller = dd.Controller(tracker, offset_free=True)
        warned = any("brake" in str(item.message) for item in caught)
        controller.reset(np.zeros((behavior.past, 1)), np.zeros((behavior.past, 1)))
        goal = random.uniform(1, 3) * process.spread if seed % 3 else 0.7 * process.gain[0]
        y = process.drive(controller, goal, 1200)[1]
    settled = np.abs(y[-100:] / goal - 1).max() < 0.05
    return "settles" if settled else "warned" if warned else "swings in silence"


def all_braked(first: str, count: str) -> list[str]:
    return [braked(seed) for seed in range(int(first), int(first) + int(count))]


def braking(options: Namespace) -> None:
    ends, count = ("settles", "warned", "swings in silence"), options.count or SLOW_PLANTS
    runs = beside(options.baseline, all_braked, str(options.seed), str(count))
    rows = [[f"default{title}", *map(found.count, ends)] for title, found in runs]
    table(f"{count} slow plants under tight rate limits", ("loop", *ends), rows)
