"""Example 3 as a parametrized CVXPY problem, and the programs that it compiles to.

CVXPY is given the signals as its variable, so that the user's terms meet neither our parameters
nor a dense matrix. That the signals are the basis times g is put in afterwards.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array, root
from ..model.bases import correction_size, prediction_matrices
from ..planning.plan import Layout
from ..problem.design import Design
from ..problem.extras import Extras
from ..problem.weights import uncertainty_gram
from ..solvers.dense import DenseProgram
from ..solvers.elimination import Span, eliminate, spanned
from ..solvers.outcomes import Budget
from ..solvers.plain import PlainProgram, Posed, Symbolic, substituted
from ..solvers.sparse import SparseProgram
from .conflicts import Rows
from .stages import Stage, compiled
from .statement import Targets, Trajectories, state_problem


class Paths(Symbolic):
    """The scaled signals [u, y, final] of a plan, with the parameters that a question sets.

    `final` is `ending @ [final state, final input]`, or what a steady end holds at zero. A
    `cautious` plan also pays the expected cost of the fit's error. Unless it is `steadied`, g holds
    the inputs even of an unstable plant.
    """

    def __init__(
        self,
        layout: Layout,
        extras: Extras,
        solver: str,
        budget: Budget,
        *,
        cautious: bool,
        ending: Array | None,
        steadied: bool,
    ) -> None:
        design, samples, model = layout.design, layout.samples, layout.design.model
        self.solver, self.budget, self.cautious = solver, budget, cautious
        self.extra_names = extras.names
        self._layout, self._steadied = layout, steadied
        self._ending = np.zeros((0, model.dynamics.n + model.m)) if ending is None else ending
        finals = len(self._ending if design.settled is None else design.settled)
        sizes = [samples * model.m, samples * model.p, finals]
        self._distinct, repeats = np.unique(_sources(design, samples), return_inverse=True)
        self.repeats = None if design.starts is None else repeats
        self._signals = cp.Variable(sum(sizes), name="signals")
        u, y, final = (
            self._signals[end - size : end] if size else None
            for size, end in zip(sizes, accumulate(sizes), strict=True)
        )
        self.terms = extras.on(design, u, y, samples, layout.shown)
        maps = _parameter_maps(layout, layout.ends[-1] + self.terms.size)
        self._maps = {name: rows for name, rows in maps.items() if rows.shape[0]}
        self._named = named = {
            name: cp.Parameter(rows.shape[0], name=name) for name, rows in self._maps.items()
        }
        zero, squares = [], []
        if final is not None and design.settled is not None:
            zero.append(final)
        elif final is not None:
            goal = named["correction"][correction_size(model) :]
            squares.append((final - goal) / np.sqrt(design.weights.size))
        self._trajectories = Trajectories(u, y, zero, squares, samples, _variable)
        self._targets = Targets(
            named["reference"],
            named["input_reference"],
            named["last_input"],
            named.get("known"),
            emphasis=layout.emphasis,
        )

    def stage(self, design: Design, soft: bool) -> Stage:
        """Compile the problem. Its outputs are u, y and g, the first two in the user's units.

        With blocks of moves, u has each value once, and `repeats` spreads them over the samples.
        """
        posed, leading = self._posed(design, soft), len(self._distinct)
        conic = compiled(posed, self.terms.parameters, self.solver, quiet=soft)
        if conic is None:
            plain = self.in_g(design, soft)
            free = plain.wanted.size - self._signals.size
            return Stage(PlainProgram(plain, self._outputs(free), leading))
        span = self._span()
        outputs = self._outputs(span.T.shape[1])
        if not conic.is_qp:
            return Stage(SparseProgram(spanned(conic, span), outputs, leading), conic.inequalities)
        qp = eliminate(conic, span, outputs)
        del span
        earlier = Rows.of(design, self._layout.samples).earlier(conic.inequalities)
        return Stage(DenseProgram(qp, leading, earlier, self.solver, self.budget), len(earlier))

    def in_g(self, design: Design, soft: bool) -> Posed:
        """Return the problem with g as its variable, as the paper has it, and new parameters."""
        posed, (on_g, on_rest, fixed) = self._posed(design, soft), self._basis()
        fresh = {
            item.name(): cp.Parameter(item.size, name=item.name()) for item in posed.parameters
        }
        g, own = cp.Variable(on_g.shape[1], name="g"), on_rest.shape[1] - 1
        signals = (
            sp.csr_array(on_g) @ g
            + on_rest[:, 0]
            + sp.csr_array(on_rest[:, 1:]) @ fresh["correction"][:own]
        )
        leaves = {item.id: fresh[item.name()] for item in posed.parameters} | {
            self._signals.id: signals
        }
        cost, *constraints = (
            substituted(item, leaves)
            for item in (posed.problem.objective.expr, *posed.problem.constraints)
        )
        if (gram := self._gram()) is not None:
            moves = signals[: len(gram)] - self._repeated() @ fresh["last_input"]
            cost += cp.sum_squares(root(gram) @ moves)
        # [U_p; Y_p] g = window, cut to independent rows: in this basis, the leading entries of g.
        problem = cp.Problem(cp.Minimize(cost), [g[:fixed] == fresh["window"], *constraints])
        return Posed(
            problem, cp.hstack([signals, g[fixed:]]), list(fresh.values()), posed.to_parameters
        )

    def _posed(self, design: Design, soft: bool) -> Posed:
        targets, parameters = self._targets, list(self._named.values())
        if design.opened is not None:
            size = 2 * self._layout.samples * (2 * design.model.m + design.model.p)
            parameters.insert(0, cp.Parameter(size, name="bounds"))
            targets = replace(targets, bounds=parameters[0])
        statement = state_problem(design, self._trajectories, targets, self._layout.shown, soft)
        problem = statement.as_problem(self.terms.cost, self.terms.constraints)
        return Posed(
            problem, self._signals, parameters, sp.vstack(list(self._maps.values()), format="csr")
        )

    def _basis(self) -> tuple[Array, Array, int]:
        """Return the columns for g and for [1, correction], and the window's share of g."""
        model, settled = self._layout.design.model, self._layout.design.settled
        matrices = prediction_matrices(model, self._layout.samples, steadied=self._steadied)
        final = self._ending @ np.vstack([matrices.final_state, matrices.U[-model.m :]])
        rows = np.vstack(
            [matrices.U, matrices.Y, final if settled is None else settled @ matrices.final_change]
        )
        return rows[:, : matrices.size], rows[:, matrices.size :], matrices.fixed

    def _span(self) -> Span:
        (on_g, on_rest, fixed), maps = self._basis(), self._maps
        one = sp.eye_array(1, maps["window"].shape[1], format="csr")
        rest = sp.vstack(
            [maps["window"], one, maps["correction"][: on_rest.shape[1] - 1]], format="csr"
        )
        S = sp.csr_array(np.hstack([on_g[:, :fixed], on_rest])) @ rest
        T = np.ascontiguousarray(on_g[:, fixed:])
        return Span(T, S, self._gram(), self._repeated() @ maps["last_input"])

    def _gram(self) -> Array | None:
        design = self._layout.design
        gram = (
            uncertainty_gram(design.model, design.weights, self._layout.samples)
            if self.cautious
            else None
        )
        return gram if gram is not None and gram.any() else None

    def _repeated(self) -> Any:
        return sp.csr_array(np.tile(np.eye(self._layout.design.model.m), (self._layout.samples, 1)))

    def _outputs(self, free: int) -> Any:
        """Return the map from [signals, the free part of g, question] to [u, y, g]."""
        scaling, samples, window = (
            self._layout.design.model.scaling,
            self._layout.samples,
            self._maps["window"],
        )
        unit, center = (
            np.append(np.tile(u, samples), np.tile(y, samples))
            for u, y in ((scaling.u_unit, scaling.y_unit), (scaling.u_center, scaling.y_center))
        )
        restore = sp.diags_array(unit, shape=(len(unit), self._signals.size))
        offset = sp.csr_array(center[:, None]) @ sp.eye_array(1, window.shape[1])
        blocks = [[restore, None, offset], [None, None, window], [None, sp.eye_array(free), None]]
        whole = sp.block_array(blocks, format="csr")
        return whole[np.append(self._distinct, np.arange(samples * scaling.m, whole.shape[0]))]


