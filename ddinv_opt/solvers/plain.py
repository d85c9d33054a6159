"""The route through `problem.solve`, for when CVXPY's parameter map cannot be used directly."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from .clarabel_adapter import MAX_ITERATIONS, TOLERANCE
from .interior import ACCEPTED, FAR
from .outcomes import Answer, Infeasible, Meter, answered, unsolved


class Symbolic:
    """Holds CVXPY expressions that never change, so that copies of the holder share them.

    CVXPY's own deep copy renumbers the leaves, which would detach the parameters.
    """

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self

    def __getstate__(self) -> dict[str, Any]:
        from cvxpy.lin_ops.lin_utils import get_id

        return {**self.__dict__, "newest": get_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from cvxpy.lin_ops.lin_utils import ID_COUNTER

        # In another process, CVXPY would otherwise hand out these expressions' ids again.
        ID_COUNTER.count = max(ID_COUNTER.count, state.pop("newest") + 1)
        self.__dict__.update(state)


class Posed(Symbolic):
    """A CVXPY problem, the expression `wanted` from it, and the parameters that are ours to set.

    Those are the limits, if any, and then `to_parameters @ v`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        wanted: cp.Expression,
        parameters: Sequence[cp.Parameter],
        to_parameters: Any,
    ) -> None:
        self.problem, self.wanted = problem, wanted
        self.parameters, self.to_parameters = list(parameters), to_parameters

    def assign(self, v: Array, limits: Array | None) -> None:
        """Give the parameters their values. `v` may stop short; the rest of it is zero."""
        values = np.append([] if limits is None else limits, self.to_parameters[:, : len(v)] @ v)
        ends = np.cumsum([item.size for item in self.parameters], dtype=int)
        for item, value in zip(self.parameters, np.split(values, ends), strict=False):
            item.value = value

    def __getstate__(self) -> dict[str, Any]:
        # The solver that a problem caches cannot be pickled.
        parts = (self.problem.objective, self.problem.constraints)
        return {**super().__getstate__(), "problem": parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "problem": cp.Problem(*state["problem"])})


class PlainProgram:
    """Solves a `Posed` problem through CVXPY, and returns `outputs @ [wanted, v]`."""

    def __init__(self, posed: Posed, outputs: Any, leading: int) -> None:
        self._posed, self._outputs, self._leading = posed, outputs, leading

    def solve(self, v: Array, limits: Array | None, meter: Meter) -> Answer:
        """Return the outputs. `v` may stop short; the parameters after it are zero."""
        posed, problem = self._posed, self._posed.problem
        # Clarabel removes a row only if its bound is this large.
        posed.assign(v, None if limits is None else np.where(limits > 1e3 * FAR, 1e21, limits))
        options = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), TOLERANCE)
        options["max_iter"] = meter.allow(MAX_ITERATIONS)
        options["time_limit"] = meter.budget.seconds or np.inf
        try:
            with warnings.catch_warnings():
                # CVXPY only warns of an unfinished solve. Here it is an error, below.
                warnings.simplefilter("ignore", UserWarning)
                problem.solve(solver=cp.CLARABEL, **options)
        except (cp.SolverError, cp.error.ParameterError) as error:
            raise unsolved(str(error)) from None
        meter.iterations += problem.solver_stats.num_iters or 0
        if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise Infeasible
        if problem.status != cp.OPTIMAL:
            raise unsolved(f"CVXPY ended with status {problem.status}")
        x = np.asarray(posed.wanted.value)
        worst = max((np.max(item.violation()) for item in problem.constraints), default=0.0)
        if not worst <= ACCEPTED * (1 + np.abs(x).max()):
            raise unsolved(f"a constraint is broken by {worst:.1e}")
        padded = np.pad(v, (0, posed.to_parameters.shape[1] - len(v)))
        return answered(self._outputs @ np.concatenate([x, padded]), self._leading)

    def conflict(self, v: Array, limits: Array | None, allowed: Array) -> Array | None:
        """This route cannot tell which inequalities conflict."""
        return None


def substituted(item: Any, leaves: Mapping[int, cp.Expression]) -> Any:
    """Return an expression or a constraint with other leaves in place of those with these ids."""
    if isinstance(item, cp.Variable | cp.Parameter):
        return leaves.get(item.id, item)
    return item.copy([substituted(part, leaves) for part in item.args]) if item.args else item
