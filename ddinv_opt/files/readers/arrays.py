"""NumPy's npz and npy files. Arrays of Python objects are never unpickled."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...errors import DataError
from ..table import Table
from ..variables import Variable, as_tables


def read(path: Path, source: str) -> list[Table]:
    arrays, skipped = {}, []
    with open(path, "rb") as stream:
        content = np.load(stream, allow_pickle=False)
        if isinstance(content, np.ndarray):
            arrays[""] = content
        for name in getattr(content, "files", ()):
            try:
                arrays[name] = content[name]
            except ValueError:
                skipped.append(name)
    variables = [
        Variable(f"{name}.{field}".strip("."), array[field] if field else array)
        for name, array in arrays.items()
        for field in array.dtype.names or [""]
    ]
    label = f"{source} (without {skipped}: pickled objects are not read)" if skipped else source
    if not (tables := as_tables(label, variables)):
        raise DataError(f"{label} holds no numeric arrays. Save the signals as float arrays.")
    return tables
