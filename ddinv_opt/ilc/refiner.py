"""Iterative learning control: a plan that gets better with every trial."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter

from ..arrays import Array, as_signal, frozen, hold
from ..behavior.behavior import Behavior
from ..errors import DataError, warn
from ..model.dynamics import Dynamics
from ..model.model import require_in_scale
from ..model.uncertainty import WIDTH
from ..planning.plan import Plan
from ..planning.task import FeedforwardTask
from ..problem.emphasis import emphasised, tracking_rms, where_it_counts
from ..problem.terms import Signal, difference
from .relearning import Trials, relearnt, response_of
from .repeats import repeating

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The caution after the first trial. At 1, a plan corrects half of the error that it sees.
FIRST_CAUTION = 0.25
MOST_CAUTION = 16.0
# Factors on the caution after a trial that went as predicted, and after one that got worse.
EASED, RAISED = 0.25, 6.0
# A trial is worse if the part of its cost that repeats is this many times both the best one's and
# the predicted one.
WORSE = 1.15
# A spike is this many noise levels, and this share of the output's range, from its neighbours.
SPIKE_NOISE, SPIKE_SHARE = 8.0, 0.15
NEIGHBOURS = 7


@dataclass(frozen=True)
class _State:
    """All that an update changes. `base` is the best trial, from which the next plan departs."""

    plan: Plan
    response: Dynamics
    u: Array
    y: Array
    base: int = 0
    caution: float = FIRST_CAUTION


class Refiner:
    """Improves a feedforward plan from trials that all start from the same past.

    It adds the error that repeats to the prediction, averages out what does not, and relearns the
    plant where the trials contradict the log. After a trial that got worse, it goes back to the
    best one and takes a smaller step. The arguments are those of `feedforward`.

    Examples
    --------
    >>> refiner = Refiner(behavior, reference, input_set=Box(-1, 1))  # doctest: +SKIP
    >>> for _ in range(10):  # doctest: +SKIP
    ...     refiner.update(run_on_the_rig(refiner.plan.u))
    """

    def __init__(
        self,
        behavior: Behavior,
        reference: ArrayLike,
        u_past: ArrayLike | None = None,
        y_past: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        self._task = task = FeedforwardTask.of(behavior, reference, u_past, y_past, **options)
        plan, model = task.plan(), task.design.model
        task.warn_if_far(plan)
        self._record, self._rows = task.banded(), len(plan.u)
        still = np.tile(self._record.u_past[-1], (len(task.reference), 1))
        self._free = model.dynamics.simulate(self._record.state, still)
        u, y = (np.zeros((0, self._rows, channels)) for channels in (model.m, model.p))
        self._state = _State(plan, response_of(model.dynamics), u, y)

    @property
    def plan(self) -> Plan:
        """The plan to run next. At first it is that of `feedforward`."""
        return self._state.plan

    @property
    def errors(self) -> Array:
        """The RMS tracking error of each trial so far, shape `(trials, p)`, under any emphasis."""
        misses = self._state.y - self._record.targets["reference"][: self._rows]
        return frozen(
            tracking_rms(misses, self._task.design.emphasis)
            * self._task.design.model.scaling.y_unit
        )

    def update(self, y: ArrayLike, applied: ArrayLike | None = None) -> Plan:
        """Take the `(rows, p)` outputs measured under `plan.u`, or under `applied`, and replan.

        If this raises, nothing has changed.
        """
        old, scaling = self._state, self._task.design.model.scaling
        u = old.plan.u if applied is None else self._checked(applied, "applied", scaling.u_unit)
        u, measured = scaling.scale_u(u), scaling.scale_y(self._checked(y, "y", scaling.y_unit))
        planned = scaling.scale_u(old.plan.u)
        expected = scaling.scale_y(old.plan.y[: self._rows])
        expected = expected + old.response.simulate(np.zeros(old.response.n), u - planned)
        measured = self._without_spikes(measured, expected)
        state = replace(old, u=np.vstack([old.u, [u]]), y=np.vstack([old.y, [measured]]))
        self._state = self._replanned(state, self._cost(u, expected))
        return self.plan

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the error against the trial, and the first and the last trial's errors over time.

        With `path`, save the figure there. Otherwise it is left open in pyplot.
        """
        from ..plots.canvas import finish

        return finish(draw_trials(self, live=path is None), path)

    def _checked(self, value: ArrayLike, name: str, unit: Array) -> Array:
        signal = as_signal(value, name, len(unit), "Run the trial again, or fill in the gap.")
        if len(signal) != self._rows:
            raise DataError(
                f"{name} has {len(signal)} rows, but the plan has {self._rows}. Give one row per "
                "row of plan.u, from the same start."
            )
        require_in_scale(signal, name, unit)
        return signal

    def _without_spikes(self, y: Array, expected: Array) -> Array:
        """A spike stands out both from its neighbours and from what was expected of it."""
        usual, own = (median_filter(s, (NEIGHBOURS, 1), mode="mirror") for s in (y - expected, y))
        jumps = np.abs(y - expected - usual)
        limit = np.maximum(
            SPIKE_NOISE * np.quantile(jumps, 0.9, axis=0) / 1.645, SPIKE_SHARE * np.ptp(own, axis=0)
        )
        spikes = np.minimum(jumps, np.abs(y - own)) > limit + 1e-9
        if spikes.any():
            rows = np.flatnonzero(spikes.any(axis=1))
            warn(
                f"{spikes.sum()} spike(s) in the trial were set aside, the first at row {rows[0]}."
            )
        return np.where(spikes, expected + usual, y)

    def _cost(self, u: Array, y: Array) -> float:
        weights, record = self._task.design.weights, self._record
        terms = (
            (
                emphasised(
                    y - record.targets["reference"][: self._rows], self._task.design.emphasis
                ),
                weights.output,
            ),
            (u - record.targets["input_reference"][: self._rows], weights.input),
            (np.diff(u, axis=0, prepend=[record.u_past[-1]]), weights.rate),
        )
        return sum(float(np.sum((e @ W) * e)) for e, W in terms)

    def _judged(self, state: _State, promised: float, effects: Array, noise: Array) -> _State:
        """Go on from the newest trial, unless repeating it would be worse than the best."""
        newest, free = len(state.u) - 1, self._free[: self._rows]
        if not newest:
            return state

        def repeated(k: int) -> float:
            error = repeating(state.y - free - effects, effects, k, noise)[0]
            return self._cost(state.u[k], free + effects[k] + error)

        best, own = repeated(state.base), repeated(newest)
        # The noise is there in any trial, and so a change far below it is none.
        floor = self._rows * np.diag(self._task.design.weights.output) @ noise
        if own + floor > WORSE * (max(best, promised) + floor):
            return replace(
                state, caution=min(max(state.caution, FIRST_CAUTION) * RAISED, MOST_CAUTION)
            )
        return replace(state, base=newest, caution=state.caution * EASED)

    def _replanned(self, state: _State, promised: float) -> _State:
        task, record, rows = self._task, self._record, self._rows
        design, samples = task.design, len(task.reference)
        trials = Trials(state.u - record.u_past[-1], state.y - self._free[:rows])
        noise = _noise(trials.y - trials.effects(state.response), design.model.dynamics.noise)
        response = relearnt(task.learnt, state.response, trials, noise)
        effects = trials.effects(response)
        state = self._judged(state, promised, effects, noise)
        error, variance = repeating(trials.y - effects, effects, state.base, noise)
        bias = self._free + hold(np.vstack([error, error[-NEIGHBOURS:].mean(axis=0)]), samples)

        # Caution is a second reference, the best trial's output, and a suppression on new moves.
        base = hold(trials.u[state.base], samples)
        reached = response.simulate(np.zeros(response.n), base) + bias
        share = state.caution / (1 + state.caution) * (np.arange(samples) < rows)[:, None]
        weights = design.weights
        weights = replace(
            weights,
            input=weights.input / (1 + state.caution),
            rate=weights.rate / (1 + state.caution),
        )
        damping = design.suppression * min(state.caution / FIRST_CAUTION, MOST_CAUTION)
        aim = record.targets["reference"]
        targets = {
            "reference": aim + share * (reached - aim),
            "moves": np.diff(base, axis=0, prepend=0),
        }
        record = replace(
            record,
            dynamics=response,
            state=np.zeros(response.n),
            drive=np.broadcast_to(-response.B @ record.u_past[-1], (samples, response.n)),
            bias=bias - response.D @ record.u_past[-1],
            targets=record.targets | targets,
        )
        band = _Band(design, base + record.u_past[-1], variance)
        more = ((difference(Signal("u", design.model.m)) - "moves", damping),)
        posed = replace(design, weights=weights, suppression=task.tradeoff, more=more)
        plan = task.plan_on(record, posed, band)
        return replace(state, plan=plan, response=response)


@dataclass(frozen=True)
class _Band:
    """The margin of a refined plan: the doubt in its correction, and in its change of input."""

    design: Any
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


def draw_trials(refiner: Refiner, live: bool = False) -> Figure:
    from ..plots.trials import trials_figure

    if not len(refiner.errors):
        raise DataError("There is no trial to draw yet. Call update first.")
    design, rows = refiner._task.design, refiner._rows
    misses = (
        refiner._state.y - refiner._record.targets["reference"][:rows]
    ) * design.model.scaling.y_unit
    misses = where_it_counts(misses, refiner._task.design.emphasis)
    return trials_figure(design.output_names, refiner.errors, misses, design.dt, live)
