"""CSV, TSV and whitespace tables. Their layout is read off the first rows; pandas does the rest."""

from __future__ import annotations

import contextlib
import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ...errors import DataError
from ..cells import CLOCK, DATE, is_value, is_words, tidy
from ..header import Header, find_header, stated_step, without_units
from ..table import Table, from_frame, no_numbers
from . import dialect
from .monitor import is_monitor, read_monitor

HEAD_BYTES = 65_536
HEAD_LINES = 400
LONGEST_LINE = 1_000_000
CHUNK_ROWS = 100_000
# Room for cells beyond the widest of the first rows, such as a trailing separator.
SPARE_COLUMNS = 2
# Fixed-width exports pad a cell with NULs. One in the middle of a cell means a binary file.
_BINARY = re.compile(r"\0[^\0\s,;|\"\x1a]")
_STAMP = re.compile(rf"(?<![\S])({DATE.pattern} {CLOCK.pattern})(?!\S)", re.IGNORECASE)


def read(path: Path, source: str) -> list[Table]:
    with open(path, "rb") as binary:
        encoding = dialect.find_encoding(binary.read(HEAD_BYTES))
    with open(path, encoding=encoding, errors="replace") as stream:
        head = list(islice(iter(lambda: stream.readline(LONGEST_LINE), ""), HEAD_LINES))
        if any(_BINARY.search(line) or len(line) == LONGEST_LINE for line in head):
            raise no_numbers(source)
        raw = [line.replace("\0", "").rstrip("\n\x1a") for line in head]
        if is_monitor(raw):
            stream.seek(0)
            return [read_monitor(stream, source)]
        lines = ["" if dialect.COMMENT.match(line) else line for line in raw]
        try:
            separator = dialect.find_separator(lines)
            stamped = separator == " " and any(_STAMP.search(line) for line in lines[-5:])
            lines = [_STAMP.sub(r'"\1"', line) for line in lines] if stamped else lines
            rows = dialect.split(lines, separator)
        except csv.Error:
            raise no_numbers(source) from None
        header = find_header([[tidy(cell) for cell in row] for row in rows])
        if header is None:
            raise no_numbers(source)
        body = [row for row in rows[header.first :] if any(row)]
        width = Counter(map(len, body)).most_common(1)[0][0]
        header, titled = _with_names(header, raw, rows, separator, width)
        bare = without_units([[tidy(cell) for cell in row] for row in body])
        mark = dialect.find_mark([cell for row in bare for cell in row], separator)
        stream.seek(0)
        for _ in range(header.first):
            stream.readline()
        data = _DataLines(stream, header.first, separator, stamped)
        frame = _parse(data, source, separator, mark, max(map(len, body)) + SPARE_COLUMNS)
    frame.index += header.first + 1
    _check_widths(frame, source, header, separator, width)
    if encoding == "latin-1":
        header = replace(header, names=_in_code_pages(header))
    dt = stated_step([[tidy(cell) for cell in row] for row in rows[: header.first]])
    details = {"mark": mark, "titled": titled, "empty_rows": data.empty_rows, "dt": dt}
    return [from_frame(source, frame, header, **details)]


class _DataLines(io.TextIOBase):
    """A text stream in which comments and rows of separators alone have become blank lines."""

    def __init__(self, stream: IO[str], skipped: int, separator: str, stamped: bool) -> None:
        self._stream, self._line, self._stamped = stream, skipped + 1, stamped
        self._empty = re.compile(rf'^[ \t"{re.escape(separator)}]+$', re.MULTILINE)
        self._marks = {'"', separator} - {" "}
        self.empty_rows: list[int] = []

    def read(self, size: int | None = -1, /) -> str:
        text = self._stream.read(size or -1) + self._stream.readline()
        text = text.replace("\0", "").replace("\x1a", "")
        if "#" in text or "%" in text or "//" in text:
            text = dialect.COMMENT.sub("", text)
        line, position = self._line, 0
        for found in self._empty.finditer(text):
            line, position = line + text.count("\n", position, found.start()), found.start()
            if self._marks & set(found[0]):
                self.empty_rows.append(line)
        self._line += text.count("\n")
        text = self._empty.sub("", text)
        return _STAMP.sub(r'"\1"', text) if self._stamped else text


