"""How the time and the memory of reading grow, in the formats that are read in part."""

from __future__ import annotations

import sys
import tempfile
import timeit
import tracemalloc
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

import ddinv_opt as dd
from loop import duration, table

ROWS, CHANNELS = 10_000, 100


def _cost(writers, write, rows: int, channels: int) -> tuple[float, int]:
    t, random = 0.001 * np.arange(rows), np.random.default_rng(0)
    names = ["u", "y", *(f"other{k}" for k in range(channels - 2))]
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder), {name: (t, random.normal(size=rows)) for name in names})
        read = partial(dd.read_experiment, path, **writers.names(write))
        seconds = min(timeit.repeat(read, number=1, repeat=3))
        tracemalloc.start()
        read()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return seconds, peak


def files(_options: Namespace) -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import writers

    rows = []
    for write in (writers.hdf5, writers.ulog, writers.mcap, writers.sqlite):
        sizes = ((ROWS, 2), (10 * ROWS, 2), (ROWS, CHANNELS))
        (short, few), (long, _), (_, many) = (_cost(writers, write, *size) for size in sizes)
        everything = 16 * ROWS * CHANNELS
        cells = duration(long), f"{long / short:.1f}", f"{few / 1e6:.1f} MB", f"{many / 1e6:.1f} MB"
        rows.append([write.__name__, *cells, f"{many / everything:.0%}"])
    header = ("format", f"{10 * ROWS:,} rows", "over a tenth of them", "two channels of two")
    table("Reading", (*header, f"of {CHANNELS}", "over all their values and times"), rows)
