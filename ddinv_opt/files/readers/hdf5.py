"""Plain HDF5 and netCDF-4 files.

A dataset's time is its dimension scale, or the nearest dataset that is named so, or else the
nearest stated step. Packed values, fill values and units of time follow the CF conventions.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import DataError
from ...interop import optional
from ..channels import Channel, Deferred, as_table
from ..names import is_step_name, is_time_name, seconds_by_name, seconds_in
from ..table import Table, counted_bad
from ..timebase import Clock

# A dataset with more values per sample than this holds images or spectra.
WIDEST = 1000
# What netCDF writes where a float was never set, and how it labels a dimension without values.
UNSET, NO_VALUES = 9.969209968386869e36, "This is a netCDF dimension but not"
# What it writes where an integer was never set, by type. Bytes have no such default.
UNSET_INTEGERS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
PACKING = (
    "_Unsigned",
    "_FillValue",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
    "scale_factor",
    "add_offset",
)
Parts = tuple[str, ...]


@dataclass(frozen=True)
class _Column:
    """`scale` is the path of its dimension scale, and `clock` is itself, read as times."""

    channel: Channel
    dataset: Parts
    scale: Parts
    clock: Clock


def read(path: Path, source: str) -> list[Table]:
    h5py = optional("h5py", "h5py", f"Reading {source}")
    with h5py.File(path, "r") as file:
        items: dict[Parts, Any] = {(): file}
        file.visititems(lambda name, item: items.update({tuple(name.split("/")): item}))
        linked = dict(_linked(h5py, items))
        steps, columns = dict(_steps(h5py, items | linked)), list[_Column]()
        datasets = {own: x for own, x in (items | linked).items() if isinstance(x, h5py.Dataset)}
        timed = {item.size for own, item in datasets.items() if is_time_name(own[-1])}
        for parts, item in datasets.items():
            if item.size and (item.external or item.is_virtual):
                raise DataError(f"{source} refers to data in other files. Save it as one file.")
            load = partial(_load, h5py, path, "/".join(parts))
            columns += _columns(source, parts, item, timed, load, parts in linked)
    columns.sort(key=lambda own: own.channel.alias)
    return as_table(source, list(_with_clocks(source, columns, steps)), grouped=True)


def _linked(h5py: Any, items: Mapping[Parts, Any]) -> Iterator[tuple[Parts, Any]]:
    """Yield what links reach under further names. A link to another file is not followed."""
    for parts, group in items.items():
        for name in group if isinstance(group, h5py.Group) else ():
            own = (*parts, name)
            if own in items or isinstance(group.get(name, getlink=True), h5py.ExternalLink):
                continue
            if (target := group.get(name)) is not None and target.file == group.file:
                found = {own: target}
                if isinstance(target, h5py.Group):
                    target.visititems(partial(_note, found, own))
                yield from found.items()


def _note(found: dict[Parts, Any], parent: Parts, name: str, item: Any) -> None:
    found[*parent, *name.split("/")] = item


def _steps(h5py: Any, items: Mapping[Parts, Any]) -> Iterator[tuple[Parts, Clock]]:
    """Yield each stated sample time, with the path of what it is stated for."""
    for parts, item in items.items():
        stated = [(parts, name, item.attrs[name]) for name in filter(is_step_name, item.attrs)]
        if isinstance(item, h5py.Dataset) and item.size == 1 and is_step_name(parts[-1]):
            stated.append((parts[:-1], parts[-1], item[()]))
        for owner, name, value in stated:
            value = np.asarray(value)
            if value.size == 1 and value.dtype.kind in "iuf" and 0 < value.item() < np.inf:
                yield owner, Clock(float(value.item()), seconds_by_name(name))


def _with_clocks(
    source: str, columns: list[_Column], steps: dict[Parts, Clock]
) -> Iterator[Channel]:
    by_path = {own.channel.path: own.clock for own in columns}
    times = {
        (own.channel.path[:-1], len(own.channel.values)): own.clock
        for own in columns
        if is_time_name(own.channel.path[-1])
    }
    # A step on a dataset also serves its neighbours of the same length, and a step in a group that
    # holds no signals is the file's.
    beside = {
        (o.dataset[:-1], len(o.channel.values)): steps[o.dataset]
        for o in columns
        if o.dataset in steps
    }
    holders = {own.dataset[:k] for own in columns for k in range(len(own.dataset) + 1)}
    spare = {step.times: step for owner, step in steps.items() if owner not in holders}
    for own in columns:
        parts, rows = own.channel.path, len(own.channel.values)
        near = (times.get((parts[:k], rows)) for k in range(len(parts) - 1, -1, -1))
        above = [steps.get(own.dataset[:k]) for k in range(len(own.dataset), -1, -1)]
        above += [beside.get((own.dataset[:-1], rows)), *list(spare.values()) * (len(spare) == 1)]
        clock = by_path.get(own.scale) or next(filter(None, near), None)
        if clock is None and (step := next(filter(None, above), None)):
            clock = replace(step, times=Deferred(source, rows, partial(_even, step.times, rows)))
        yield replace(own.channel, clock=clock)


def _even(step: float, rows: int) -> Array:
    return step * np.arange(rows)


def _text(value: Any) -> str:
    value = value.flat[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _as_clock(values: Deferred, name: str, facts: Mapping[str, Any]) -> Clock:
    """Read a unit such as `ms`, or `hours since 2024-01-01`."""
    stated = next((_text(facts[key]) for key in facts if key.lower() in ("unit", "units")), "")
    unit, *since = re.split(r"\s+since\s+", stated, maxsplit=1)
    origin = None
    if since and seconds_in(unit):
        import pandas as pd

        date = pd.to_datetime(since[0], errors="coerce", utc=True)
        origin = None if pd.isna(date) else date.timestamp()
    return Clock(values, seconds_in(unit) or seconds_by_name(name), origin)


def _columns(
    source: str, parts: Parts, item: Any, timed: set[int], load: Any, is_link: bool
) -> Iterator[_Column]:
    """Yield each column of a dataset. `timed` has the lengths of the file's times."""
    long = [axis for axis, size in enumerate(item.shape or ()) if size > 1]
    facts = {key: item.attrs[key] for key in item.attrs if key.lower() in ("name", "unit", "units")}
    if not 1 <= len(long) <= 2 or not item.size or NO_VALUES in _text(facts.get("NAME", "")):
        return
    scaled = "DIMENSION_LIST" in item.attrs
    scales = {a: item.dims[a][0] for a in long if scaled and len(item.dims[a])}
    paths = {axis: tuple(own.name.strip("/").split("/")) for axis, own in scales.items()}
    # Time runs along the axis that a time fits. Failing that, a log has more samples than channels.
    along, *across = sorted(
        long,
        key=lambda a: (
            not is_time_name(paths.get(a, ("",))[-1]),
            item.shape[a] not in timed,
            -item.shape[a],
        ),
    )
    width, rows = item.shape[across[0]] if across else 1, item.shape[along]
    # Along an unlimited dimension, each variable is only as long as it has been written.
    if along in scales and NO_VALUES not in _text(scales[along].attrs.get("NAME", "")):
        rows = len(scales[along])
    for field in item.dtype.names or [None]:
        kind = item.dtype[field] if field else item.dtype
        inner = int(np.prod(kind.shape))
        if kind.base.kind not in "biuf" or width * inner > WIDEST:
            continue
        *group, name = (*parts, field) if field else parts
        for j, k in np.ndindex(width, inner):
            chosen = [slice(None) if a == along else j * (a in across) for a in range(item.ndim)]
            indexed = across or kind.shape or (item.ndim == 2 and not is_time_name(name))
            bad: list[int] = []
            values = Deferred(source, rows, partial(load, field, tuple(chosen), k, rows, bad))
            path = (*group, f"{name}[{j * inner + k}]" if indexed else name)
            doubt, alias = partial(_doubt, values, bad), is_link or bool(kind.shape)
            channel = Channel(path, values, doubt=doubt, alias=alias)
            yield _Column(channel, parts, paths.get(along, ()), _as_clock(values, name, facts))