def _parse(data: _DataLines, source: str, separator: str, mark: str | None, width: int) -> Any:
    options = {
        "sep": r"\s+" if separator == " " else separator,
        "decimal": mark if mark and mark != separator else ".",
        "dtype": object if mark is None or mark == separator else None,
        "names": range(width),
        "index_col": False,
        "keep_default_na": False,
        "na_values": [""],
        "skip_blank_lines": False,
        "skipinitialspace": separator not in "\t ",
        "low_memory": False,
    }
    if np.lib.NumpyVersion(pd.__version__) < "3.1.0":
        # Before 3.1, the default drops digits from small numbers written without an exponent.
        options["float_precision"] = "round_trip"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            with pd.read_csv(data, header=None, chunksize=CHUNK_ROWS, **options) as chunks:
                return pd.concat(list(chunks))
    except ValueError as error:
        detail = str(error).strip().split("C error: ")[-1]
        raise DataError(
            f"{source} is not a regular table ({detail}, counting from the first row of data). "
            "Give every row the same cells, and close every quote."
        ) from None


def _with_names(
    header: Header, raw: list[str], rows: list[list[str]], separator: str, width: int
) -> tuple[Header, bool]:
    """Return the header with the names that line up, and whether they may be a mere title."""
    fitting = [rows[i] for i in range(header.first - 1, -1, -1) for names in header.names
               if [tidy(cell) for cell in rows[i]] == list(names)]  # fmt: skip
    fitting.sort(key=lambda row: header.names.index([tidy(cell) for cell in row]))
    if separator == " ":
        fitting = [row for row in fitting if len(row) == width]
    elif fitting and len(fitting[0]) == width - 1 and width - 1 in header.valued:
        # R and pandas can leave the index without a cell in the header.
        fitting = [["", *row] for row in fitting]
    if fitting:
        return replace(header, names=tuple(fitting)), False
    # The names may sit in a comment, as numpy.savetxt writes them, or have spaces in them.
    options = []
    for line in raw[: header.first][::-1]:
        comment = dialect.COMMENT.match(line)
        text = (comment[1] if comment else line).strip()
        for cells in (
            dialect.split([text], separator)[0],
            re.split(r"\s*[,;\t|]\s*|\s\s+", text),
            re.split(r"\s+(?![\s(\[])", text),
        ):
            if len(cells) == width and all(map(is_words, cells)):
                options.append(cells)
                break
    return replace(header, names=tuple(options)), True


def _check_widths(frame: Any, source: str, header: Header, separator: str, width: int) -> None:
    """Refuse rows whose cells have slid into other columns."""
    named = max(width, len(header.names[0]) if header.names else 0)
    extra = frame.iloc[:, named:].dropna(how="all")
    for row, cells in zip(extra.index, extra.to_numpy(), strict=True):
        if any(is_value(tidy(str(cell))) for cell in cells):
            raise DataError(
                f"{source}, row {row} has more cells than the {named} of the other rows. Quote "
                "text that holds the separator, and use a decimal point with commas."
            )
    if header.names and separator == "," and header.valued[-1] >= len(header.names[0]):
        raise DataError(
            f"{source} has {len(header.names[0])} names above {width} cells a row, perhaps from "
            "decimal commas. Save it with a decimal point, or with semicolons between the cells."
        )
    if separator == " " and width - 1 in header.valued:
        # Without a separator to hold its place, it is unknown which value a short row lacks.
        short = frame[width - 1].isna() & frame[0].notna()
        if short.any():
            for column in range(width):
                frame[column] = np.where(short, "nan", frame[column].to_numpy(dtype=object))


def _in_code_pages(header: Header) -> tuple[list[str], ...]:
    """Return the rows of names as each code page spells them."""
    spellings = []
    for page in ("utf-8", *dialect.CODE_PAGES, *dialect.WIDE_CODE_PAGES):
        for names in header.names:
            with contextlib.suppress(UnicodeError):
                spellings.append([name.encode("latin-1").decode(page) for name in names])
    return (*spellings, *map(list, header.names))
