"""One plan for a whole reference, however long."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

from numpy.typing import ArrayLike

from ..behavior.behavior import Behavior
from ..problem.bounds import Pair
from ..problem.design import Options
from ..problem.extras import Term
from ..problem.sets import Box, Polytope
from .plan import Plan
from .task import FeedforwardTask


def feedforward(
    behavior: Behavior | Sequence[Behavior],
    reference: ArrayLike,
    u_past: ArrayLike | None = None,
    y_past: ArrayLike | None = None,
    *,
    settle: int | None = None,
    input_set: Box | Polytope | None = None,
    output_weight: ArrayLike = Options.output_weight,
    input_weight: ArrayLike = Options.input_weight,
    rate_weight: ArrayLike = Options.rate_weight,
    constrain_tail: bool = Options.constrain_tail,
    solver: str | None = None,
    rate_set: Box | Polytope | None = None,
    output_set: Box | Polytope | None = None,
    soft_outputs: bool = Options.soft_outputs,
    terminal_weight: ArrayLike | None = None,
    known_inputs: Iterable[int | str] | int | str = Options.known_inputs,
    extra_cost: Term | None = None,
    extra_constraints: Term | None = None,
    input_reference: ArrayLike | None = None,
    known: ArrayLike | None = None,
    progress: Callable[[float], None] | None = None,
    input_bounds: Pair | None = None,
    rate_bounds: Pair | None = None,
    output_bounds: Pair | None = None,
    emphasis: ArrayLike | None = None,
    acceleration_set: Box | Polytope | None = None,
    jerk_set: Box | Polytope | None = None,
    output_priority: ArrayLike | None = None,
    periodic: bool = False,
    output_rate_set: Box | Polytope | None = None,
    input_price: ArrayLike | None = None,
    confidence: float | None = None,
    band: ArrayLike | None = None,
    input_levels: Mapping[str, ArrayLike] | None = None,
    dwell: Mapping[str, ArrayLike] | None = None,
) -> Plan:
    """Plan one row of input per row of `reference`, as one optimisation over all of them.

    Time and memory are linear in the length. Limits, weights and terms are those of `Tracker`.

    Parameters
    ----------
    behavior : Behavior, or a list of them
        Several states of one machine get one input. The cost is their mean, output limits hold for
        each, and `y` is the mean prediction.
    reference : (rows, p) array_like
        Row 0 has the time of the first planned input. `rows * m` is at most 5 million.
    u_past, y_past : optional
        They end just before the first planned sample. Left out, the plant is at rest.
    settle : int, optional
        Further samples for which the last row is held, so that the end of the plan does not sag.
        They are not returned, and `terminal_weight` and the extra terms do not see them.
        Default: enough for this plant.
    emphasis : (rows, p) array_like, optional
        Multiplies each squared error. 0 means that any value will do there.
    periodic : bool
        Whether the reference is one period of a cycle. `u` and `y` are then one period too, and
        every limit holds across the seam.
    band : (low, high), optional
        In cycles per unit of `dt`. Only the error within it counts, and the input stays within it
        as far as the limits allow. Default: all frequencies, up to any sharp edge of the log's.
    solver : optional
        For short plans. Default: whichever suits the problem. Long plans use PIQP.
    progress : f(fraction), optional
        Called as a long plan advances.
    input_set, rate_set, acceleration_set, jerk_set, output_set, output_rate_set : optional
        The limits, as for `Tracker`.
    output_weight, input_weight, rate_weight, terminal_weight : optional
        The weights, as for `Tracker`.
    soft_outputs, output_priority, confidence, constrain_tail, known_inputs : optional
        As for `Tracker`.
    input_levels, dwell, extra_cost, extra_constraints : optional
        As for `Tracker`. A switched input is at a level in every row.
    input_reference, known, input_bounds, rate_bounds, output_bounds, input_price : optional
        As for `Tracker.solve`, over the whole reference.

    Returns
    -------
    Plan

    Raises
    ------
    InfeasibleError
        If the hard limits conflict.
    SolverError
        If no answer passed the checks.
    DataError
        If an argument is malformed.

    Examples
    --------
    >>> plan = dd.feedforward(behavior, np.full(40, 0.5), input_set=dd.Box(-1, 1))
    >>> plant(plan.u)[-1].round(1)
    array([0.5])
    """
    task = FeedforwardTask.of(
        behavior,
        reference,
        u_past,
        y_past,
        settle=settle,
        input_set=input_set,
        output_weight=output_weight,
        input_weight=input_weight,
        rate_weight=rate_weight,
        constrain_tail=constrain_tail,
        solver=solver,
        rate_set=rate_set,
        acceleration_set=acceleration_set,
        jerk_set=jerk_set,
        output_set=output_set,
        output_rate_set=output_rate_set,
        soft_outputs=soft_outputs,
        output_priority=output_priority,
        terminal_weight=terminal_weight,
        known_inputs=known_inputs,
        extra_cost=extra_cost,
        extra_constraints=extra_constraints,
        input_reference=input_reference,
        known=known,
        progress=progress,
        input_bounds=input_bounds,
        rate_bounds=rate_bounds,
        output_bounds=output_bounds,
        emphasis=emphasis,
        periodic=periodic,
        input_price=input_price,
        confidence=confidence,
        band=band,
        input_levels=input_levels,
        dwell=dwell,
    )
    plan = task.plan()
    task.warn_if_far(plan)
    return plan
