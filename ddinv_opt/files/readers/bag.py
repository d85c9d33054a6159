"""ROS bags: a folder, or one of its MCAP or SQLite files.

A joint and a transform are followed by their names, wherever a message lists them. Their positions
are those in the topic's first message.
"""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import DataError
from ..channels import Channel, Deferred, as_table
from ..guards import damaged
from ..table import Table
from ..timebase import OTHER_EPOCH, Clock
from .bag_storage import Storage, messages

# An array with more values than this is an image or a scan, and a longer list holds no signals.
WIDEST, LONGEST_LIST = 256, 32
# In a field, these stand for each transform of a list, and for each interface of each joint.
EACH, INTERFACES = -1, -2
Field = tuple[str | int, ...]
# What picks one value of a field: its position, or its name.
Key = int | str


class _Signal(NamedTuple):
    """`spelled` is its path within the message, with positions. `named` is that with its name."""

    field: Field
    key: Key
    spelled: tuple[str, ...]
    named: tuple[str, ...] = ()


@dataclass
class _Rows:
    """The messages in which a field has the same keys. Their times are in nanoseconds."""

    stamps: array[int]
    arrivals: array[int]
    values: array[float]


def read(path: Path, source: str) -> list[Table]:
    if path.is_file() and path.suffix not in (".mcap", ".db3", ".bag"):
        raise DataError(
            f"{source} is a database or a bag. A bag's name ends in .mcap, .db3 or .bag. Export "
            "anything else as CSV, with one row per sample."
        )
    storage = Storage(path, source)
    return _tables(storage, source, cache(partial(_load, storage)), whole=False)


def _tables(storage: Storage, source: str, load: Callable[..., Any], whole: bool) -> list[Table]:
    """Return the table of the signals in each topic's first message, or else in the `whole` bag."""
    channels, unread = [], []
    with storage.opened() as reader:
        for topic, facts in reader.topics.items():
            try:
                signals = _survey(messages(reader, topic), whole)
            except (storage.library.AnyReaderError, KeyError):
                unread.append(topic)
                continue
            series = cache(partial(_series, partial(load, topic), reader.start_time))
            deferred, parts = partial(Deferred, source, facts.msgcount), topic.strip("/").split("/")
            for own in signals:
                values, *times = (deferred(partial(_part, series, own, k)) for k in range(4))
                clock = Clock(times[0], 1.0, reader.start_time / 1e9, "time", times[1], times[2])
                if own.spelled:
                    doubt = partial(_hidden, partial(load, topic), own) if own.named else ""
                    meaning = str(own.key) * bool(own.named)
                    channels.append(
                        Channel((*parts, *own.spelled), values, clock, doubt, meaning=meaning)
                    )
                if own.named:
                    channels.append(Channel((*parts, *own.named), values, clock, alias=True))
    remark = f"The bag does not define the messages of {unread}." * bool(unread)
    if not (channels or whole):
        return _tables(storage, source, load, whole=True)
    if remark and not channels:
        raise DataError(f"{source}: {remark} Record it as MCAP, which does.")
    if storage.notes and not channels:
        raise damaged(source)
    channels.sort(key=lambda own: own.alias)
    deeper = None if whole else cache(lambda: _tables(storage, source, load, whole=True)[0])
    remark = " ".join([remark, *storage.notes]).strip()
    return as_table(source, channels, "/", True, remark=remark, notes=storage.notes, deeper=deeper)


def _survey(found: Iterator[tuple[int, Any]], whole: bool) -> list[_Signal]:
    """Return each signal once. A position belongs to the first signal that had it."""
    signals: dict[tuple[Field, Key], _Signal] = {}
    taken: set[tuple[str, ...]] = set()
    for k, (_, message) in enumerate(islice(found, None if whole else 1)):
        if not (k or _may_vary(message)):
            return list(_signals(message, (), ()))
        before = {field for field, _ in signals}
        for own in _signals(message, (), ()):
            if (own.field, own.key) not in signals:
                is_late = k and own.named and own.field in before
                hides = is_late or own.spelled in taken
                signals[own.field, own.key] = own._replace(spelled=()) if hides else own
                taken.add(own.spelled)
    return list(signals.values())


def _may_vary(value: Any) -> bool:
    """Say whether later messages may have other signals: this one has a list or an empty array."""
    if isinstance(value, list) or (isinstance(value, np.ndarray) and not value.size):
        return True
    return is_dataclass(value) and any(_may_vary(getattr(value, own.name)) for own in fields(value))


def _joints(message: Any) -> list[str]:
    found = (getattr(message, own, None) for own in ("name", "joint_names", "interface_names"))
    return next((names for names in found if isinstance(names, list) and names), [])


