"""Example 3, compiled once and solved at every sample."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_count, as_positive, require_choice
from ..behavior.behavior import Behavior, checked_horizon, record_of
from ..errors import DataError
from ..problem.bounds import Pair
from ..problem.design import Design, Options, make_design, with_moves
from ..problem.extras import Extras, Term
from ..problem.sets import Box, Polytope
from ..qp.engine import SOLVERS
from ..solvers.outcomes import Budget
from ..tuning.suppression import for_loops
from ..tuning.terminal import with_terminal
from .confidence import with_confidence
from .plan import Plan
from .planner import Planner
from .request import read_request


class Tracker:
    """Plans the input that makes the plant follow a reference, within limits.

    Over `horizon + delay` samples, it minimises the sum of::

        |y - reference|^2_Q + |u - input_reference|^2_R + |u(k) - u(k-1)|^2_S

    among the trajectories that continue the past window.

    Parameters
    ----------
    behavior : Behavior
    horizon : int
        Samples of input to plan. `horizon * m` is at most 4,000.
    input_set, rate_set, output_set : Box or Polytope, optional
        Limits on u(k), on u(k) - u(k-1) from `u_past` on, and on y(k).
    acceleration_set, jerk_set : Box or Polytope, optional
        Limits on the second and third difference of u. A short `u_past` holds its first row.
    output_rate_set : Box or Polytope, optional
        Limits on y(k) - y(k-1), from `y_past` on. They give way like `output_set`.
    output_weight, input_weight, rate_weight : scalar, one value per channel, or matrix
        Q, R and S, in the user's units. From noisy data, a `rate_weight` of 0 is chosen for you.
    terminal_weight : optional
        Replaces Q on the last output.
    constrain_tail : bool
        Whether the `delay` inputs after the horizon are weighted and limited like the others.
        False leaves them free, as the paper does.
    solver : {"osqp", "daqp", "clarabel"}
    soft_outputs : bool
        Whether `output_set` gives way when it cannot hold. False raises `InfeasibleError`.
    confidence : float, optional
        From 0.5 to below 1: the share of samples on which each limit on the level of a true output
        is to hold. The plan keeps that much room from `output_set` and `output_bounds`. Without it,
        those limit the expected output.
    input_levels : {input's name: values}, optional
        The only values that an input can take, such as (0, 1) for a relay. A short plan is at
        levels throughout. A longer one is so in its first rows, and its status is "unfinished".
    dwell : {input's name: samples}, optional
        The fewest samples that such an input stays at a level: one number, or one for each level.
        The spell in `u_past` counts, and a plan's last spell may be cut short.
    output_priority : one number per output, optional
        Where soft limits exclude each other, those on the outputs with the higher number hold.
    known_inputs : names or positions
        Inputs that are measured or forecast, not chosen. Sets and weights leave them out.
    extra_cost, extra_constraints : f(u, y), optional
        Return a convex CVXPY expression, and a list of constraints. `u` is the planned input
        with its constrained tail, and `y` the output, both `(samples, channels)`.
    max_iterations, time_limit : optional
        Budget of one solve, in iterations and in seconds. Past it, `SolverError` is raised.
    moves : int or block lengths, optional
        5 frees the first five inputs and holds the last. [1, 2, 4] holds the input over blocks of
        those lengths, the last to the end. A step then takes about the time of a short horizon.
    terminal : {None, "steady"}
        "steady" ends every plan in a steady state within the limits, as near to the reference as it
        can get. On exact data, a loop that starts feasible then stays feasible.

    Raises
    ------
    DataError
        If an argument is malformed.

    Examples
    --------
    >>> tracker = dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1))
    >>> tracker.solve(0.8).u[0].round(3)
    array([1.])
    """

    def __init__(
        self,
        behavior: Behavior,
        horizon: int,
        *,
        input_set: Box | Polytope | None = None,
        output_weight: ArrayLike = Options.output_weight,
        input_weight: ArrayLike = Options.input_weight,
        rate_weight: ArrayLike = Options.rate_weight,
        constrain_tail: bool = Options.constrain_tail,
        solver: str = "osqp",
        rate_set: Box | Polytope | None = None,
        output_set: Box | Polytope | None = None,
        soft_outputs: bool = Options.soft_outputs,
        terminal_weight: ArrayLike | None = None,
        known_inputs: Iterable[int | str] | int | str = Options.known_inputs,
        extra_cost: Term | None = None,
        extra_constraints: Term | None = None,
        max_iterations: int | None = None,
        time_limit: float | None = None,
        moves: int | Iterable[int] | None = None,
        terminal: str | None = None,
        jerk_set: Box | Polytope | None = None,
        acceleration_set: Box | Polytope | None = None,
        output_priority: ArrayLike | None = None,
        output_rate_set: Box | Polytope | None = None,
        confidence: float | None = None,
        input_levels: Mapping[str, ArrayLike] | None = None,
        dwell: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        require_choice(solver, "solver", SOLVERS)
        options = Options(
            input_set=input_set,
            rate_set=rate_set,
            acceleration_set=acceleration_set,
            jerk_set=jerk_set,
            output_set=output_set,
            output_rate_set=output_rate_set,
            output_weight=output_weight,
            input_weight=input_weight,
            rate_weight=rate_weight,
            terminal_weight=terminal_weight,
            known_inputs=known_inputs,
            soft_outputs=soft_outputs,
            output_priority=output_priority,
            constrain_tail=constrain_tail,
            confidence=confidence,
            input_levels=input_levels,
            dwell=dwell,
        )
        budget = Budget(
            None if max_iterations is None else as_count(max_iterations, "max_iterations", 1),
            None if time_limit is None else as_positive(time_limit, "time_limit"),
        )
        moves = list(moves) if isinstance(moves, Iterator) else moves
        self._recipe = (options, moves, terminal, solver, budget)
        self._compile(
            behavior, horizon, lambda design: Extras.of(design, extra_cost, extra_constraints)
        )

    def _compile(
        self, behavior: Behavior, horizon: int, extras_for: Callable[[Design], Extras | None]
    ) -> None:
        options, moves, terminal, solver, budget = self._recipe
        design = make_design(behavior, options)
        model, self._recipe = design.model, (design.options, *self._recipe[1:])
        self._behavior, self._horizon = behavior, checked_horizon(horizon, model)
        design = with_moves(for_loops(design).over(self._horizon + model.delay), moves)
        design = with_terminal(design, terminal)
        self._core = Planner(design, extras_for(design), solver, budget)
        self._is_local = model.plant.known_within < np.inf

    @property
    def behavior(self) -> Behavior:
        """The behavior that the plans are made for."""
        return self._behavior

    @property
    def horizon(self) -> int:
        """How many samples of input each plan has."""
        return self._horizon

    @property
    def rate_weight(self) -> Array:
        """The weight on each input's moves, in the user's units: as given, or as chosen."""
        return self._core.design.rate_weight

    @property
    def problem(self) -> cp.Problem:
        """The compiled `cvxpy.Problem` in g, with the latest plan's parameters and any slack."""
        return self._core.problem

    def solve(
        self,
        reference: ArrayLike,
        u_past: ArrayLike | None = None,
        y_past: ArrayLike | None = None,
        *,
        input_reference: ArrayLike | None = None,
        known: ArrayLike | None = None,
        input_bounds: Pair | None = None,
        rate_bounds: Pair | None = None,
        output_bounds: Pair | None = None,
        input_price: ArrayLike | None = None,
    ) -> Plan:
        """Return the optimal plan.

        Parameters
        ----------
        reference : (rows, p) array_like, or a set point
            Row 0 has the time of the first planned input. A short one holds its last row.
        u_past, y_past : (at least past, m) and (at least past, p) array_like, optional
            They end just before the first planned sample. Left out, the plant is at rest.
        input_reference : optional
            What `input_weight` pulls the chosen inputs towards, like a reference. Default: 0.
        known : optional
            The future of the `known_inputs`, like a reference.
        input_bounds, rate_bounds, output_bounds : (lower, upper), optional
            Limits for this call, on top of the sets. Each side is shaped like a reference, with
            None or infinities for no bound. The first use of each compiles the problem again.
        input_price : optional
            Adds the sum of price * u to the cost, shaped like `input_reference`. Its first use
            compiles the problem again too.

        Returns
        -------
        Plan

        Raises
        ------
        InfeasibleError, SolverError, DataError
            The tracker works again on the next good call.

        Examples
        --------
        >>> dd.Tracker(behavior, 20).solve(0.5, *behavior.settled(y=0.5)).u[0].round(1)
        array([0.5])
        """
        design = self._core.design
        request = read_request(
            design,
            reference,
            input_reference,
            known,
            input_price,
            input_bounds,
            rate_bounds,
            output_bounds,
        )
        parts = request.parts
        parts["history"] = design.model.start_of(u_past, y_past, parts["reference"][0])
        parts["reference"] = design.model.shortest_way(parts["reference"], parts["history"])

        def solve(room: Array | None) -> Plan:
            parts["room"] = room  # type: ignore[assignment]
            return self._core.plan(request)

        plan = with_confidence(design, solve) if design.tightened else self._core.plan(request)
        if self._is_local:
            record_of(self._behavior).warn_of_extrapolation(plan.u, plan.y, "The plan")
        return plan


def compiled(tracker: Tracker) -> Planner:
    """Return a tracker's problem. Internal accessor."""
    if not isinstance(tracker, Tracker):
        raise DataError(f"tracker is a {type(tracker).__name__}; pass Tracker(behavior, horizon).")
    return tracker._core


def remaker(tracker: Tracker) -> Callable[[Behavior], Tracker]:
    """Return what makes a tracker with the same options for another behavior of the same plant."""
    extras, horizon = tracker._core.extras, tracker.horizon
    return partial(_remade, tracker._recipe, extras, horizon, tracker.behavior.delay)


def _remade(
    recipe: Any, extras: Extras | None, horizon: int, delay: int, behavior: Behavior
) -> Tracker:
    new = Tracker.__new__(Tracker)
    new._recipe = recipe
    if extras is not None:
        # The user's terms are stated for so many samples.
        horizon += delay - behavior.delay
    new._compile(behavior, horizon, lambda design: extras and extras.rescaled(design))
    return new
