"""ASAM MDF files, versions 3 and 4."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import IO

from ...interop import optional
from ..guards import damaged, require_small
from ..table import Table
from ..variables import Variable, as_tables


def read(path: Path, source: str) -> list[Table]:
    asammdf, variables = optional("asammdf", "asammdf", f"Reading {source}"), []
    with open(path, "rb") as stream:
        require_small(source, _unpacked(stream, source))
    with open(path, "rb") as stream, asammdf.MDF(stream) as file:
        sizes = [
            group.channel_group.cycles_nr
            * max(group.channel_group.samples_byte_nr, 8 * len(group.channels))
            for group in file.groups
        ]
        require_small(source, sum(sizes))
        for g, group in enumerate(file.groups):
            for k, channel in enumerate(group.channels):
                if k == file.masters_db.get(g) or not group.channel_group.cycles_nr:
                    continue
                signal = file.get(group=g, index=k, ignore_invalidation_bits=True)
                if len(signal.samples) < group.channel_group.cycles_nr:
                    raise damaged(source)
                values = signal.samples
                if values.dtype.kind in "biuf" and signal.invalidation_bits is not None:
                    values = values.astype(float)
                    values[signal.invalidation_bits] = float("nan")
                own = f"{group.channel_group.acq_name or g + 1}/{channel.name}"
                variables.append(Variable(own, values, (channel.name,), signal.timestamps))
    return as_tables(source, variables)


def _unpacked(stream: IO[bytes], source: str) -> int:
    """Return what version 4 unpacks to. Every block that it links must lie within the file."""
    if stream.read(64)[8:9] < b"4":
        return 0
    end, seen, waiting, unpacked = stream.seek(0, 2), {0}, {64}, 0
    while waiting:
        seen.add(place := waiting.pop())
        stream.seek(place)
        kind, size, links = struct.unpack("<4s4xQQ", stream.read(24))
        if not kind.startswith(b"##") or place + size > end or 8 * links > size:
            raise damaged(source)
        waiting |= set(struct.unpack(f"<{links}Q", stream.read(8 * links))) - seen
        if kind == b"##DZ":
            unpacked += struct.unpack("<8xQ", stream.read(16))[0]
    return unpacked