def _signals(
    value: Any, field: Field, path: tuple[str, ...], joints: Any = ()
) -> Iterator[_Signal]:
    """Yield each number in a value that is at `path` in its message."""
    if isinstance(value, int | float):
        yield _Signal(field, 0, path)
    elif isinstance(value, np.ndarray) and value.size <= WIDEST:
        for j in range(value.size):
            spelled = (*path[:-1], f"{path[-1]}[{j}]")
            if len(joints) == value.size:
                yield _Signal(field, joints[j], spelled, (*path[:-1], f"{path[-1]}[{joints[j]}]"))
            else:
                yield _Signal(field, j, spelled)
    elif isinstance(value, list):
        for k, item in enumerate(value):
            spelled = (*path[:-1], f"{path[-1]}[{k}]")
            if frame := getattr(item, "child_frame_id", "").lstrip("/"):
                named = (*path[:-1], f"{path[-1]}[{frame}]")
                for own in _signals(item, (*field, EACH), ()):
                    yield _Signal(own.field, frame, spelled + own.spelled, named + own.spelled)
            elif hasattr(item, "interface_names") and len(joints) == len(value):
                for j, name in enumerate(item.interface_names[: len(item.values)]):
                    named = (*path[:-1], f"{path[-1]}[{joints[k]}]", f"values[{name}]")
                    key = f"{joints[k]}/{name}"
                    yield _Signal((*field, INTERFACES), key, (*spelled, f"values[{j}]"), named)
            elif len(value) <= LONGEST_LIST:
                yield from _signals(item, (*field, k), spelled, joints)
    elif is_dataclass(value):
        # A constant is a class variable.
        for name in (own.name for own in fields(value) if "ClassVar" not in str(own.type)):
            if name not in ("header", "stamp", "layout"):
                inner = getattr(value, name)
                yield from _signals(inner, (*field, name), (*path, name), _joints(value) or joints)


def _picked(value: Any, field: Field, stamp: int, joints: Any) -> Iterator[tuple[Any, int, Any]]:
    """Yield the keys, the stamp and the values that a message has in a field."""
    for k, part in enumerate(field):
        if part == EACH:
            for item in value:
                for _, own, row in _picked(item, field[k + 1 :], _stamp(item) or stamp, ()):
                    yield (item.child_frame_id.lstrip("/"),), own, row
            return
        if part == INTERFACES:
            pairs = {
                f"{joint}/{name}": number
                for joint, item in zip(joints, value, strict=False)
                for name, number in zip(item.interface_names, item.values.tolist(), strict=False)
            }
            yield tuple(pairs), stamp, pairs.values()
            return
        if isinstance(part, int) and part >= len(value):
            return
        joints = _joints(value) or joints
        value = value[part] if isinstance(part, int) else getattr(value, part)
    if not isinstance(value, np.ndarray):
        yield range(1), stamp, (value,)
    else:
        yield (
            tuple(joints) if len(joints) == value.size else range(value.size),
            stamp,
            value.tolist(),
        )


def _load(storage: Storage, topic: str, field: Field) -> dict[Any, _Rows]:
    found: dict[Any, _Rows] = {}
    with storage.opened() as reader:
        for arrival, message in messages(reader, topic):
            for keys, stamp, row in _picked(message, field, _stamp(message), ()):
                if (rows := found.get(keys)) is None:
                    rows = found[keys] = _Rows(array("q"), array("q"), array("d"))
                rows.stamps.append(stamp)
                rows.arrivals.append(arrival)
                rows.values.extend(row)
    return found


def _series(load: Callable[[Field], Any], start: int, field: Field, key: Key) -> list[Array]:
    """Return a signal's values, and its times, arrivals and lateness as a `Clock` has them."""
    having = [(keys, rows) for keys, rows in load(field).items() if key in keys]
    values = np.concatenate(
        [np.asarray(rows.values)[keys.index(key) :: len(keys)] for keys, rows in having]
    )
    stamps = np.concatenate([rows.stamps for _, rows in having])
    arrivals = np.concatenate([rows.arrivals for _, rows in having])
    order = np.argsort(arrivals, kind="stable")
    values, stamps, arrivals = values[order], stamps[order], arrivals[order]
    # Stamps that were never set, or set only once, say nothing.
    if 2 * np.count_nonzero(np.diff(stamps)) < len(stamps) - 1 or not stamps.any():
        stamps = arrivals
    # A simulation's clock counts from its own zero, which may be its first stamp.
    far = abs(float(np.median(stamps - start))) > 1e9 * OTHER_EPOCH
    unset = (stamps == 0) & ~((np.arange(len(stamps)) == 0) & far & (stamps[:2].max() < 1e9))
    lateness = np.where(unset, np.nan, (arrivals - stamps) / 1e9)
    times = (stamps - start * (not far)) / 1e9
    if unset.any() and not unset.all():
        times[unset] = np.interp(arrivals[unset], arrivals[~unset], times[~unset], np.nan, np.nan)
    timed = ~np.isnan(times)
    return [own[timed] for own in (values, times, (arrivals - start) / 1e9, lateness)]


def _part(series: Callable[[Field, Key], list[Array]], signal: _Signal, k: int) -> Array:
    return series(signal.field, signal.key)[k]


def _hidden(load: Callable[[Field], Any], signal: _Signal) -> str:
    """Return the doubt on a position, if other messages have other joints or frames there."""
    layouts = [keys for keys in load(signal.field) if isinstance(keys, tuple)]
    others = sorted({key for keys in layouts if signal.key not in keys for key in keys})
    if not others:
        return ""
    return (
        f"is {signal.key!r}, as in the topic's first message. The topic also has {others[:10]}. "
        f"Choose one by its name, as in {'/'.join(signal.named)!r}."
    )


def _stamp(message: Any) -> int:
    """Return a message's own stamp in nanoseconds. It is 0 if it has none, or none was set."""
    stamp = getattr(getattr(message, "header", message), "stamp", None)
    return getattr(stamp, "sec", 0) * 10**9 + getattr(stamp, "nanosec", 0)
