"""A historian's export, with a row per time, tag and value, as one column per tag."""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import DataError
from .cells import is_words, tidy
from .names import fold
from .sampling import read_clock
from .table import MOST_LISTED, Table, counted_bad
from .timebase import Clock

_TAG = re.compile(
    r"(tag|point|item|signal|channel|var(iable)?|sensor|metric|field|series|entity)(name|id|path)?"
    r"|name"
)
_VALUE = re.compile(r"(float|num(eric)?|real|var)?val(ue)?|wert|valeur|reading|state")
_QUALITY = re.compile(r"(quality|status)(code)?|validity")
# OPC's code for a good value, and the first that is not bad.
OPC_GOOD, OPC_UNCERTAIN = 192, 64
UA_BAD = 2**31
# WinCC's Time_ms counts millionths of a day.
WINCC_TICK = 0.0864


def by_tag(table: Table) -> Table | None:
    """Return the table with a column and a clock per tag, or None if it is not of that form."""
    time = table.evident_time(())
    if "TimeString" in table.names and "VarName" in table.names:
        table, time = _without_wincc_marks(table), table.names.index("TimeString")
    if time is None or table.clocks or not len(table.columns[time]):
        return None
    others = [j for j in range(len(table.columns)) if j != time and not table.has_moments(j)]

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [j for j in others if pattern.fullmatch(fold(table.names[j]))]

    worded = [
        j
        for j in others
        if table.columns[j].dtype.kind in "OUT" and is_words(tidy(str(table.columns[j][0])))
    ]
    tags = named(_TAG) or [j for j in worded if j not in named(_QUALITY)]
    values = named(_VALUE) or [j for j in others if j not in worded + named(_QUALITY) + tags]
    if not tags or len(values) != 1:
        return None
    import pandas as pd

    codes, found = pd.factorize(np.asarray(table.columns[tags[0]]))
    if not (not named(_TAG)) < len(found) <= len(codes) / 2:
        return None
    column, good = table.columns[values[0]], codes >= 0
    for j in named(_QUALITY):
        good &= ~_is_bad(table, j)
    order = np.argsort(codes, kind="stable")[np.sum(codes < 0) :]
    members = np.split(order, np.cumsum(np.bincount(codes[codes >= 0]))[:-1])
    try:
        clock = _clock(table, time, members)
    except DataError:
        return None
    names, bad = [tidy(str(name)) for name in found], ~good | table.marked(values[0])
    return replace(
        table,
        columns=[np.where(good[rows], column[rows], np.nan) for rows in members],
        rows=np.asarray(table.rows)[max(members, key=len)],
        spellings=[names, [re.split(r"[\\/]", name)[-1] for name in names]],
        groups={},
        titled=False,
        labels=(),
        tagged=True,
        clocks={j: replace(clock, times=clock.times[rows]) for j, rows in enumerate(members)},
        doubts={j: counted_bad(int(bad[rows].sum())) for j, rows in enumerate(members)},
        remark=f"Its tags are {', '.join(map(repr, names[:MOST_LISTED]))}.",
    )


def _is_bad(table: Table, index: int) -> Array:
    """Return the rows that a column of quality marks as bad: by a word, by OPC's code, or by 0."""
    import pandas as pd

    cells = pd.Series(np.asarray(table.columns[index]))
    codes = pd.to_numeric(cells, errors="coerce").to_numpy(float)
    if fold(table.names[index]) == "validity":
        return codes == 0
    coded = (codes < OPC_UNCERTAIN) & (codes == OPC_GOOD).any()
    # OPC UA sets the top one of 32 bits, so a program with signed integers writes a negative code.
    coded |= (codes >= UA_BAD) | (codes <= -UA_BAD // 4)
    words = r"(?i) *((opcua_|statuscode\()?bad|(0x|16#)[89a-f][0-9a-f]{7}\b)"
    return coded | cells.astype(str).str.match(words).to_numpy(bool)


def _without_wincc_marks(table: Table) -> Table:
    """Leave out the rows, such as $RT_OFF$, in which a WinCC panel notes its own events."""
    tags = table.columns[table.names.index("VarName")]
    keep = np.array([not str(tag).startswith("$RT_") for tag in tags], bool)
    columns = [np.asarray(column)[keep] for column in table.columns]
    return replace(table, columns=columns, rows=np.asarray(table.rows)[keep])


def _clock(table: Table, time: int, members: list[Array]) -> Clock:
    """Read the times. WinCC's text is coarse and may be ambiguous, but its count is not."""
    if table.names[time] != "TimeString" or "Time_ms" not in table.names:
        return read_clock(table, time, members, say=False)
    counted = table.numbers(table.names.index("Time_ms"))
    counted = (counted - counted[0]) * WINCC_TICK
    with contextlib.suppress(DataError):
        clock = read_clock(table, time, members, say=False)
        if np.median(np.diff(counted[max(members, key=len)])) > 0.9:
            return clock
    return Clock(np.round(counted, 3), 1.0)
