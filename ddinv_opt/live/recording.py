"""Playing a signal on a plant, and logging what it does."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .clock import Pacer
from .logbook import Logbook
from .station import Station


def play(
    station: Station, signal: Array, log: Logbook, shown: Callable[[int, Array], None]
) -> None:
    """Play a row of `signal`, shape `(rows, m)`, at each sample, and log time, inputs and outputs.

    The outputs are read just before the inputs are written. A row is logged one sample later,
    when its inputs have been read back.
    """
    lower, upper, clock = signal.min(axis=0), signal.max(axis=0), Pacer(station.period)
    with station.in_charge(clock):
        y = station.read(clock.wait(0))
        for k, row in enumerate(signal):
            if clock.stopped:
                return
            known, measured = station.u.copy(), y
            station.command(row, lower, upper, clock.lateness(k))
            shown(k, measured)
            y = station.read(clock.wait(k + 1))
            u = np.where(station.driven, station.u, known)
            log.append([round(k * station.period, 9), *u, *measured])
            station.keep_patience(not np.isnan(measured).all())
