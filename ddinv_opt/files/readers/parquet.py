"""Parquet files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...interop import optional
from ..guards import require_small
from ..table import Table


def read(path: Path, source: str) -> list[Table]:
    with optional("pyarrow.parquet", "pyarrow", f"Reading {source}").ParquetFile(path) as file:
        facts = file.metadata
        chunks = [
            facts.row_group(g).column(j)
            for g in range(facts.num_row_groups)
            for j in range(facts.num_columns)
        ]
        # A run of equal values packs to nothing, so values are counted as well as bytes.
        require_small(source, sum(max(8 * c.num_values, c.total_uncompressed_size) for c in chunks))
        flat = [field.name for field in file.schema_arrow if not field.type.num_fields]
        table = file.read(flat, use_threads=False, use_pandas_metadata=False)
    columns = [column.to_numpy() for column in table.columns]
    names = [name.replace("__index_level_0__", "index") for name in flat]
    return (
        [Table(source, columns, 1 + np.arange(len(table)), [names], mark=".")]
        if len(table) and flat
        else []
    )
