"""The rules for touching a plant, which `record` and `run` share."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays import Array, as_positive
from ..errors import DataError, DdinvError, warn
from .clock import Pacer
from .link import Link
from .wiring import DEFAULT_PATIENCE, switch_name

# The safe values are tried this often, this many seconds apart.
SAFE_TRIES, SAFE_PAUSE = 10, 0.2


class Station:
    """Reads and writes a link at each sample, counts what goes wrong, and leaves the plant safe.

    `u` has each input as the plant last had it, and `held` says which ones an operator holds.
    Only the inputs that are `driven` are ever written, and none unless `writes` is true.
    """

    def __init__(
        self,
        link: Any,
        inputs: Sequence[str],
        outputs: Sequence[str],
        driven: Sequence[str],
        writes: bool,
    ) -> None:
        if not all(hasattr(link, name) for name in ("period", "read", "write")):
            raise DataError("link must have period, read() and write(values). See connect.")
        self.link, self.inputs, self.outputs = link, tuple(inputs), tuple(outputs)
        self.period, self.writes = as_positive(link.period, "period"), writes
        self.patience = getattr(link, "patience", DEFAULT_PATIENCE)
        self.driven = np.array([name in driven for name in inputs])
        self.u, self.held = np.full(len(inputs), np.nan), np.zeros(len(inputs), bool)
        self.values: Mapping[str, float] = {}
        self.lost = self.late = self._unread = self._unsent = 0

    def survey(self, lower: Array, upper: Array) -> Array:
        """Check the link before anything is written, and return the outputs as they are found."""
        self.values = self.link.read()
        if unwired := [name for name in (*self.inputs, *self.outputs) if name not in self.values]:
            raise DataError(f"The wiring lacks {unwired}. It has {list(self.values)}.")
        if isinstance(self.link, Link):
            if swapped := set(self.link.wiring.outputs) & set(self.inputs):
                raise DataError(f"The wiring has {sorted(swapped)} under outputs, not inputs.")
            if self.writes:
                places = np.flatnonzero(self.driven)
                self.link.require_writable({self.inputs[j]: (lower[j], upper[j]) for j in places})
        y = self._taken()
        if unknown := [name for name, u in zip(self.inputs, self.u, strict=True) if np.isnan(u)]:
            raise DataError(f"{unknown} cannot be read, so there is no input to start from.")
        return y

    def number(self, name: str) -> float:
        """Return a value of the last reading, or NaN."""
        value = self.values.get(name)
        return float(value) if value is not None and math.isfinite(value) else math.nan

    def _taken(self) -> Array:
        for j, name in enumerate(self.inputs):
            if not math.isnan(value := self.number(name)):
                self.u[j] = value
            if not math.isnan(switch := self.number(switch_name(name))):
                self.held[j] = bool(switch)
        return np.array([self.number(name) for name in self.outputs])

    def read(self, in_time: bool) -> Array:
        """Return a sample's outputs. If its time has passed, it is lost and they are NaN."""
        self.lost += not in_time
        try:
            self.values = self.link.read() if in_time else {}
        except OSError:
            self.values = {}
        return self._taken()

    def command(self, u: Array, lower: Array, upper: Array, lateness: float) -> None:
        """Write inputs within their limits, unless the next sample is due or the link is down."""
        if not self.writes:
            return
        self._unsent += 1
        self.late += bool(self.values) and lateness >= 1
        if lateness >= 1 or not self.values or not getattr(self.link, "connected", True):
            return
        places = np.flatnonzero(self.driven & ~self.held)
        if not np.isfinite(u[places]).all():
            raise DdinvError("An input came out as no finite number, and was not written.")
        values = {}
        for j in places:
            name, value = self.inputs[j], float(min(max(u[j], lower[j]), upper[j]))
            if isinstance(self.link, Link):
                value = self.link.within(name, value, lower[j], upper[j])
            values[name] = value
        try:
            self.link.write(values)
        except OSError:
            return
        self.u[places], self._unsent = list(values.values()), 0

    def keep_patience(self, usable: bool) -> None:
        """Give up after too many samples in a row without a usable reading, or without a write."""
        self._unread = 0 if usable else self._unread + 1
        if self._unread >= self.patience:
            raise DdinvError(
                f"Gave up after {self.patience} samples without a usable reading. Check the "
                "sensors and the link, and that a sample's work fits into the period."
            )
        if self._unsent >= self.patience:
            raise DdinvError(
                f"Gave up after {self.patience} samples without a command that reached the plant. "
                "Check that it takes writes, and that a sample's work fits into the period."
            )

    @contextmanager
    def in_charge(self, clock: Pacer) -> Iterator[None]:
        """Run the samples, and write the safe values however they end."""
        with clock.stopped_by_signals():
            try:
                yield
            except KeyboardInterrupt:
                clock.stopped = True
            finally:
                self._leave_safe()

    def _leave_safe(self) -> None:
        ours = [self.inputs[j] for j in np.flatnonzero(self.driven & ~self.held)]
        safe = {name: u for name, u in getattr(self.link, "safe", {}).items() if name in ours}
        if not (safe and self.writes):
            return
        for _ in range(SAFE_TRIES):
            try:
                self.link.write(safe)
            except OSError:
                time.sleep(SAFE_PAUSE)
            else:
                return
        warn(f"The safe values {safe} did not reach the plant. Its inputs are as they were.")
