"""LabVIEW's TDMS files."""

from __future__ import annotations

import logging
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...interop import optional
from ..guards import cut_short, damaged, require_small
from ..table import Table
from ..timebase import Clock
from ..variables import Variable, as_tables

# A waveform whose start is relative, or that has none, counts from LabVIEW's zero.
ZERO, DATED = np.datetime64("1904-01-01", "us"), np.datetime64("1905-01-01", "us")
# A start that software has stamped may be late by this share of the block before it.
SLACK = 0.05


def read(path: Path, source: str) -> list[Table]:
    nptdms, variables = optional("nptdms", "npTDMS", f"Reading {source}"), []
    with open(path, "rb") as stream, _logged() as logged:
        whole, starts = _segments(stream)
        bursts = _bursts(nptdms, stream) if starts > 1 else {}
        with nptdms.TdmsFile.open(stream) as file:
            channels = [channel for group in file.groups() for channel in group.channels()]
            require_small(source, 8 * sum(map(len, channels)))
            for channel, clock in zip(channels, _clocks(channels, bursts), strict=True):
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
                if len(steps := _increments(bursts.get(channel.path, []), len(values))) > 1:
                    values = np.full(len(values), np.nan)
                    doubt = f"has bursts with the sample times {steps}. Save each rate by itself."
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


def _bursts(nptdms: Any, stream: IO[bytes]) -> dict[str, list[tuple[int, dict[str, Any]]]]:
    """Return, for each channel, each row from which a segment states its start anew, and how.

    The library keeps only the last value of a property, so this listens while it reads them.
    """
    found: dict[str, list[tuple[int, dict[str, Any]]]] = {}
    rows: dict[str, int] = {}

    class Listening(nptdms.reader.TdmsReader):
        def _update_object_properties(self, properties: Any, *others: Any) -> None:
            super()._update_object_properties(properties, *others)
            for path, given in (properties or {}).items():
                if any(key.startswith(("wf_start", "wf_increment")) for key, _ in given):
                    stated = dict(self.object_metadata[path].properties)
                    found.setdefault(path, []).append((rows.get(path, 0), stated))
            rows.update({path: own.num_values for path, own in self.object_metadata.items()})

    stream.seek(0)
    Listening(stream).read_metadata()
    stream.seek(0)
    return found


def _increments(stated: Sequence[tuple[int, dict[str, Any]]], rows: int) -> list[float]:
    """Return the distinct sample times of a channel's bursts that hold data."""
    last = {row: facts.get("wf_increment") for row, facts in stated if row < rows}
    return sorted({float(f"{step:.6g}") for step in last.values() if step})


def _start(facts: Mapping[str, Any]) -> np.datetime64:
    start = facts.get("wf_start_time")
    start = start.as_datetime64() if hasattr(start, "as_datetime64") else start  # type: ignore[union-attr]
    return start if isinstance(start, np.datetime64) else ZERO


def _clocks(channels: Sequence[Any], bursts: Mapping[str, list[Any]]) -> Iterator[Clock | None]:
    """Yield each waveform's times, in seconds from the earliest date or from LabVIEW's zero."""
    stated = [bursts.get(channel.path) or [(0, channel.properties)] for channel in channels]
    starts = [_start(own[0][1]) for own in stated]
    first, second = (
        min((own for own in starts if own > DATED), default=ZERO),
        np.timedelta64(1, "s"),
    )
    for channel, own, start in zip(channels, stated, starts, strict=True):
        if not (step := channel.properties.get("wf_increment")):
            yield None
            continue
        zero, times, begun = first if start > DATED else ZERO, step * np.arange(len(channel)), 0
        shift = np.zeros(len(channel) + 1)
        late = None
        for row, facts in own:
            given = (
                (_start(facts) - zero) / second + (facts.get("wf_start_offset") or 0.0) - step * row
            )
            # A block that follows on, or that only repeats the first start, is no new burst.
            if late is None or given - late > step * max(1.5, SLACK * (row - begun)):
                shift[row * (late is not None)] += given - (late or 0.0)
                late = given
            begun = row
        origin = (first - np.datetime64("1970-01-01")) / second if start > DATED else None
        yield Clock(np.cumsum(shift[:-1]) + times, 1.0, origin)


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


def _segments(stream: IO[bytes]) -> tuple[bool, int]:
    """Return whether the file is whole, and how many of its segments state a start.

    Each segment begins with 28 bytes that say where its data and the next one are.
    """
    end, place, starts = stream.seek(0, 2), 0, 0
    while place < end:
        stream.seek(place)
        lead = stream.read(28)
        if len(lead) < 28 or not lead.startswith(b"TDSm"):
            break
        size, described = struct.unpack(">QQ" if lead[4] & 64 else "<QQ", lead[12:])
        facts = stream.read(min(described, end - place))
        starts += b"wf_start" in facts or b"wf_increment" in facts
        place += 28 + size
    stream.seek(0)
    return place == end, starts
