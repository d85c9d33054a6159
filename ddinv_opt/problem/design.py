"""The user's options, and the one function that turns them into a list of terms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_count, as_floats, as_sample, as_trajectory, hold
from ..behavior.behavior import Behavior, model_of, record_of
from ..errors import DataError
from ..experiment import known_positions
from ..model.model import Model, require_in_scale
from ..model.uncertainty import Uncertainty
from .bounds import INPUT, OUTPUT, RATE, Frame
from .inequalities import Channels, Inequalities
from .packing import packed
from .sets import Box, Polytope
from .switches import Switch, read_switches
from .terms import Cost, Equality, Limit, Price, Signal, difference
from .weights import Weights, as_weight

# A steady end lasts, so its cost counts for this many horizons. That outweighs any transient on the
# way to a better steady state (Fagiano and Teel, 2013).
STEADY_HORIZONS = 100.0
# The price of an output limit's slack, beside a cost of order one. It is only ever paid after the
# hard problem has been shown infeasible.
SLACK_PENALTY = 1e4
# Each priority's slack costs this many times that of the one below. Together they may span
# PRIORITY_RANGE, beyond which the tracking would drown in the penalties' round-off.
PRIORITY_STEP = 1e3
PRIORITY_RANGE = 1e6
# The weight that holds the first input to a probe: far above the other costs, and below a limit.
PROBE_WEIGHT = 1e3
FREE_OUTPUT = "To leave an output free there, give any number and an emphasis of 0 in feedforward."


@dataclass(frozen=True)
class Options:
    """The arguments that `Tracker` and `feedforward` share. `Tracker` documents them."""

    input_set: Box | Polytope | None = None
    rate_set: Box | Polytope | None = None
    acceleration_set: Box | Polytope | None = None
    jerk_set: Box | Polytope | None = None
    output_set: Box | Polytope | None = None
    output_rate_set: Box | Polytope | None = None
    output_weight: ArrayLike = 1.0
    input_weight: ArrayLike = 0.0
    rate_weight: ArrayLike = 0.0
    terminal_weight: ArrayLike | None = None
    known_inputs: Iterable[int | str] | int | str = ()
    soft_outputs: bool = True
    output_priority: ArrayLike | None = None
    constrain_tail: bool = True
    confidence: float | None = None
    input_levels: Mapping[str, ArrayLike] | None = None
    dwell: Mapping[str, ArrayLike] | None = None


def terms_of(design: Design) -> list[Cost | Price | Equality | Limit]:
    """Return what a plan minimises and must respect. Signals and weights are scaled."""
    given, weights, model, m = design.options, design.weights, design.model, design.model.m
    u, y, factor = Signal("u", m), Signal("y", model.p), design.terminal_cost
    error = replace(
        y - "reference", scale=None if design.emphasis is None else design.emphasis**0.5
    )
    # Cancelling a ripple is free: the costs see the `drive`, which is the input plus that ripple.
    drive = Signal("drive", m) if model.periods else u
    effort, every, held = (
        drive - "input_reference",
        np.arange(design.samples),
        np.arange(design.held),
    )
    terms: list[Cost | Price | Equality | Limit] = [
        Cost(error, weights.output, every[every != design.shown - 1], stated=True),
        Cost(error, weights.terminal, every[every == design.shown - 1], stated=True),
        Cost(effort, weights.input, held, stated=True),
        Cost(difference(drive), weights.rate, held, stated=True),
        Cost(difference(drive), design.suppression, held[design.free_start :]),
        Cost(error, design.steady_samples * weights.output, every[-1:]),
        Cost(effort, design.steady_samples * weights.input, every[-1:]),
        *(Cost(signal, W, held if signal.source == "u" else every) for signal, W in design.more),
        Equality(replace(u, select=np.eye(m)[design.known]) - "known", np.eye(len(design.known))),
        Equality(difference(u), np.eye(m)[design.chosen], design.holding),
        design.limit("input", u, given.input_set, INPUT),
        design.limit("rate", difference(u), given.rate_set, RATE),
        design.limit("acceleration", difference(u, 2), given.acceleration_set),
        design.limit("jerk", difference(u, 3), given.jerk_set),
        design.limit("output", y, given.output_set, OUTPUT),
        design.limit("output_rate", difference(y), given.output_rate_set),
    ]
    if design.manual:
        terms = [part for term in terms for part in _beside_operator(term, design)]
    if design.priced:
        terms.append(Price(u, "input_price", held))
    if design.probed:
        terms.append(Cost(u - "probe", PROBE_WEIGHT * design.size * np.eye(m), every[:1]))
    if design.cautious:
        terms.append(Cost(Signal("fit_error", 1), np.eye(1)))
    if factor is not None:
        terms.append(Cost(Signal("final", factor.shape[1], select=factor) - "goal", np.eye(1)))
    if design.terminal_constraint is not None:
        terms.append(Equality(Signal("final_change", model.nominal.n), design.terminal_constraint))
    return terms


@dataclass(frozen=True)
class Design:
    """The checked options, and all else that fixes the terms of a plan of `samples` samples.

    The first `shown` samples reach the user. `suppression` adds to the rate weight, and `emphasis`
    multiplies each squared error. With `starts`, the chosen inputs change at those samples only.
    The `terminal_cost` F adds |F [x, u] - goal|^2 at the end, where `terminal_constraint @ x` must
    have stopped. Each sample keeps `backoff` further from the limits than the one before. A
    `tightened` plan is given the room to keep from its output limits. A `cautious` plan pays the
    expected cost of the fit's error. `opened` has the `Limit.open` of each kind of bounds, and
    `more` has further signals with their weights. A `periodic` plan is its own past, and a `priced`
    one is given a price on its inputs. A `probed` one is given its first input, as far as the
    limits allow. With a `free_start`, no input comes before the plan, so its first move is not
    suppressed. The inputs in `manual` are held by an operator: they count as known, though the sets
    cover them. Only the error within a `band` counts, in cycles per sample. `switches` has the
    inputs that take levels.
    """

    options: Options
    model: Model
    uncertainty: Uncertainty | None
    weights: Weights
    suppression: Array
    chosen: Array
    known: Array
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    dt: float | None
    samples: int = 1
    shown: int = 1
    emphasis: Array | None = None
    starts: Array | None = None
    terminal_cost: Array | None = None
    terminal_constraint: Array | None = None
    backoff: float = 0.0
    tightened: bool = False
    cautious: bool = False
    periodic: bool = False
    priced: bool = False
    probed: bool = False
    free_start: bool = False
    manual: tuple[int, ...] = ()
    band: tuple[float, float] | None = None
    switches: tuple[Switch, ...] = ()
    opened: tuple[Array, ...] | None = None
    more: tuple[tuple[Signal, Array], ...] = ()

    @cached_property
    def terms(self) -> list[Cost | Price | Equality | Limit]:
        """Those of `terms_of` that have an effect, or that a call's bounds can give one."""
        return [term for term in terms_of(self) if _counts(term)]

    @cached_property
    def costs(self) -> list[Cost]:
        return [term for term in self.terms if isinstance(term, Cost)]

    @cached_property
    def prices(self) -> list[Price]:
        return [term for term in self.terms if isinstance(term, Price)]

    @cached_property
    def equalities(self) -> list[Equality]:
        return [term for term in self.terms if isinstance(term, Equality)]

    @cached_property
    def limits(self) -> list[Limit]:
        return [term for term in self.terms if isinstance(term, Limit)]

    def limits_on(self, source: str) -> list[Limit]:
        """Return the limits on "u" or on "y", by rising order of difference."""
        return self._limits_by_source[source]

    @cached_property
    def _limits_by_source(self) -> dict[str, list[Limit]]:
        # The rows that an operator's input is in may give way, and so are none to rely on.
        firm = (x for x in self.limits if x.signal.source == "y" or x.penalty is None)
        rising = sorted(firm, key=lambda limit: limit.signal.order)
        return {on: [limit for limit in rising if limit.signal.source == on] for on in "uy"}

    @cached_property
    def switched(self) -> tuple[Switch, ...]:
        """The switches that no operator holds."""
        return tuple(switch for switch in self.switches if switch.position not in self.manual)

    def refuse_switches(self, use: str) -> None:
        if self.switches:
            raise DataError(f"input_levels cannot go with {use}. Leave one of them out.")

    def level_of(self, source: str) -> Limit:
        """Return the limit on "u" or "y" itself. It is always there, perhaps without rows."""
        return next(limit for limit in self.limits_on(source) if not limit.signal.order)

    def is_limited(self, source: str) -> bool:
        return any(len(limit.rows) for limit in self.limits_on(source))

    @cached_property
    def frame(self) -> Frame:
        """The layout of a call's bounds."""
        return Frame(
            {limit.kind: limit for limit in self.limits if limit.kind is not None},
            self.samples,
            self.held if self.starts is None else self.samples,
        )

    def limit(
        self, name: str, signal: Signal, given: Box | Polytope | None, kind: int | None = None
    ) -> Limit:
        """Return the term for the set `<name>_set`. Only limits on the outputs can be soft."""
        scaling, samples, penalty = self.model.scaling, np.arange(self.samples), None
        names, center, unit = self.output_names, scaling.y_center, scaling.y_unit
        covers = np.arange(self.model.p)
        if signal.source == "u":
            names, center, unit = self.input_names, scaling.u_center, scaling.u_unit
            covers, samples = np.union1d(self.chosen, self.manual).astype(int), samples[: self.held]
            if self.starts is not None:
                # Within a block, a difference is zero once the move has passed through it.
                felt = np.add.outer(self.starts, np.arange(max(signal.order, 1)))
                samples = np.intersect1d(samples, felt)
        channels = Channels(
            names, center * (not signal.order and signal.target is None), unit, covers
        )
        rows = Inequalities.of(given, f"{name}_set", channels)
        if signal.source == "y" and self.options.soft_outputs:
            factors = np.max((rows.A != 0) * _priority_factors(self.options, self.model.p), axis=1)
            penalty = SLACK_PENALTY * (1 + self.steady_samples) * factors
        sides = None if kind is None or self.opened is None else self.opened[kind]
        tightened = self.tightened and kind == OUTPUT
        reach = self.held if signal.source == "u" else self.samples
        return Limit(name, signal, rows, samples, reach, kind, sides, penalty, tightened)

    def over(self, samples: int) -> Design:
        """Return the design for a plan of so many samples, all of them shown."""
        return replace(self, samples=samples, shown=samples)

    @cached_property
    def depth(self) -> int:
        """How many samples before the plan its terms look back on."""
        return max(term.signal.order for term in self.terms)

    @cached_property
    def size(self) -> float:
        """The largest weight, by which the cost is brought to order one."""
        most = 1.0 if self.emphasis is None else float(self.emphasis.max())
        return self.weights.times(most).size or 1.0

    @property
    def tail(self) -> int:
        """The inputs after the horizon, on which the last outputs depend. A cycle has none."""
        return 0 if self.periodic else self.model.delay

    @property
    def held(self) -> int:
        """How many of the inputs are weighted and limited."""
        return self.samples - (0 if self.options.constrain_tail else self.tail)

    @property
    def steady_samples(self) -> float:
        """For how many further samples the cost of the last one counts."""
        return 0.0 if self.terminal_constraint is None else STEADY_HORIZONS * self.samples

    @property
    def holding(self) -> Array:
        """The samples at which the chosen inputs repeat those of the sample before."""
        return (
            np.arange(0) if self.starts is None else np.setdiff1d(range(self.samples), self.starts)
        )

    @property
    def softens(self) -> bool:
        return any(limit.penalty is not None and len(limit.rows) for limit in self.limits)

    @property
    def needed_outputs(self) -> Array:
        """Whether each output has a weight or a set. If none has, a call's bounds may limit any."""
        needed = np.diag(self.weights.output) > 0
        for limit in self.limits_on("y"):
            needed |= limit.set.A[limit.rows].any(axis=0)
        return needed | ~needed.any()

    @property
    def has_price_alone(self) -> bool:
        """Whether any price stands beside no weight of the user's, and so is brought to size 1."""
        return not self.weights.size and bool(self.suppression.any())

    @property
    def deviations(self) -> float:
        """The standard deviations of room that the `confidence` asks for, or else 0."""
        return NormalDist().inv_cdf(self.options.confidence or 0.5)

    @property
    def rate_weight(self) -> Array:
        """The weight on each chosen input's moves, with the suppression, in the user's units."""
        scaled = np.diag(self.weights.rate + self.suppression) / self.model.scaling.u_unit**2
        return scaled[self.chosen]

    def require_standstill(self, argument: str) -> None:
        """Raise unless the limits let the inputs stay where they are."""
        for limit in self.limits_on("u"):
            for row in np.flatnonzero((limit.set.b < 0) & (limit.signal.order > 0)):
                raise DataError(
                    f"With {argument} the inputs stand still at times, which the "
                    f"{limit.set.names[row]} forbids. Let the {limit.name}_set contain zero."
                )

    def reference(self, value: ArrayLike, rows: int | None = None) -> Array:
        """Check a reference, and hold or cut it to `rows` rows."""
        if rows is not None and (plain := packed(value, rows, self.model.p)) is not None:
            reference = np.ndarray((rows, self.model.p), float, plain)
            if np.vdot(reference, reference) < self.model.largest_square:
                return reference
        reference = as_trajectory(value, "reference", self.model.p, FREE_OUTPUT)
        require_in_scale(reference, "reference", self.model.scaling.y_unit)
        return reference if rows is None else hold(reference, rows)

    def in_user_units(self, targets: Mapping[str, Array]) -> dict[str, Array]:
        """Return those of the scaled `targets` that a limit can subtract from its signal."""
        scaling = self.model.scaling
        restore = {"reference": scaling.restore_y, "input_reference": scaling.restore_u}
        restore["room"] = lambda room: room * np.tile(scaling.y_unit, 2)
        return {name: restore[name](targets[name]) for name in self.limit_targets}

    @cached_property
    def limit_targets(self) -> set[str]:
        """The names of the values that the limits need beside u and y."""
        named = {limit.signal.target for limit in self.limits if limit.signal.target}
        return named | {"room"} if self.tightened else named

    def input_reference(
        self, value: ArrayLike | None, rows: int, name: str = "input_reference"
    ) -> Array:
        """Return a signal on the chosen inputs or on all of them, with every column."""
        if value is None:
            return np.zeros((rows, self.model.m))
        full = self._on_inputs(value, rows, name)
        require_in_scale(full, name, self.model.scaling.u_unit)
        return full

    def _on_inputs(self, value: ArrayLike, rows: int, name: str) -> Array:
        full, given = np.zeros((rows, self.model.m)), as_floats(value, name)
        every = given.ndim == 2 and given.shape[1] == self.model.m
        columns = np.arange(self.model.m) if every else self.chosen
        full[:, columns] = hold(as_trajectory(given, name, len(columns)), rows)
        return full

    def input_price(self, value: ArrayLike | None, rows: int) -> Array:
        """Return the price of each input in its own units. None has no columns."""
        if value is None:
            return np.zeros((rows, 0))
        price = self._on_inputs(value, rows, "input_price")
        require_in_scale(price, "input_price", self.size / self.model.scaling.u_unit)
        return price

    def known_future(self, value: ArrayLike | None, rows: int) -> Array:
        """Return the future of the known inputs."""
        names = [self.input_names[j] for j in self.known]
        if value is None and names:
            raise DataError(f"known is missing. Give the future of {names}, like a reference.")
        if value is None:
            return np.zeros((rows, 0))
        if not names:
            raise DataError("known is given, but no input is known. Name them in known_inputs.")
        known = as_trajectory(value, "known", len(names))
        require_in_scale(known, "known", self.model.scaling.u_unit[self.known])
        return hold(known, rows)


