"""`run` on the served oven: a soak with kills and hangs, and the shortest period of each link."""

from __future__ import annotations

import re
import signal
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import ddinv_opt as dd
import served_oven
from ddinv_opt.live.clock import Pacer
from loop import table

STEPS, KILLS, PERIOD = 100_000, 20, 0.004
RUN = "run oven.npz --rig rig.toml --horizon 15 --min 30 --max 70 --offset-free --set-point 68"


@contextmanager
def oven(protocol: str, period: float) -> Iterator[tuple[subprocess.Popen, Path]]:
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, served_oven.__file__, protocol, "--period", str(period)]
        with subprocess.Popen(line, cwd=folder, stdout=subprocess.PIPE) as server:
            server.stdout.readline()
            try:
                yield server, Path(folder)
            finally:
                server.kill()


def paced(protocol: str) -> list[str]:
    """Return the shortest period at which 99 of 100 exchanges are in time, and the jitter there."""
    with oven(protocol, 0.02) as (_, folder), dd.connect(folder / "rig.toml") as link:
        for period in (0.001, 0.002, 0.005, 0.01, 0.02, 0.05):
            clock, late, done = Pacer(period), [], []
            for k in range(300):
                clock.wait(k)
                late.append(clock.lateness(k))
                link.read(), link.write({"valve": 50.0})
                done.append(clock.lateness(k))
            if np.mean(np.array(done) < 1) >= 0.99:
                break
    return [
        protocol,
        f"{1e3 * period:g}",
        *(f"{1e3 * period * x:.2f}" for x in np.percentile(late, [50, 99])),
    ]


def soaked(steps: int) -> list[object]:
    with oven("modbus", PERIOD) as (server, folder):
        u = dd.excitation(dd.Box(20, 80), samples=1000, hold=8)[:, 0]
        y, wall, temp = [], 50.0, 50.0
        for valve in u.repeat(2):
            y.append(temp)
            wall += 0.05 * (valve - wall)
            temp += 0.15 * (wall - temp)
        y = y[::2] + np.random.default_rng(0).normal(0, served_oven.NOISE, len(u))
        log = dd.Experiment(u, y, dt=PERIOD, input_names=["valve"], output_names=["temp"])
        dd.Behavior(log).save(folder / "oven.npz")
        wiring, journal = folder / "rig.toml", folder / "journal.csv"
        wiring.write_text("patience = 1000\n" + wiring.read_text())
        line = [sys.executable, "-m", "ddinv_opt", *RUN.split(), "--write", "--plot", "none"]
        growth, drift, ended = [], [], 0
        # Half of the steps are in the last run, which shows whether memory grows.
        for share in [0.5 / KILLS] * KILLS + [0.5]:
            size = journal.stat().st_size if journal.exists() else 0
            run = subprocess.Popen(
                line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            while run.poll() is None and (not journal.exists() or journal.stat().st_size <= size):
                time.sleep(0.05)
            time.sleep(share * steps * PERIOD / 2)
            before = _memory(run.pid)
            server.send_signal(signal.SIGSTOP)
            time.sleep(0.4)
            server.send_signal(signal.SIGCONT)
            time.sleep(share * steps * PERIOD / 2)
            growth.append(_memory(run.pid) - before)
            ended += run.poll() is not None
            run.kill()
            killed = time.time()
            run.wait()
            drift.append((killed - pd.read_csv(journal)["time"].iloc[-1]) / PERIOD)
        rows, valves = pd.read_csv(journal), np.loadtxt(folder / "valve.txt")
    outside = np.sum((valves < 30) | (valves > 70))
    whole = rows["duration"].notna().all() and rows["time"].is_monotonic_increasing
    skipped = f"{np.mean(rows['status'] == 'skipped'):.1%}"
    return [len(rows), skipped, ended, outside, whole, f"{growth[-1]:.1f}", f"{drift[-1]:.1f}"]


def _memory(pid: int) -> float:
    found = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else np.nan


def links(options: Namespace) -> None:
    header = ("link", "shortest period, ms", "median jitter, ms", "99% within")
    table(
        "A reading and a write in each period", header, [paced(own) for own in served_oven.SERVERS]
    )
    header = ("rows", "skipped", "gave up", "writes outside", "journal whole", "MB grown")
    # A row is written one period after its time, so 1 to 2 means no drift.
    table(f"{KILLS} kills", (*header, "last row's age, periods"), [soaked(options.count or STEPS)])
