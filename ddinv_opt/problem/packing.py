"""The quick way in for a signal that is plain floats already. Anything else gets the full checks.

Joining bytes takes a third of the time of np.concatenate.
"""

from __future__ import annotations

from struct import pack
from typing import Any

import numpy as np

_FLOAT = np.dtype(float)
_NUMBERS = {float, int, np.float64}


def packed(reference: Any, rows: int, p: int) -> bytes | None:
    """Return the bytes of a plain float reference, held or cut to `rows` rows, or else None."""
    if type(reference) is not np.ndarray or reference.dtype is not _FLOAT:
        if type(reference) in _NUMBERS:
            return pack("d", reference) * (rows * p)
        if type(reference) not in (list, tuple) or not set(map(type, reference)) <= _NUMBERS:
            return None
        reference = np.array(reference, dtype=float)
    shape = reference.shape
    if shape == (p,):
        return reference.tobytes() * rows
    if not (shape[1:] == (p,) or (p == 1 and len(shape) == 1)) or not shape[0]:
        return None
    if shape[0] >= rows:
        return reference[:rows].tobytes()
    return reference.tobytes() + reference[-1:].tobytes() * (rows - shape[0])