def _beside_operator(term: Any, design: Design) -> list[Any]:
    """Return a term as it applies while some inputs are held.

    A limit on held inputs alone is lifted. One that they share with others gives way if it must.
    """
    if not (isinstance(term, Limit) and term.signal.source == "u"):
        return [term]
    rows = term.set
    held, free = (rows.A[:, list(some)].any(axis=1) for some in (design.manual, design.chosen))
    channels = replace(rows.channels, covers=design.chosen)
    firm = replace(rows, b=np.where(held, np.inf, rows.b), channels=channels)
    shared = replace(rows, b=np.where(held & free, rows.b, np.inf))
    penalty = np.full(len(rows.A), SLACK_PENALTY * PRIORITY_STEP)
    return [
        replace(term, set=firm),
        replace(term, set=shared, kind=None, open=None, penalty=penalty),
    ]


def with_manual(design: Design, inputs: tuple[int, ...]) -> Design:
    """Return the design in which an operator holds these inputs. Its output limits are soft."""
    return replace(
        design,
        options=replace(design.options, soft_outputs=True),
        chosen=np.setdiff1d(design.chosen, inputs),
        known=np.union1d(design.known, inputs),
        manual=inputs,
        terminal_constraint=None,
        backoff=0.0,
    )


def _priority_factors(given: Options, outputs: int) -> Array:
    """Return each output's factor on the slack penalty. Only the order of the priorities counts."""
    if given.output_priority is None:
        return np.ones(outputs)
    levels, rank = np.unique(given.output_priority, return_inverse=True)
    return min(PRIORITY_STEP, PRIORITY_RANGE ** (1 / max(len(levels) - 1, 1))) ** rank


