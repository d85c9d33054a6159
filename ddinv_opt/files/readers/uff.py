"""The time records of a universal file (UFF): its data sets 58, as text or binary."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError
from ...interop import optional
from ..guards import damaged
from ..table import Table
from ..timebase import Clock
from ..variables import Variable, as_tables

FUNCTION = 58
# The kinds of function that are signals in time: general, and time response.
TIME_RECORDS = (0, 1)
# The abscissa's type when it is a frequency.
FREQUENCY = 18
DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")


def read(path: Path, source: str) -> list[Table]:
    """A record goes by its first line of text, and by its node and direction, such as `3+Z`."""
    pyuff = optional("pyuff", "pyuff", f"Reading {source}, a universal file (UFF),")
    try:
        file = pyuff.UFF(str(path))
        sets = [file.read_sets(int(k)) for k in np.flatnonzero(file.get_set_types() == FUNCTION)]
    except Exception:  # The library raises no narrower kind.
        raise DataError(
            f"{source} is a universal file (UFF) that cannot be read. Export it again."
        ) from None
    records = [own for own in sets if _is_time_record(own)]
    if not records:
        raise DataError(
            f"{source} is a universal file (UFF) with no time record in a data set 58. Export the "
            "time records, or a frequency response as CSV."
        )
    variables, seen = [], Counter[str]()
    for own in records:
        if not len(own["data"]) == len(own["x"]) == own["num_pts"]:
            raise damaged(source)
        direction, title = int(own["rsp_dir"]), str(own["id1"]).strip()
        axis = DIRECTIONS[abs(direction)] if abs(direction) < len(DIRECTIONS) else ""
        place = f"{own['rsp_node']}{('-' if direction < 0 else '+') * bool(axis)}{axis}"
        name = place if title in ("", "NONE") else title
        seen[name] += 1
        name += f" ({seen[name]})" * (seen[name] > 1)
        variables.append(Variable(name, own["data"], (place, name), Clock(own["x"], 1.0)))
    return as_tables(source, variables)


def _is_time_record(data_set: dict[str, Any]) -> bool:
    timed = data_set["abscissa_spec_data_type"] != FREQUENCY
    return data_set["func_type"] in TIME_RECORDS and timed and np.isrealobj(data_set["data"])
