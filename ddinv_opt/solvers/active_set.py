"""An active-set method: a small dense QP, solved exactly and held to its KKT conditions.

With H = W^-T W^-1 and z = z0 + W w, the QP asks for the shortest w with M w <= slack0, where z0
is the unconstrained optimum. On a known active set that is one small linear solve. A solver's
only job is therefore to find the set, and no answer leaves here without the same check.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dposv, dpotrs

from ..arrays import Array
from ..errors import SolverError
from . import distance
from .clarabel_adapter import solve_conic
from .daqp_adapter import Daqp
from .interior import ConeProgram, without_far_bounds
from .osqp_adapter import Osqp
from .outcomes import FIXED_TOLERANCE, TOLERANCE, Budget, Infeasible, Meter

# Corrections of the last step's active set that are tried before the solver is called.
QUICK_ROUNDS = 3
MAX_REFINEMENTS = 4
MAX_COMPLETIONS = 40
# Along a ramp each completion uncovers only the next sample's rows. After this many, every round
# doubles the candidates, with the rows that are nearest to binding.
PATIENT_COMPLETIONS = 3
# A loop that brakes as hard as it may starts each step on the very edge of what is feasible, and
# round-off can put it just outside. Its limits are then eased by the least of these that helps.
EASINGS = (1e-12, 1e-11, 1e-10)

_NO_ROWS = np.arange(0)
_NO_WEIGHTS = np.zeros(0)


class ActiveSet(ABC):
    """Minimises z' H z / 2 + f' z subject to the `_live` rows of G z <= h.

    A subclass supplies the matrices, and before each solve the `_origin`: z0 and its slacks. It
    also sets `certain`, which is cleared if the answer could not be held to the usual tolerance.
    """

    certain = False
    _H: Array
    _G: Array
    _W: Array
    _live: int
    _origin: tuple[Array, Array]
    _point: Array

    def __init__(self, solver: str, budget: Budget, size: int) -> None:
        self._solver, self._budget, self._goes_direct = solver, budget, False
        self._active, self._weights, self._z = _NO_ROWS, _NO_WEIGHTS, np.zeros(size)
        self._proof: Array | None = None
        self._osqp: Osqp | None = None
        self._daqp: Daqp | None = None

    @abstractmethod
    def _rows(self, chosen: Array) -> Array:
        """Return some rows of M = G W."""

    @abstractmethod
    def _evaluate(self, z: Array) -> Array:
        """Keep `z` as the `_point`. Return its slacks, followed by anything else."""

    @abstractmethod
    def _open_solver(self) -> None:
        """Give the chosen solver the present matrices."""

    def _correct(self, active: Array, rounds: int, meter: Meter) -> Array | None:
        """Solve on `active`, then swap rows in and out, until the KKT conditions hold."""
        z0, slack0 = self._origin
        for _ in range(meter.allow(rounds)):
            meter.iterations += 1
            if len(active):
                rows = self._rows(active)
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

    def _search(self, f: Array, h: Array, meter: Meter) -> Array:
        """Ask the solver for the active set, and complete what it gives."""
        live, slack0 = self._live, self._origin[1]
        if self._proof is not None and self._proof @ h < -FIXED_TOLERANCE:
            raise Infeasible
        if self._solver == "clarabel":
            try:
                return self._from_clarabel(f, h, meter)
            except (Infeasible, SolverError):
                if (result := self._exactly(self._active, meter)) is None:
                    raise
                return result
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
        result = self._exactly(active, meter)
        return self._from_clarabel(f, h, meter) if result is None else result

    def _exactly(self, candidates: Array, meter: Meter) -> Array | None:
        """Complete an active set: for the limits as they are, or else for ones eased a little.

        Later rows, which are those of later samples, are eased less. So the next step of a loop
        finds the rest of this plan strictly inside its own eased limits.
        """
        if (result := self._complete(candidates, meter)) is not None:
            return result
        shares = np.linspace(1.0, 0.1, self._live)
        if (widest := self._complete(candidates, meter, EASINGS[-1] * shares)) is None:
            return None
        self.certain, kept = False, self._point.copy()
        for easing in EASINGS[:-1]:
            if (result := self._complete(self._active, meter, easing * shares)) is not None:
                return result
        self._evaluate(kept)
        return widest

    def _on_set(self, active: Array, eased: Array) -> Array | None:
        """Solve on an active set by QR, which bears twice the digits of ill-conditioning.

        Long runs of limits on a higher difference need that. The signs of the multipliers are
        those of the least-distance method that found the set.
        """
        z0, slack0 = self._origin
        Q, R = np.linalg.qr(self._rows(active).T)
        if len(active) > len(z0) or not np.diag(R).all():
            return None
        z, missed, along = z0, (slack0 + eased)[active], np.zeros(len(active))
        for _ in range(MAX_REFINEMENTS):
            step = solve_triangular(R, missed, trans="T", check_finite=False)
            z, along = z + self._W @ (Q @ step), along + step
            result = self._evaluate(z)
            slack = result[: self._live] + eased
            missed = slack[active]
        if not max(np.abs(missed).max(initial=0.0), -slack.min()) <= self._tolerance():
            return None
        pull = solve_triangular(R, along, check_finite=False)
        if pull.max(initial=0.0) > 1e-6 * np.abs(pull).max(initial=0.0):
            return None
        self._active, self._weights, self._z = active, np.minimum(pull, 0.0), self._point.copy()
        return result

    def _complete(
        self, candidates: Array, meter: Meter, eased: Array | None = None
    ) -> Array | None:
        """Solve with the candidate rows alone, and add those that the answer breaks."""
        plain, eased = eased is None, np.zeros(self._live) if eased is None else eased
        z0, slack0 = self._origin[0], self._origin[1] + eased
        chosen = np.zeros(self._live, dtype=bool)
        chosen[candidates] = True
        if not (slack0[chosen] < 0).any():
            chosen |= slack0 < 0
        for done in range(MAX_COMPLETIONS):
            meter.allow(1)
            if done >= PATIENT_COMPLETIONS:
                nearest = np.argsort(
                    np.where(chosen, np.inf, self._evaluate(self._point)[: self._live])
                )
                chosen[nearest[: chosen.sum()]] = True
            rows = chosen.nonzero()[0]
            reach = 1.0 + float(np.sqrt(abs(z0 @ self._H @ z0)))
            binding = (
                distance.binding_rows(self._rows(rows), slack0[rows], reach) if len(rows) else rows
            )
            if binding is None:
                return None
            if plain and (result := self._correct(rows[binding], 1, meter)) is not None:
                return result
            if plain and (broken := self._broken(eased) & ~chosen).any():
                chosen |= broken
                continue
            if (result := self._on_set(rows[binding], eased)) is not None:
                return result
            if not (broken := self._broken(eased) & ~chosen).any():
                return None
            chosen |= broken
        return None

    def _broken(self, eased: Array) -> Array:
        return self._evaluate(self._point)[: self._live] + eased < -TOLERANCE

    def _from_clarabel(self, f: Array, h: Array, meter: Meter) -> Array:
        """The slow, sure route: prove infeasibility, or solve by an interior-point method."""
        live = self._live
        meter.allow(1)
        self._proof = distance.conflict(self._G, h)
        if self._proof is not None:
            raise Infeasible
        H, G = sp.csc_array(self._H), sp.csr_array(self._G)
        point = without_far_bounds(solve_conic, ConeProgram(H, f, G, h, 0, live), meter)
        result = self._exactly(np.flatnonzero(point.dual > point.slack), meter)
        if result is not None:
            return result
        z = distance.nearest(self._G, h, point.x)
        self._active, self._weights, self.certain = _NO_ROWS, _NO_WEIGHTS, False
        return self._evaluate(point.x if z is None else z)