def _counts(term: Cost | Price | Equality | Limit) -> bool:
    if isinstance(term, Limit):
        return term.kind is not None or len(term.rows) > 0
    if isinstance(term, Price):
        return True
    matrix = term.weight if isinstance(term, Cost) else term.rows
    return bool(matrix.any()) and (term.samples is None or len(term.samples) > 0)


def _checked_confidence(value: float, model: Model) -> float:
    share = as_floats(value, "confidence")
    if share.ndim or not 0.5 <= share < 1:
        raise DataError(
            f"confidence is {value!r}. It is the share of samples on which each output limit is "
            "to hold: give a number from 0.5 to below 1."
        )
    if model.masked:
        raise DataError(
            "confidence needs the fit's error, and feedback kept this log from showing it. Log "
            "again with a signal added to the input or to the set point."
        )
    return float(share)


def _between_levels(
    given: Box | Polytope | None, switches: tuple[Switch, ...], chosen: Array
) -> Box | Polytope | None:
    """Return an input set that also keeps each switched input within its outer levels."""
    if not isinstance(given, Box | Polytope | None):
        return given
    ends = np.outer([-np.inf, np.inf], np.ones(len(chosen)))
    for switch in switches:
        ends[:, np.searchsorted(chosen, switch.position)] = switch.levels[[0, -1]]
    if given is not None:
        (given if isinstance(given, Box) else given.box).bounds(len(chosen), "input_set")
    return Box(*ends) if given is None else given & Box(*ends)


