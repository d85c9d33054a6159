"""Parquet files. A column with a list in each row is a channel with several values."""

from __future__ import annotations

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...interop import optional
from ..channels import Channel, Deferred, as_table
from ..guards import require_small
from ..table import Table

# A longer list is an image or an embedding.
WIDEST = 1000


def read(path: Path, source: str) -> list[Table]:
    parquet = optional("pyarrow.parquet", "pyarrow", f"Reading {source}")

    @cache
    def loaded(name: str) -> Any:
        with parquet.ParquetFile(path) as file:
            require_small(source, _size(file.metadata, name))
            return file.read([name], use_threads=False, use_pandas_metadata=False).column(name)

    def column(name: str, j: int | None) -> Array:
        return _floats(loaded(name)) if j is None else _entries(loaded(name).combine_chunks(), j)

    # Lists come last, so that the positions of plain columns do not depend on them.
    plain, lists = [], []
    with parquet.ParquetFile(path) as file:
        deferred = partial(Deferred, source, rows := file.metadata.num_rows)
        for field in file.schema_arrow if rows else ():
            name, kind = field.name, field.type
            if not kind.num_fields:
                values = (
                    deferred(partial(column, name, None))
                    if _is_number(kind)
                    else loaded(name).to_numpy()
                )
                plain.append(Channel((name.replace("__index_level_0__", "index"),), values))
            elif _is_number(getattr(kind, "value_type", None)):
                first = next(file.iter_batches(64, columns=[name], use_threads=False))
                width = max(len(row or ()) for row in first.column(0).to_pylist())
                lists += [
                    Channel((f"{name}[{j}]",), deferred(partial(column, name, j)))
                    for j in range(width * (width <= WIDEST))
                ]
    return as_table(source, plain + lists, mark=".")


def _size(facts: Any, name: str) -> int:
    """A run of equal values packs to nothing, so values are counted as well as bytes."""
    groups = map(facts.row_group, range(facts.num_row_groups))
    chunks = (group.column(j) for group in groups for j in range(facts.num_columns))
    own = (c for c in chunks if f"{c.path_in_schema}.".startswith(f"{name}."))
    return sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in own)


def _is_number(kind: Any) -> bool:
    return str(kind).startswith(("int", "uint", "float", "double", "halffloat", "bool"))


def _floats(values: Any) -> Array:
    return np.asarray(values.cast("double", safe=False).to_numpy(zero_copy_only=False))


def _entries(lists: Any, j: int) -> Array:
    """Return entry j of each list, and NaN where a list is shorter or missing."""
    lengths = np.nan_to_num(_floats(lists.value_lengths())).astype(int)
    values = np.full(len(lists), np.nan)
    values[lengths > j] = _floats(
        lists.flatten().take((np.cumsum(lengths) - lengths + j)[lengths > j])
    )
    return values
