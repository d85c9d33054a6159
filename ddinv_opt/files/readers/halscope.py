"""The logs of LinuxCNC's halscope, which state their period in the first line."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import DataError
from ..cells import is_number
from ..guards import cut_short
from ..table import Table
from . import text


def read(path: Path, source: str) -> list[Table]:
    """An older log has `name value` pairs in each row, and a newer one is a plain table."""
    first, *lines = path.read_text("utf-8", "replace").split("\n")
    stated = re.search(r"is (\d+) n", first)
    dt = (int(stated[1]) / 1e9 or None) if stated else None
    rows = [(number, line.split()) for number, line in enumerate(lines, 2) if line.strip()]
    if not rows or len(rows[0][1]) < 2 or not is_number(rows[0][1][1]) or ";" in lines[0]:
        return [replace(table, dt=dt) for table in text.read(path, source)]
    names, whole = rows[0][1][::2], not lines[-1].strip()
    rows = rows if whole else rows[:-1]
    for number, cells in rows:
        if cells[::2] != names or len(cells) % 2:
            raise DataError(f"{source}, row {number} does not have a value for each of {names}.")
    values = np.array([cells[1::2] for _, cells in rows], object).reshape(-1, len(names))
    numbers, notes = np.array([number for number, _ in rows]), [cut_short(source)] * (not whole)
    return [Table(source, list(values.T), numbers, [names], dt=dt, notes=notes)]
