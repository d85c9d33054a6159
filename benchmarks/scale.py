"""Long plans, long logs and long runs. Each job has a process of its own, to show its memory."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

import ddinv_opt as dd
from loop import FOUR_TANK, duration, table
from ours import learn, make_tracker
from plants import PLANTS

SOAK_STEPS = 100_000


def peak_megabytes() -> float:
    # On Linux, ru_maxrss starts from the parent's peak, which could hide this process's own.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def apart(job: Callable, *arguments: object):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(job, arguments)


def _timed(work: Callable[[], object]) -> tuple[float, float]:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start, peak_megabytes()


def _long_plan(name: str, snr_db: float | None, rows: int) -> tuple[float, float]:
    plant = PLANTS[name]
    case = replace(FOUR_TANK, plant=plant, level=FOUR_TANK.level[: plant.p], snr_db=snr_db)
    behavior, box = learn(case), dd.Box(-1, 1)
    dd.feedforward(behavior, case.reference(500), input_set=box)
    return _timed(lambda: dd.feedforward(behavior, case.reference(rows), input_set=box))


def _noise(snr_db: float | None) -> str:
    return f"{snr_db} dB" if snr_db else "exact"


def _write_log(path: Path, rows: int, snr_db: float | None) -> None:
    table = np.column_stack([0.01 * np.arange(rows), *FOUR_TANK.plant.log(rows, 0, snr_db)])
    np.savetxt(path, table, "%.15g", ",", header="time,a,b,c,d", comments="")


def _long_log(path: Path) -> tuple[float, float]:
    import pandas  # noqa: F401  Loaded before the clock starts.

    read, build = dd.read_experiment, dd.Behavior
    return _timed(lambda: build(read(path, inputs=["a", "b"], outputs=["c", "d"], time="time")))


def _growth(label: str, small: tuple[float, float], large: tuple[float, float]) -> list[str]:
    return [
        label,
        duration(small[0]),
        duration(large[0]),
        f"{large[0] / small[0]:.1f}",
        f"{large[1]:.0f} MB",
    ]


def scale(_options: object) -> None:
    def rows():
        for name, snr in (("four_tank", None), ("flexible_transmission", None), ("wood_berry", 20)):
            label = f"feedforward, {name}, {_noise(snr)}, 10,000 samples"
            yield _growth(label, *(apart(_long_plan, name, snr, n) for n in (10_000, 100_000)))
        for snr in (None, 30):
            with tempfile.TemporaryDirectory() as folder:
                results = []
                for count in (100_000, 1_000_000):
                    apart(_write_log, Path(folder) / "log.csv", count, snr)
                    results.append(apart(_long_log, Path(folder) / "log.csv"))
            yield _growth(f"read and learn, four_tank, {_noise(snr)}, 100,000 rows", *results)

    table(
        "Ten times the length", ("job", "time", "ten times longer", "ratio", "peak memory"), rows()
    )


def _soak(solver: str) -> list[str]:
    case, random = replace(FOUR_TANK, snr_db=20, input_weight=1e-3), np.random.default_rng(0)
    rate, plant, noise = np.array([0.2, 0.5]), case.plant, case.noise
    tracker = make_tracker(
        case, solver=solver, rate_set=dd.Box(-rate, rate), output_set=dd.Box(-0.8, 0.8)
    )
    controller = dd.Controller(tracker, offset_free=True, on_failure="fallback")
    warnings.filterwarnings("ignore", "A measurement is missing")
    x, last, times = np.zeros(plant.n), np.zeros(plant.m), np.ones(SOAK_STEPS)
    excess, fallbacks, memory, tenth = -np.inf, 0, [], SOAK_STEPS // 10
    for k in range(SOAK_STEPS):
        if k % 100 == 0:
            reference = random.uniform(-0.7, 0.7, plant.p)
        y = np.where(
            random.random(plant.p) < 0.05,
            np.nan,
            plant.C @ x + noise * random.standard_normal(plant.p),
        )
        start = time.perf_counter()
        u = controller.step(y, reference)
        times[k] = time.perf_counter() - start
        excess = np.max([excess, *(np.abs(u) - case.limit), *(np.abs(u - last) - rate)])
        fallbacks += controller.plan.status == "fallback"
        x, last = plant.A @ x + plant.B @ u, u
        if k in (tenth, SOAK_STEPS - 1):
            memory.append(f"{peak_megabytes():.0f} MB")
    medians = (duration(np.median(part)) for part in (times[:tenth], times[-tenth:]))
    return [
        solver,
        f"{excess:.0e}",
        str(fallbacks),
        " / ".join(medians),
        duration(np.percentile(times, 99)),
        " / ".join(memory),
    ]


def soak(_options: object) -> None:
    header = (
        "solver",
        "worst excess",
        "fallbacks",
        "median step, first / last tenth",
        "99%",
        "memory, first / last tenth",
    )
    table(
        f"{SOAK_STEPS:,} noisy steps with 5% dropouts",
        header,
        (apart(_soak, s) for s in ("osqp", "daqp")),
    )
