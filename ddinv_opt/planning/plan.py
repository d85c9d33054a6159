"""The result of planning."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, frozen
from ..problem.bounds import INPUT, OUTPUT, RATE, Bounds
from ..problem.emphasis import emphasised, where_it_counts
from ..problem.limits import Limits
from ..solvers.outcomes import Answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..problem.design import Design


class Status(StrEnum):
    """How a plan came about. Each member equals its lower-case name as a string."""

    OPTIMAL = "optimal"
    """The optimum, within every limit."""
    SOFTENED = "softened"
    """The output limits could not hold, and gave way by `Plan.violation`."""
    FALLBACK = "fallback"
    """The solve failed, and a controller is following its last good plan."""


@dataclass(frozen=True)
class Layout:
    """Where things are in the flat vectors that a plan is made of.

    The question is [history, reference, correction, input_reference, known] and may stop short,
    or go on with the values of the user's parameters.
    The answer is u, then [y, g]. Both have `samples` samples per signal, of which `shown` count.
    `band(u)`, if given, replaces the log's own account of the margin.
    """

    design: Design
    samples: int
    shown: int
    correction: int
    extra_cost: Any = None
    band: Any = None
    emphasis: Array | None = None

    @cached_property
    def ends(self) -> tuple[int, ...]:
        """Where each part of the question ends."""
        model, samples = self.design.model, self.samples
        history = 1 + model.past * (model.m + model.p)
        known = samples * len(self.design.known)
        sizes = [history, samples * model.p, self.correction, samples * model.m, known]
        return tuple(int(end) for end in np.cumsum(sizes))

    def signals(self, question: Array) -> tuple[Array, Array, Array, Array]:
        """Return a question's history, and its reference, input reference and known inputs."""
        whole = np.pad(question, (0, max(self.ends[-1] - len(question), 0)))
        history, reference, _, wanted, known, _ = np.split(whole, self.ends)
        rows = (self.samples, -1)
        return (
            history,
            reference.reshape(rows),
            wanted.reshape(rows),
            known.reshape(self.samples, len(self.design.known)),
        )


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Plan:
    """A planned input and the output that it causes. Frozen, in the user's units.

    Attributes
    ----------
    u : (horizon, m) array
        Row 0 is the first input to apply.
    u_tail : (delay, m) array
        The inputs after `u`, on which the last outputs can depend.
    y : (horizon + delay, p) array
        The outputs under `u` followed by `u_tail`. Row 0 has the time of `u[0]`.
    status : Status
    iterations : int
        Solver iterations plus exact solves on an active set.
    """

    u: Array
    status: Status
    iterations: int
    _layout: Layout = field()
    _question: Array = field()
    _inputs: Array = field()
    _later: Callable[[], Array] = field()
    _settings: Any = None
    _bounds: Bounds | None = None

    @property
    def u_tail(self) -> Array:
        m = self.u.shape[1]
        return self._inputs[self.u.size : self._layout.shown * m].reshape(-1, m)

    @cached_property
    def _outputs(self) -> Array:
        return frozen(self._later())

    @property
    def y(self) -> Array:
        p = self._layout.design.model.p
        return self._outputs[: self._layout.shown * p].reshape(-1, p)

    @cached_property
    def y_margin(self) -> Array:
        """The half-width of a 95% band on the noise-free output, shaped like `y`.

        It covers the fit's error, what the log never excited, and the misfit on held-out data.
        It is zero on exact data, and infinite if feedback kept the log from showing the plant.
        """
        layout, u = self._layout, np.vstack([self.u, self.u_tail])
        if layout.band is not None:
            return frozen(layout.band(u))
        if layout.design.model.hidden:
            return frozen(np.full(self.y.shape, np.inf))
        if layout.design.uncertainty is None:
            return frozen(np.zeros(self.y.shape))
        return frozen(layout.design.uncertainty.margin(self._question[: layout.ends[0]], u, self.y))

    @property
    def g(self) -> Array | None:
        """Coordinates of the plan in `behavior.basis(horizon)`. None for a long plan."""
        layout, model = self._layout, self._layout.design.model
        g = self._outputs[layout.samples * model.p :]
        if not len(g):
            return None
        g = g[: len(g) - (layout.samples - layout.shown) * model.m]
        return frozen(np.append(g, [1.0] * model.offset))

    @property
    def reference(self) -> Array:
        """The reference for each row of `y`."""
        start = self._layout.ends[0]
        return frozen(self._question[start : start + self.y.size].reshape(self.y.shape))

    @cached_property
    def cost(self) -> float:
        """The cost of these samples under the user's weights and `extra_cost`."""
        layout, design = self._layout, self._layout.design
        model, weights, scaling = design.model, design.weights, design.model.scaling
        u = np.vstack([self.u, self.u_tail]) if design.constrain_tail else self.u
        wanted = self._question[layout.ends[2] :][: u.size]
        last = model.split(self._question[: layout.ends[0]])[0][-1:]
        error = emphasised(self.y - self.reference, layout.emphasis) / scaling.y_unit
        terms = (
            (error[:-1], weights.output),
            (error[-1:], weights.terminal),
            ((u - (wanted.reshape(u.shape) if len(wanted) else 0)) / scaling.u_unit, weights.input),
            (np.diff(u, axis=0, prepend=last) / scaling.u_unit, weights.rate),
        )
        extra = 0.0 if layout.extra_cost is None else layout.extra_cost(u, self.y, self._settings)
        return sum(float(np.sum((e @ W) * e)) for e, W in terms) + extra

    @property
    def past_residual(self) -> float:
        """How far the past window was from any that the plant can produce. 0 for noisy logs."""
        return self._layout.design.model.past_residual(self._question[: self._layout.ends[0]])

    @property
    def violation(self) -> float:
        """The most by which `y` exceeds its limits. 0 when the status is optimal."""
        if self.status is Status.OPTIMAL:
            return 0.0
        y = np.clip(self.y, -1e300, 1e300)
        return float(limits_of(self, len(y))[OUTPUT].excess(y).max(initial=0.0))

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw outputs against the reference and inputs against their limits.

        With `path`, save the figure there. Otherwise it is left open in pyplot.
        """
        from ..plots.canvas import finish

        return finish(draw_plan(self, live=path is None), path)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_outputs": self._outputs, "_later": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for array in (self.u, self._inputs, self._outputs):
            frozen(array)

    def __repr__(self) -> str:
        gave_way = f", violation={self.violation:.4g}" if self.violation else ""
        return (
            f"Plan(status={self.status.value!r}, horizon={len(self.u)}, inputs={self.u.shape[1]}, "
            f"outputs={self.y.shape[1]}, cost={self.cost:.6g}, iterations={self.iterations}"
            f"{gave_way})"
        )


def draw_plan(plan: Plan, times: Array | None = None, live: bool = False) -> Figure:
    """Return the figure of a plan. With `live`, it belongs to pyplot."""
    from ..plots.signals import tracking_figure

    design = plan._layout.design
    outputs, inputs = design.traces(plan.y, "predicted", plan.u, "planned", plan._bounds)
    outputs = replace(outputs, margin=plan.y_margin)
    title = "Planned input and predicted output"
    reference = where_it_counts(plan.reference, emphasis_of(plan))
    return tracking_figure(title, outputs, reference, inputs, design.dt, times, live)


class Finisher:
    """Turns a solver's answer into a `Plan`, with the input limits enforced to the last digit."""

    def __init__(self, layout: Layout) -> None:
        design, model = layout.design, layout.design.model
        m, level = model.m, design.actuators.level
        self.layout, self._m = layout, m
        self._held, self._extra_cost = design.held(layout.samples), layout.extra_cost
        free = (0, (layout.samples - self._held) * m)
        self._lower = np.pad(np.tile(level.lower, self._held), free, constant_values=-np.inf)
        self._upper = np.pad(np.tile(level.upper, self._held), free, constant_values=np.inf)
        self._last = slice(1 + (model.past - 1) * m, 1 + model.past * m)
        self._horizon = layout.shown - model.delay
        self._mends, self._known = design.needs_mending, len(design.known)

    def __call__(
        self,
        question: Array,
        answer: Answer,
        iterations: int,
        status: Status,
        bounds: Bounds | None = None,
    ) -> Plan:
        lower, upper, mends = self._lower, self._upper, self._mends
        if bounds is not None:
            mends = mends or bounds.has(RATE)
            if bounds.has(INPUT):
                lower, upper = bounds.input_range()
        inputs = np.minimum(np.maximum(answer[0], lower), upper)
        if mends:
            held = inputs.reshape(-1, self._m)[: self._held]
            self.layout.design.actuators.mend(held, question[self._last], bounds)
        if self._known:
            known = question[slice(*self.layout.ends[3:])].reshape(-1, self._known)
            inputs.reshape(-1, self._m)[:, self.layout.design.known] = known
        inputs.setflags(write=False)
        plan = Plan.__new__(Plan)
        # A frozen dataclass's own __init__ would take as long as the solve.
        fields = plan.__dict__
        fields["u"] = inputs.reshape(-1, self._m)[: self._horizon]
        fields["status"], fields["iterations"] = status, iterations
        fields["_layout"], fields["_question"] = self.layout, question
        fields["_inputs"], fields["_later"] = inputs, answer[1]
        if bounds is not None:
            fields["_bounds"] = bounds
        if self._extra_cost is not None:
            fields["_settings"] = self._extra_cost.settings()
        if status is _SOFTENED and plan.violation <= 1e-9:
            fields["status"] = Status.OPTIMAL
        return plan


_SOFTENED = Status.SOFTENED


def limits_of(plan: Plan, rows: int) -> list[Limits]:
    """Return the limits on u, du and y, with the bounds on the plan's first `rows` samples."""
    sets = plan._layout.design.sets
    return [limits.within(plan._bounds, kind, slice(rows)) for kind, limits in enumerate(sets)]


def emphasis_of(plan: Plan) -> Array | None:
    return plan._layout.emphasis


def design_of(plan: Plan) -> Design:
    """Return what a plan was made for. This is the other rooms' only way in."""
    return plan._layout.design
