"""One plan for switched inputs: the nodes of its search, each solved on the compiled problem."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, hold
from ..errors import InfeasibleError, SolverError
from ..problem.bounds import INPUT, Bounds
from ..problem.check import scaled_excess, signals_for
from ..qp.engine import Engine
from ..qp.programs import Programs
from ..solvers.outcomes import Infeasible, Meter, Unfinished
from .branching import AT_LEVEL, Branched, LevelSearch, Node, Spent, searched_samples
from .plan import Finisher, Plan, inputs_of

# The excess of a soft limit, in logged spreads, below which it is the solver's round-off.
ROUND_OFF = 1e-7


class SwitchedSolve:
    """The search for one request. All its nodes share one budget."""

    def __init__(
        self,
        engine: Engine,
        programs: Programs,
        finish: Finisher,
        parameters: Array,
        bounds: Bounds | None,
    ) -> None:
        self._engine, self._programs, self._finish = engine, programs, finish
        self._parameters, self._bounds, self._design = parameters, bounds, finish.design
        self._meter, self._model = Meter(programs.budget), finish.design.model
        self._history = parameters[finish.layout.history]
        self._given = programs.given(parameters)
        self._soft_costs: set[float] = set()
        self._failed = False

    def plan(self, previous: Plan | None, in_loop: bool) -> Plan:
        """Return the best plan found. The `previous` one, a sample later, is tried first."""
        design, past = self._design, self._model.split(self._history)[0]
        depth = searched_samples(design, in_loop)
        search = LevelSearch(design, depth, past, self._node)
        guess = None if previous is None else hold(inputs_of(previous), design.samples + 1)[1:]
        ended = search.run(guess) and not self._failed
        if search.best is not None:
            u, later = search.best.u, search.best.answer[1]
        elif ended:
            raise InfeasibleError(
                "No input satisfies all the hard limits together with input_levels and dwell. "
                "Widen the limits, shorten the dwell, or start from another past."
            )
        else:
            u = (hold(past[-1:], design.samples) if guess is None else guess).copy()
            np.copyto(u[:depth], fixed := search.rounded(u), where=~np.isnan(fixed))
            u[:, design.known] = self._finish.layout.signals(self._parameters)[2]
            later = self._model.predict(self._history, u).ravel
        every = min(design.held, design.shown)
        # A relaxed end that happens to keep the levels and the dwell is the optimum too.
        if depth < every and (snapped := self._snapped(u, past, every)) is not None:
            u, depth = snapped, every
        found = Branched(ended and depth == every, depth)
        answer = (u.ravel(), later)
        return self._finish(
            self._parameters, answer, self._meter.iterations, self._bounds, search=found
        )

    def _snapped(self, u: Array, past: Array, rows: int) -> Array | None:
        snapped = u.copy()
        for switch in self._design.switched:
            j = switch.position
            faults = switch.faults(u[:rows, j], past[:, j])
            if (
                "dwell" in faults
                or faults.get("levels", 0) > AT_LEVEL * np.diff(switch.levels).min()
            ):
                return None
            snapped[:rows, j] = switch.rounded(u[:rows, j], past[:, j])
        return snapped

    def _node(self, fixed: Array, best: Node | None) -> Node | None:
        frame = self._design.frame
        flat = (frame.caps if self._bounds is None else self._bounds.flat).copy()
        sides, both = frame.sides(flat, INPUT)[:, : len(fixed)], np.array([fixed, -fixed])
        if (both > sides).any():
            return None
        np.copyto(sides, both, where=~np.isnan(both))
        limits, engine = frame.holding(flat, 1 << INPUT).tight, self._engine
        if (frame.sides(limits, INPUT).sum(axis=0) < 0).any():
            return None
        for soft in (False, True):
            # No plan that lets a limit give way beats one that keeps them all.
            if soft and best is not None and best.cost not in self._soft_costs:
                return None
            if (compiled := engine.lenient if soft else engine.hard) is None:
                return None
            try:
                self._meter.allow(1)
                u, later = compiled.program.solve(self._parameters, limits, self._meter)
            except Infeasible:
                continue
            except Unfinished:
                raise Spent from None
            except SolverError:
                self._failed |= soft or engine.lenient is None
                continue
            repeats, rest = self._programs.repeats, later()
            u = (u if repeats is None else u.take(repeats)).reshape(-1, self._model.m).copy()
            return Node(self._cost(u, rest, soft), u, (u.ravel(), rest.copy))
        return None

    def _cost(self, u: Array, rest: Array, soft: bool) -> float:
        """Return the problem's objective, from the inputs and the solver's [y, g]."""
        design, model, finish = self._engine.design, self._model, self._finish
        y, g = np.split(rest, [design.samples * model.p])
        cost, y = self._programs.cost(design, self._given, g), y.reshape(1, -1, model.p)
        if finish.extras is not None:
            cost += finish.extras.price(u, y, finish.extras.settings())
        if soft:
            u_past, y_past = model.split(self._history)
            targets = {
                name: finish.layout.rows(self._parameters, name) for name in design.limit_targets
            }
            signals = signals_for(design, u, u_past, y, y_past[None], targets)
            for limit in (
                own for own in design.limits if own.penalty is not None and len(own.rows)
            ):
                excess = scaled_excess(limit, signals, self._bounds, by_priority=True)
                cost += design.size * limit.penalty.min() * excess[excess > ROUND_OFF].sum()  # type: ignore[union-attr]
            self._soft_costs.add(cost)
        return float(cost)
