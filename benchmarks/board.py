"""The C export: its agreement with Python, and its step beside other solvers' C."""

from __future__ import annotations

import contextlib
import io
import subprocess
import tempfile
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import osqp
import scipy.sparse as sp

import ddinv_opt as dd
from agreement import FEATURES, Loop, is_stable, plants
from baselines import condensed
from loop import FOUR_TANK, Case, Now, duration, run, table
from ours import exported, make_tracker

STEPS = 2000
ROUNDS = 15


def _compared(loop: Loop) -> tuple[float, float, int]:
    (u, cost, _), (double, _, _), (single, own, _) = loop.runs(STEPS, ("double", "float"))
    chosen = single[:, : loop.plant.m - loop.known]
    outside = int(np.sum((chosen < -0.9) | (chosen > 1.1)))
    return np.abs(u - double).max(), abs(own / cost - 1) * is_stable(loop.plant), outside


def agreement(_options: Namespace) -> None:
    names, rigs = zip(*plants(20), strict=True)

    def row(feature: str) -> list[object]:
        with ProcessPoolExecutor() as pool:
            loops = (Loop(plant, FEATURES[feature]) for plant in rigs)
            gap, cost, outside = np.transpose(list(pool.map(_compared, loops)))
        missed = [names[k] for k in np.flatnonzero((gap > 1e-6) | (cost > 1e-3))]
        cells = [f"{pick(values):.0e}" for values in (gap, cost) for pick in (np.median, np.max)]
        return [feature, *cells, int(outside.sum()), ", ".join(missed) or "-"]

    header = ("features", "double: input, median", "worst", "float: cost, median", "worst")
    title = f"C beside Python, {STEPS:,} steps on each of {len(rigs)} plants"
    table(title, (*header, "outside the box", "over 1e-6 or 0.1%"), map(row, FEATURES))


def _prepare(case: Case, folder: Path) -> None:
    """Write the export, OSQP's code, and a closed loop for all to replay."""
    tracker, rows, seen = make_tracker(case), case.horizon + 1, []
    dd.export_c(dd.Controller(tracker), folder, name="ours")
    policy = exported(tracker)

    def watched(now: Now) -> np.ndarray:
        seen.append(np.concatenate([now.y, now.x, now.reference[:rows]], None))
        return policy(now)

    run(case, watched)
    (forced, target), (y, given) = condensed(case.plant, rows), np.split(seen, [case.plant.p], 1)
    size = forced.shape[1]
    H, bound = (
        forced.T @ forced + max(case.input_weight, 1e-10) * np.eye(size),
        np.full(size, case.limit),
    )
    arrays = {"measured": y, "reference": case.reference(case.steps + rows), "hessian": H}
    arrays |= {"linear": -given @ target.T @ forced, "upper": bound, "lower": -bound}
    lines = [f"enum {{ STEPS = {case.steps}, SIZE = {size}, ROUNDS = {ROUNDS} }};"]
    lines += [
        f"static double {k}[] = {{{str(v.ravel().tolist())[1:-1]}}};" for k, v in arrays.items()
    ]
    (folder / "replay.h").write_text("\n".join(lines) + "\n")
    solver, settings = osqp.OSQP(), {"eps_abs": 1e-5, "eps_rel": 1e-5, "verbose": False}
    solver.setup(
        sp.csc_matrix(np.triu(H)), 0 * bound, sp.eye(size, format="csc"), -bound, bound, **settings
    )
    with contextlib.redirect_stdout(io.StringIO()):
        solver.codegen(str(folder / "osqp"), extension_name=None)


def _race(case: Case, daqp: Path, level: str) -> np.ndarray:
    """Return [seconds, first input] by contender and step. Each step's time is its best round's."""
    with tempfile.TemporaryDirectory() as name:
        _prepare(case, folder := Path(name))
        theirs = [*daqp.glob("csrc/src/*.c"), *folder.glob("osqp/**/*.c")]
        sources = [path for path in theirs if path.name != "emosqp.c"]
        includes = {folder, daqp / "csrc/include", folder / "osqp", folder / "osqp/inc/public"}
        objects = []
        for k, path in enumerate([*sources, folder / "ours.c", Path(__file__).with_name("race.c")]):
            # Both solvers have headers of the same name, so each sees its own first.
            first = (
                daqp / "csrc/include" if folder not in path.parents else folder / "osqp/inc/private"
            )
            flags = [f"-I{place}" for place in (first, *includes)]
            strict = ["-Wall", "-Wextra", "-Werror"] * (path not in sources)
            objects.append(folder / f"{k}.o")
            subprocess.run(
                ["cc", level, *strict, *flags, "-c", path, "-o", objects[-1]], check=True
            )
        subprocess.run(["cc", *objects, "-o", folder / "race", "-lm"], check=True)
        printed = subprocess.run([folder / "race"], check=True, capture_output=True).stdout
    return np.loadtxt(io.BytesIO(printed)).reshape(ROUNDS, 3, -1, 2).min(axis=0) * [1e-9, 1]


def race(options: Namespace) -> None:
    if options.daqp is None:
        print("\nThe race in C is skipped: give DAQP's unpacked source distribution with --daqp.")
        return
    rows = []
    for weight, level in ((0.0, "-O2"), (0.0, "-O3"), (1e-3, "-O3")):
        found = _race(replace(FOUR_TANK, input_weight=weight), options.daqp.resolve(), level)
        medians = np.median(found[:, :, 0], axis=1)
        for name, own, median in zip(("export", "DAQP", "OSQP"), found, medians, strict=True):
            gap = np.abs(own[:, 1] - found[1, :, 1]).max()
            times = duration(median), duration(own[:, 0].max())
            rows.append(
                [f"{weight:g}, {level}", name, *times, f"{median / medians[0]:.1f}", f"{gap:.0e}"]
            )
    header = ("input weight", "", "median", "worst", "over the export", "input from DAQP's")
    table("Four tanks with preview, timed from C", header, rows)
