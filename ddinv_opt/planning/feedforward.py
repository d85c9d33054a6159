"""One plan for a whole reference, however long."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_count, hold, require_choice
from ..behavior.behavior import Behavior
from ..errors import DataError
from ..model.model import Model
from ..solvers.outcomes import Budget
from .banded import Record, solve_record
from .charge import charged_for
from .condensed import Condensed, layout_for
from .design import Design, Term, make_design
from .engine import SOLVERS
from .extras import Extras
from .plan import Finisher, Plan, Status
from .sets import Box, Polytope

MAX_VALUES = 5_000_000
# Up to this many planned values, the dense problem in g is the quicker one.
DENSE_VALUES = 400
# The reference is held for this many of the plant's slowest time constants, within these bounds.
SETTLING_CONSTANTS = 6
SETTLE_RANGE = (20, 500)


def feedforward(
    behavior: Behavior,
    reference: ArrayLike,
    u_past: ArrayLike | None = None,
    y_past: ArrayLike | None = None,
    *,
    settle: int | None = None,
    input_set: Box | Polytope | None = None,
    output_weight: ArrayLike = 1.0,
    input_weight: ArrayLike = 0.0,
    rate_weight: ArrayLike = 0.0,
    constrain_tail: bool = True,
    solver: str | None = None,
    rate_set: Box | Polytope | None = None,
    output_set: Box | Polytope | None = None,
    soft_outputs: bool = True,
    terminal_weight: ArrayLike | None = None,
    known_inputs: Iterable[int | str] = (),
    extra_cost: Term | None = None,
    extra_constraints: Term | None = None,
    input_reference: ArrayLike | None = None,
    known: ArrayLike | None = None,
    progress: Callable[[float], None] | None = None,
) -> Plan:
    """Plan one row of input per row of `reference`, as one optimisation over all of them.

    Time and memory are linear in the length. Sets, weights and terms are those of `Tracker`.

    Parameters
    ----------
    reference : (rows, p) array_like
        Row 0 has the time of the first planned input. `rows * m` is at most 5 million.
    u_past, y_past : optional
        They end just before the first planned sample. Left out, the plant is at rest.
    settle : int, optional
        Further samples for which the last row is held, so that the end of the plan does not sag.
        They are not returned, and `terminal_weight` and the extra terms do not see them.
        Default: enough for this plant.
    solver : optional
        For short plans. Default: whichever suits the problem. Long plans always use Clarabel.
    progress : f(fraction), optional
        Called as a long plan advances.
    """
    require_choice(solver, "solver", (None, *SOLVERS))
    design = make_design(
        behavior,
        input_set=input_set,
        rate_set=rate_set,
        output_set=output_set,
        output_weight=output_weight,
        input_weight=input_weight,
        rate_weight=rate_weight,
        terminal_weight=terminal_weight,
        known_inputs=known_inputs,
        soft_outputs=soft_outputs,
        constrain_tail=constrain_tail,
    )
    model, extras = design.model, Extras(extra_cost, extra_constraints)
    wanted = design.reference(reference)
    settle = _enough_to_settle(model) if settle is None else as_count(settle, "settle", 0)
    values = (len(wanted) + max(settle - SETTLE_RANGE[1], 0)) * model.m
    if values > MAX_VALUES:
        raise DataError(
            f"The reference needs {values:,} planned values, over the limit of {MAX_VALUES:,} "
            "(5 million). Plan it in parts, each from the end of the last, or use a Controller."
        )
    history = model.history(u_past, y_past)
    design = charged_for(design, wanted, history)
    shown = len(wanted) + model.delay
    samples = shown + settle
    wanted = hold(wanted, samples)
    if samples * model.m <= DENSE_VALUES:
        core = Condensed(
            design,
            extras,
            samples,
            shown,
            solver=solver or ("clarabel" if extras else "osqp"),
            budget=Budget(),
            cautious=False,
        )
        return core.solve(core.question(history, wanted, input_reference, known))
    signals = (
        design.input_reference(input_reference, samples),
        design.known_future(known, samples),
    )
    return _long_plan(design, extras, history, wanted, *signals, shown, progress)


def _enough_to_settle(model: Model) -> int:
    # An unstable pole or zero sets a time constant too: the one with which a plan looks ahead.
    sizes = np.abs(np.append(np.linalg.eigvals(model.dynamics.A), model.zeros))
    slowest = np.abs(np.log(sizes[sizes > 0])).min(initial=np.inf)
    return model.delay + int(np.clip(SETTLING_CONSTANTS / max(slowest, 1e-9), *SETTLE_RANGE))


def _long_plan(
    design: Design,
    extras: Extras,
    history: Array,
    reference: Array,
    input_reference: Array,
    known: Array,
    shown: int,
    progress: Callable[[float], None] | None,
) -> Plan:
    model, scaling = design.model, design.model.scaling
    record = Record(
        dynamics=model.dynamics,
        state=model.to_state @ history,
        last_input=scaling.scale_u(model.split(history)[0][-1]),
        drive=np.broadcast_to(model.dynamics.f, (len(reference), model.dynamics.n)),
        reference=scaling.scale_y(reference),
        input_reference=scaling.scale_u(input_reference),
        known=(known - scaling.u_center[design.known]) / scaling.u_unit[design.known],
    )
    solved = solve_record(design, record, extras, shown, progress)
    question = np.concatenate([history, reference, input_reference, known], axis=None)
    answer = (scaling.restore_u(solved.u).ravel(), scaling.restore_y(solved.y).ravel)
    finish = Finisher(layout_for(design, extras, len(reference), shown, 0))
    status = Status.SOFTENED if solved.softened else Status.OPTIMAL
    return finish(question, answer, solved.iterations, status)
