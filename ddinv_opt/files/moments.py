"""Timestamps, however they are spelled, as seconds."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..arrays import Array
from ..errors import DataError
from .cells import BROWSER_DATE, CLOCK, DATE, MONTHS, is_missing, tidy
from .table import Table
from .timebase import Clock

DAY = 86_400.0
_ZONE = re.compile(r"(?i):\d\d(\.\d+)? ?([ap]m ?)?(z|utc|gmt|(utc|gmt)?[-+]\d\d?(:?\d\d)?)$")


def seconds(table: Table, index: int) -> Clock:
    """Return a column of timestamps as seconds from its first, with NaN where one is missing.

    Times of day and durations have no date, so their origin is on the first day of 1970.
    """
    column = table.columns[index]
    if column.dtype.kind in "Mm":
        return replace(_elapsed(pd.Series(column)), local=column.dtype.kind == "M")
    cells = pd.Series([tidy(str(cell)) for cell in column], dtype=object)
    cells = cells.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    cells = cells.str.replace(BROWSER_DATE, _from_browser, regex=True)
    present = ~cells.map(is_missing).to_numpy(dtype=bool)
    first = cells[present].iloc[0]
    clock = bool(CLOCK.fullmatch(first))
    with warnings.catch_warnings():
        # pandas warns when a guess overrules the order of day and month; both orders are tried.
        warnings.simplefilter("ignore")
        found = [_clock(cells, first)] if clock else _dates(_in_english(cells, first), present)
    readings = sorted((own.times for own in found), key=lambda times: np.isnan(times).sum())
    for row in np.flatnonzero(np.isnan(readings[0]) & present)[:1]:
        raise DataError(
            f"{table.place(row, index)} has {cells[row][:40]!r}, which is not a time like "
            f"{first!r}. Write times as 2024-01-31 12:00:00, or as numbers."
        )
    best, *others = [times for times in readings if not np.isnan(times[present]).any()]
    if others and not np.array_equal(best, others[0], equal_nan=True):
        even = [times for times in (best, others[0]) if _spread(times[present]) < 0.02]
        fewer = sorted((best, others[0]), key=lambda times: _spread(times[present]))
        # A month that passes between two samples of a fast log is no real alternative.
        if len(even) != 1 and not _spread(fewer[1][present]) > 20 * (
            1 + _spread(fewer[0][present])
        ):
            raise DataError(
                f"{table.place(0, index)}: dates like {first!r} are ambiguous, as either the day "
                "or the month may come first. Write them as 2024-01-31."
            )
        best = fewer[0]
    local = not (clock or _ZONE.search(first))
    return replace(next(own for own in found if own.times is best), local=local)


def _from_browser(found: re.Match[str]) -> str:
    """Spell a date as ISO 8601 does. Other parsers take the sign in GMT+0100 the wrong way."""
    month = list(MONTHS).index(found[1].title()) + 1
    return f"{found[3]}-{month:02}-{int(found[2]):02}T{found[4]}{found[5]}:{found[6]}"


def _spread(times: Array) -> float:
    steps = np.diff(times)
    usual = abs(float(np.median(steps))) or 1.0
    return float(np.abs(steps - usual).max()) / usual


def _elapsed(stamps: Any) -> Clock:
    known = stamps.dropna()
    if not len(known):
        return Clock(np.full(len(stamps), np.nan))
    first = known.iloc[0]
    origin = first.total_seconds() if isinstance(first, pd.Timedelta) else first.timestamp()
    return Clock((stamps - first).dt.total_seconds().to_numpy(dtype=float), 1.0, origin)


def _in_english(cells: Any, first: str) -> Any:
    """Return dates with their months' names in English, and without the day of the week."""
    date = DATE.match(first)
    if not date or not re.search(r"[^\W\d_]{2}", date[0]):
        return cells
    cells = cells.str.replace(
        r"^[^\W\d_]+\.?,? (?=\d+[-/. ]+(?:de )?[^\W\d_]|\d+[-/.]\d)", "", regex=True
    )
    for month, starts in MONTHS.items():
        pattern = rf"(?i)^(\d\d?)[- ./]+(?:de )?(?:{starts})[^\W\d_]*\.?[- ,/]+(?:de )?"
        cells = cells.str.replace(pattern, rf"\1-{month}-", regex=True)
    return cells


def _dates(cells: Any, present: Array) -> list[Clock]:
    first = cells[present].iloc[0]

    def parse(spelling: str | None, dayfirst: bool = False) -> Clock:
        options = {"dayfirst": dayfirst, "errors": "coerce", "utc": True}
        return _elapsed(pd.to_datetime(cells, format=spelling or "mixed", **options))

    if re.match(r"\d{4}", first):
        iso = parse("ISO8601")
        return [parse(None) if np.isnan(iso.times[present]).any() else iso]
    readings = [parse(guess_datetime_format(first, order), order) for order in (False, True)]
    if all(np.isnan(own.times[present]).any() for own in readings):
        # Spreadsheets drop the clock at midnight, so one spelling need not fit every row.
        readings = [parse(None, order) for order in (False, True)]
    return readings


def _clock(cells: Any, first: str) -> Clock:
    """Read times of day or durations. A fall of over half a day is midnight passing."""
    if re.fullmatch(r"[\d:.]+", first):
        prefix = "" if first.count(":") == 2 or "." not in first else "0:"
        suffix = ":00" if first.count(":") == 1 and not prefix else ""
        found = _elapsed(pd.to_timedelta(prefix + cells + suffix, errors="coerce"))
    else:
        found = _elapsed(pd.to_datetime(cells, format="mixed", errors="coerce", utc=True))
        found = replace(found, origin=(found.origin or 0.0) % DAY)
    known, times = ~np.isnan(found.times), found.times.copy()
    times[known] += DAY * np.cumsum(np.diff(times[known], prepend=0.0) < -DAY / 2)
    return replace(found, times=times)


def may_be_clock_change(cell: object) -> bool:
    """Say whether a timestamp is local time at night, when clocks are put forward or back."""
    text = tidy(str(cell)).lower()
    found = re.search(r"[ t](\d\d?):\d\d(:[\d.,]+)?( ?am)?$", text)
    return bool(found and DATE.match(text) and int(found[1]) <= 4)
