"""A historian's export, with a row per time, tag and value, as one column per tag."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ..errors import DataError
from .cells import is_words, tidy
from .names import fold
from .sampling import read_times
from .table import MOST_LISTED, Table

_TAG = re.compile(
    r"(tag|point|item|signal|channel|variable|sensor|metric|field|series|entity)(name|id|path)?|name"
)
_VALUE = re.compile(r"(float|num(eric)?|real)?val(ue)?|wert|valeur|reading|state")
_QUALITY = re.compile(r"(quality|status)(code)?")


def by_tag(table: Table) -> Table | None:
    """Return the table with a column and a clock per tag, or None if it is not of that form."""
    time = table.evident_time(())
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
    if not 1 < len(found) <= len(codes) / 2:
        return None
    column, good = table.columns[values[0]], codes >= 0
    for j in named(_QUALITY):
        good &= ~pd.Series(np.asarray(table.columns[j])).astype(str).str.match(
            "(?i) *bad"
        ).to_numpy(bool)
    order = np.argsort(codes, kind="stable")[np.sum(codes < 0) :]
    members = np.split(order, np.cumsum(np.bincount(codes[codes >= 0]))[:-1])
    try:
        times = read_times(table, time, members, say=False)
    except DataError:
        return None
    names = [tidy(str(name)) for name in found]
    return replace(
        table,
        columns=[np.where(good[rows], column[rows], np.nan) for rows in members],
        rows=np.asarray(table.rows)[max(members, key=len)],
        spellings=[names, [re.split(r"[\\/]", name)[-1] for name in names]],
        groups={},
        titled=False,
        labels=(),
        tagged=True,
        clocks={j: times[rows] for j, rows in enumerate(members)},
        remark=f"Its tags are {', '.join(map(repr, names[:MOST_LISTED]))}.",
    )
