"""Example 3 with g as the variable: parametrized, compiled once, then solved again and again."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..model.bases import GROWING, correction_size
from ..model.dynamics import radius
from ..problem.bounds import RATE, Bounds, Frame
from ..problem.design import Design
from ..problem.extras import ExtraCost, Extras
from ..qp.example3 import Paths
from ..qp.stages import Engine
from ..solvers.outcomes import Budget
from ..solvers.plain import Posed
from ..solvers.products import LARGE
from .plan import Finisher, Layout, Plan, Status
from .unrecoverable import Rescue


class Condensed:
    """Plans `samples` samples, of which the first `shown` reach the user.

    With `ending`, the cost gains |ending @ [final state, final input] - goal|^2, and the goal
    follows the correction in the question. A problem that is solved `once` is no loop's: it is not
    charged for the fit's error, and compiles no more than it needs. See `Paths` for `steadied`.
    """

    def __init__(
        self,
        design: Design,
        extras: Extras,
        samples: int,
        shown: int,
        *,
        solver: str,
        budget: Budget,
        once: bool = False,
        ending: Array | None = None,
        steadied: bool = True,
        emphasis: Array | None = None,
    ) -> None:
        self.design, self.samples, self.has_extras = design, samples, bool(extras)
        correction = correction_size(design.model) + (0 if ending is None else len(ending))
        self.layout = layout = layout_for(design, extras, samples, shown, correction, emphasis)
        self.finish = Finisher(layout)
        self.paths = Paths(
            layout, extras, solver, budget, cautious=not once, ending=ending, steadied=steadied
        )
        self._once, self._steadied, self._only_limits = once, steadied, extras.constraints is None
        self.engine, self._rescue = self._compiled(design)
        self._own = self.paths.terms if self.paths.terms.size else None
        self._repeats, self._holding = self.paths.repeats, design.holding(samples)
        self._kinds, self._bounded = 0, (self.engine, self._rescue)
        self._latest: tuple[Array | None, Bounds | None] = (None, None)
        self._posed: dict[int, Posed] = {}

    def _compiled(self, design: Design) -> tuple[Engine, Rescue | None]:
        samples, paths = self.samples, self.paths
        eager = not self._once and samples * design.model.m <= LARGE
        rescue = rescue_for(design, self._only_limits, samples) if self._steadied else None
        return Engine(paths.stage, design, samples, paths.budget, eager=eager), rescue

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_posed": {}}

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.design, self.samples)

    @property
    def problem(self) -> cp.Problem:
        """The problem in g, with its parameters set as in the latest solve."""
        question, bounds = self._latest
        kinds, engine = (0, self.engine) if bounds is None else (self._kinds, self._bounded[0])
        if kinds not in self._posed:
            self._posed[kinds] = self.paths.in_g(engine.design, False)
        if question is not None:
            self._posed[kinds].assign(question, None if bounds is None else bounds.tight)
        return self._posed[kinds].problem

    def variant(self, design: Design, ending: Array | None) -> Condensed:
        """Return the same problem with another charge on moves, or with a final cost."""
        if design is self.design and ending is None:
            return self
        samples, paths = self.samples, self.paths
        return Condensed(
            design,
            Extras(),
            samples,
            samples,
            solver=paths.solver,
            budget=paths.budget,
            ending=ending,
        )

    def question(
        self,
        history: Array,
        reference: Array,
        input_reference: ArrayLike | None,
        known: ArrayLike | None,
    ) -> Array:
        """Return the flat question, without the trailing parts that are zero."""
        design, parts = self.design, [history, reference.ravel()]
        known = design.known_future(known, self.samples)
        if input_reference is not None or known.size:
            wanted = design.input_reference(input_reference, self.samples)
            parts += [np.zeros(self.layout.correction), wanted.ravel(), known.ravel()]
        return np.concatenate(parts)

    def solve(self, question: Array, explain: bool = True, bounds: Bounds | None = None) -> Plan:
        """Return the plan. The first bounds of each kind compile the problem with rows for them."""
        if self._own is not None:
            rest = np.zeros(self.layout.ends[-1] - len(question))
            question = np.concatenate((question, rest, self._own.values()))
        engine, rescue = self.engine, self._rescue
        if bounds is not None:
            if (kinds := self._kinds | bounds.kinds) != self._kinds:
                self._bounded, self._kinds = self._compiled(self.design.opening(kinds)), kinds
            if self._repeats is not None and bounds.has(RATE):
                bounds.require_standstill(self._holding)
            engine, rescue = self._bounded
        self._latest = (question, bounds)
        if rescue is None:
            return self._solved(engine, question, explain, bounds)
        solve = partial(self._solved, engine, question, explain, bounds)
        return rescue.guarding(solve, question, self.finish, bounds)

    def _solved(
        self, engine: Engine, question: Array, explain: bool, bounds: Bounds | None
    ) -> Plan:
        answer, iterations, softened = engine.solve(question, bounds, explain)
        if self._repeats is not None:
            answer = (answer[0].take(self._repeats), answer[1])
        return self.finish(question, answer, iterations, _STATUS[softened], bounds)


_STATUS = (Status.OPTIMAL, Status.SOFTENED)


def rescue_for(design: Design, only_limits: bool, samples: int) -> Rescue | None:
    """Return the rescue of a plant that can be lost. `only_limits` rules out extra constraints."""
    level, rate, outputs = map(len, design.limits)
    limited = level + rate
    if not limited or design.settled is not None or radius(design.model.dynamics.A) <= GROWING:
        return None
    only = only_limits and (design.softens or not outputs)
    return Rescue(design, samples, _short if only else None)


def _short(design: Design, samples: int) -> Condensed:
    design = replace(
        design, outputs=design.outputs.without_rows(), constrain_tail=True, starts=None, opened=None
    )
    return Condensed(
        design,
        Extras(),
        samples,
        samples,
        solver="osqp",
        budget=Budget(),
        once=True,
        steadied=False,
    )


def layout_for(
    design: Design,
    extras: Extras,
    samples: int,
    shown: int,
    correction: int,
    emphasis: Array | None,
) -> Layout:
    """Return the layout of a plan, with the means to price its extra cost."""
    model, extra_cost = design.model, None
    if extras.cost is not None:
        held = min(shown, design.held(samples))
        extra_cost = ExtraCost(extras.cost, (held, model.m), (shown, model.p))
    return Layout(design, samples, shown, correction, extra_cost, emphasis=emphasis)
