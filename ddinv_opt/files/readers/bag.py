"""ROS bags: a folder, or one of its MCAP or SQLite files."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import DataError
from ...interop import optional
from ..channels import Channel, Deferred, as_table
from ..guards import storage_files
from ..table import Table

# An array with more values than this is an image or a scan, and a longer list holds no signals.
WIDEST, LONGEST_LIST = 256, 32
# A stamp this many nanoseconds from the recording is of another clock, such as a simulation's.
OTHER_CLOCK = 10**15
Field = tuple[str | int, ...]


def read(path: Path, source: str) -> list[Table]:
    if path.is_file() and path.suffix not in (".mcap", ".db3", ".bag"):
        raise DataError(
            f"{source} is a database or a bag. A bag's name ends in .mcap, .db3 or .bag. Export "
            "anything else as CSV, with one row per sample."
        )
    highlevel, types = (
        optional(f"rosbags.{name}", "rosbags", f"Reading {source}")
        for name in ("highlevel", "typesys")
    )
    # A recorder that was killed leaves no metadata, and older bags hold no definitions.
    paths = [path] if path.is_file() or (path / "metadata.yaml").exists() else storage_files(path)
    opened = partial(
        highlevel.AnyReader, paths, default_typestore=types.get_typestore(types.Stores.LATEST)
    )
    load, channels, unread = cache(partial(_load, opened)), [], []

    def column(topic: str, field: Field, width: int, j: int) -> Array:
        return load(topic, field, width)[:, j]

    with opened() as reader:
        for topic, facts in reader.topics.items():
            try:
                first = next((message for _, message in _messages(reader, topic)), None)
            except (highlevel.AnyReaderError, KeyError):
                unread.append(topic)
                continue
            deferred = partial(Deferred, source, facts.msgcount)
            clock, arrivals = (deferred(partial(column, topic, (), 0, j)) for j in range(2))
            for field, width in _signals(first, ()):
                *parts, name = f"{topic.strip('/')}{_spelled(field)}".split("/")
                for j in range(width or 1):
                    values = deferred(partial(column, topic, field, width, j))
                    own = (*parts, f"{name}[{j}]" if width else name)
                    channels.append(Channel(own, values, clock, arrivals))
    remark = f"The bag does not define the messages of {unread}." * bool(unread)
    if remark and not channels:
        raise DataError(f"{source}: {remark} Record it as MCAP, which does.")
    return as_table(source, channels, "/", remark=remark)


def _messages(reader: Any, topic: str) -> Iterator[tuple[int, Any]]:
    for connection, arrival, raw in reader.messages(reader.topics[topic].connections):
        yield arrival, reader.deserialize(raw, connection.msgtype)


def _spelled(field: Field) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f"/{part}" for part in field)


def _signals(value: Any, field: Field) -> Iterator[tuple[Field, int]]:
    """Yield each field of numbers, and its width if it is an array."""
    if isinstance(value, int | float):
        yield field, 0
    elif isinstance(value, np.ndarray) and 0 < value.size <= WIDEST:
        yield field, value.size
    elif isinstance(value, list):
        for k, item in enumerate(value if len(value) <= LONGEST_LIST else ()):
            yield from _signals(item, (*field, k))
    elif is_dataclass(value):
        for own in fields(value):
            # Constants have capitals.
            if own.name.islower() and own.name not in ("header", "stamp", "layout"):
                yield from _signals(getattr(value, own.name), (*field, own.name))


def _load(opened: Callable[[], Any], topic: str, field: Field, width: int) -> Array:
    """Return a row per message: the field's values or, for no field, its stamp and its arrival."""
    values, joints = array("d"), None
    with opened() as reader:
        start = reader.start_time
        for arrival, message in _messages(reader, topic):
            names = getattr(message, "name", None)
            joints = joints or (names if isinstance(names, list) else None)
            if joints and names and not set(joints) & set(names):
                continue  # Another publisher's joints.
            if not field:
                stamp = _stamp(message) or arrival
                stamp -= start * (abs(stamp - start) < OTHER_CLOCK)
                values.extend([stamp / 1e9, (arrival - start) / 1e9])
                continue
            try:
                row = np.ravel(reduce(_inside, field, message)).tolist()
            except IndexError:
                row = []
            if joints and names != joints and len(names or ()) == len(row):
                row = [dict(zip(names or (), row, strict=True)).get(own, np.nan) for own in joints]
            values.extend([*row, *[np.nan] * (width or 1)][: width or 1])
    return np.reshape(values, (-1, (width or 1) if field else 2))


def _inside(value: Any, part: str | int) -> Any:
    return value[part] if isinstance(part, int) else getattr(value, part)


def _stamp(message: Any) -> int:
    """Return a message's own stamp in nanoseconds. It is 0 if it has none, or none was set."""
    stamp = getattr(getattr(message, "header", message), "stamp", None)
    return getattr(stamp, "sec", 0) * 10**9 + getattr(stamp, "nanosec", 0)
