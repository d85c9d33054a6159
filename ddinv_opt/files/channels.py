"""Channels under their paths in a file, each read only when it is used, as one table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .guards import explained, require_small
from .table import Table


class Deferred:
    """Stands for a column of about `length` floats, which `load` reads on first use."""

    dtype = np.dtype(float)

    def __init__(self, source: str, length: int, load: Callable[[], Array]) -> None:
        self._source, self._length, self._load = source, length, load

    @cached_property
    def _values(self) -> Array:
        require_small(self._source, 8 * self._length)
        with explained(self._source):
            values = np.asarray(self._load(), float)
        self._length = len(values)
        return values

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, key: Any) -> Any:
        return self._values[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self._values.copy() if copy else self._values


@dataclass(frozen=True)
class Channel:
    """One value per sample. The last part of the `path` ends in `[k]` if it is one of several.

    `clock` is its own time, and `arrivals` are the times at which the recorder got it.
    """

    path: tuple[str, ...]
    values: Any
    clock: Any = None
    arrivals: Any = None


def as_table(
    source: str, channels: Sequence[Channel], root: str = "", **details: Any
) -> list[Table]:
    """Return the table in which any ending of a path names a channel, or none without channels."""
    if not channels:
        return []
    paths = [channel.path for channel in channels]
    spellings = [[root + "/".join(path) for path in paths]]
    for kept in range(max(map(len, paths)), 0, -1):
        spellings.append(["/".join(path[-kept:]) for path in paths])
    spellings.append(["/" + "/".join(path) for path in paths])
    wholes: dict[tuple[str, ...], list[int]] = {}
    for j, (*group, name) in enumerate(paths):
        wholes.setdefault((*group, re.sub(r"\[\d+\]$", "", name)), []).append(j)
    endings = Counter(path[k:] for path in wholes for k in range(len(path)))
    groups: dict[str, list[int]] = {}
    labels = []
    for path, members in wholes.items():
        labels.append(root + "/".join(path))
        if paths[members[0]] != path:
            unique = [path[k:] for k in range(len(path)) if not k or endings[path[k:]] == 1]
            groups |= dict.fromkeys(["/" + "/".join(path), *map("/".join, unique)], members)
            labels[-1] += f"[0..{len(members) - 1}]" if len(members) > 1 else "[0]"
    return [
        Table(
            source,
            [channel.values for channel in channels],
            range(1, 1 + max(len(channel.values) for channel in channels)),
            spellings,
            groups=groups,
            clocks={j: own.clock for j, own in enumerate(channels) if own.clock is not None},
            arrivals={
                j: own.arrivals for j, own in enumerate(channels) if own.arrivals is not None
            },
            labels=labels,
            **details,
        )
    ]
