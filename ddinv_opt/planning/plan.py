"""The result of planning."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..arrays import Array, frozen
from ..errors import InfeasibleError, SolverError
from ..problem.actuators import mend
from ..problem.bounds import INPUT, RATE, Bounds, box_of
from ..problem.check import ITERATED, SOLVED, Findings, Signals, binding, check, signals_for
from ..problem.design import Design
from ..problem.emphasis import where_it_counts
from ..problem.terms import Cost
from ..qp.signals import Layout
from ..solvers.outcomes import Answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..problem.extras import Extras
    from .branching import Branched
    from .fleet import Spread
    from .sequential import Result


class Status(StrEnum):
    """How a plan came about. Each member equals its lower-case name as a string."""

    OPTIMAL = "optimal"
    """The optimum, within every limit."""
    SOFTENED = "softened"
    """A soft limit could not hold, and gave way. `Plan.violations` names it."""
    FALLBACK = "fallback"
    """The solve failed. A controller follows a softened plan, or else its last good one."""
    UNFINISHED = "unfinished"
    """Within every limit, but a search was cut short, or later inputs are left between levels."""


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
    iterations : int
        Solver iterations plus exact solves on an active set.
    arrival : int or None
        For `fastest_move`, the first row from which every output stays within its tolerance.

    Examples
    --------
    >>> plan = dd.feedforward(behavior, np.full(40, 0.5), input_set=dd.Box(-1, 1))
    >>> plan.status == "optimal", plan.binding
    (True, {'input': ('u1',)})
    """

    u: Array
    iterations: int
    arrival: int | None = None
    _maker: Finisher = field(kw_only=True)
    _parameters: Array = field(kw_only=True)
    _inputs: Array = field(kw_only=True)
    _later: Callable[[], Array] = field(kw_only=True)
    _settings: Any = None
    _bounds: Bounds | None = None
    _search: Result | Branched | None = None
    _fell_back: bool = False
    _tolerance: Array | None = None

    @cached_property
    def _findings(self) -> Findings:
        return self._maker.check(self)

    @cached_property
    def status(self) -> Status:
        """How the plan came about, from a check of `u` and `y` against every limit."""
        if self._fell_back:
            return Status.FALLBACK
        if self._findings.violations:
            return Status.SOFTENED
        return (
            Status.OPTIMAL if self._search is None or self._search.converged else Status.UNFINISHED
        )

    @property
    def violations(self) -> dict[str, float]:
        """The largest excess of each limit that does not hold, in the user's units.

        The names are those of the sets without `_set`, and "extra" for `extra_constraints`.
        "confidence" is the room that a plan was to keep from an output limit, and could not.
        """
        return dict(self._findings.violations)

    @property
    def binding(self) -> dict[str, tuple[str, ...]]:
        """For each limit that the plan reaches, the names of the channels on which it does.

        The limits are named as in `violations`. Any room that is kept from a limit counts as part
        of it.
        """
        return binding(self._maker.design, self._maker.signals(self), self._bounds)

    @property
    def u_tail(self) -> Array:
        m = self.u.shape[1]
        return self._inputs[self.u.size : self._maker.design.shown * m].reshape(-1, m)

    @cached_property
    def _outputs(self) -> Array:
        return frozen(self._later())

    @property
    def y(self) -> Array:
        design = self._maker.design
        return self._outputs[: design.shown * design.model.p].reshape(design.shown, -1)

    @property
    def _each(self) -> Array:
        """The outputs of each behavior, of which `y` is the mean."""
        spread = self._maker.spread
        return self.y[None] if spread is None else spread.y[:, : len(self.y)]

    @property
    def _history(self) -> Array:
        return self._parameters[self._maker.layout.history]

    @cached_property
    def y_margin(self) -> Array:
        """The half-width of a 95% band on the noise-free output, shaped like `y`.

        It covers the fit's error, what the log never excited, and the misfit on held-out data.
        It is zero on exact data, and infinite if feedback kept the log from showing the plant.
        """
        design, u = self._maker.design, np.vstack([self.u, self.u_tail])
        if band := self._maker.band or self._maker.spread:
            return frozen(band(u))
        if design.model.masked or design.uncertainty is None:
            return frozen(np.full(self.y.shape, np.inf if design.model.masked else 0.0))
        return frozen(design.uncertainty.margin(self._history, u, self.y))

    @property
    def g(self) -> Array | None:
        """Coordinates of the plan in `behavior.basis(horizon)`. None for a long plan."""
        design, model = self._maker.design, self._maker.design.model
        g = self._outputs[design.samples * model.p :]
        if not len(g):
            return None
        g = g[: len(g) - (design.samples - design.shown) * model.m]
        return frozen(np.append(g, [1.0] * model.offset))

    @property
    def reference(self) -> Array:
        """The reference for each row of `y`."""
        flat = self._parameters[self._maker.layout.reference]
        return frozen(flat[: self.y.size].reshape(self.y.shape))

    @cached_property
    def cost(self) -> float:
        """The cost of these samples under the user's weights, `input_price` and `extra_cost`."""
        maker, u = self._maker, np.vstack([self.u, self.u_tail])
        model, scaling = maker.design.model, maker.design.model.scaling
        reference, wanted, _ = maker.layout.signals(self._parameters)
        inputs = {"u": u, "u_past": model.split(self._history)[0], "input_reference": wanted}
        values = {name: scaling.scale_u(signal) for name, signal in inputs.items()}
        values |= {"drive": values["u"], "drive_past": values["u_past"]}
        values |= {"reference": scaling.scale_y(reference)}
        each = [values | {"y": scaling.scale_y(y)} for y in self._each]
        extra = maker.extras.price(u, self._each, self._settings) if maker.extras else 0.0
        if len(price := self._parameters[maker.layout.price].reshape(-1, model.m)):
            paid = min(maker.design.held, len(u))
            unit = self._parameters[maker.layout.parts["price_unit"]].sum() or 1.0
            extra += float(unit * np.vdot(price[:paid], u[:paid]))
        return sum(cost.value(own) for cost in maker.stated for own in each) / len(each) + extra

    @property
    def past_residual(self) -> float:
        """How far the past window was from any that the plant can produce. 0 for noisy logs."""
        return self._maker.design.model.past_residual(self._history)

    @property
    def violation(self) -> float:
        """The most by which `y` exceeds its limits. 0 when the status is optimal."""
        return self._findings.violations.get("output", 0.0)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw outputs against the reference and inputs against their limits.

        With `path`, save the figure there. Otherwise it is left open in pyplot.

        Parameters
        ----------
        path : path, optional
            Where to save the figure. Its ending gives the format.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> plan = dd.feedforward(behavior, np.full(40, 0.5), input_set=dd.Box(-1, 1))
        >>> figure = plan.plot("figure.png")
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
        if others := {k: float(f"{v:.4g}") for k, v in self.violations.items() if k != "output"}:
            gave_way += f", violations={others}"
        return (
            f"Plan(status={self.status.value!r}, horizon={len(self.u)}, inputs={self.u.shape[1]}, "
            f"outputs={self.y.shape[1]}, cost={self.cost:.6g}, iterations={self.iterations}"
            f"{gave_way})"
        )


