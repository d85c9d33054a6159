"""Plain HDF5 files. A dataset's time is its dimension scale, or the nearest one named so."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import DataError
from ...interop import optional
from ..channels import Channel, Deferred, as_table
from ..names import is_step_name, is_time_name
from ..table import Table

# A dataset with more values per sample than this holds images or spectra.
WIDEST = 1000


def read(path: Path, source: str) -> list[Table]:
    h5py = optional("h5py", "h5py", f"Reading {source}")
    found: dict[tuple[str, ...], Deferred] = {}
    scales: dict[tuple[str, ...], tuple[str, ...]] = {}
    steps: set[float] = set()

    def take(name: str, item: Any) -> None:
        steps.update(_stated_steps(item.attrs))
        if not isinstance(item, h5py.Dataset) or not item.size:
            return
        if item.external or item.is_virtual:
            raise DataError(f"{source} refers to data in other files. Save it as one file.")
        if item.size == 1:
            steps.update(_stated_steps({name.split("/")[-1]: item}))
        for parts, length, key in _columns(tuple(name.split("/")), item):
            found[parts] = Deferred(source, length, partial(_load, h5py, path, name, key))
            if "DIMENSION_LIST" in item.attrs and len(item.dims[0]):
                scales[parts] = tuple(item.dims[0][0].name.strip("/").split("/"))

    with h5py.File(path, "r") as file:
        steps.update(_stated_steps(file.attrs))
        file.visititems(take)
    times = {(parts[:-1], len(own)): own for parts, own in found.items() if is_time_name(parts[-1])}
    channels = []
    for parts, values in found.items():
        near = (times.get((parts[:k], len(values))) for k in range(len(parts) - 1, -1, -1))
        clock = found.get(scales.get(parts, ())) or next(filter(None, near), None)
        channels.append(Channel(parts, values, clock))
    return as_table(source, channels, dt=steps.pop() if len(steps) == 1 else None, grouped=True)


def _stated_steps(facts: Mapping[str, Any]) -> Iterator[float]:
    for name in filter(is_step_name, facts):
        value = np.asarray(facts[name])
        if value.size == 1 and value.dtype.kind in "iuf" and 0 < value.item() < np.inf:
            yield float(value.item())


def _columns(parts: tuple[str, ...], item: Any) -> Iterator[tuple[tuple[str, ...], int, tuple]]:
    """Yield the path, the length and the selection of each column in a dataset."""
    long = [axis for axis, size in enumerate(item.shape) if size > 1]
    if not 1 <= len(long) <= 2:
        return
    # A log has more samples than channels, whichever way round it was stored.
    along, *across = sorted(long, key=lambda axis: -item.shape[axis])
    width = item.shape[across[0]] if across else 1
    for field in item.dtype.names or [None]:
        if (item.dtype[field] if field else item.dtype).kind not in "biuf" or width > WIDEST:
            continue
        *group, name = (*parts, field) if field else parts
        for j in range(width):
            chosen = [slice(None) if a == along else j * (a in across) for a in range(item.ndim)]
            indexed = bool(across) or (item.ndim == 2 and not is_time_name(name))
            yield (*group, f"{name}[{j}]" if indexed else name), item.shape[along], (field, *chosen)


def _load(h5py: Any, path: Path, name: str, key: tuple) -> Array:
    with h5py.File(path, "r") as file:
        return (file[name].fields(key[0]) if key[0] else file[name])[key[1:]]
