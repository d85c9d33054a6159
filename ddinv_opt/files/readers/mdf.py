"""ASAM MDF files, versions 3 and 4."""

from __future__ import annotations

import io
import struct
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...interop import optional
from ..guards import cut_short, damaged, require_small
from ..table import Table
from ..variables import Variable, as_tables

# In a channel's flags, and in the file's: no value is valid, and the logger did not finish.
ALL_INVALID, UNFINISHED = 1, b"UnFinMF"


def read(path: Path, source: str) -> list[Table]:
    asammdf, variables = optional("asammdf", "asammdf", f"Reading {source}"), []
    with open(path, "rb") as stream:
        unfinished = stream.read(len(UNFINISHED)) == UNFINISHED
        stream.seek(0)
        require_small(source, _unpacked(stream, source, unfinished))
    # The library finishes a file by writing to it, so it gets a copy.
    with (
        io.BytesIO(path.read_bytes()) if unfinished else open(path, "rb") as content,
        asammdf.MDF(content) as file,
    ):
        sizes = [
            group.channel_group.cycles_nr
            * max(group.channel_group.samples_byte_nr, 8 * len(group.channels))
            for group in file.groups
        ]
        require_small(source, sum(sizes))
        for g, group in enumerate(file.groups):
            for k in range(len(group.channels) * bool(group.channel_group.cycles_nr)):
                if k != file.masters_db.get(g):
                    variables.append(own := _variable(file, g, k))
                    if len(own.values) < group.channel_group.cycles_nr and not unfinished:
                        raise damaged(source)
    notes = [cut_short(source)] * unfinished
    return [replace(table, notes=notes, grouped=True) for table in as_tables(source, variables)]


def _variable(file: Any, g: int, k: int) -> Variable:
    get = partial(file.get, group=g, index=k, ignore_invalidation_bits=True)
    signal, group = get(), file.groups[g]
    channel, values = group.channels[k], signal.samples
    if values.dtype.kind in "SUO":
        # A table of words, such as Off and On, stands for the numbers that were logged.
        values = get(raw=True).samples
    invalid, doubt = signal.invalidation_bits, ""
    if getattr(channel, "flags", 0) & ALL_INVALID:
        invalid = np.ones(len(values), bool)
    if values.dtype.kind in "biuf" and invalid is not None:
        values = values.astype(float)
        values[invalid] = np.nan
        doubt = "is flagged as invalid throughout. Choose another channel." * bool(invalid.all())
    own = f"{getattr(group.channel_group, 'acq_name', '') or g + 1}/{channel.name}"
    return Variable(own, values, (channel.name,), signal.timestamps, doubt=doubt)


def _unpacked(stream: IO[bytes], source: str, unfinished: bool) -> int:
    """Return what version 4 unpacks to. Every block that it links must lie within the file."""
    if stream.read(64)[8:9] < b"4":
        return 0
    end, seen, waiting, unpacked = stream.seek(0, 2), {0}, {64}, 0
    while waiting:
        seen.add(place := waiting.pop())
        stream.seek(place)
        kind, size, links = struct.unpack("<4s4xQQ", stream.read(24))
        if (
            not kind.startswith(b"##")
            or (place + size > end and not unfinished)
            or 8 * links > size
        ):
            raise damaged(source)
        waiting |= set(struct.unpack(f"<{links}Q", stream.read(8 * links))) - seen
        if kind == b"##DZ":
            unpacked += struct.unpack("<8xQ", stream.read(16))[0]
    return unpacked
