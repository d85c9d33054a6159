"""The C export's worst step on an emulated Cortex-M4. Needs what `make test-embedded` does."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ddinv_opt as dd
from agreement import Loop, is_stable
from beside import beside
from loop import FOUR_TANK, table
from ours import make_tracker
from plants import PLANTS, Plant

HERE, STEPS = Path(__file__).parent, 200
GCC = ["arm-none-eabi-gcc", "-std=c99", "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16"]
LINKED = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", HERE / "startup.c"]
QEMU = ["qemu-system-arm", "-M", "mps2-an386", "-nographic", "-semihosting", "-monitor", "none"]
WRAPPED = "fadd fsub fmul fdiv fcmplt fcmple fcmpgt fcmpge"


def counted(folder: Path, plant: Plant, signals: dict, operations: bool) -> np.ndarray:
    """Return the floating-point operations, or else the instructions, of each step."""
    arrays = {"A": plant.A, "B": plant.B, "C": plant.C, **signals}
    lines = [f"enum {{ STEPS = {STEPS}, ORDER = {plant.n} }};"]
    for name, values in arrays.items():
        lines.append(f"static const real {name}[] = {{{str(values.ravel().tolist())[1:-1]}}};")
    (folder / "plant.h").write_text("\n".join([*lines, ""]))
    flags = ["-mfloat-abi=hard"]
    if operations:
        flags = ["-mfloat-abi=soft", "-DCOUNT"]
        flags += [f"-Wl,--wrap=__aeabi_{name}" for name in WRAPPED.split()]
    sources, image = [folder / "controller.c", HERE / "counted.c"], folder / "loop.elf"
    strict = ["-O2", "-Wall", "-Wextra", "-Werror", f"-I{folder}"]
    subprocess.run([*GCC, *flags, *strict, *sources, *LINKED, "-o", image], check=True)
    command = [*QEMU, "-icount", "shift=0", "-kernel", image]
    return np.array(subprocess.check_output(command, input=b"").split(), int)


def _loops() -> Iterator[tuple[str, dd.Controller, Plant, dict]]:
    loads = np.random.default_rng(0).uniform(-0.5, 0.5, (STEPS // 70 + 1, 2)).repeat(70, 0)
    for name, limits in (("box", {}), ("outputs", {"output_set": dd.Box(-0.2, 0.6)})):
        controller = dd.Controller(make_tracker(FOUR_TANK, **limits))
        signals = {"reference": FOUR_TANK.reference(STEPS + 99), "load": loads * bool(limits)}
        yield f"four tanks at 30, {name}", controller, FOUR_TANK.plant, signals
    for name, plant in PLANTS.items():
        loop, random = Loop(plant, ("rate", "outputs")), np.random.default_rng(0)
        reference = loop.reach * random.uniform(-1, 1, (STEPS // 37 + 4, plant.p)).repeat(37, 0)
        load = random.uniform(-0.3, 0.3, (STEPS // 90 + 1, plant.m)).repeat(90, 0)
        signals = {"reference": reference, "load": load * (1 if is_stable(plant) else 0.002)}
        yield name, loop.controller(), plant, signals


def measured() -> list[list]:
    rows = []
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as name:
        for title, controller, plant, signals in _loops():
            exported = dd.export_c(controller, name, precision="float")
            steps = counted(Path(name), plant, signals, False)
            row = [title, f"{np.median(steps) / 1e6:.3f}", f"{steps.max() / 1e6:.2f}", "-", "-"]
            if bound := getattr(exported, "worst_operations", None):
                seen = counted(Path(name), plant, signals, True).max()
                row[3:] = f"{bound / 1e6:.2f}", f"{bound / seen:.1f}"
            rows.append(row)
    return rows


def worst(options: Namespace) -> None:
    if not (shutil.which(GCC[0]) and shutil.which(QEMU[0])):
        print(f"\nThe worst step is skipped: it needs {GCC[0]} and {QEMU[0]}.")
        return
    header = ("loop", "instructions, median", "worst", "stated operations", "over the most seen")
    for ending, rows in beside(options.baseline, measured):
        table(f"Steps on a Cortex-M4, in millions{ending}", header, rows)