def make_design(behavior: Behavior, given: Options) -> Design:
    """Check the options against a behavior."""
    model = model_of(behavior)
    scaling, inputs, outputs = model.scaling, behavior.input_names, behavior.output_names
    known = known_positions(given.known_inputs, inputs)
    known = known if len(known) else np.array(model.known, int)
    chosen, every = np.setdiff1d(np.arange(model.m), known), np.arange(model.p)
    output = terminal = as_weight(given.output_weight, "output_weight", every, scaling.y_unit)
    if given.terminal_weight is not None:
        terminal = as_weight(given.terminal_weight, "terminal_weight", every, scaling.y_unit)
    effort = as_weight(given.input_weight, "input_weight", chosen, scaling.u_unit)
    rate = as_weight(given.rate_weight, "rate_weight", chosen, scaling.u_unit)
    if given.output_priority is not None:
        priority = as_sample(given.output_priority, "output_priority", model.p)
        given = replace(given, output_priority=priority)
    if given.confidence is not None:
        given = replace(given, confidence=_checked_confidence(given.confidence, model))
    switches = read_switches(given.input_levels, given.dwell, inputs, chosen)
    if switches:
        given = replace(given, input_set=_between_levels(given.input_set, switches, chosen))
    design = Design(
        replace(given, known_inputs=tuple(known.tolist())),
        model,
        None if model.exact else record_of(behavior).uncertainty,
        Weights(output, terminal, effort, rate),
        np.zeros((model.m, model.m)),
        chosen,
        known,
        inputs,
        outputs,
        behavior.dt,
        tightened=given.confidence is not None,
        switches=switches,
    )
    if not model.plant.constant:
        design.refuse_switches("a nonlinear or batch behavior")
    remembered = max([design.depth, *(int(switch.dwell.max()) for switch in switches)])
    if remembered <= model.past:
        return design
    model, doubt = model.keeping(remembered), design.uncertainty
    return replace(design, model=model, uncertainty=doubt and replace(doubt, model=model))


def with_moves(design: Design, moves: int | Iterable[int] | None) -> Design:
    """Return the design whose inputs change only as `moves` allows."""
    if moves is None:
        return design
    if isinstance(moves, str) or not isinstance(moves, Iterable) or getattr(moves, "ndim", 1) == 0:
        starts: range | list[int] = range(as_count(moves, "moves", 1))
    else:
        lengths = [as_count(length, "A block in moves", 1) for length in moves]
        if not lengths:
            raise DataError("moves is empty. Give a number of moves, or the lengths of the blocks.")
        starts = [sum(lengths[:k]) for k in range(len(lengths))]
    if starts[-1] >= (horizon := design.samples - design.model.delay):
        raise DataError(
            f"moves has its last move at sample {starts[-1]}, but horizon={horizon} ends before "
            "that. Give fewer or shorter blocks, or a longer horizon."
        )
    design.require_standstill("moves")
    return replace(design, starts=np.array(starts))