def _doubt(values: Deferred, bad: list[int]) -> str:
    np.asarray(values)
    return counted_bad(sum(bad))


def _load(
    h5py: Any, path: Path, name: str, field: Any, key: Any, entry: int, rows: int, bad: list[int]
) -> Array:
    """Return a column in its true units, and note in `bad` how many of its values are marked so."""
    with h5py.File(path, "r") as file:
        item = file[name]
        raw = (item.fields(field) if field else item)[key]
        facts = {own: item.attrs[own] for own in item.attrs if own in PACKING}
        default = UNSET_INTEGERS.get(raw.dtype.str[1:])
        filled = default is not None and not item.dtype.names and item.fillvalue == default
    raw = raw.reshape(len(raw), -1)[:rows, entry]
    if _text(facts.pop("_Unsigned", "")).lower() == "true" and raw.dtype.kind == "i":
        unsigned = np.dtype(f"u{raw.dtype.itemsize}")
        for name in set(facts) - {"scale_factor", "add_offset"}:
            if (stated := np.asarray(facts[name])).dtype.kind == "i":
                facts[name] = stated.astype(unsigned)
        raw = raw.astype(unsigned)
    elif filled:
        facts.setdefault("_FillValue", default)
    marked = raw == UNSET if raw.dtype in (np.float32, np.float64) else np.zeros(len(raw), bool)
    for name in {"_FillValue", "missing_value"} & set(facts):
        if (fill := np.asarray(facts[name])).dtype.kind in "iuf":
            marked |= np.isin(raw, fill.astype(raw.dtype) if raw.dtype.kind == "f" else fill)
    values = raw.astype(float)
    if facts:
        low, high = np.ravel(facts.get("valid_range", [-np.inf, np.inf]))
        marked |= (raw < facts.get("valid_min", low)) | (raw > facts.get("valid_max", high))
        values = values * facts.get("scale_factor", 1) + facts.get("add_offset", 0)
    bad.append(int(marked.sum()))
    values[marked] = np.nan
    return np.pad(values, (0, rows - len(values)), constant_values=np.nan)