def draw_plan(plan: Plan, times: Array | None = None, live: bool = False) -> Figure:
    """Return the figure of a plan. With `live`, it belongs to pyplot."""
    from ..plots.signals import tracking_figure

    design = plan._maker.design
    bounds = plan._bounds if plan.arrival is None else plan._bounds and plan._bounds.on_outputs()
    outputs, inputs = traces(design, signals_of(plan), ("predicted", "planned"), bounds)
    outputs = replace(outputs, margin=plan.y_margin, errors=True, tolerance=plan._tolerance)
    if design.options.confidence:
        room = plan._maker.layout.rows(plan._parameters, "room")
        outputs = replace(outputs, room=room[: len(plan.y)])
    title = "Planned input and predicted output" + ", over one period" * design.periodic
    reference = where_it_counts(plan.reference, design.emphasis)
    return tracking_figure(title, outputs, reference, inputs, design.dt, times, live, plan.arrival)


def traces(
    design: Design, values: dict[str, Array], labels: tuple[str, str], bounds: Bounds | None
) -> tuple[Any, list[Any]]:
    """Return the outputs with their limits, and then the inputs and all limited differences."""
    from ..plots.signals import Traces

    found = {}
    for limit in design.limits:
        own, signal = limit.set.channels, limit.signal.table(values)
        box = [np.broadcast_to(b, signal.shape) for b in box_of(limit, bounds, slice(len(signal)))]
        shown = [
            j
            for j in range(len(own.unit))
            if np.isfinite(box)[..., j].any() or not limit.signal.order
        ]
        names = [
            own.names[j] + f" {limit.name.removeprefix('output_')}" * bool(limit.signal.order)
            for j in shown
        ]
        lines = [labels[limit.signal.source == "u"] if j in own.covers else "known" for j in shown]
        found[limit.name] = Traces(
            names, lines, signal[:, shown], box[0][:, shown], box[1][:, shown]
        )
    return found.pop("output"), list(found.values())


