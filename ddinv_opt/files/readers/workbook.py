"""Sheets of an xlsx workbook."""

from __future__ import annotations

import warnings
from pathlib import Path

import pandas as pd

from ..cells import tidy
from ..header import find_header
from ..table import Table, from_frame

HEAD_ROWS = 400


def read_workbook(path: Path, source: str) -> list[Table]:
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
    tables = []
    for name, frame in sheets.items():
        head = frame.head(HEAD_ROWS).to_numpy()
        header = find_header([["" if pd.isna(c) else tidy(str(c)) for c in row] for row in head])
        if header is not None:
            frame.index += 1
            frame = frame.iloc[header.first :]
            label = source if len(sheets) == 1 else f"{source} (sheet {name!r})"
            empty = frame.index[frame.isna().all(axis=1)]
            tables.append(from_frame(label, frame, header, empty_rows=empty))
    return tables
