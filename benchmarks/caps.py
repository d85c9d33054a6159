"""The C export under its default cap, beside the same export with none to speak of."""

from __future__ import annotations

import tempfile
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import ddinv_opt as dd
from agreement import NO_CAP, Loop
from loop import table
from plants import random_plant

RIGS, STEPS = 100, 400


def rig(seed: int) -> Loop:
    m, p = 1 + seed % 3, 1 + seed // 3 % 3
    extra = ("noisy",) * (seed % 2) + ("unweighted",) * (seed % 5 < 2)
    return Loop(random_plant(seed, 2 + seed % 5, m, p), ("rate", "outputs", *extra))


class _Idle:
    """A loop that is frozen, to show that the comparison can fail."""

    status = "fallback"

    def __init__(self, inputs: int) -> None:
        self.u = np.zeros(inputs)

    def step(self, *_: object, **__: object) -> np.ndarray:
        return self.u


def compared(seed: int) -> list[list[float]]:
    """Return the cost's ratio, the cuts and the warnings: in each precision, and when idle."""
    loop, rows = rig(seed), []
    with warnings.catch_warnings(record=True) as caught, tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("always")
        source = loop.controller()
        for precision in ("double", "float"):
            free = dd.export_c(source, folder, precision=precision, max_iterations=NO_CAP).load()
            caught.clear()
            capped = dd.export_c(source, folder, precision=precision).load()
            warned, least = bool(caught), loop.run(free, STEPS)[1]
            _, cost, statuses = loop.run(capped, STEPS)
            rows.append([cost / least, statuses.count("fallback") / STEPS, warned])
    return [*rows, [loop.run(_Idle(loop.plant.m), STEPS)[1] / least, 1.0, False]]


def caps(options: Namespace) -> None:
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(compared, range(options.seed, options.seed + RIGS))))
    rows = [
        [
            name,
            f"{np.median(cost):.3f} / {cost.max():.3f}",
            int(np.sum(cost > 1.02)),
            f"{cut.mean():.1%} / {cut.max():.1%}",
            int(warned.sum()),
        ]
        for name, (cost, cut, warned) in zip(
            ("double", "float", "doing nothing"), found.transpose(1, 2, 0), strict=True
        )
    ]
    header = ("", "cost over uncapped, median / worst", "over 1.02", "steps cut, mean / worst")
    table(f"The default cap on {RIGS} random plants", (*header, "exports that warn"), rows)
