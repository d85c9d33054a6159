"""Which limits conflict, and from which sample on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..problem.bounds import Bounds
from ..problem.design import Design

# Limits named in an error. A conflict that runs over many channels is cut here.
MOST_NAMED = 6


@dataclass(frozen=True)
class Rows:
    """The name and the sample of each limit row. They are the problem's last inequalities."""

    names: list[str]
    name: Array
    sample: Array

    @classmethod
    def of(cls, design: Design, bounds: Bounds | None = None) -> Rows:
        """With `bounds`, a row bears their name wherever they are tighter than the set."""
        names: list[str] = []
        name, sample = [], []
        for limit in design.limits:
            rows, own = limit.rows, np.tile(np.arange(len(limit.rows)), (len(limit.samples), 1))
            if bounds is not None and limit.kind is not None:
                frame, sides = bounds.frame, rows[rows < limit.set.sides]
                tighter = np.hstack([*frame.sides(bounds.tight < frame.caps, limit.kind)])
                tighter = tighter[limit.samples][:, sides] | np.isinf(limit.set.b[sides])
                own[:, : len(sides)] += np.where(tighter, 0, len(sides))
                own[:, len(sides) :] += len(sides)
                first = [frame.names[limit.kind][row] for row in sides]
            else:
                first = []
            name.append(len(names) + own.ravel())
            sample.append(np.repeat(limit.samples, len(rows)))
            names += first + [limit.set.names[row] for row in rows]
        return cls(names, np.concatenate(name), np.concatenate(sample))

    def earlier(self, inequalities: int) -> Array:
        """Return, for each inequality, the same limit one sample earlier, or else -1."""
        own = inequalities - len(self.name)
        order = np.lexsort((self.sample, self.name))
        before, earlier = np.roll(order, 1), np.empty(len(order), dtype=int)
        follows = (self.sample[order] == self.sample[before] + 1) & (
            self.name[order] == self.name[before]
        )
        earlier[order] = np.where(follows, own + before, -1)
        return np.append(np.arange(own), earlier)


def cause(find: Callable[[Array], Array | None], rows: Rows, inequalities: int, first: int) -> str:
    """Find the first sample by which the limits conflict, and name the ones that do.

    `find(allowed)` returns some of the allowed inequalities that conflict, or None.
    """
    own = inequalities - len(rows.name)
    suspects = np.ones(len(rows.names), dtype=bool)

    def conflict(last: int) -> Array | None:
        allowed = (rows.sample <= last) & suspects[rows.name]
        try:
            return find(np.append(np.ones(own, dtype=bool), allowed))
        except SolverError:
            return None

    low, high = -1, int(rows.sample.max(initial=-1))
    found = conflict(high)
    if found is None:
        return (
            ": " + ", ".join(rows.names[k] for k in np.unique(rows.name)[:MOST_NAMED])
            if len(rows.name)
            else ""
        )
    while low < high:
        middle = (low + high) // 2
        sooner = conflict(middle)
        if sooner is None:
            low = middle + 1
        else:
            high, found = middle, sooner
    # A solver's proof may lean on bystanders. Clear each limit that the conflict can do without.
    for index in range(len(suspects)):
        suspects[index] = False
        if index in rows.name[found[found >= own] - own]:
            without = conflict(high)
            suspects[index] = without is None
            found = found if without is None else without
    names = [rows.names[index] for index in np.flatnonzero(suspects)]
    if not names:
        return ": extra_constraints cannot hold"
    others = "the past window" if len(names) == 1 else "each other, given the past window"
    if own and (found < own).any():
        others += " and any extra_constraints"
    verb = "conflicts" if len(names) == 1 else "conflict"
    return f": at sample {first + high}, {' and '.join(names[:MOST_NAMED])} {verb} with {others}"