class Finisher:
    """Turns a solver's answer into a `Plan`, with the input limits enforced to the last digit.

    The answer is u, then [y, g]. `band(u)`, if given, replaces the log's account of the margin.
    A `spread` has the outputs of each behavior, over the padding too.
    """

    def __init__(
        self, design: Design, extras: Extras | None, band: Any = None, spread: Spread | None = None
    ) -> None:
        self.spread = spread
        self.design, self.layout, self.extras, self.band = design, Layout(design), extras, band
        m, level, self._held = design.model.m, design.level_of("u").set, design.held
        free = (0, (design.samples - self._held) * m)
        self._lower = np.pad(np.tile(level.lower, self._held), free, constant_values=-np.inf)
        self._upper = np.pad(np.tile(level.upper, self._held), free, constant_values=np.inf)
        self._m, self._horizon = m, design.shown - design.tail
        # Mending a higher difference sample by sample would carry round-off on, and let it grow.
        self._mended = [limit for limit in design.limits_on("u") if limit.signal.order <= 1]
        self._mends = not level.is_box or any(
            len(limit.rows) for limit in self._mended if limit.signal.order
        )
        self._known = len(design.known)

    @cached_property
    def stated(self) -> list[Cost]:
        """The user's own costs, over the shown samples."""
        return [cost for cost in self.design.over(self.design.shown).costs if cost.stated]

    def __call__(
        self,
        parameters: Array,
        answer: Answer,
        iterations: int,
        bounds: Bounds | None = None,
        certified: bool = False,
        search: Result | Branched | None = None,
        fell_back: bool = False,
    ) -> Plan:
        """Return the plan, or raise if it breaks a hard limit.

        A `certified` answer has passed the KKT check on the rows of these very limits, so its own
        check can wait until the status is read.
        """
        lower, upper, mends = self._lower, self._upper, self._mends
        if bounds is not None:
            mends = mends or bounds.has(RATE)
            if bounds.has(INPUT):
                lower, upper = bounds.input_range()
        inputs = np.minimum(np.maximum(answer[0], lower), upper)
        if mends and not fell_back:
            held = inputs.reshape(-1, self._m)[: self._held]
            mend(self._mended, held, parameters[self.layout.recent].reshape(-1, self._m), bounds)
        if self._known:
            known = parameters[self.layout.known].reshape(-1, self._known)
            inputs.reshape(-1, self._m)[:, self.design.known] = known
        inputs.setflags(write=False)
        plan = Plan.__new__(Plan)
        # A frozen dataclass's own __init__ would take as long as the solve.
        fields = plan.__dict__
        fields["u"] = inputs.reshape(-1, self._m)[: self._horizon]
        fields["iterations"] = iterations
        fields["_maker"], fields["_parameters"] = self, parameters
        fields["_inputs"], fields["_later"] = inputs, answer[1]
        if bounds is not None:
            fields["_bounds"] = bounds
        if self.extras is not None:
            fields["_settings"] = self.extras.settings()
        if certified:
            return plan
        fields["_search"], fields["_fell_back"] = search, fell_back
        if not fell_back and plan._findings.hard:
            raise _broken(plan._findings, search is not None and search.iterated)
        return plan

    def targets(self, plan: Plan) -> Signals:
        """Return what the limits subtract from their signals, in the user's units."""
        return {
            name: self.layout.rows(plan._parameters, name) for name in self.design.limit_targets
        }

    def signals(self, plan: Plan, padding: bool = False) -> Signals:
        """Return what the limits of a plan act on, over the `padding` after it too if asked."""
        design = self.design
        u, y = plan._inputs.reshape(-1, self._m), plan._each
        if not padding:
            u = u[: design.shown]
        elif self.spread is not None:
            y = self.spread.y
        u_past, y_past = design.model.split(plan._history)
        y_past = y_past[None] if self.spread is None else self.spread.y_past
        return signals_for(design, u, u_past, y, y_past, self.targets(plan))

    def check(self, plan: Plan, padding: bool = False) -> Findings:
        """Hold a plan against its limits, over the `padding` after it too if asked."""
        design, search, signals = self.design, plan._search, self.signals(plan, padding)
        tolerance = ITERATED if search is not None and search.iterated else SOLVED
        levelled = getattr(search, "levelled", 1)
        return check(
            design, signals, plan._bounds, self.extras, plan._settings, tolerance, levelled
        )


