"""Compiles Example 3 to a solver's program: its signals spliced in, its equalities eliminated."""

from __future__ import annotations

import copy
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array, latest
from ..errors import DataError
from ..model.bases import prediction_matrices
from ..model.linearisation import Linearisation, VaryingLinearisation
from ..problem.design import Design
from ..problem.extras import Extras
from ..problem.terms import Cost, Price
from ..solvers.conic import Symbolic, substituted
from ..solvers.dense import DenseProgram
from ..solvers.elimination import eliminate, spanned, spliced
from ..solvers.nodes import NodeProgram
from ..solvers.outcomes import Budget
from ..solvers.plain import PlainProgram, Posed
from ..solvers.relinearised import LatestBasis, RelinearisedProgram
from ..solvers.sparse import SlackProgram, SparseProgram
from .conflicts import Rows
from .engine import CompiledProblem, compiled
from .example3 import Blocks, example3
from .signals import Layout, signal_matrices

# With more slacks than this, an interior-point method is quicker than a warm active-set one.
MOST_SLACKS = 200
# It is also quicker for a search over levels in a plan with more values than this.
MOST_SEARCHED = 48


class Programs(Symbolic):
    """The data and the parameters of a design's problem, from which `stage` compiles programs.

    Unless it is `steadied`, g holds the inputs even of an unstable plant. A problem that is
    solved `by_passes` is still compiled once, and each pass brings the basis of its linearisation.
    """

    def __init__(
        self,
        layout: Layout,
        extras: Extras | None,
        solver: str,
        budget: Budget,
        steadied: bool,
        by_passes: bool,
    ) -> None:
        design, m = layout.design, layout.design.model.m
        self.solver, self.budget, self._layout, self.basis = solver, budget, layout, LatestBasis()
        self._own = extras.parameters if extras else []
        maps = layout.maps(layout.size + sum(item.size for item in self._own))
        self._maps = {name: rows for name, rows in maps.items() if rows.shape[0]}
        self._named = {n: cp.Parameter(rows.shape[0], name=n) for n, rows in self._maps.items()}

        self._by_passes, self._extras = by_passes, extras
        matrices = prediction_matrices(
            design.model, design.samples, steadied=steadied or self._by_passes
        )
        used = {term.signal.source + end for term in design.terms for end in ("", "_past")}
        blocks = {n: rows for n, rows in signal_matrices(design, matrices).items() if n in used}
        basis, size = np.vstack(list(blocks.values())), matrices.size
        self._on_g = cp.Constant(basis[:, :size])
        rest = cp.hstack([np.ones(1), self._named["correction"], self._named["u_past"][-m:]])
        one = sp.eye_array(1, maps["window"].shape[1], format="csr")
        on_rest = sp.csr_array(basis[:, size:])
        self._on_rest = on_rest @ sp.vstack(
            [one, maps["correction"], maps["u_past"][-m:]], format="csr"
        )
        ends = zip(blocks.items(), accumulate(map(len, blocks.values())), strict=True)
        places = {name: slice(end - len(rows), end) for (name, rows), end in ends}
        self._data = Blocks(self._on_g, on_rest @ rest, places, matrices.fixed)
        # With blocks of moves, the outputs have each input once, and `repeats` spreads them.
        first = np.arange(design.samples * m).reshape(-1, m)
        if design.starts is not None:
            block = np.repeat(design.starts, np.diff(design.starts, append=design.samples))
            first[:, design.chosen] = first[block][:, design.chosen]
        self._distinct, repeats = np.unique(first.ravel(), return_inverse=True)
        self.repeats = None if design.starts is None else repeats

    def stage(self, design: Design, soft: bool) -> CompiledProblem:
        """State and compile the problem. It outputs u and y in the user's units, and then g."""
        named, leading = dict(self._named), len(self._distinct)
        if design.opened is not None:
            named = {"bounds": cp.Parameter(2 * design.frame.half, name="bounds"), **named}
        problem, g, signals = example3(design, self._data, named, self._extras, soft)
        to_named = sp.vstack(list(self._maps.values()), format="csr")
        posed = Posed(problem, [signals, g], list(named.values()), to_named)
        conic = compiled(posed, self._own, self.solver, quiet=soft)
        if self._by_passes:
            if conic is None:
                raise DataError(
                    "With nonlinear terms, a Parameter may only be in offsets, bounds and linear "
                    "costs."
                )
            conic = spliced(conic, self._on_g.value, self._on_rest, self._outputs())[0]
            return CompiledProblem(
                RelinearisedProgram(conic, self.basis, self.solver, self.budget),
                posed,
                conic.inequalities,
            )
        if conic is None:
            return CompiledProblem(PlainProgram(posed, self._outputs(), leading), posed)
        conic, span, outputs = spliced(conic, self._on_g.value, self._on_rest, self._outputs())
        program: Any
        if conic.is_qp:
            earlier = Rows.of(design).earlier(conic.inequalities)
            qp = eliminate(conic, span, outputs)
            # Each node of a search has other bounds, so a warm start is of little use to it.
            searched = bool(design.switched) and leading > MOST_SEARCHED
            if searched and not soft:
                program = NodeProgram(qp, leading)
            elif searched or (soft and len(qp.H) - leading > max(MOST_SLACKS, leading)):
                program = SlackProgram(qp, leading)
            else:
                program = DenseProgram(qp, leading, earlier, self.solver, self.budget)
        else:
            program = SparseProgram(spanned(conic, span), outputs, leading)
        return CompiledProblem(program, posed, conic.inequalities)

    def given(self, parameters: Array) -> dict[str, Array]:
        """Return the flat, scaled values that terms can use, and the signals' part that g lacks."""
        parameters = np.pad(parameters, (0, self._on_rest.shape[1] - len(parameters)))
        values = {name: rows @ parameters for name, rows in self._maps.items()}
        return values | {"offset": self._on_rest @ parameters}

    def cost(self, design: Design, given: dict[str, Array], g: Array) -> float:
        """Return the sum of a design's costs and prices at g."""
        trajectory = self._on_g.value @ g + given["offset"]
        flat, total = (
            {name: trajectory[rows] for name, rows in self._data.rows.items()} | given,
            0.0,
        )
        terms: list[Cost | Price] = [*design.costs, *design.prices]
        for term in terms:
            signal = term.signal
            width = signal.width if signal.select is None else len(signal.select)
            widths = dict.fromkeys((signal.source, f"{signal.source}_past"), signal.width)
            widths |= dict.fromkeys((signal.target or "", getattr(term, "price", "")), width)
            total += term.value({n: flat[n].reshape(-1, w) for n, w in widths.items() if n in flat})
        return total

    def __deepcopy__(self, memo: dict[int, Any]) -> Programs:
        """Copies share the expressions, but each has its own latest basis."""
        other = Programs.__new__(Programs)
        other.__dict__.update(self.__dict__, basis=copy.deepcopy(self.basis, memo))
        return other

    def linearise(self, stages: Linearisation, centre: Array, weight: float) -> Array:
        """Give the programs the basis of a pass, and return its map from [u, 1] to the rows.

        The free part of g is then the inputs, which `weight` holds near their `centre`.
        """
        assert isinstance(stages, VaryingLinearisation)
        model, to_rows, width = self._layout.design.model, stages.prediction(), centre.size + 1
        to_u, to_y = np.eye(centre.size, width), to_rows[:, : model.p]
        both = np.concatenate([to_u, to_y.reshape(-1, width)])
        if "final_change" in self._data.rows:
            # The state is a map of the window, so its change is that map of the last differences.
            past = latest(stages.state, model.past - model.older)
            past = past[:, : model.m + model.p, None] * np.eye(width)[-1]
            planned = np.concatenate([to_u.reshape(len(centre), -1, width), to_y], axis=1)
            rows = np.concatenate([past, planned])[: -len(past) - 2 : -1]
            both = np.vstack([both, model.state[:, 1:] @ (rows[:-1] - rows[1:]).reshape(-1, width)])
        basis = self.basis
        basis.T, basis.s = both[:, :-1], both[:, -1]
        basis.centre, basis.weight = centre.ravel(), weight
        return to_rows

    def with_latest_basis(self, posed: Posed) -> cp.Problem:
        """Return a problem with the basis of the latest linearisation, if there was one."""
        problem, (stated, g) = posed.problem, posed.wanted
        if not hasattr(self.basis, "T"):
            return problem
        signals = self.basis.T @ g[-len(self.basis.centre) :] + self.basis.s
        parts = (problem.objective.expr, *problem.constraints)
        cost, *constraints = (substituted(part, {stated.id: signals}) for part in parts)
        return cp.Problem(cp.Minimize(cost), constraints)

    def _outputs(self) -> Any:
        """Return the map from [signals, g, parameters] to [u, y, g]."""
        scaling, samples = self._layout.design.model.scaling, self._layout.design.samples
        unit, center = (
            np.append(np.tile(u, samples), np.tile(y, samples))
            for u, y in ((scaling.u_unit, scaling.y_unit), (scaling.u_center, scaling.y_center))
        )
        restore = sp.diags_array(unit, shape=(len(unit), self._on_g.shape[0]))
        offset = sp.csr_array(center[:, None]) @ sp.eye_array(1, self._on_rest.shape[1])
        blocks = [[restore, None, offset], [None, sp.eye_array(self._on_g.shape[1]), None]]
        whole = sp.block_array(blocks, format="csr")
        return whole[np.append(self._distinct, np.arange(samples * scaling.m, whole.shape[0]))]
