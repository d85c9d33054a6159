"""The update of iterative learning control: the next plan, from the trials so far.

The correction grows while the trials go as predicted, and shrinks after one that got worse.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, hold
from ..errors import SolverError, warn
from ..model.dynamics import Dynamics
from ..model.linear import LinearPlant
from ..model.prediction import Prediction
from ..model.uncertainty import WIDTH
from ..planning.plan import Plan
from ..planning.task import FeedforwardTask
from ..problem.design import Design
from ..problem.terms import Signal, difference
from ..tuning.steps import step_weight
from .recordings import CLEARLY, NEIGHBOURS, Expectation
from .relearning import Trials, relearnt, response_of
from .repeats import repeating, trusted

# The caution after the first trial. At 1, a plan corrects half of the error that it sees.
FIRST_CAUTION = 0.25
MOST_CAUTION = 16.0
# Under a loop, which takes out most of what a step gets wrong: far from the noise, and near it.
LOOP_CAUTION, AVERAGING_CAUTION = 0.05, 2.0
# Factors on the caution after a trial that went as predicted, and after one that got worse.
EASED, RAISED = 0.2, 6.0
# The caution falls after a trial in which the model missed less than this share of the change.
WELL_PREDICTED = 0.15
# The factor per trial on the least caution that a bad step has left.
FORGETTING = 0.8
# A trial is worse if its cost is this many times the best one's, and by CHANCE deviations more.
WORSE = 1.15
CHANCE = 4.0


@dataclass(frozen=True)
class Lessons:
    """What the usable trials have shown. `base` is the one from which `plan` departs.

    `misses` has each trial's RMS miss of its expectation, and `noise` is the sensors' variance.
    The caution stays above `least`, which remembers a step that went wrong. Trials before `since`
    cannot be the best. The rig is `looped` if a controller of its own adds to the planned input.
    `planned` has each trial's planned input, in the terms of `trials`.
    """

    plan: Plan
    response: Dynamics
    trials: Trials
    noise: Array
    misses: tuple[Array, ...] = ()
    base: int = 0
    caution: float = FIRST_CAUTION
    least: float = 0.0
    since: int = 0
    looped: bool = False
    planned: tuple[Array, ...] = ()


class Learner:
    """Updates the estimate of the repeating error from one trial. Signals are scaled."""

    def __init__(self, task: FeedforwardTask) -> None:
        self.task, self._banded, model = task, task.banded(), task.design.model
        self.rows, self._last = task.design.shown - task.design.tail, self._banded.u_past[-1]
        still = np.tile(self._last, (task.design.samples, 1))
        self._free = model.scaling.scale_y(
            model.predict(task.history, model.scaling.restore_u(still))
        )
        # Trials can correct a response that is the same everywhere. Any other stays as learnt.
        self._relearns = model.plant.constant
        self.reference = self._banded.targets["reference"][: self.rows]
        self._costs = [cost for cost in task.design.over(self.rows).costs if cost.stated]

    def first(self, plan: Plan) -> Lessons:
        """Return the lessons before any trial."""
        dyn = self.task.design.model.nominal
        trials = Trials(
            np.zeros((0, self.rows, dyn.m)),
            np.zeros((0, self.rows, dyn.p)),
            self.task.design.periodic,
        )
        return Lessons(plan, response_of(dyn), trials, np.diag(dyn.noise) + 1e-20)

    def noticing_loop(self, lessons: Lessons, u: Array, y: Array) -> Lessons:
        """Note that a loop holds the rig, if what it added to the plan did not move the outputs."""
        scaling = self.task.design.model.scaling
        inputs = np.array([u, scaling.scale_u(lessons.plan.u)]) - self._last
        added = np.subtract(*self._effects(replace(lessons.trials, u=inputs), lessons.response))
        missed = y - scaling.scale_y(lessons.plan.y[: self.rows])
        held = not np.linalg.norm(added) <= CLEARLY * np.linalg.norm(missed) + 1e-6
        return (
            replace(lessons, looped=True, caution=LOOP_CAUTION)
            if held and not lessons.looped
            else lessons
        )

    def expectation(self, lessons: Lessons, u: Array) -> Expectation:
        """Return what a trial under `u` should give."""
        plan, trials, scaling = lessons.plan, lessons.trials, self.task.design.model.scaling
        since = trials.u[lessons.base] + self._last if lessons.misses else self._last
        inputs = np.array([u, scaling.scale_u(plan.u), since + 0 * u]) - self._last
        moves = self._effects(replace(trials, u=inputs), lessons.response)
        other, change = moves[0] - moves[1], moves[0] - moves[2]
        if lessons.looped:
            before = trials.y[lessons.base] + self._free[: self.rows] if lessons.misses else None
            y = scaling.scale_y(plan.y[: self.rows])
            usual = np.max(lessons.misses[-3:], axis=0) if lessons.misses else np.ones(y.shape[1])
            # The loop holds the plan's outputs, whatever it had to add.
            change = 0 * y if before is None else y - before
            return Expectation(
                y,
                change,
                usual,
                np.sqrt(lessons.noise),
                None if lessons.misses else usual / CLEARLY**2,
            )
        # A first trial may hold a load of any size that the log allows.
        usual = np.max(lessons.misses[-3:], axis=0) if lessons.misses else np.ones(len(change.T))
        y = scaling.scale_y(plan.y[: self.rows]) + other
        doubt = self.task.design.uncertainty
        logged = np.sqrt(lessons.noise + (0.0 if doubt is None else doubt.misfit))
        return Expectation(
            y, change, usual, np.sqrt(lessons.noise), None if lessons.misses else logged
        )

    def taught(self, old: Lessons, u: Array, y: Array, expected: Expectation) -> Lessons:
        """Return the lessons after one more trial."""
        model, free = self.task.design.model, self._free[: self.rows]
        trials = old.trials.adding(u - self._last, y - free)
        noise = _noise(trials.y - self._effects(trials, old.response), model.nominal.noise)
        known = replace(old, trials=trials, noise=noise, misses=(*old.misses, expected.miss(y)))
        known = replace(
            known, planned=(*old.planned, model.scaling.scale_u(old.plan.u) - self._last)
        )
        # A response that the trials have bent too far can defeat the solver. The log's will not.
        again = (
            [relearnt(self.task.learnt, old.response, trials, noise)]
            if self._relearns and not old.looped
            else []
        )
        for response in (*again, model.nominal):
            same = response.n == old.response.n and np.array_equal(response.A, old.response.A)
            lessons = replace(known, response=response_of(response), least=old.least * same)
            effects = self._effects(trials, lessons.response)
            lessons = self._judged(lessons, expected.change)
            try:
                return replace(lessons, plan=self._planned(lessons, effects))
            except SolverError as error:
                failure = error
        warn(f"The plan stays as it was. {failure}")
        return replace(known, base=len(trials.u) - 1)

    def _effects(self, trials: Trials, response: Dynamics) -> Array:
        """Return what each trial's inputs add to the outputs: by the terms, if there are any."""
        if self._relearns:
            return trials.effects(response)
        prediction = self._banded.predictions[0]
        runs = [prediction.outputs(prediction.run(u + self._last)) for u in trials.u]
        return np.array(runs) - self._free[: self.rows]

    def _prediction(self, response: Dynamics, bias: Array) -> Prediction:
        """Return the plant whose outputs are `bias` plus the effects of its inputs."""
        prediction = self._banded.predictions[0]
        if not self._relearns:
            return replace(prediction, bias=bias - self._free)
        plant, state = LinearPlant(self.task.design.model, response), np.zeros(response.n)
        return replace(prediction, plant=plant, state=state, bias=bias, u_shift=-self._last)

    def _cost(self, u: Array, y: Array) -> float:
        values = {**self._banded.targets, "u": u, "y": y, "u_past": self._banded.u_past}
        if self.task.design.periodic:
            values["u_past"] = u[-1:]
        return sum(cost.value(values) for cost in self._costs)

    def _paid(self, u: Array) -> float:
        prices = replace(self.task.design, samples=self.rows + self.task.design.tail).prices
        held = hold(u, self.rows + self.task.design.tail)
        return sum(price.value({**self._banded.targets, "u": held}) for price in prices)

    def _judged(self, lessons: Lessons, change: Array) -> Lessons:
        """Go on from the newest trial, unless it was worse than the best."""
        trials, newest, caution = lessons.trials, len(lessons.misses) - 1, lessons.caution
        if not newest:
            return lessons
        *costs, own = map(self._cost, trials.u + self._last, trials.y + self._free[: self.rows])
        # The noise is in every trial, and adds this much by chance.
        floor = self.rows * np.diag(self.task.design.weights.output) @ lessons.noise
        chance = CHANCE * np.sqrt(floor * own / self.rows)
        missed = np.maximum(lessons.misses[-1] ** 2 - 2 * lessons.noise, 0.0).sum()
        changed = np.mean(change**2, axis=0).sum()
        paid = np.array([self._paid(u) for u in trials.u])
        best = lessons.since + int(np.argmin((costs + paid[:-1])[lessons.since :]))
        if own + paid[-1] > WORSE * costs[best] + paid[best] + chance:
            if caution > MOST_CAUTION / 2 and missed > CLEARLY**2 * changed:
                # This was all but a repeat of the best trial, which so had luck on its side.
                return replace(lessons, base=newest, since=newest, caution=1.0, least=1.0)
            least = min(caution * RAISED, MOST_CAUTION)
            return replace(lessons, base=best, caution=max(least, FIRST_CAUTION), least=least)
        if lessons.looped:
            least = lessons.least * FORGETTING**4
            # Near the noise, a whole step would copy one trial's noise into the next.
            usual = LOOP_CAUTION if own > CLEARLY * floor else AVERAGING_CAUTION
            return replace(lessons, base=newest, caution=max(usual, least), least=least)
        # The caution follows the share of its step that the model missed, in power. An error
        # near the noise is not worth a bolder step, unless the log shows a linear plant.
        doubt = self.task.design.uncertainty
        linear = doubt is None or not doubt.misfit.any()
        factor = missed / (changed + lessons.noise.sum()) / WELL_PREDICTED
        factor = float(np.clip(factor, EASED if own > CLEARLY * floor or linear else 1.0, 2.0))
        caution = max(min(caution * factor, 2.0), lessons.least)
        return replace(lessons, base=newest, caution=caution, least=lessons.least * FORGETTING)

    def _planned(self, lessons: Lessons, effects: Array) -> Plan:
        """Caution is a second reference, the base's output, and a weight on new moves."""
        design, banded, response = self.task.design, self._banded, lessons.response
        trials, samples, caution = lessons.trials, design.samples, lessons.caution
        if lessons.looped:
            return self._planned_under_loop(lessons)
        error, variance = repeating(trials.y - effects, effects, lessons.base, lessons.noise)
        bias = self._free + hold(np.vstack([error, error[-NEIGHBOURS:].mean(axis=0)]), samples)
        base, aim = hold(trials.u[lessons.base], samples), banded.targets["reference"].copy()
        reached = effects[lessons.base] + bias[: self.rows]
        # Where the output is free, the reference may hold anything.
        counts = np.ones_like(reached) if design.emphasis is None else design.emphasis > 0
        counts = counts[: self.rows]
        wanted = (aim[: self.rows] - reached) * counts
        step = trusted(wanted, trials.y - effects, effects, lessons.noise)
        aim[: self.rows] = reached + step / (1 + caution)
        prediction = self._prediction(response, bias)
        if samples > design.shown:
            # The hidden samples were never measured, so they only take the last step too.
            later = prediction.outputs(prediction.run(base + self._last))[design.shown :]
            ending = (step * counts)[-NEIGHBOURS:].sum(axis=0)
            ending /= np.maximum(counts[-NEIGHBOURS:].sum(axis=0), 1)
            aim[design.shown :] = later + ending / (1 + caution)
        weights = design.weights
        weights = replace(
            weights, input=weights.input / (1 + caution), rate=weights.rate / (1 + caution)
        )
        # Moves of which the log said little are suppressed only as changes from the base.
        damping = design.suppression * min(caution / FIRST_CAUTION, MOST_CAUTION)
        u, weight = (
            Signal("u", design.model.m),
            step_weight(design, response, step, caution, base, effects[lessons.base]),
        )
        more = ((difference(u) - "moves", damping), (u - "base", weight))
        posed = replace(design, weights=weights, suppression=self.task.tradeoff, more=more)
        prices = {term.price: banded.targets[term.price] / (1 + caution) for term in design.prices}
        banded = replace(
            banded,
            predictions=(prediction,),
            targets=banded.targets
            | prices
            | {
                "reference": aim,
                "moves": np.diff(base, axis=0, prepend=base[-1:] * design.periodic),
                "base": base + self._last,
            },
        )
        return self.task.plan_on(banded, posed, _Band(design, base + self._last, variance))

    def _planned_under_loop(self, lessons: Lessons) -> Plan:
        """The base's whole input, plus the inverse of its error.

        What the model misses in open loop drifts far more from trial to trial than the error that
        is left, so only smaller steps average the noise.
        """
        design, banded, trials = self.task.design, self._banded, lessons.trials
        base, reached = (
            hold(own[lessons.base], design.samples)
            for own in (trials.u, trials.y + self._free[: self.rows])
        )
        # What the loop added is part of the step, and answers the noise too. So caution scales it.
        planned = hold(lessons.planned[lessons.base], design.samples)
        base = planned + (base - planned) / (1 + lessons.caution)
        error = (self.reference - reached[: self.rows]) * (
            1 if design.emphasis is None else design.emphasis[: self.rows] > 0
        )
        weight = step_weight(
            design, lessons.response, error, lessons.caution, base, base, lessons.noise
        )
        prediction = self._prediction(lessons.response, self._free)
        rows = prediction.run(base + self._last)
        if design.periodic and self._relearns:
            rows = replace(trials, u=base[None]).effects(lessons.response)[0]
        prediction = replace(prediction, bias=prediction.bias + reached - prediction.outputs(rows))
        aim = reached + hold(error, design.samples) / (1 + lessons.caution)
        u = Signal("u", design.model.m)
        more = ((difference(u) - "moves", design.suppression), (u - "base", weight))
        moves = np.diff(base, axis=0, prepend=base[-1:] * design.periodic)
        targets = banded.targets | {"reference": aim, "moves": moves, "base": base + self._last}
        posed = replace(design, suppression=0 * design.suppression, more=more)
        band = _Band(
            replace(design, uncertainty=None), base + self._last, np.mean(error**2, axis=0)
        )
        return self.task.plan_on(
            replace(banded, predictions=(prediction,), targets=targets), posed, band
        )


@dataclass(frozen=True)
class _Band:
    """The margin of a refined plan: the doubt in its correction, and in its change of input."""

    design: Design
    base: Array
    variance: Array

    def __call__(self, u: Array) -> Array:
        scaling, doubt = self.design.model.scaling, self.design.uncertainty
        change = scaling.scale_u(u) - self.base[: len(u)]
        fresh = np.zeros((len(u), 1)) if doubt is None else doubt.caused_by(change, change)
        return WIDTH * np.sqrt(self.variance + fresh) * scaling.y_unit


def _noise(errors: Array, logged: Array) -> Array:
    """Return the least variance of the sensor noise that the log and the trials allow."""
    seen = errors if len(errors) == 1 else np.diff(errors, axis=0) / np.sqrt(2)
    fast = np.abs(np.diff(seen, min(2, errors.shape[1] - 1), axis=1))
    own = np.median(fast, axis=(0, 1)) ** 2 / (6 * 0.455)
    return np.maximum(np.minimum(own, np.diag(logged)) if len(errors) == 1 else own, 1e-20)
