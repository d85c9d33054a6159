"""ASAM MDF files, versions 3 and 4."""

from __future__ import annotations

import io
import re
import struct
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...arrays import Array
from ...errors import DataError
from ...interop import optional
from ..cells import is_bad
from ..guards import DECODE, cut_short, damaged, require_small
from ..table import Table, counted_bad
from ..timebase import Clock
from ..variables import Variable, as_tables

# In a channel's flags, and in the file's: no value is valid, and the logger did not finish.
ALL_INVALID, UNFINISHED = 1, b"UnFinMF"
# What a group is sampled by, for each kind of master channel that is no time.
MEASURES = {2: "angle", 3: "distance", 4: "count"}
MOST_WORDS = 256
_NO_VALUE = re.compile(r".*(\bsna\b|_sna|not.?available|invalid|no.?signal).*|n/?a", re.IGNORECASE)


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
    raw = any("CAN_DataFrame" in own.path for own in variables)
    tables = as_tables(source, variables, f"It holds raw CAN frames. {DECODE}" * raw)
    if raw and not tables:
        raise DataError(f"{source} is a raw CAN log. {DECODE}")
    return [replace(table, notes=notes, grouped=True) for table in tables]


def _variable(file: Any, g: int, k: int) -> Variable:
    get = partial(file.get, group=g, index=k, ignore_invalidation_bits=True)
    signal, group = get(), file.groups[g]
    channel, values = group.channels[k], signal.samples
    invalid, doubt = np.zeros(len(values), bool), ""
    if values.dtype.kind in "SUO" or (values.dtype.kind == "f" and _has_words(channel)):
        values, invalid = _behind_words(get(raw=True), channel)
    if signal.invalidation_bits is not None:
        invalid |= np.asarray(signal.invalidation_bits)
    invalid |= bool(getattr(channel, "flags", 0) & ALL_INVALID)
    if values.dtype.kind in "biuf" and invalid.any():
        values, doubt = values.astype(float), counted_bad(int(invalid.sum()))
        values[invalid] = np.nan
        if invalid.all():
            doubt = "is flagged as invalid throughout. Choose another channel."
    master = group.channels[file.masters_db[g]] if g in file.masters_db else None
    measures = MEASURES.get(getattr(master, "sync_type", 1), "time")
    start = _start(file.header)
    origin = start.replace(tzinfo=start.tzinfo or UTC).timestamp()
    clock = Clock(signal.timestamps, 1.0, origin, measures, local=start.tzinfo is None)
    if channel.name.startswith("CAN_DataFrame"):
        doubt = f"holds raw CAN frames. {DECODE}"
    own = f"{getattr(group.channel_group, 'acq_name', '') or g + 1}/{channel.name}"
    return Variable(own, values, (channel.name,), clock, doubt=doubt)


def _start(header: Any) -> datetime:
    """Return a file's start. The library would put an old file's text in this machine's zone."""
    if hasattr(header, "date") and not getattr(header, "abs_time", 0):
        text = (header.date + b" " + header.time).decode("latin-1")
        with suppress(ValueError):
            return datetime.strptime(text, "%d:%m:%Y %H:%M:%S")
        return datetime(1970, 1, 1)
    return header.start_time  # type: ignore[no-any-return]


def _has_words(channel: Any) -> bool:
    blocks = getattr(channel.conversion, "referenced_blocks", None) or {}
    return any(isinstance(block, bytes) and block for block in blocks.values())


def _behind_words(raw: Any, channel: Any) -> tuple[Array, Array]:
    """Return the numbers of a signal with words for some values, and where those mean a bad one.

    A word such as Off stands for the number that was logged, through any scale.
    """
    codes, conversion = raw.samples, raw.conversion
    if codes.dtype.kind not in "biuf" or conversion is None:
        return codes, np.zeros(len(codes), bool)
    distinct, places = np.unique(codes, return_inverse=True)
    scale = (getattr(conversion, "referenced_blocks", None) or {}).get("default_addr")
    is_scaled = hasattr(scale, "convert")
    shown = conversion.convert(distinct)
    worded = np.flatnonzero([isinstance(own, bytes) or own != own for own in shown])
    values, bad = distinct.astype(float), np.zeros(len(distinct), bool)
    if len(worded) < len(distinct):
        plain = np.setdiff1d(np.arange(len(distinct)), worded)
        values[plain] = shown[plain]
    if is_scaled:
        values[worded] = scale.convert(distinct[worded])  # type: ignore[union-attr]
    for j in worded[-MOST_WORDS:].tolist():
        word = conversion.convert(distinct[j : j + 1])[0]
        word = word.decode("latin-1").strip("\0 ") if isinstance(word, bytes) else ""
        # On a bus, the two largest codes of a measurement stand for an error and for no value.
        reserved = is_scaled and channel.bit_count >= 8 and distinct[j] >= 2**channel.bit_count - 2
        bad[j] = reserved or is_bad(word) or bool(_NO_VALUE.fullmatch(word))
    return values[places], bad[places]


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
