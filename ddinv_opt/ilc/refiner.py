"""Iterative learning control: a plan that gets better with every trial."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_signal, frozen, mean_of_measured, require_finite
from ..behavior.behavior import Behavior, behavior_of
from ..errors import DataError, warn
from ..experiment import Experiment, with_signals
from ..model.model import require_in_scale
from ..model.wrapping import unwrapped
from ..planning.plan import Plan
from ..planning.task import FeedforwardTask
from ..problem.emphasis import tracking_rms, where_it_counts
from .recordings import Recording, checked, filled
from .retraining import carried_over
from .update import Learner

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# An error within this factor of the sensor noise has a repeating part no larger than that noise.
AT_NOISE = 2**0.5
# So many trials in a row with this many times the best one's error, beyond the noise, are stuck.
STUCK, ABOVE_BEST = 2, 1.4
# A trial that stays this many times inside its band was held by a loop.
HELD = 100.0


@dataclass(frozen=True)
class Outcome:
    """A trial: its plan, its recording, its scaled RMS errors, and what became of it, in words.

    `u` is its scaled input, and `logged` says that the caller gave that.
    """

    plan: Plan
    recording: Recording
    errors: Array
    fate: str
    u: Array
    logged: bool


class Refiner:
    """Improves a feedforward plan from trials that all start from the same past.

    It checks each recording, adds the error that repeats to the prediction, averages out what does
    not, and relearns the plant where the trials contradict the log. After a trial that got worse,
    it goes back to the best one and takes a smaller step. The arguments are those of `feedforward`.

    Parameters
    ----------
    behavior : Behavior
        What was learnt of the plant.
    reference : (rows, p) array_like
        The outputs that each trial is to have.
    u_past, y_past : (at least past, m) and (at least past, p) array_like, optional
        The inputs and outputs that end just before the first sample. Left out, the plant is at
        rest.
    **options
        Those of `feedforward`.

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
    >>> refiner = dd.Refiner(behavior, np.full(40, 0.5), input_set=dd.Box(-1, 1))
    >>> for _ in range(3):
    ...     plan = refiner.update(0.9 * plant(refiner.plan.u) + noise(40))
    >>> (0.9 * plant(plan.u))[-1].round(1)
    array([0.5])
    """

    def __init__(
        self,
        behavior: Behavior,
        reference: ArrayLike,
        u_past: ArrayLike | None = None,
        y_past: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        task = FeedforwardTask.of(behavior, reference, u_past, y_past, **options)
        task.design.refuse_switches("trials")
        if len(task.members) > 1:
            raise DataError("Trials run on one machine as it stands. Give Refiner one behavior.")
        task.warn_if_far(plan := task.plan())
        self._design, self._learner = task.design, Learner(task)
        self._lessons = self._learner.first(plan)
        self._outcomes: tuple[Outcome, ...] = ()
        self._behavior: Behavior | None = behavior_of(task.learnt)

    @property
    def plan(self) -> Plan:
        """The plan to run next. At first it is that of `feedforward`."""
        return self._lessons.plan

    @property
    def errors(self) -> Array:
        """The RMS tracking error of each trial so far, shape `(trials, p)`, under any emphasis."""
        unit = self._design.model.scaling.y_unit
        return frozen(np.reshape([own.errors for own in self._outcomes], (-1, len(unit))) * unit)

    @property
    def rejected(self) -> tuple[int, ...]:
        """The rows of `errors` whose recordings were not learnt from."""
        return tuple(k for k, own in enumerate(self._outcomes) if not own.recording.usable)

    @property
    def best(self) -> Plan:
        """The plan whose trial had the lowest weighted error, since the rig last changed."""
        usable = _since_change(self._outcomes)
        weights = np.diag(self._design.weights.output)
        return min(usable, key=lambda own: weights @ own.errors**2).plan if usable else self.plan

    @property
    def behavior(self) -> Behavior:
        """The behavior learnt again from the log and the trials so far, for plans of other moves.

        If the rig has changed since the log, the trials count for more. It is learnt when first
        read.
        """
        if self._behavior is None:
            record, usable = self._learner.task.learnt, _since_change(self._outcomes)
            if record.model.plant.integrates and not all(own.logged for own in usable):
                warn(
                    "The trials are not learnt from: this plant integrates, so a loop may have "
                    "added to their input. Give update the whole input as applied."
                )
                usable = []
            trials = [self._as_experiment(own) for own in usable]
            self._behavior = behavior_of(carried_over(record, trials) if trials else record)
        return self._behavior

    def _as_experiment(self, trial: Outcome) -> Experiment:
        task, model = self._learner.task, self._design.model
        u, y = model.scaling.restore_u(trial.u), model.scaling.restore_y(trial.recording.y)
        if not (self._design.free_start or self._design.periodic):
            u, y = map(np.vstack, zip(model.split(task.history), (u, y), strict=True))
        return with_signals(task.learnt.experiments[0], u, y)

    def _warn_if_held(self, y: Array) -> None:
        """A plant that integrates drifts within its band, unless a loop holds it."""
        model, rows = self._design.model, self._learner.rows
        missed = np.abs(model.scaling.restore_y(y) - self.plan.y[:rows]).max(axis=0)
        if model.plant.integrates and (HELD * missed < self.plan.y_margin[:rows].max(axis=0)).all():
            warn(
                "Trial 1 stayed far closer to the plan than this plant could by itself, so a loop "
                "seems to hold it, and trials will hardly gain. Give update the total input as "
                "applied, or learn from a log of the added input and the loop's error."
            )

    def _warn_if_stuck(self, outcomes: tuple[Outcome, ...], noise: Array) -> None:
        """Warn when the trials come to stay well above their best."""
        weights = np.diag(self._design.weights.output)
        sizes = np.sqrt([weights @ own.errors**2 for own in _since_change(outcomes)])
        above = sizes > ABOVE_BEST * np.minimum.accumulate(sizes) + np.sqrt(weights @ noise)
        if (
            outcomes[-1].recording.usable
            and above[-STUCK - 1 :].tolist() == [False] + [True] * STUCK
        ):
            warn(
                f"The last {STUCK} trials are worse than the best one, the last by "
                f"{sizes[-1] / sizes.min():.2g} "
                "times. Use Refiner.best, or check whether the rig or its start has changed."
            )

    @property
    def converged(self) -> bool:
        """Whether the last trial's error is down to the sensor noise, so that you can stop."""
        if not self._outcomes or not self._outcomes[-1].recording.usable:
            return False
        above = self._outcomes[-1].errors > AT_NOISE * np.sqrt(self._lessons.noise)
        return not (above & self._design.weights.output.any(axis=0)).any()

    def update(self, y: ArrayLike, applied: ArrayLike | None = None) -> Plan:
        """Take the `(rows, p)` outputs measured under `plan.u`, or under `applied`, and replan.

        If a loop of the rig's own adds to `plan.u`, give their sum as `applied` where you can.
        A NaN in `y` means not measured. With `periodic`, several whole periods are averaged.
        A fault in the recording is named in a warning. If it cannot be mended, the plan stays.
        If this raises, nothing has changed.

        Parameters
        ----------
        y : (rows, p) array_like
            The measured outputs of one trial.
        applied : (rows, m) array_like, optional
            The inputs that really reached the plant.

        Returns
        -------
        Plan
            The plan for the next trial.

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
        >>> refiner = dd.Refiner(behavior, np.full(40, 0.5))
        >>> refiner.update(plant(refiner.plan.u) + noise(40)).u.shape
        (40, 1)
        """
        learner, lessons, scaling = self._learner, self._lessons, self._design.model.scaling
        u = self.plan.u if applied is None else self._checked(applied, "applied", scaling.u_unit)
        u, measured = scaling.scale_u(u), scaling.scale_y(self._checked(y, "y", scaling.y_unit))
        if np.isnan(measured).any():
            measured = filled(measured, learner.expectation(lessons, u).y)
        lessons = lessons if applied is None else learner.noticing_loop(lessons, u, measured)
        expected, fate = learner.expectation(lessons, u), "rejected"
        before = self._outcomes[-1].recording if self._outcomes else None
        found = checked(measured, expected, before, self._design.output_names)
        if found.fresh:
            lessons = replace(learner.first(self.plan), looped=lessons.looped)
        if found.usable:
            lessons = learner.taught(lessons, u, found.y, expected)
            newest = lessons.base == len(lessons.misses) - 1
            fate = "learnt from" if newest else "worse, so back to the best with a smaller step"
        for fault in found.faults:
            warn(f"Trial {len(self._outcomes) + 1}{' is rejected' * (not found.usable)}: {fault}")
        if applied is None and not self._outcomes and found.usable:
            self._warn_if_held(found.y)
        errors = tracking_rms(found.y - learner.reference, self._design.emphasis)
        outcomes = (
            *self._outcomes,
            Outcome(self.plan, found, errors, fate, u, applied is not None),
        )
        self._warn_if_stuck(outcomes, lessons.noise)
        self._outcomes, self._lessons, self._behavior = outcomes, lessons, None
        return self.plan

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the error against the trial, and the first and the last trial's errors over time.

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
        >>> refiner = dd.Refiner(behavior, np.full(40, 0.5))
        >>> plan = refiner.update(plant(refiner.plan.u) + noise(40))
        >>> figure = refiner.plot("figure.png")
        """
        from ..plots.canvas import finish

        return finish(draw_trials(self, live=path is None), path)

    def __repr__(self) -> str:
        state = ", the error has reached the noise" * self.converged
        return f"Refiner(trials={len(self._outcomes)}, rejected={self.rejected}{state})"

    def _checked(self, value: ArrayLike, name: str, unit: Array) -> Array:
        signal = as_signal(value, name, len(unit), None)
        known = np.where(np.isnan(signal), 0.0, signal) if name == "y" else signal
        require_finite(known, name, "Run the trial again, or fill in the gap.")
        rows, wraps = self._learner.rows, self._design.model.wraps
        if name == "y":
            signal = unwrapped(signal, wraps, self.plan.y[0])
        if self._design.periodic and not len(signal) % rows:
            signal = mean_of_measured(signal.reshape(-1, rows, len(unit)))
        if len(signal) != rows:
            raise DataError(
                f"{name} has {len(signal)} rows, but the plan has {rows}. Give one row per "
                "row of plan.u, from the same start"
                + ", or whole periods" * self._design.periodic
                + "."
            )
        require_in_scale(signal, name, unit)
        for j in np.flatnonzero(np.isnan(signal).all(axis=0)).tolist():
            raise DataError(
                f"y has no measurement of {self._design.output_names[j]!r} at all, only NaN. Check "
                "its sensor, and run the trial again."
            )
        return signal


def _since_change(outcomes: tuple[Outcome, ...]) -> list[Outcome]:
    """Return the usable trials since the rig last changed."""
    since = max((k for k, own in enumerate(outcomes) if own.recording.fresh), default=0)
    return [own for own in outcomes[since:] if own.recording.usable]


def fates_of(refiner: Refiner) -> list[str]:
    """Say what became of each trial."""
    return [
        own.fate + ", with a warning" * bool(own.recording.usable and own.recording.faults)
        for own in refiner._outcomes
    ]


def draw_trials(refiner: Refiner, live: bool = False) -> Figure:
    from ..plots.trials import trials_figure

    if not len(refiner.errors):
        raise DataError("There is no trial to draw yet. Call update first.")
    design, y = refiner._design, np.array([own.recording.y for own in refiner._outcomes])
    misses = (y - refiner._learner.reference) * design.model.scaling.y_unit
    shown = (refiner.errors, where_it_counts(misses, design.emphasis), refiner.rejected)
    return trials_figure(design.output_names, *shown, design.dt, live)