def _sources(design: Design, samples: int) -> Array:
    """Return, for each planned value, the first of its block."""
    source = np.arange(samples * design.model.m).reshape(samples, -1)
    if design.starts is not None:
        first = np.repeat(design.starts, np.diff(design.starts, append=samples))
        source[:, design.chosen] = source[first][:, design.chosen]
    return source.ravel()


def _variable(size: int) -> cp.Variable:
    return cp.Variable(size, name="give")


def _parameter_maps(layout: Layout, width: int) -> dict[str, Any]:
    """Return the map from the question, in the user's units, to each scaled parameter."""
    design, ends, every = layout.design, layout.ends, sp.eye_array(width, format="csr")
    model, scaling, known = design.model, design.model.scaling, design.known

    def scaled(start: int, stop: int, center: Array, unit: Array) -> Any:
        offset = sp.csr_array(np.resize(center / unit, stop - start)[:, None]) @ every[:1]
        return sp.csr_array(
            every[start:stop].multiply(1 / np.resize(unit, stop - start)[:, None]) - offset
        )

    newest = 1 + model.past * model.m
    return {
        "window": sp.csr_array(model.to_coordinates) @ every[: ends[0]],
        "last_input": scaled(newest - model.m, newest, scaling.u_center, scaling.u_unit),
        "reference": scaled(ends[0], ends[1], scaling.y_center, scaling.y_unit),
        "correction": every[ends[1] : ends[2]],
        "input_reference": scaled(ends[2], ends[3], scaling.u_center, scaling.u_unit),
        "known": scaled(ends[3], ends[4], scaling.u_center[known], scaling.u_unit[known]),
    }
