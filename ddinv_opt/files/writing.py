"""CSV output."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from typing import IO

import numpy as np

from ..arrays import Array
from ..atomic import Writer

# A spreadsheet runs a cell that starts with one of these as a formula, unless a quote leads.
FORMULA_STARTS = ("=", "+", "-", "@")
CHUNK_ROWS = 10_000


def csv_header(names: Sequence[str]) -> bytes:
    """Return a table's first line, in which no name is a formula."""
    text = io.StringIO()
    safe = [f"'{name}" if name.lstrip().startswith(FORMULA_STARTS) else name for name in names]
    csv.writer(text, lineterminator="\n").writerow(safe)
    return text.getvalue().encode("utf-8", "replace")


def csv_writer(names: Sequence[str], values: Array) -> Writer:
    """Return what writes a table as UTF-8 CSV, with every digit that its numbers need."""

    def write(stream: IO[bytes]) -> None:
        stream.write(csv_header(names))
        for start in range(0, len(values), CHUNK_ROWS):
            rows = values[start : start + CHUNK_ROWS].tolist()
            lines = (",".join(repr(value).removesuffix(".0") for value in row) for row in rows)
            stream.write(("\n".join(lines) + "\n").encode())

    return write


def time_column(rows: int, dt: float | None) -> tuple[str, Array]:
    """Return the name and the values of a table's first column: the time, or else the sample."""
    if dt is None:
        return "sample", np.arange(float(rows))
    return "time", np.round(dt * np.arange(rows), 9 - int(np.floor(np.log10(dt))))
