"""The warm step: a small dense QP, solved exactly and checked against its KKT conditions.

With H = W^-T W^-1 and z = z0 + W w, the QP asks for the shortest w with M w <= slack0, where z0
is the unconstrained optimum. On a known active set that is one small linear solve. A solver's
only job is therefore to find the set, and no answer leaves here without the same check.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dposv, dpotrs

from ..arrays import Array
from . import distance
from .clarabel_adapter import solve_conic
from .daqp_adapter import Daqp, require_daqp
from .direct import Direct
from .elimination import DenseQP
from .interior import ConeProgram, without_far_bounds
from .osqp_adapter import Osqp
from .outcomes import TOLERANCE, Answer, Budget, Infeasible, Meter, unsolved
from .products import LARGE, Cut, Products

# The tolerance for rows that z cannot move, such as a measured output that rides on its limit.
FIXED_TOLERANCE = 1e-9
# Corrections of the last step's active set that are tried before the solver is called.
QUICK_ROUNDS = 3
MAX_REFINEMENTS = 4
MAX_COMPLETIONS = 40
# Only the lifted curvature holds an answer this large: the true cost is unbounded.
UNBOUNDED = 1e10

_NO_ROWS = np.arange(0)
_NO_WEIGHTS = np.zeros(0)


class DenseProgram:
    """Solves a `DenseQP`, and returns its outputs, split after the `leading` ones.

    `earlier` gives, for each inequality, the one that it becomes a sample later, or -1.
    """

    def __init__(
        self, qp: DenseQP, leading: int, earlier: Array, solver: str, budget: Budget
    ) -> None:
        self.qp, self._solver, self._budget = qp, solver, budget
        size, live = len(qp.H), qp.live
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
        self._active, self._weights, self._z = _NO_ROWS, _NO_WEIGHTS, np.zeros(size)
        self._proof: Array | None = None
        self._open()

    def _open(self) -> None:
        """Make the parts that cannot be pickled: solver workspaces and views."""
        self._osqp: Osqp | None = None
        self._daqp: Daqp | None = None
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
        skipped = ("_osqp", "_daqp", "_point", "_cuts", "_direct", "_step")
        return {key: value for key, value in self.__dict__.items() if key not in skipped}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._open()

    def solve(self, v: Array, limits: Array | None, meter: Meter) -> Answer:
        """Return the outputs. `v` may stop short; the parameters after it are zero."""
        size, live = self._size, self._live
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
        self._step = (cut.finish, buffer, z0, slack0, room)
        result: Array | None
        if not live:
            result = self._evaluate(z0)
        elif self._goes_direct:
            result = self._correct(self._active, 1, meter)
        else:
            result = self._correct(self._guess(), QUICK_ROUNDS, meter)
        if result is None:
            result = self._search(v, meter)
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
        qp = self.qp
        rows = np.flatnonzero(np.append(allowed, True)[qp.source])
        bound = self._E[:, : len(v)] @ v + (0.0 if limits is None else qp.L @ limits)
        weights = distance.conflict(qp.G[rows], bound[rows] + FIXED_TOLERANCE * (rows >= qp.live))
        return None if weights is None else qp.source[rows[weights > 1e-9]]

    def _check_fixed_rows(self, slack: Array, v: Array, room: Array | None) -> None:
        if room is not None:
            slack += room[self._live :]
        worst = slack[slack.argmin()]
        if worst < -FIXED_TOLERANCE:
            # Round-off in a measured output grows with the size of the signals.
            cut = (self._cuts.get(len(v)) or self._open_cut(len(v)))[0]
            reach = np.abs(cut.start(v)[: self._size]).max(initial=0.0)
            if worst < -FIXED_TOLERANCE * (1 + 1e-4 * reach):
                raise Infeasible

    def _evaluate(self, z: Array) -> Array:
        """Return the slacks at `z`, followed by the leading outputs."""
        finish, buffer, _, _, room = self._step
        self._point[:] = z
        result = finish(buffer)
        if room is not None:
            result[: self._live] += room
        return result

    def _guess(self) -> Array:
        """Return the last active set, one sample on. The end of the horizon stays as it was."""
        active = self._active
        if not len(active):
            return active
        moved = self.earlier[active]
        return np.concatenate([moved[moved >= 0], active[self._last[active]]])

    def _correct(self, active: Array, rounds: int, meter: Meter) -> Array | None:
        """Solve on `active`, then swap rows in and out, until the KKT conditions hold."""
        _, _, z0, slack0, _ = self._step
        for _ in range(meter.allow(rounds)):
            meter.iterations += 1
            if len(active):
                rows = self.products.rows(active)
                factor, pull, failed = dposv(rows.dot(rows.T), slack0[active])
                if failed:
                    return None
                result = self._evaluate(z0 + self._W.dot(pull.dot(rows)))
                slack = result[: self._live]
                for _ in range(MAX_REFINEMENTS):
                    missed = slack[active]
                    if missed.dot(missed) <= TOLERANCE**2:
                        break
                    more = dpotrs(factor, missed)[0]
                    pull += more
                    result = self._evaluate(self._point + self._W.dot(more.dot(rows)))
                    slack = result[: self._live]
                else:
                    if not np.abs(slack[active]).max() <= self._tolerance():
                        return None
                signs_hold = pull[pull.argmax()] <= 0
            else:
                result, pull, signs_hold = self._evaluate(z0), _NO_WEIGHTS, True
                slack = result[: self._live]
            worst = slack[slack.argmin()]
            if signs_hold and (worst >= -TOLERANCE or worst >= -self._tolerance()):
                self._active, self._weights, self._z = active, pull, self._point.copy()
                return result
            wrong = slack < -TOLERANCE
            wrong[active] = pull < 0
            active = wrong.nonzero()[0]
        return None

    def _tolerance(self) -> float:
        return TOLERANCE + 1e-14 * float(np.abs(self._point).sum())

    def _search(self, v: Array, meter: Meter) -> Array:
        """Ask the solver for the active set, and complete what it gives."""
        live, (_, _, _, slack0, room) = self._live, self._step
        f, h = self.qp.F[:, : len(v)] @ v, self._E[:live, : len(v)] @ v
        if room is not None:
            h += room
        if self._proof is not None and self._proof @ h < -FIXED_TOLERANCE:
            raise Infeasible
        if self._solver == "clarabel":
            return self._from_clarabel(f, h, meter)
        self._open_solver()
        active = self._active
        if self._daqp is not None and not self._goes_direct:
            self._daqp.bound[:] = slack0
            if (weights := self._daqp.multipliers(meter)) is not None:
                active = np.flatnonzero(weights > 0)
        if self._osqp is not None:
            weights = np.zeros(live)
            weights[active] = -self._weights
            active = self._osqp.suggest(f, h, self._z, weights, meter)
            result = self._correct(active, QUICK_ROUNDS + 1, meter)
            if result is not None:
                return result
        result = self._complete(active, meter)
        return self._from_clarabel(f, h, meter) if result is None else result

    def _complete(self, candidates: Array, meter: Meter) -> Array | None:
        """Solve with the candidate rows alone, and add those that the answer breaks."""
        _, _, z0, slack0, _ = self._step
        chosen = np.zeros(self._live, dtype=bool)
        chosen[candidates] = True
        if not (slack0[chosen] < 0).any():
            chosen |= slack0 < 0
        for _ in range(MAX_COMPLETIONS):
            meter.allow(1)
            rows = chosen.nonzero()[0]
            reach = 1.0 + float(np.sqrt(abs(z0 @ self.qp.H @ z0)))
            binding = (
                distance.binding_rows(self.products.rows(rows), slack0[rows], reach)
                if len(rows)
                else rows
            )
            if binding is None:
                return None
            result = self._correct(rows[binding], 1, meter)
            if result is not None:
                return result
            slack = self._evaluate(self._point)[: self._live]
            broken = (slack < -TOLERANCE) & ~chosen
            if not broken.any():
                return None
            chosen |= broken
        return None

    def _from_clarabel(self, f: Array, h: Array, meter: Meter) -> Array:
        """The slow, sure route: prove infeasibility, or solve by an interior-point method."""
        qp, live = self.qp, self._live
        meter.allow(1)
        self._proof = distance.conflict(qp.G[:live], h)
        if self._proof is not None:
            raise Infeasible
        H, G = sp.csc_array(qp.H), sp.csr_array(qp.G[:live])
        point = without_far_bounds(solve_conic, ConeProgram(H, f, G, h, 0, live), meter)
        result = self._complete(np.flatnonzero(point.dual > point.slack), meter)
        if result is not None:
            return result
        z = distance.nearest(qp.G[:live], h, point.x)
        self._active, self._weights = _NO_ROWS, _NO_WEIGHTS
        return self._evaluate(point.x if z is None else z)
