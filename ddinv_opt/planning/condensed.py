"""Example 3 with g as the variable: parametrized, compiled once, then solved again and again."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ..arrays import Array, root
from ..model.bases import correction_size, in_user_units, weave
from ..solvers.outcomes import Budget
from .design import Design
from .engine import Engine
from .extras import ExtraCost, Extras
from .plan import Finisher, Layout, Plan, Status
from .problem import Targets, Trajectories, state_problem
from .weights import uncertainty_gram


class Condensed:
    """Plans `samples` samples, of which the first `shown` reach the user.

    With `ending`, the cost gains |ending @ [final state, final input] - goal|^2, and the goal
    follows the correction in the question.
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
        cautious: bool,
        ending: Array | None = None,
    ) -> None:
        model = design.model
        m = model.m
        woven = weave(model, samples)
        self.design, self.samples = design, samples
        self.has_extras = bool(extras)
        self._options: dict[str, Any] = {"solver": solver, "budget": budget, "cautious": cautious}
        own, goal = correction_size(model), 0 if ending is None else len(ending)
        self.layout = layout = layout_for(design, extras, samples, shown, own + goal)
        self.finish = Finisher(layout)
        self.latest: Array | None = None

        g = cp.Variable(woven.size, name="g")
        maps = _parameter_maps(layout)
        named = {
            name: cp.Parameter(len(rows), name=name) for name, rows in maps.items() if len(rows)
        }

        def signal(M: Array) -> cp.Expression:
            shift = sp.csr_array(np.pad(M[:, woven.size + 1 :], ((0, 0), (0, goal))))
            return (
                sp.csr_array(M[:, : woven.size]) @ g
                + M[:, woven.size]
                + shift @ named["correction"]
            )

        u, y = signal(woven.U), signal(woven.Y)
        # [U_p; Y_p] g = window, cut to independent rows: in this basis, the leading entries of g.
        window = [g[: woven.fixed] == named["window"]]
        gram = uncertainty_gram(model, design.weights, samples) if cautious else None
        factor = None if gram is None or not gram.any() else root(gram)
        caution: Any = 0.0
        if factor is not None:
            moves = u - np.tile(np.eye(m), (samples, 1)) @ named["last_input"]
            caution = cp.sum_squares(factor / np.sqrt(design.weights.size) @ moves)
        if ending is not None:
            final = signal(ending @ np.vstack([woven.final_state, woven.U[-m:]]))
            caution += cp.sum_squares(final - named["correction"][own:]) / design.weights.size
        paths = Trajectories(u, y, window, samples, caution)
        targets = Targets(
            named["reference"], named["input_reference"], named["last_input"], named.get("known")
        )

        blocks = np.vstack([*in_user_units(model, woven), np.eye(woven.size, woven.U.shape[1])])
        outputs = np.zeros((len(blocks), woven.size + layout.ends[-1]))
        outputs[:, : woven.size + 1] = blocks[:, : woven.size + 1]
        correction = woven.size + layout.ends[1] + np.arange(own)
        outputs[:, correction] = blocks[:, woven.size + 1 :]
        self.engine = Engine(
            lambda soft: state_problem(design, paths, targets, extras, shown, soft),
            [g],
            list(named.values()),
            np.vstack([*maps.values(), np.eye(1, layout.ends[-1])]),
            outputs,
            leading=samples * m,
            softens=design.soft_outputs and len(design.outputs) > 0,
            solver=solver,
            budget=budget,
        )

    def variant(self, design: Design, ending: Array | None) -> Condensed:
        """Return the same problem with another charge on moves, or with a final cost."""
        if design is self.design and ending is None:
            return self
        samples, options = self.samples, self._options
        return Condensed(design, Extras(), samples, samples, ending=ending, **options)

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

    def solve(self, question: Array, explain: bool = True) -> Plan:
        self.latest = question
        answer, iterations, softened = self.engine.solve(question, explain)
        return self.finish(question, answer, iterations, _STATUS[softened])


_STATUS = (Status.OPTIMAL, Status.SOFTENED)


def layout_for(design: Design, extras: Extras, samples: int, shown: int, correction: int) -> Layout:
    """Return the layout of a plan, with the means to price its extra cost."""
    model, extra_cost = design.model, None
    if extras.cost is not None:
        held = min(shown, samples if design.constrain_tail else samples - model.delay)
        extra_cost = ExtraCost(extras.cost, (held, model.m), (shown, model.p))
    return Layout(design, samples, shown, correction, extra_cost)


def _parameter_maps(layout: Layout) -> dict[str, Array]:
    """Return the map from the question, in the user's units, to each scaled parameter."""
    design, ends = layout.design, layout.ends
    model, scaling = design.model, design.model.scaling

    def scaled(start: int, stop: int, center: Array, unit: Array) -> Array:
        rows = np.eye(stop - start, ends[-1], start) / np.resize(unit, stop - start)[:, None]
        rows[:, 0] = np.resize(-center / unit, stop - start)
        return rows

    newest = 1 + model.past * model.m
    known = design.known
    return {
        "window": np.pad(model.to_coordinates, ((0, 0), (0, ends[-1] - ends[0]))),
        "last_input": scaled(newest - model.m, newest, scaling.u_center, scaling.u_unit),
        "reference": scaled(ends[0], ends[1], scaling.y_center, scaling.y_unit),
        "correction": np.eye(ends[2] - ends[1], ends[-1], ends[1]),
        "input_reference": scaled(ends[2], ends[3], scaling.u_center, scaling.u_unit),
        "known": scaled(ends[3], ends[4], scaling.u_center[known], scaling.u_unit[known]),
    }
