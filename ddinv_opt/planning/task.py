"""The validated arguments of `feedforward`, which can be planned as often as needed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_band, as_count, hold, latest, require_choice
from ..behavior.behavior import Behavior, model_of, record_of
from ..behavior.record import Record
from ..errors import DataError, warn
from ..model.plant import Need
from ..model.prediction import Prediction
from ..model.wrapping import unwrapped
from ..problem.bounds import Bounds, Pair
from ..problem.design import Design, Options, make_design
from ..problem.emphasis import checked_emphasis, evened
from ..problem.extras import Extras, Term
from ..problem.terms import Signal
from ..qp.banded import Banded
from ..qp.engine import SOLVERS
from ..tuning.evidence import usual_recipe
from ..tuning.suppression import suppressed, tradeoff_for
from ..tuning.terminal import SETTLE_RANGE, cut_short, holdable, settling_samples
from .branching import Branched, searched_samples
from .confidence import with_confidence
from .fleet import Member, Spread, checked_fleet
from .plan import Finisher, Plan
from .planner import Planner, guard_for
from .rolling import rolled
from .sequential import solve_long

MAX_VALUES = 5_000_000
# A cycle is repeated over this many samples when its default weights are chosen.
CYCLED = 400
# An output that passes the logged range by this share of it is where no band can vouch for it.
# Far less is enough once held-out data have shown a misfit.
BEYOND = {False: 1.0, True: 0.1}
# A misfit of this share of a plan's move is worth a search for its cause.
NOTICEABLE = 0.02
# On an unstable plant, a band of this share of the move is worth a warning.
UNSTABLE_SHARE = 0.25


@dataclass(frozen=True)
class FeedforwardTask:
    """Signals are in the user's units, with one row per planned sample.

    `tradeoff` is the part of the move suppression that `tradeoff_for` gives this reference.
    `usual` is the scaled input near which a batch is kept.
    """

    members: tuple[Member, ...]
    design: Design
    tradeoff: Array
    extras: Extras | None
    history: Array
    reference: Array
    input_reference: Array
    known: Array
    input_price: Array
    bounds: Bounds | None
    solver: str | None
    progress: Callable[[float], None] | None
    usual: Array | None

    @classmethod
    def of(
        cls,
        behavior: Behavior | Sequence[Behavior],
        reference: ArrayLike,
        u_past: ArrayLike | None = None,
        y_past: ArrayLike | None = None,
        *,
        settle: int | None = None,
        solver: str | None = None,
        extra_cost: Term | None = None,
        extra_constraints: Term | None = None,
        input_reference: ArrayLike | None = None,
        known: ArrayLike | None = None,
        progress: Callable[[float], None] | None = None,
        input_bounds: Pair | None = None,
        rate_bounds: Pair | None = None,
        output_bounds: Pair | None = None,
        emphasis: ArrayLike | None = None,
        periodic: bool = False,
        input_price: ArrayLike | None = None,
        band: ArrayLike | None = None,
        **options: Any,
    ) -> FeedforwardTask:
        """Check the arguments of `feedforward`."""
        require_choice(solver, "solver", (None, *SOLVERS))
        for name in sorted(set(options) - {option.name for option in fields(Options)}):
            raise DataError(
                f"{name} is no option of a plan for a whole reference. See feedforward for "
                "those that are, and Tracker for those of a loop."
            )
        behaviors = checked_fleet(behavior)
        design = replace(make_design(behaviors[0], Options(**options)), periodic=bool(periodic))
        uses = {"periodic": periodic, "several behaviors": len(behaviors) > 1}
        uses |= {"emphasis": emphasis is not None, "band": band is not None}
        for use in filter(uses.get, uses):
            design.refuse_switches(use)
        models = [design.model, *map(model_of, behaviors[1:])]
        model, wanted = design.model, design.reference(reference)
        if (delay := max(own.delay for own in models)) > model.delay:
            design = replace(design, model=(model := replace(model, delay=delay)))
        for own in models:
            own.plant.require_within(len(wanted), "reference")
            if periodic or settle:
                own.plant.require(Need.ENDLESS, "A plan with periodic or settle")
        wanted = unwrapped(wanted, model.wraps)
        ends = any(own.plant.lacks(Need.ENDLESS) for own in models)
        settle = 0 if ends else settle
        if periodic:
            if not (u_past is None and y_past is None and not settle):
                raise DataError(
                    "A periodic plan is its own past and never ends. Leave out u_past, y_past "
                    "and settle."
                )
            # The defaults are chosen as for a plant that starts settled at the cycle's end.
            u_past, y_past = (
                np.tile(own, (max(m.past for m in models), 1))
                for own in model.steady(None, wanted[-1])[:2]
            )
            settle = 0
        fading = np.zeros(model.p, bool)
        if settle is None:
            fading = ~holdable(design) | cut_short(design, wanted)
        settle = (
            max(map(settling_samples, models)) if settle is None else as_count(settle, "settle", 0)
        )
        values = (len(wanted) + max(settle - SETTLE_RANGE[1], 0)) * model.m
        if values > MAX_VALUES:
            raise DataError(
                f"The reference needs {values:,} planned values, over the limit of {MAX_VALUES:,} "
                "(5 million). Plan it in parts, each from the end of the last, or use a Controller."
            )
        history, shown = model.start_of(u_past, y_past, wanted[0]), len(wanted) + design.tail
        wanted = wanted if periodic else model.shortest_way(wanted, history)
        records = map(record_of, behaviors)
        members = tuple(
            Member(own, own.model.start_of(u_past, y_past, wanted[0])) for own in records
        )
        samples = shown + settle
        emphasis = checked_emphasis(emphasis, model.p, len(wanted), samples)
        if ends:
            # Nothing is wanted of the outputs after the batch has ended.
            during = np.arange(samples)[:, None] < len(wanted)
            emphasis = during * (np.ones(model.p) if emphasis is None else emphasis)
        design = replace(design, samples=samples, shown=shown, free_start=ends)
        pairs = (input_bounds, rate_bounds, output_bounds)
        bounds = design.frame.read(*pairs) if any(pair is not None for pair in pairs) else None
        even, path = evened(design, wanted, emphasis)
        path = np.tile(path, (1 + CYCLED // len(path), 1)) if periodic else path
        tradeoff = tradeoff_for(even, path, history, bounds, emphasis)
        path = model.scaling.scale_y(np.vstack([model.split(history)[1][-1], path]))
        if fading.any():
            # No input could hold the last row, so the hidden samples must not ask for it.
            emphasis = np.ones((samples, model.p)) if emphasis is None else emphasis.copy()
            emphasis[len(wanted) :, fading] = 0.0
        design = replace(design, suppression=suppressed(even, tradeoff, path), emphasis=emphasis)
        design = replace(design, priced=input_price is not None)
        if band is not None:
            design = replace(design, band=as_band(band, design.dt))
        elif design.uncertainty and not design.switches and (edge := design.uncertainty.sharp_edge):
            design = replace(design, band=(0.0, edge))
        if design.band:
            # The band keeps the plan from what the log lacks, so no suppression need do that.
            blind = replace(even, uncertainty=None)
            design = replace(design, suppression=suppressed(blind, tradeoff, path))
        usual = None
        if ends:
            usual, weight = usual_recipe(design, members[0].learnt.experiments)
            design = replace(design, more=((Signal("u", model.m) - "usual", weight),))
        return cls(
            members,
            design,
            tradeoff,
            Extras.of(design, extra_cost, extra_constraints),
            history,
            hold(wanted, samples),
            design.input_reference(input_reference, samples),
            design.known_future(known, samples),
            design.input_price(input_price, samples),
            bounds,
            solver,
            progress,
            usual,
        )

    @property
    def learnt(self) -> Record:
        return self.members[0].learnt

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "progress": None}

    def plan(self) -> Plan:
        design = self.design
        if design.switched and searched_samples(design, False) < min(design.held, design.shown):
            return with_confidence(design, self._rolled)
        alone = len(self.members) == 1 and not (design.periodic or design.more or design.band)
        long = design.samples * design.model.m > design.model.plant.dense_values
        if (long or not alone) and not design.switched:
            return self.plan_on(self.banded())
        solver = self.solver or ("clarabel" if self.extras else "osqp")
        planner = Planner(design, self.extras, solver, once=True)

        def solve(room: Array | None) -> Plan:
            parameters = planner.layout.pack(self._parts(self.history, room))
            return planner.solve(parameters, bounds=self.bounds)

        return with_confidence(design, solve)

    def _rolled(self, room: Array | None) -> Plan:
        """Return a plan whose switched inputs are at a level in every row."""
        design, parts = self.design, self._parts(self.history, room)
        if self.extras is not None:
            design.refuse_switches("extra_cost or extra_constraints in a long plan")
        u, iterations = rolled(design, parts, self.bounds, self.progress)
        finish = Finisher(design, None)
        answer = (u.ravel(), design.model.predict(self.history, u).ravel)
        found = Branched(False, min(design.held, design.shown))
        return finish(finish.layout.pack(parts), answer, iterations, self.bounds, search=found)

    def _parts(self, history: Array, room: Array | None) -> dict[str, Array]:
        """Return the parts of the parameters, for a plan after this history."""
        return {
            "history": history,
            "reference": self.reference,
            "input_reference": self.input_reference,
            "known": self.known,
            "input_price": self.input_price,
        } | ({} if room is None else {"room": room})

    def banded(self) -> Banded:
        """Return the scaled signals of the long form of the problem."""
        model, scaling, known = self.design.model, self.design.model.scaling, self.design.known
        targets = {
            "reference": scaling.scale_y(self.reference),
            "input_reference": scaling.scale_u(self.input_reference),
            "known": (self.known - scaling.u_center[known]) / scaling.u_unit[known],
        }
        if self.usual is not None:
            targets["usual"] = self.usual
        if self.design.priced:
            targets["input_price"] = self.input_price * scaling.u_unit
        design, predictions = self.design, []
        for member in self.members:
            prediction = Prediction.after(
                member.learnt.model, member.history, design.samples, scaling
            )
            y_past = latest(prediction.y_past, design.depth)
            predictions.append(replace(prediction, y_past=y_past, periodic=design.periodic))
        return Banded(
            tuple(predictions), scaling.scale_u(model.split(self.history)[0]), targets, self.bounds
        )

    def plan_on(self, banded: Banded, design: Design | None = None, band: Any = None) -> Plan:
        """Solve the long form, under another `design` if given. `band` is that of `Finisher`."""
        return with_confidence(self.design, partial(self._planned, banded, design, band))

    def _planned(
        self, banded: Banded, design: Design | None, band: Any, room: Array | None
    ) -> Plan:
        model, scaling = self.design.model, self.design.model.scaling
        if room is not None:
            scaled = {"room": room / np.tile(scaling.y_unit, 2)}
            banded = replace(banded, targets=banded.targets | scaled)
        finish = Finisher(self.design, self.extras, band)
        posed = replace(design or self.design, opened=self.bounds.used() if self.bounds else None)
        apart = len(self.members) > 1 or posed.periodic or banded.lenient

        def solve() -> Plan:
            solved = solve_long(posed, banded, self.extras, self.progress)
            u, each, history = (
                scaling.restore_u(solved.u),
                scaling.restore_y(solved.y),
                self.history,
            )
            y = each.mean(axis=0)
            if apart:
                y_past = scaling.restore_y(
                    np.array([prediction.y_past for prediction in banded.predictions])
                )
                finish.spread = Spread(self.members, each, y_past, posed.periodic)
            if posed.periodic:
                last = np.arange(-model.past, 0) % len(u)
                history = model.history(u[last], y[last])
            parameters, answer = (
                finish.layout.pack(self._parts(history, room)),
                (u.ravel(), y.ravel),
            )
            # A plan keeps what the search says of itself, and not a second copy of its signals.
            search = replace(solved, u=u[:0], rows=[], y=y[:0])
            plan = finish(parameters, answer, solved.iterations, self.bounds, search=search)
            if not banded.lenient:
                solved.warn_unless_converged()
            return plan

        if apart or (guard := guard_for(posed, self.extras)) is None:
            return solve()
        return guard.guarding(
            solve, finish.layout.pack(self._parts(self.history, room)), finish, self.bounds
        )

    def warn_if_far(self, plan: Plan) -> None:
        """Exact data show that the plant is linear. Noisy data show that only nearby."""
        doubt, logged = self.design.uncertainty, self.learnt.experiments[0].u[:1]
        if doubt is None:
            return
        model, plant = self.design.model, self.design.model.plant
        local = plant.known_within < np.inf
        if local or plant.grows:
            moved = np.ptp(np.vstack([model.split(self.history)[1], plan.y]), axis=0)
            allowed = np.maximum(moved, model.scaling.y_unit) if local else UNSTABLE_SHARE * moved
            if (plan.y_margin.max(axis=0) > allowed).any():
                warn(
                    f"The behavior is unstable{' or uncertain' * local} along this plan, so "
                    "without feedback the fit's error grows to rival the move itself: see "
                    "y_margin. Follow the reference with a Controller."
                )
        if local:
            return self.learnt.warn_of_extrapolation(plan.u, plan.y, "The plan")
        if far := self.learnt.beyond_log(logged, plan.y, BEYOND[bool(doubt.misfit.any())]):
            warn(
                f"The plan leaves the logged range: {far}. The plant may behave differently "
                "there, beyond y_margin. Log around those values, or improve the plan by trials."
            )

        self.warn_if_nonlinear(plan)

    def warn_if_nonlinear(self, plan: Plan) -> None:
        if (doubt := self.design.uncertainty) is None:
            return
        # The band allows for the misfit on a log like this one. A plan meets it elsewhere.
        moved = np.ptp(plan.y, axis=0) / self.design.model.scaling.y_unit
        if (np.sqrt(doubt.misfit) > NOTICEABLE * np.maximum(moved, 1.0)).any() and (
            gain := self.learnt.gain_by_terms
        ):
            warn(
                "The plant is nonlinear, so the plan may miss by more than y_margin. With "
                f"nonlinear=True (--nonlinear), the error on unseen data is {gain:.0%} of this "
                "fit's."
            )
