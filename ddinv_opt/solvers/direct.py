"""The shortest route through a dense QP: three products around DAQP, then the KKT conditions."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..arrays import Array
from .daqp_adapter import Daqp
from .outcomes import TOLERANCE, Answer, Meter
from .products import Products


class Direct:
    """Solves for parameter vectors of one length. See `DenseProgram` for the matrices.

    The products of a `Cut` act on [z, v[used]]. They are folded here to act on [w, v], or where
    that is shorter, on [w, z0, v[used]].
    """

    def __init__(self, daqp: Daqp, products: Products, count: int) -> None:
        start, finish, later, used = products.matrices(count)
        size, pick = len(products.W), np.eye(count)[used]
        given, self._first = np.vstack([start[:size], pick]), None
        if count > 2 * len(given):
            given, self._first = np.eye(len(given)), np.asfortranarray(given)
        self._finish, self._later = (
            np.asfortranarray(np.hstack([-part[:, :size] @ products.W, part @ given]))
            for part in (finish, later)
        )
        self._daqp, self._M, self._slacks = daqp, products.M, np.asfortranarray(start[size:])
        self._point = np.zeros(self._finish.shape[1])
        self._w, self._v, self._rows = self._point[:size], self._point[size:], len(products.M)
        self.weights: Array | None = None

    def solve(self, v: Array, room: Array | None, meter: Meter) -> Answer | None:
        """Return the answer, or None if it fails a check. `weights` keeps DAQP's multipliers."""
        self._slacks.dot(v, self._daqp.bound)
        if room is not None:
            self._daqp.bound += room
        self.weights = weights = self._daqp.multipliers(meter)
        if weights is None:
            return None
        # The point is rebuilt from the multipliers, so it is stationary by construction.
        weights.dot(self._M, self._w)
        self._v[:] = v if self._first is None else self._first.dot(v)
        result = self._finish.dot(self._point)
        slack = result[: self._rows] if room is None else result[: self._rows] + room
        if (
            slack[slack.argmin()] >= -TOLERANCE
            and weights[weights.argmin()] >= 0
            and slack.dot(weights) <= TOLERANCE * weights[weights.argmax()]
        ):
            return result[self._rows :], partial(self._later.dot, self._point.copy())
        return None
