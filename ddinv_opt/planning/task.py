"""A whole reference with all that goes with it, checked once and planned as often as needed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, as_count, hold, require_choice
from ..behavior.behavior import record_of
from ..behavior.record import Record as Learnt
from ..errors import DataError, warn
from ..model.model import Model
from ..problem.bounds import ARGUMENTS, Bounds, bounds_for
from ..problem.design import Design, Options, make_design
from ..problem.emphasis import checked_emphasis, evened
from ..problem.extras import Extras
from ..qp.banded import Record, solve_record
from ..qp.stages import SOLVERS
from ..solvers.outcomes import Budget
from ..tuning.suppression import charged_for, sliver_for
from .plan import Finisher, Plan, Status
from .planner import Condensed, layout_for, rescue_for

MAX_VALUES = 5_000_000
# Up to this many planned values, the dense problem in g is the quicker one.
DENSE_VALUES = 400
# The reference is held for this many of the plant's slowest time constants, within these bounds.
SETTLING_CONSTANTS = 6
SETTLE_RANGE = (20, 500)
# An output that passes the logged range by this share of it is where no band can vouch for it.
# Far less is enough once held-out data have shown a misfit.
BEYOND = {False: 1.0, True: 0.1}


@dataclass(frozen=True)
class Course:
    """Signals have one row per planned sample. The first `shown` of those reach the user.

    `sliver` is the charge on moves that `sliver_for` gives this reference.
    """

    learnt: Learnt
    design: Design
    sliver: Array
    extras: Extras
    history: Array
    reference: Array
    input_reference: Array
    known: Array
    bounds: Bounds | None
    emphasis: Array | None
    shown: int
    solver: str | None
    progress: Callable[[float], None] | None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Course:
        """Check the arguments of `feedforward`."""
        require_choice(given["solver"], "solver", (None, *SOLVERS))
        design = make_design(given["behavior"], Options.among(given))
        model, extras = design.model, Extras(given["extra_cost"], given["extra_constraints"])
        wanted, settle = design.reference(given["reference"]), given["settle"]
        settle = _enough_to_settle(model) if settle is None else as_count(settle, "settle", 0)
        values = (len(wanted) + max(settle - SETTLE_RANGE[1], 0)) * model.m
        if values > MAX_VALUES:
            raise DataError(
                f"The reference needs {values:,} planned values, over the limit of {MAX_VALUES:,} "
                "(5 million). Plan it in parts, each from the end of the last, or use a Controller."
            )
        history = model.history(given["u_past"], given["y_past"])
        shown = len(wanted) + model.delay
        samples = shown + settle
        bounds = bounds_for(design, samples, [given[name] for name in ARGUMENTS])
        emphasis = checked_emphasis(given["emphasis"], model.p, len(wanted), samples)
        even, path = evened(design, wanted, emphasis)
        sliver = sliver_for(even, path, history, bounds)
        return cls(
            record_of(given["behavior"]),
            replace(design, charge=charged_for(even, sliver).charge),
            sliver,
            extras,
            history,
            hold(wanted, samples),
            design.input_reference(given["input_reference"], samples),
            design.known_future(given["known"], samples),
            bounds,
            emphasis,
            shown,
            given["solver"],
            given["progress"],
        )

    def plan(self) -> Plan:
        design, samples = self.design, len(self.reference)
        if samples * design.model.m > DENSE_VALUES:
            return self.plan_on(self.record())
        solver = self.solver or ("clarabel" if self.extras else "osqp")
        core = Condensed(
            design,
            self.extras,
            samples,
            self.shown,
            solver=solver,
            budget=Budget(),
            once=True,
            emphasis=self.emphasis,
        )
        known = self.known if self.known.size else None
        question = core.question(self.history, self.reference, self.input_reference, known)
        return core.solve(question, bounds=self.bounds)

    def record(self) -> Record:
        """Return the scaled signals of the long form of the problem."""
        model, scaling, known = self.design.model, self.design.model.scaling, self.design.known
        return Record(
            dynamics=model.dynamics,
            state=model.to_state @ self.history,
            last_input=scaling.scale_u(model.split(self.history)[0][-1]),
            drive=np.broadcast_to(model.dynamics.f, (len(self.reference), model.dynamics.n)),
            reference=scaling.scale_y(self.reference),
            input_reference=scaling.scale_u(self.input_reference),
            known=(self.known - scaling.u_center[known]) / scaling.u_unit[known],
            bounds=self.bounds,
            emphasis=self.emphasis,
        )

    def plan_on(self, record: Record, design: Design | None = None, band: Any = None) -> Plan:
        """Solve the long form, under another `design` if given. `band` is that of `Layout`."""
        scaling = self.design.model.scaling
        question = np.concatenate(
            [self.history, self.reference, self.input_reference, self.known], axis=None
        )
        layout = layout_for(
            self.design, self.extras, len(self.reference), self.shown, 0, self.emphasis
        )
        finish = Finisher(replace(layout, band=band))
        posed = replace(design or self.design, opened=self.bounds.used() if self.bounds else None)

        def solve() -> Plan:
            solved = solve_record(posed, record, self.extras, self.shown, self.progress)
            answer = (scaling.restore_u(solved.u).ravel(), scaling.restore_y(solved.y).ravel)
            status = Status.SOFTENED if solved.softened else Status.OPTIMAL
            return finish(question, answer, solved.iterations, status, self.bounds)

        rescue = rescue_for(posed, self.extras.constraints is None, len(self.reference))
        return solve() if rescue is None else rescue.guarding(solve, question, finish, self.bounds)

    def warn_if_far(self, plan: Plan) -> None:
        """Exact data show that the plant is linear. Noisy data show that only nearby."""
        doubt, logged = self.design.uncertainty, self.learnt.experiments[0].u[:1]
        if doubt is None:
            return
        if far := self.learnt.beyond_log(logged, plan.y, BEYOND[bool(doubt.misfit.any())]):
            warn(
                f"The plan leaves the logged range: {far}. The plant may behave differently "
                "there, beyond y_margin. Log around those values, or improve the plan by trials."
            )


def _enough_to_settle(model: Model) -> int:
    # An unstable pole or zero sets a time constant too: the one with which a plan looks ahead.
    sizes = np.abs(np.append(np.linalg.eigvals(model.dynamics.A), model.zeros))
    slowest = np.abs(np.log(sizes[sizes > 0])).min(initial=np.inf)
    return model.delay + int(np.clip(SETTLING_CONSTANTS / max(slowest, 1e-9), *SETTLE_RANGE))
