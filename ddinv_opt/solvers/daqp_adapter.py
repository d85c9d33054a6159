"""DAQP: a dual active-set solver, warm-started from its own last active set."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array
from ..interop import optional
from .outcomes import Budget, Meter

INFINITY = 1e30


def require_daqp() -> Any:
    extra = " (or install this package with its [daqp] extra)."
    return optional("daqp", "daqp", 'solver="daqp"', extra)


class Daqp:
    """Finds the multipliers of: minimise w' w / 2 subject to M w <= bound."""

    def __init__(self, M: Array, budget: Budget) -> None:
        rows, size = M.shape
        self._model = require_daqp().Model()
        # DAQP keeps pointers into these arrays. Without a linear term, its update is a copy.
        self._data = (np.eye(size), None, M.copy(), np.ones(rows), np.full(rows, -INFINITY))
        self.bound, self._cold = self._data[3], np.zeros(rows, dtype=np.intc)
        self._model.setup(*self._data)
        self._model.settings = {
            "primal_tol": 1e-12,
            "iter_limit": min(budget.iterations or 10 * rows + 100, np.iinfo(np.intc).max),
            "time_limit": budget.seconds or 0.0,
        }

    def multipliers(self, meter: Meter) -> Array | None:
        """Return one multiplier per row for the present `bound`, or None if DAQP did not finish."""
        self._model.update(None, None, None, self.bound)
        _, _, flag, info = self._model.solve()
        meter.iterations += info["iterations"]
        if flag > 0:
            return info["lam"]
        self._model.update(sense=self._cold.copy())
        return None