def _broken(findings: Findings, iterated: bool) -> Exception:
    """Return the error for a trajectory that breaks hard limits."""
    names = {"extra": "extra_constraints"}
    passed = " and ".join(
        f"{names.get(name, f'the {name} limits')} by {findings.violations[name]:.3g}"
        for name in findings.hard
    )
    if iterated:
        return InfeasibleError(
            f"No input was found that satisfies all the hard limits: the best one breaks {passed}. "
            "Widen them, or state limits on the outputs as sets, with soft_outputs=True."
        )
    return SolverError(
        f"The solver's answer breaks {passed}, so it is not returned. The limits may be on the "
        "edge of what can hold: widen them a little, or add a small input_weight."
    )


def signals_of(plan: Plan) -> dict[str, Array]:
    """Return what the limits of a plan act on."""
    u_past, y_past = plan._maker.design.model.split(plan._history)
    signals = {"u": plan.u, "y": plan.y, "u_past": u_past, "y_past": y_past}
    return signals | plan._maker.targets(plan)


def holds_throughout(plan: Plan) -> bool:
    """Say whether every limit holds, also in the padding after the plan."""
    return not plan._maker.check(plan, padding=True).violations


def search_of(plan: Plan, design: Design) -> Result | None:
    """Return the search behind a plan, if it had one and was made for this model and length."""
    made_for = plan._maker.design
    return (
        cast("Result | None", plan._search)
        if made_for.model is design.model and made_for.samples == design.samples
        else None
    )


def inputs_of(plan: Plan) -> Array:
    """Return the inputs of every planned sample, `(samples, m)`. Internal accessor."""
    return plan._inputs.reshape(-1, plan.u.shape[1])


def own_margins(plan: Plan) -> Array:
    """Return each behavior's own band, `(behaviors, samples, p)`, with the last input held."""
    assert plan._maker.spread is not None
    return plan._maker.spread.margins(inputs_of(plan))


def arriving(plan: Plan, row: int, tolerance: Array) -> Plan:
    """Return a new plan as that of a move which arrives within a tolerance at this row."""
    plan.__dict__.update(arrival=row, _tolerance=tolerance)
    return plan


def as_fallback(plan: Plan) -> Plan:
    """Return a new plan as one that stands in for the plan that was asked for."""
    plan.__dict__.update(_fell_back=True, status=Status.FALLBACK)
    return plan


def short_of_room(plan: Plan, missing: float) -> Plan:
    """Return a new plan as one that is so much nearer to an output limit than it should be."""
    found = plan._findings
    violations = found.violations | {"confidence": missing}
    plan.__dict__.update(_findings=Findings(violations, found.hard), status=Status.SOFTENED)
    return plan


def posed_as(plan: Plan) -> tuple[Design, Bounds | None]:
    """Return what a plan was made for. Internal accessor."""
    return plan._maker.design, plan._bounds
