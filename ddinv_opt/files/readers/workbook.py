"""Sheets of an xlsx workbook."""

from __future__ import annotations

import re
import warnings
import zipfile
from datetime import datetime, timedelta
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ..cells import tidy
from ..header import find_header
from ..table import UNSAVED, Table, from_frame

HEAD_ROWS = 400
# A spreadsheet shows a time past 24 hours as a date in the first weeks of its date system.
DAY_ZERO, DAY_ZERO_1904 = datetime(1899, 12, 31), datetime(1904, 1, 1)


def read(path: Path, source: str) -> list[Table]:
    """Return a table for each sheet that holds numbers."""
    with warnings.catch_warnings(), open(path, "rb") as stream:
        # openpyxl warns of styles and extensions that it skips. Only values matter here.
        warnings.simplefilter("ignore")
        sheets = pd.read_excel(
            stream,
            sheet_name=None,
            header=None,
            dtype=object,
            engine="openpyxl",
            keep_default_na=False,
            na_values=[""],
        )
        if _has_formulas(path):
            sheets = _with_unsaved(stream, sheets)
    tables = []
    for name, frame in sheets.items():
        frame = frame.map(_as_duration)
        head = frame.head(HEAD_ROWS).to_numpy()
        header = find_header([["" if pd.isna(c) else tidy(str(c)) for c in row] for row in head])
        if header is not None:
            frame.index += 1
            frame = frame.iloc[header.first :]
            label = source if len(sheets) == 1 else f"{source} (sheet {name!r})"
            empty = frame.index[frame.isna().all(axis=1)]
            tables.append(from_frame(label, frame, header, empty_rows=empty))
    return tables


def _as_duration(cell: Any) -> Any:
    """Spell a duration as hours, minutes and seconds, however many hours it has."""
    if isinstance(cell, datetime) and cell.year <= 1904:
        cell = cell - (DAY_ZERO_1904 if cell.year == 1904 else DAY_ZERO)
    if not isinstance(cell, timedelta):
        return cell
    minutes, seconds = divmod(round(cell.total_seconds(), 6), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _has_formulas(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        return any(re.search(rb"[<:]f[ >]", archive.read(name)) for name in sheets)


def _with_unsaved(stream: IO[bytes], sheets: dict[str, Any]) -> dict[str, Any]:
    """Mark each formula that has no stored value: it would pass for an empty cell."""
    from openpyxl import load_workbook

    book = load_workbook(stream, read_only=True)
    stored = load_workbook(stream, read_only=True, data_only=True)
    for name, frame in sheets.items():
        places = [
            (cell.row - 1, cell.column - 1)
            for cells, values in zip(book[name].rows, stored[name].rows, strict=True)
            for cell, value in zip(cells, values, strict=True)
            if cell.data_type == "f" and value.value is None and value.data_type == "n"
        ]
        if places:
            size = np.maximum(np.max(places, axis=0) + 1, frame.shape)
            grid = frame.reindex(range(size[0]), columns=range(size[1])).to_numpy(object, copy=True)
            grid[tuple(np.transpose(places))] = UNSAVED
            sheets[name] = pd.DataFrame(grid, dtype=object)
    return sheets
