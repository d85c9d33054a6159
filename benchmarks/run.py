"""Runs the benchmarks on one thread, and prints them as Markdown tables."""

from __future__ import annotations

import argparse
import importlib
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

SECTIONS = {
    "step": "speed",
    "sweep": "speed",
    "release": "release",
    "bounds": "changing",
    "moves": "changing",
    "agreement": "board",
    "race": "board",
    "caps": "caps",
    "worst": "cortex",
    "limits": "budgets",
    "budgets": "budgets",
    "noise": "noise",
    "recordings": "recordings",
    "families": "trust",
    "loops": "loops",
    "riding": "limits",
    "braking": "limits",
    "shakedown": "shakedown",
    "deconvolution": "deconvolution",
    "rigs": "replication",
    "switched": "switching",
    "links": "linked",
    "adaptation": "adaptation",
    "trials": "learning_control",
    "mishaps": "mishaps",
    "motion": "motion",
    "nonlinear": "nonlinear",
    "hidden": "hidden",
    "axes": "axes",
    "learning": "learning_time",
    "compilers": "compilers",
    "files": "reading",
    "long": "floors",
    "size": "floors",
    "scale": "scale",
    "soak": "scale",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument(
        "--peers", metavar="PYTHON", help="an interpreter that has peers.txt installed"
    )
    parser.add_argument("--recordings", metavar="DIR", type=Path, help="the public recordings")
    parser.add_argument(
        "--baseline", metavar="DIR", type=Path, help="a checkout of another release, to run beside"
    )
    parser.add_argument(
        "--daqp", metavar="DIR", type=Path, help="DAQP's unpacked source distribution"
    )
    parser.add_argument("--seed", type=int, default=1000, help="the first of the random plants")
    parser.add_argument("--count", type=int, help="random plants, where a section takes a number")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")

    # These must be set before NumPy loads, and they reach the child processes too.
    os.environ.update(
        dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    )
    os.environ["PYTHONPATH"] = str(Path(__file__).resolve().parents[1] / "scenarios")
    sys.path.insert(1, os.environ["PYTHONPATH"])
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "cvxpy", "osqp", "daqp"))
    print(f"{platform.machine()}, Python {platform.python_version()}, {packages}")
    for section in arguments.sections or SECTIONS:
        getattr(importlib.import_module(SECTIONS[section]), section)(arguments)


if __name__ == "__main__":
    main()
