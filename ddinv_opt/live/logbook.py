"""A CSV file that grows by a row at each sample: the journal of `run`, and the log of `record`."""

from __future__ import annotations

import csv
import io
import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..arrays import Array
from ..atomic import PathLike, require_writable
from ..errors import DataError, warn
from ..files.writing import csv_header

TAIL_BYTES = 1 << 18


class Logbook:
    """Appends rows to a file that only one process can hold. Each row is one unbuffered write."""

    def __init__(self, path: PathLike, names: Sequence[str]) -> None:
        self.path, self._header, self._width = path, csv_header(names), len(names)
        self.unwritten = 0
        try:
            self._file = io.FileIO(require_writable(path), "a+")
        except OSError as error:
            raise DataError(f"Cannot write {path}: {error.strerror}.") from None
        try:
            _lock(self._file, path)
            self._tail = self._whole_rows()
        except BaseException:
            self._file.close()
            raise

    def _whole_rows(self) -> list[str]:
        """Check the header, drop a row that was cut short, and return the last rows."""
        file, size = self._file, self._file.seek(0, os.SEEK_END)
        file.seek(0)
        if not self._header.startswith(file.read(len(self._header))):
            raise DataError(
                f"{self.path} has other columns than this loop writes. Choose another name."
            )
        start = file.seek(max(size - TAIL_BYTES, 0))
        text = file.read()
        text = text[: text.rfind(b"\n") + 1]
        if start and not text:
            raise DataError(f"{self.path} does not end in rows of a journal. Choose another name.")
        self._size = file.truncate(start + len(text))
        return text.decode(errors="replace").splitlines()[1:]

    def last_rows(self, columns: int) -> Array:
        """Return the first columns of the rows with which the file ended when it was opened."""
        rows = []
        for cells in csv.reader(line.replace("\0", "") for line in self._tail):
            with suppress(ValueError):
                if len(cells) == self._width and math.isfinite(float(cells[0])):
                    rows.append([float(cell or "nan") for cell in cells[:columns]])
        return np.reshape(rows, (-1, columns))

    def append(self, cells: Sequence[float | str]) -> None:
        """Write a row. If the disk refuses it, warn once and leave the file whole."""
        words = (c if isinstance(c, str) else "" if c != c else repr(float(c)) for c in cells)
        row = self._header * (not self._size) + (",".join(words) + "\n").encode()
        try:
            if self._file.write(row) != len(row):
                raise OSError("the disk is full")
            self._size += len(row)
        except OSError as error:
            with suppress(OSError):
                self._file.truncate(self._size)
            self.unwritten += 1
            if self.unwritten == 1:
                warn(
                    f"Cannot write {self.path}: {error.strerror or error}. The control goes on, "
                    "and rows are left out until there is room."
                )

    def close(self) -> None:
        with suppress(OSError):
            os.fsync(self._file.fileno())
        self._file.close()


def _lock(file: io.FileIO, path: PathLike) -> None:
    """Hold a file until it is closed. The system lets go of it if the process dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            # A byte far beyond the rows, so that other programs can still read them.
            file.seek(2**31 - 2)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        raise DataError(f"Another run is writing {path}. Stop it first.") from None
