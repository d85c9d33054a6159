"""LabVIEW's TDMS files."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import IO

import numpy as np

from ...interop import optional
from ..guards import damaged, require_small
from ..table import Table
from ..variables import Variable, as_tables


def read(path: Path, source: str) -> list[Table]:
    nptdms, variables = optional("nptdms", "npTDMS", f"Reading {source}"), []
    # The library only logs that a file is cut short, and reads on.
    nptdms.log.log_manager.set_level(logging.ERROR)
    with open(path, "rb") as stream:
        _require_whole(stream, source)
        with nptdms.TdmsFile.open(stream) as file:
            channels = [channel for group in file.groups() for channel in group.channels()]
            require_small(source, 8 * sum(map(len, channels)))
            for channel in channels:
                step, start = (
                    channel.properties.get(f"wf_{key}") for key in ("increment", "start_offset")
                )
                clock = (start or 0.0) + step * np.arange(len(channel)) if step else None
                own = f"{channel.group_name}/{channel.name}"
                variables.append(Variable(own, channel[:], (channel.name,), clock))
    return as_tables(source, variables)


def _require_whole(stream: IO[bytes], source: str) -> None:
    """Each segment starts with 28 bytes that say where the next one is."""
    end, place = stream.seek(0, 2), 0
    while place < end:
        stream.seek(place)
        lead = stream.read(28)
        if len(lead) < 28 or not lead.startswith(b"TDSm"):
            raise damaged(source)
        place += 28 + int.from_bytes(lead[12:20], "big" if lead[4] & 64 else "little")
    if place > end:
        raise damaged(source)
    stream.seek(0)
