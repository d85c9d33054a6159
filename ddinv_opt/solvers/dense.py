"""The warm step: a small dense QP whose matrices are fixed, and multiplied out in advance."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from .active_set import QUICK_ROUNDS, ActiveSet
from .daqp_adapter import Daqp, require_daqp
from .direct import Direct
from .elimination import DenseQP
from .osqp_adapter import Osqp
from .outcomes import FIXED_TOLERANCE, Answer, Budget, Infeasible, Meter, unsolved
from .products import LARGE, Cut, Products

# Only the lifted curvature holds an answer this large: the true cost is unbounded.
UNBOUNDED = 1e10


class DenseProgram(ActiveSet):
    """Solves a `DenseQP`, and returns its outputs, split after the `leading` ones.

    `earlier` gives, for each inequality, the one that it becomes a sample later, or -1.
    """

    def __init__(
        self, qp: DenseQP, leading: int, earlier: Array, solver: str, budget: Budget
    ) -> None:
        size, live = len(qp.H), qp.live
        super().__init__(solver, budget, size)
        self.qp = qp
        self.products = Products(qp, leading)
        self._W, self._sloped = self.products.W, self.products.sloped
        position = np.full(len(earlier) + 1, -1)
        position[qp.source[:live]] = np.arange(live)
        self.earlier = position[earlier[qp.source[:live]]]
        self._last = ~np.isin(np.arange(live), self.earlier)
        self._size, self._live = size, live
        self._E = qp.E.toarray() if self.products.small else qp.E
        self._fixed = qp.E[live:].toarray() if len(qp.G) > live else None
        # Each row has one limit at most.
        self._limit, self._per_limit = (qp.L != 0) @ np.arange(qp.L.shape[1]), qp.L.sum(axis=1)
        self._open()

    def _open(self) -> None:
        """Make the parts that cannot be pickled: solver workspaces and views."""
        self._osqp = self._daqp = None
        self._H, self._G = self.qp.H, self.qp.G[: self._live]
        self._cuts: dict[int, tuple[Cut, Array, Array, Array]] = {}
        self._direct: dict[int, Direct] = {}
        if self._solver == "daqp":
            require_daqp()
        if self._size <= LARGE:
            self._open_solver()
        self._goes_direct = self._daqp is not None and self.products.small

    def _open_solver(self) -> None:
        if self._solver == "osqp" and self._live and self._osqp is None:
            self._osqp = Osqp(self.qp.H, self.qp.G[: self._live], self._budget)
        if self._solver == "daqp" and self._live and self._daqp is None:
            self._daqp = Daqp(self.products.M, self._budget)

    def __getstate__(self) -> dict[str, Any]:
        skipped = ("_osqp", "_daqp", "_point", "_cuts", "_direct", "_step", "_G")
        return {key: value for key, value in self.__dict__.items() if key not in skipped}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._open()

    def solve(self, v: Array, limits: Array | None, meter: Meter) -> Answer:
        """Return the outputs. `v` may stop short; the parameters after it are zero."""
        size, live, self.certain = self._size, self._live, True
        room = None if limits is None else limits.take(self._limit) * self._per_limit
        if self._fixed is not None:
            self._check_fixed_rows(self._fixed[:, : len(v)].dot(v), v, room)
            room = None if room is None else room[:live]
        if self._goes_direct:
            direct = self._direct.get(len(v)) or self._open_direct(len(v))
            answer = direct.solve(v, room, meter)
            if answer is not None and not self._sloped:
                return answer
            if direct.weights is not None:
                self._active = np.flatnonzero(direct.weights > 0)
        cut, buffer, self._point, parameters = self._cuts.get(len(v)) or self._open_cut(len(v))
        parameters[:] = v.take(cut.used)
        free = cut.start(v)
        z0, slack0 = free[:size], free[size:]
        if room is not None:
            slack0 += room
        self._step, self._origin = (cut.finish, buffer, room), (z0, slack0)
        result: Array | None
        if not live:
            result = self._evaluate(z0)
        elif self._goes_direct:
            result = self._correct(self._active, 1, meter)
        else:
            result = self._correct(self._guess(), QUICK_ROUNDS, meter)
        if result is None:
            f, h = self.qp.F[:, : len(v)] @ v, self._E[:live, : len(v)] @ v
            result = self._search(f, h if room is None else h + room, meter)
        if self._sloped and np.abs(self._point).max() > UNBOUNDED:
            raise unsolved("the cost has no lower bound")
        return result[live:], partial(cut.later, buffer.copy())

    def _open_cut(self, count: int) -> tuple[Cut, Array, Array, Array]:
        cut = self.products.cut(count)
        buffer = np.zeros(self._size + len(cut.used))
        self._cuts[count] = (cut, buffer, buffer[: self._size], buffer[self._size :])
        return self._cuts[count]

    def _open_direct(self, count: int) -> Direct:
        assert self._daqp is not None
        self._direct[count] = Direct(self._daqp, self.products, count)
        return self._direct[count]

    def conflict(self, v: Array, limits: Array | None, allowed: Array) -> Array | None:
        """Return inequalities, among the `allowed` ones, that cannot hold together, or None."""
        right = self._E[:, : len(v)] @ v + (0.0 if limits is None else self.qp.L @ limits)
        return self.qp.conflict(right, allowed)

    def _check_fixed_rows(self, slack: Array, v: Array, room: Array | None) -> None:
        if room is not None:
            slack += room[self._live :]
        worst = slack[slack.argmin()]
        if worst < -FIXED_TOLERANCE:
            # Round-off in a measured output grows with the size of the signals.
            cut = (self._cuts.get(len(v)) or self._open_cut(len(v)))[0]
            reach = np.abs(cut.start(v)[: self._size]).max(initial=0.0)
            # Under a price alone, the optimum without limits says nothing of that size.
            reach *= not self._sloped
            if worst < -FIXED_TOLERANCE * (1 + 1e-4 * reach):
                raise Infeasible

    def _evaluate(self, z: Array) -> Array:
        """Return the slacks at `z`, followed by the leading outputs."""
        finish, buffer, room = self._step
        self._point[:] = z
        result = finish(buffer)
        if room is not None:
            result[: self._live] += room
        return result

    def _rows(self, chosen: Array) -> Array:
        return self.products.rows(chosen)

    def _guess(self) -> Array:
        """Return the last active set, one sample on. The end of the horizon stays as it was."""
        active = self._active
        if not len(active):
            return active
        moved = self.earlier[active]
        return np.concatenate([moved[moved >= 0], active[self._last[active]]])
