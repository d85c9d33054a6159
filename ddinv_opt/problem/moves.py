"""Move blocking: the inputs change at a few samples only, and are held in between."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..arrays import Array, as_count
from ..errors import DataError
from .design import Design


def with_moves(design: Design, moves: int | Iterable[int] | None, horizon: int) -> Design:
    """Return the design whose inputs change only as `moves` allows."""
    if moves is None:
        return design
    starts = _starts(moves, horizon)
    design.actuators.require_standstill("moves")
    return replace(design, starts=starts)


def _starts(moves: int | Iterable[int], horizon: int) -> Array:
    if isinstance(moves, str) or not isinstance(moves, Iterable) or getattr(moves, "ndim", 1) == 0:
        starts: range | list[int] = range(as_count(moves, "moves", 1))
    else:
        lengths = [as_count(length, "A block in moves", 1) for length in moves]
        if not lengths:
            raise DataError("moves is empty. Give a number of moves, or the lengths of the blocks.")
        starts = [sum(lengths[:k]) for k in range(len(lengths))]
    if starts[-1] >= horizon:
        raise DataError(
            f"moves has its last move at sample {starts[-1]}, but horizon={horizon} ends before "
            "that. Give fewer or shorter blocks, or a longer horizon."
        )
    return np.array(starts)
