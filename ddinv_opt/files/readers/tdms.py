"""LabVIEW's TDMS files."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...arrays import Array
from ...interop import optional
from ..guards import cut_short, damaged, require_small
from ..table import Table
from ..variables import Variable, as_tables

# A waveform that has no start time has LabVIEW's zero, in 1904.
NO_START = np.datetime64("1905-01-01")


def read(path: Path, source: str) -> list[Table]:
    nptdms, variables = optional("nptdms", "npTDMS", f"Reading {source}"), []
    with open(path, "rb") as stream, _logged() as logged:
        whole = _is_whole(stream)
        with nptdms.TdmsFile.open(stream) as file:
            channels = [channel for group in file.groups() for channel in group.channels()]
            require_small(source, 8 * sum(map(len, channels)))
            for channel, clock in zip(channels, _clocks(channels), strict=True):
                logged.clear()
                own, values = f"{channel.group_name}/{channel.name}", channel[:]
                kinds = [
                    str(item.args[0])
                    for item in logged
                    if item.name == "nptdms.scaling" and item.args
                ]
                doubt = "".join(
                    f"has a scale of the type {kind!r}, which cannot be applied, so its values are "
                    "raw. Save it scaled."
                    for kind in kinds[:1]
                )
                variables.append(Variable(own, values, (channel.name,), clock, doubt=doubt))
    if whole:
        return [replace(table, grouped=True) for table in as_tables(source, variables)]
    note = cut_short(source)
    if not (tables := as_tables(source, _evened(variables), note)):
        raise damaged(source)
    return [replace(tables[0], grouped=True, notes=[note])]


@contextmanager
def _logged() -> Iterator[list[Any]]:
    """Collect what the library logs, in place of its printing it."""
    records: list[logging.LogRecord] = []
    loggers = [
        logging.getLogger(f"nptdms.{name}") for name in ("reader", "scaling", "tdms_segment")
    ]
    levels = [logger.level for logger in loggers]

    def kept(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    for logger in loggers:
        logger.addFilter(kept)
        logger.setLevel(logging.WARNING)
    try:
        yield records
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.removeFilter(kept)
            logger.setLevel(level)


def _clocks(channels: Sequence[Any]) -> Iterator[Array | None]:
    """Yield each waveform's times, in seconds from the earliest start."""
    starts = [channel.properties.get("wf_start_time") for channel in channels]
    starts = [own if isinstance(own, np.datetime64) and own > NO_START else None for own in starts]
    first = min((own for own in starts if own is not None), default=None)
    for channel, start in zip(channels, starts, strict=True):
        step, offset = (
            channel.properties.get(f"wf_{key}") for key in ("increment", "start_offset")
        )
        late = 0.0 if start is None else (start - first) / np.timedelta64(1, "s")
        yield late + (offset or 0.0) + step * np.arange(len(channel)) if step else None


def _evened(variables: list[Variable]) -> list[Variable]:
    """Cut channels without times to the shortest of their group, as the last write was partial."""
    least: dict[str, int] = {}
    for own in variables:
        if own.clock is None and len(own.values) > 1:
            group = own.path.split("/")[0]
            least[group] = min(least.get(group, len(own.values)), len(own.values))
    return [
        replace(own, values=own.values[: least.get(own.path.split("/")[0])])
        if own.clock is None
        else own
        for own in variables
    ]


def _is_whole(stream: IO[bytes]) -> bool:
    """Each segment starts with 28 bytes that say where the next one is."""
    end, place = stream.seek(0, 2), 0
    while place < end:
        stream.seek(place)
        lead = stream.read(28)
        if len(lead) < 28 or not lead.startswith(b"TDSm"):
            break
        place += 28 + int.from_bytes(lead[12:20], "big" if lead[4] & 64 else "little")
    stream.seek(0)
    return place == end
