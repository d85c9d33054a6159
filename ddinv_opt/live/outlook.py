"""Prices, bounds and forecasts from a file that another program rewrites."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..arrays import Array
from ..errors import DataError, warn


class Outlook:
    """A file's signals, as arguments of a step. Its first row is the sample at which it was read.

    A new version that cannot be read is reported, and the last good one stays in use.
    """

    def __init__(self, path: Path, read: Callable[[], dict[str, Any]], reach: int) -> None:
        self._path, self._read, self._reach = path, read, reach
        self._version, self._first = self._stamp(), 0
        self._signals = read()

    def _stamp(self) -> tuple[int, ...] | None:
        try:
            about = os.stat(self._path)
        except OSError:
            return None
        return about.st_mtime_ns, about.st_size, about.st_ino

    def at(self, sample: int) -> dict[str, Any]:
        if (version := self._stamp()) != self._version:
            self._version = version
            try:
                self._signals, self._first = self._read(), sample
            except DataError as error:
                warn(f"{error} The loop goes on with the last version of {self._path}.")

        def coming(signal: Array) -> Array:
            return signal[min(sample - self._first, len(signal) - 1) :][: self._reach]

        return {
            name: tuple(map(coming, signal)) if isinstance(signal, tuple) else coming(signal)
            for name, signal in self._signals.items()
        }
