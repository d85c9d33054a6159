"""Inequalities that bound the same quantity from above and from below, as one two-sided row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Sides:
    """Row i of A is `sign[i]` times the two-sided row `group[i]`, which row `first` stands for."""

    first: Array
    group: Array
    sign: Array

    @classmethod
    def of(cls, A: Any) -> Sides:
        """Rows are told apart by their product with one random vector, and keep their order."""
        mark = A @ np.random.default_rng(0).uniform(1, 2, A.shape[1])
        _, first, group = np.unique(np.abs(mark), return_index=True, return_inverse=True)
        order = np.argsort(first)
        first, group = first[order], np.argsort(order)[group]
        return cls(first, group, np.where(mark == mark[first][group], 1.0, -1.0))

    def bounds(self, b: Array) -> tuple[Array, Array]:
        """Return the tightest lower and upper bound of each two-sided row, for A x <= b."""
        both = np.full((2, len(self.first)), np.inf)
        np.minimum.at(both.ravel(), self.group + len(self.first) * (self.sign > 0), b)
        return -both[0], both[1]

    def multipliers(self, b: Array, of_lower: Array, of_upper: Array) -> Array:
        """Share out the two-sided rows' multipliers among the tightest rows of each side."""
        lower, upper = self.bounds(b)
        side = self.group + len(self.first) * (self.sign > 0)
        tight = b == np.append(-lower, upper)[side]
        return tight * np.append(of_lower, of_upper)[side] / np.bincount(side, tight)[side]
