"""A design, compiled once and then solved again and again."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array, hold
from ..model.linearisation import Linearisation
from ..problem.bounds import INPUT, Bounds
from ..problem.design import Design
from ..problem.extras import Extras
from ..qp.banded import Solved
from ..qp.engine import Engine
from ..qp.programs import Programs
from ..solvers.outcomes import Budget, Meter
from ..solvers.products import LARGE
from .branching import for_branching
from .plan import Finisher, Plan, search_of
from .request import Request
from .sequential import Sequential, Trajectory, for_passes
from .switched import SwitchedSolve
from .unrecoverable import Unrecoverable

# The parts of a request that need a term of their own, and the flag of `Design` that adds it.
OPTIONAL = {"input_price": "priced", "probe": "probed", "room": "tightened"}


class Planner:
    """Turns parameters into plans, for one thread at a time.

    A problem that is solved `once` compiles no more than it needs. See `Programs` for `steadied`.
    """

    def __init__(
        self,
        design: Design,
        extras: Extras | None = None,
        solver: str = "osqp",
        budget: Budget = Budget(),  # noqa: B008
        *,
        once: bool = False,
        steadied: bool = True,
    ) -> None:
        self.design, self.extras, self.samples = design, extras, design.samples
        self.finish = Finisher(design, extras)
        self.layout, self.frame = self.finish.layout, design.frame
        # The strategy: one pass plans for a constant plant, and any other takes a search by passes.
        self.by_passes = not design.model.plant.constant
        self.example = Programs(self.layout, extras, solver, budget, steadied, self.by_passes)
        self._once, self._steadied = once, steadied
        # Each branch of a search over levels is a bound on the inputs.
        self._kinds = 1 << INPUT if design.switched else 0
        opened = self.frame.opening(self._kinds) if self._kinds else design.opened
        self.engine, self._guard = self._compiled(
            replace(design, opened=opened) if self._kinds else design
        )
        self._own = extras if extras and extras.parameters else None
        self._repeats, self._holding = self.example.repeats, design.holding
        self._bounded = (self.engine, self._guard)
        # The arguments of the latest solve, or the variant that made it.
        self._latest: tuple[Engine, Array | None, Bounds | None] | Planner = (
            self.engine,
            None,
            None,
        )
        self._variants: dict[tuple[str, ...], Planner] = {}
        self._lacking = {name: flag for name, flag in OPTIONAL.items() if not getattr(design, flag)}
        self._lock = threading.RLock()

    def _compiled(self, design: Design) -> tuple[Engine, Unrecoverable | None]:
        eager = not self._once and self.samples * design.model.m <= LARGE
        guard = guard_for(design, self.extras) if self._steadied else None
        design = for_passes(design) if self.by_passes else design
        design = for_branching(design) if design.switched else design
        return Engine(self.example.stage, design, self.example.budget, eager=eager), guard

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())

    @property
    def problem(self) -> cp.Problem:
        """The problem of the latest solve, with its parameters."""
        if isinstance(self._latest, Planner):
            return self._latest.problem
        engine, parameters, bounds = self._latest
        assert engine.latest.posed is not None
        if parameters is not None:
            engine.latest.posed.assign(parameters, None if bounds is None else bounds.tight)
        return self.example.with_latest_basis(engine.latest.posed)

    def variant(self, design: Design) -> Planner:
        """Return the planner for a design with other costs."""
        if design is self.design:
            return self
        return Planner(design, self.extras, self.example.solver, self.example.budget)

    def for_request(self, request: Request) -> Planner:
        """Return the planner that has a term for each part of a request.

        One with a term that this one lacks is compiled at its first use.
        """
        if self._lacking.keys().isdisjoint(request.parts):
            return self
        flags = tuple(flag for name, flag in self._lacking.items() if name in request.parts)
        with self._lock:
            if flags not in self._variants:
                changes: dict[str, Any] = dict.fromkeys(flags, True)
                other = self._variants[flags] = self.variant(replace(self.design, **changes))
                other._guard = self._guard and other._guard
            self._latest = self._variants[flags]
            return self._latest

    def prepare(self, *parts: str) -> None:
        """Compile the problem for requests with these parts now."""
        latest = self._latest
        self.for_request(Request(dict.fromkeys(parts, np.zeros(0)), None))
        self._latest = latest

    def plan(
        self,
        request: Request,
        explain: bool = True,
        previous: Plan | None = None,
        in_loop: bool = False,
    ) -> Plan:
        """Return the plan for a request. The other arguments are those of `solve`."""
        planner = self.for_request(request)
        return planner.solve(
            planner.layout.pack(request.parts), explain, request.bounds, previous, in_loop
        )

    def unwatched(self) -> Planner:
        """Return a planner for the same design, with no budget and no warning of a lost plant."""
        own = (
            self
            if self.example.budget == Budget()
            else Planner(self.design, self.extras, self.example.solver)
        )
        own._guard = None
        return own

    def solve(
        self,
        parameters: Array,
        explain: bool = True,
        bounds: Bounds | None = None,
        previous: Plan | None = None,
        in_loop: bool = False,
    ) -> Plan:
        """Return the plan. The first bounds of each kind compile the problem with rows for them.

        Any search starts from the `previous` plan. `in_loop`, only the first inputs need levels.
        """
        if self._own is not None:
            rest = np.zeros(self.layout.size - len(parameters))
            parameters = np.concatenate((parameters, rest, self._own.values()))
        with self._lock:
            engine, guard = self.engine, self._guard
            if bounds is not None:
                if (kinds := self._kinds | bounds.kinds) != self._kinds:
                    opened = replace(self.design, opened=self.frame.opening(kinds))
                    self._bounded, self._kinds = self._compiled(opened), kinds
                if self._repeats is not None:
                    bounds.require_standstill(self._holding)
                engine, guard = self._bounded
            self._latest = (engine, parameters, bounds)
            if self.by_passes:
                return self._searched(engine, parameters, explain, bounds, previous)
            if self.design.switched:
                solving = SwitchedSolve(engine, self.example, self.finish, parameters, bounds)
                return solving.plan(previous, in_loop)
            if guard is None:
                return self._solved(engine, parameters, explain, bounds)
            solve = partial(self._solved, engine, parameters, explain, bounds)
            return guard.guarding(solve, parameters, self.finish, bounds)

    def _solved(
        self, engine: Engine, parameters: Array, explain: bool, bounds: Bounds | None
    ) -> Plan:
        answer, iterations = engine.solve(parameters, bounds, explain)
        if self._repeats is not None:
            answer = (answer[0].take(self._repeats), answer[1])
        return self.finish(parameters, answer, iterations, bounds, engine.latest.program.certain)

    def _searched(
        self,
        engine: Engine,
        parameters: Array,
        explain: bool,
        bounds: Bounds | None,
        previous: Plan | None,
    ) -> Plan:
        """Solve the compiled problem once per pass, each time with the basis of new stages."""
        design, layout, model = self.design, self.layout, self.design.model
        scaling, history, meter = (
            model.scaling,
            parameters[layout.history],
            Meter(self.example.budget),
        )

        def one_pass(stages: Sequence[Linearisation], centre: Array, weight: float) -> Solved:
            meter.allow(1)
            to_rows = self.example.linearise(stages[0], centre, weight)
            (u, _), spent = engine.solve(parameters, bounds, explain)
            meter.iterations += spent
            return Solved(u.reshape(centre.shape), [to_rows @ np.append(u, 1.0)], spent)

        guess = None
        if previous is not None and (last := search_of(previous, design)) is not None:
            shifted = [hold(rows[len(rows) > 1 :], self.samples) for rows in (last.u, *last.rows)]
            guess = Trajectory(shifted[0], shifted[1:])
        search = Sequential(
            design, [layout.prediction(parameters)], layout.values(parameters), bounds, self.extras
        )
        result = search.solve(one_pass, guess, warm=guess is not None)
        window = model.to_coordinates @ history
        rest = np.concatenate([scaling.restore_y(result.y), window, result.u], axis=None)
        answer = (scaling.restore_u(result.u).ravel(), rest.copy)
        plan = self.finish(parameters, answer, result.iterations, bounds, search=result)
        if guess is None:
            result.warn_unless_converged()
        return plan


def guard_for(design: Design, extras: Extras | None) -> Unrecoverable | None:
    """Return what watches an unstable plant that its input limits may fail to hold."""
    inputs, outputs = design.is_limited("u"), design.is_limited("y")
    steady = design.terminal_constraint is not None
    if not inputs or steady or design.switched or not design.model.escapes:
        return None
    alone = not (extras and extras.constraints) and (design.softens or not outputs)
    return Unrecoverable(design, _short if alone else None)


def _short(design: Design, samples: int) -> Planner:
    unset: dict[str, Any] = {f"{limit.name}_set": None for limit in design.limits_on("y")}
    options = replace(design.options, constrain_tail=True, **unset)
    plain = replace(design.over(samples), options=options, starts=None, opened=None, more=())
    plain = replace(
        plain,
        model=replace(design.model, periods=()),
        emphasis=None,
        terminal_cost=None,
        tightened=False,
        priced=False,
        probed=False,
    )
    return Planner(plain, once=True, steadied=False)
