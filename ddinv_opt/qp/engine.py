"""Compiles the stated problem, solves it, and explains it when it has no solution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..errors import DataError, InfeasibleError, SolverError, warn
from ..problem.bounds import Bounds
from ..problem.design import Design
from ..solvers.conic import Conic, compile_problem
from ..solvers.outcomes import Answer, Budget, Infeasible, Meter
from ..solvers.plain import Posed
from .conflicts import Rows, cause

SOLVERS = ("osqp", "clarabel", "daqp")


class CompiledProblem(NamedTuple):
    """A solver's program, its CVXPY problem, and its number of inequalities if it knows that."""

    program: Any
    posed: Posed | None = None
    inequalities: int = 0


class Engine:
    """The hard problem, and the `lenient` one to turn to when that has no solution.

    There, soft output limits give way, and no limit is backed off from. `build(design, soft)`
    compiles each. Unless it is `eager`, the lenient one waits for its first use. `latest` is the
    one that was tried last. A caller that expects it to be needed can ask for `lenient` at once.
    """

    def __init__(
        self,
        build: Callable[[Design, bool], CompiledProblem],
        design: Design,
        budget: Budget,
        *,
        eager: bool,
        lenient: bool = False,
    ) -> None:
        self.design, self._build, self._budget = design, build, budget
        self._soft = lenient and design.softens
        self.hard = self.latest = build(design, self._soft)
        if eager:
            _ = self.lenient

    @cached_property
    def lenient(self) -> CompiledProblem | None:
        design = self.design
        if self._soft or not (design.softens or design.backoff):
            return None
        return self._build(replace(design, backoff=0.0), design.softens)

    def solve(
        self, v: Array, bounds: Bounds | None = None, explain: bool = True, first: int = 0
    ) -> tuple[Answer, int]:
        """Return the outputs and the iterations spent.

        `first` is the number by which an error should call sample 0.
        """
        meter, limits = Meter(self._budget), None if bounds is None else bounds.tight
        self.latest = self.hard
        try:
            return self.hard.program.solve(v, limits, meter), meter.iterations
        except Infeasible:
            pass
        except SolverError:
            # A problem on the edge of feasibility can defeat a solver; the soft one has no edge.
            if self.lenient is None:
                raise
        if self.lenient is not None:
            self.latest = self.lenient
            try:
                answer = self.lenient.program.solve(v, limits, meter)
                return answer, meter.iterations
            except Infeasible:
                pass
        why, (program, _, inequalities) = "", self.latest
        if explain:
            rows = Rows.of(self.design, bounds)
            why = cause(
                partial(program.conflict, v, limits), rows, max(inequalities, len(rows.name)), first
            )
        if self.design.terminal_constraint is not None:
            why += ', if the plan is to end as terminal="steady" asks'
        raise InfeasibleError(
            f"No input satisfies all the hard limits{why}. Widen them, or start from a past "
            "from which they can be met."
        )


def compiled(
    posed: Posed, own: Sequence[cp.Parameter], solver: str | None, quiet: bool
) -> Conic | None:
    """Return the problem over v, which ends with the values of the user's `own` parameters.

    None means that every solve must go through CVXPY, of which this warns unless it is `quiet`.
    """
    problem, ours = posed.problem, posed.to_parameters
    if problem.is_mixed_integer():
        raise DataError("The extra terms have integer variables; only convex terms are solved.")
    conic = compile_problem(problem, posed.wanted, [*posed.parameters, *own])
    if solver not in (None, "clarabel") and not (problem.is_qp() if conic is None else conic.is_qp):
        raise DataError(
            f"With these extra terms the problem is no longer a QP, which "
            f'solver="{solver}" needs. Pass solver="clarabel".'
        )
    if conic is None:
        if not quiet:
            warn(_slow_route(own))
        return None
    count = ours.shape[1]
    picked = np.append(np.arange(count - sum(item.size for item in own), count), 0)
    to_parameters = sp.vstack([ours, sp.eye_array(count, format="csr")[picked]], format="csr")
    return conic.over(to_parameters, sum(item.size for item in posed.parameters) - ours.shape[0])


def _slow_route(own: Sequence[cp.Parameter]) -> str:
    reason = (
        "A Parameter in the extra terms changes more than the problem's vectors. Use it only in "
        "offsets, bounds and linear costs, or give a number in its place."
        if own
        else f"The problem as CVXPY {cp.__version__} compiled it could not be read. Try another "
        "version of CVXPY."
    )
    return (
        f"Every solve will go through CVXPY and Clarabel, which is about 50 times slower. {reason}"
    )
