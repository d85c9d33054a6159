"""Example 3 in a receding horizon."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_positive, require_choice
from ..behavior.behavior import Behavior
from ..errors import DataError, InfeasibleError, SolverError
from ..experiment import Experiment
from ..feedback.margins import Margins
from ..feedback.memory import Progress
from ..feedback.slots import REMEMBERED
from ..model.plant import Need
from ..planning.plan import Plan
from ..planning.request import read_request
from ..planning.tracker import Tracker, compiled
from ..problem.bounds import Pair
from ..problem.sets import Box
from ..tuning.loop import checked_periods
from ..tuning.ranges import margins_on
from .demands import Demands
from .estimation import Estimation
from .failures import SURPRISE_SAMPLES, handed_over, require_same_plant, surprise
from .health import Health
from .iosystem import make_iosystem
from .parts import Parts
from .planning import LoopPlanner
from .rehearsal import rehearsed
from .sensors import Sensors
from .setup import Settings, Setup
from .supervisor import Supervisor
from .target import steady_target

# Trackers for which `switch` keeps the tuned loop.
MOST_TRACKERS = 32


class Controller:
    """Solves a tracker's problem at every sample, and returns the first input.

    Parameters
    ----------
    tracker : Tracker
    offset_free : bool
        LoopEstimate constant disturbances, so that neither they nor a wrong gain leave a steady
        error. `input_weight` then pulls towards the input that holds the reference. If the
        horizon is too short for the loop to settle, the cost beyond it is added to the plan's.
    feedthrough : bool
        Whether `step` is given y(k-1) in place of y(k), as it must be if u(k) acts on y(k).
    on_failure : {"raise", "fallback"}
        With "fallback", a step whose hard output limits cannot hold follows the softened plan.
        After any other failure it returns the next input of the last good plan, within the input
        and rate limits. Either way, `plan.status` is "fallback".
    bandwidth : float, optional
        How fast the disturbance estimate follows, in radians per sample. Default: as fast as
        wide `margins` and a calm input allow.
    open_loop : bool
        For a plant with no sensor. `step(None, reference)` takes the prediction as the measurement.
    periods : numbers
        Of ripples to cancel, in samples. They need not be whole, and they imply `offset_free`.
    adapt : bool or "background"
        Whether to learn the plant again when `health` finds it changed. The loop then probes
        within its limits, and one of its steps takes as long as learning does. With "background",
        another process learns, and no step waits for it.
    valid : Box, optional
        The range of each sensor. A reading outside it is rejected.

    Raises
    ------
    DataError
        If an argument is malformed.

    Examples
    --------
    >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
    >>> controller.step(0.0, 0.5).shape
    (1,)
    """

    def __init__(
        self,
        tracker: Tracker,
        *,
        offset_free: bool = False,
        feedthrough: bool = False,
        on_failure: str = "raise",
        bandwidth: float | None = None,
        open_loop: bool = False,
        periods: ArrayLike = (),
        adapt: bool | str = False,
        valid: Box | None = None,
    ) -> None:
        periods = checked_periods(periods)
        if open_loop and (offset_free or periods):
            raise DataError(
                "With open_loop nothing is measured, so no disturbance can be estimated. Leave out "
                "offset_free and periods."
            )
        offset_free = offset_free or bool(periods)
        feedthrough = feedthrough or (open_loop and compiled(tracker).design.model.feedthrough)
        require_choice(on_failure, "on_failure", ("raise", "fallback"))
        if bandwidth is not None and (as_positive(bandwidth, "bandwidth") > 2 or not offset_free):
            raise DataError(
                f"bandwidth is {bandwidth!r}. It is that of the offset estimate, in radians per "
                "sample: give at most 2, together with offset_free=True."
            )
        require_choice(adapt, "adapt", (False, True, "background"))
        if not isinstance(valid, Box | None):
            raise DataError(f"valid is a {type(valid).__name__}; give Box(lowest, highest).")
        if adapt:
            compiled(tracker).design.model.plant.require(Need.ENDLESS, "adapt")
            compiled(tracker).design.refuse_switches("adapt")
        if adapt and open_loop:
            raise DataError(
                "adapt learns from a running loop's measurements, which open_loop does not give. "
                "Leave one of them out."
            )
        ends = None if valid is None else valid.bounds(compiled(tracker).design.model.p, "valid")
        self._settings = Settings(
            bool(offset_free),
            bool(feedthrough),
            bandwidth,
            bool(open_loop),
            periods,
            ends and (ends[0].tolist(), ends[1].tolist()),
        )
        self._met: dict[Tracker, Setup] = {}
        self._setup = self._setup_for(tracker)
        self._begin(None, on_failure == "raise", adapt, False)

    def _begin(
        self, progress: Progress | None, raises: bool, adapts: bool | str, quiet: bool
    ) -> None:
        """Make the five steps of a loop that starts now."""
        setup, settings = self._setup, self._settings
        self._design = design = setup.core.design
        if adapts == "background":
            setup.prepare_probe()
        self._sensors = Sensors(setup, quiet)
        self._filter = Estimation(design, setup.memory, settings.feedthrough, progress)
        self._demands = Demands(setup)
        self._planner = LoopPlanner(setup, raises, quiet)
        self._supervisor = Supervisor(setup, self._sensors, adapts, quiet)

    def _setup_for(self, tracker: Tracker, setup: Setup | None = None) -> Setup:
        """Tune the loop for a tracker, if it is new. If this raises, nothing has changed."""
        if (setup := setup or self._met.get(tracker)) is None:
            (setup := Setup.of(tracker, self._settings, rehearsed)).warn_of_doubt()
        self._met.pop(tracker, None)
        self._met[tracker] = setup
        if len(self._met) > MOST_TRACKERS:
            del self._met[next(iter(self._met))]
        return setup

    def __copy__(self) -> Controller:
        return copy.deepcopy(self)

    @property
    def spectral_radius(self) -> float:
        """The factor by which the nominal loop settles per sample, while no limit binds.

        Above 1 the input drifts to a limit: lengthen the horizon, add an `input_weight`, or use
        `offset_free`. It says nothing of a plant that differs from the log; `margins` does.
        """
        return self._setup.tuning.law.radius

    @property
    def margins(self) -> Margins:
        """The gain and delay that the whole loop can stand. Extra terms are left out of it.

        They also hold while any one output limit binds. With nonlinear terms, they are those of the
        linearisation at the latest step.
        """
        if self._settings.open_loop:
            return Margins((0.0, np.inf), np.inf)
        model, setup, progress = self._design.model, self._setup, self._filter.progress
        history = model.usual if progress is None else progress.vector[setup.memory.history]
        tangent = model.plant.tangent(history)
        tracking = margins_on(tangent, setup.tuning, setup.memory, self._settings.feedthrough)
        return setup.with_riding(tracking)

    @property
    def bandwidth(self) -> float | None:
        """That of the offset estimate, in radians per sample: as given, or as chosen."""
        return self._setup.tuning.bandwidth

    @property
    def rate_weight(self) -> Array:
        """The weight on each chosen input's moves, in the user's units: as given, or as chosen."""
        return self._design.rate_weight

    @property
    def surprise(self) -> Array:
        """The RMS prediction error of the last 64 samples over that in the log, shape `(p,)`.

        It is near 1 while the plant is the logged one. Above 2, the plant has changed.
        """
        recent = self._supervisor.journal.recent(SURPRISE_SAMPLES + 1)
        return surprise(self._design.model, self._setup.memory, recent)

    def switch(self, tracker: Tracker) -> None:
        """Go on with other weights, limits or behavior, keeping what the loop has estimated.

        The first use of a tracker tunes the loop for it. A later one takes about one step's time.

        Parameters
        ----------
        tracker : Tracker
            One for a plant with the same channels.

        Raises
        ------
        DataError
            If an argument is malformed.

        Examples
        --------
        >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
        >>> controller.switch(dd.Tracker(behavior, 20, input_set=dd.Box(0, 0.1)))
        >>> controller.step(0.0, 0.5).round(3)
        array([0.1])
        """
        require_same_plant(self._design, compiled(tracker).design)
        self._switch(self._setup_for(tracker))

    def _switch(self, setup: Setup) -> None:
        old, self._setup, self._design = self._setup, setup, setup.core.design
        progress, journal = self._filter.progress, self._supervisor.journal
        new_model = self._design.model is not old.core.design.model
        if progress is not None and new_model:
            lived = (journal.earlier, journal.recent(REMEMBERED))
            progress, earlier = handed_over(progress, *lived, old.memory, setup.memory)
            journal.close(old.memory, earlier)
        if progress is not None and setup is not old:
            progress.room = None
        self._sensors.adopt(setup)
        self._filter = Estimation(self._design, setup.memory, self._settings.feedthrough, progress)
        self._demands = Demands(setup, self._demands.was_held)
        self._planner.adopt(setup)
        self._supervisor.adopt(setup, new_model)

    @property
    def health(self) -> Health:
        """How the loop is: "ok", or else the trouble that `Health` names. Each warns once.

        A changed plant stays so until the inputs have moved it as predicted, or until `reset`.
        """
        return self._supervisor.health

    @property
    def behavior(self) -> Behavior:
        """The one in use: the tracker's, or what `adapt` has learnt since."""
        return self._setup.tracker.behavior

    def log(self) -> Experiment:
        """Return the inputs and the measurements of up to 2,000 recent samples since `reset`.

        Returns
        -------
        Experiment

        Raises
        ------
        DataError
            If the loop has taken too few steps.

        Examples
        --------
        >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
        >>> for _ in range(5):
        ...     u = controller.step(noise(1), 0.0)
        >>> len(controller.log())
        5
        """
        return self._supervisor.log()

    @property
    def plan(self) -> Plan | None:
        """The plan behind the last input. None before the first step, and after one that raised."""
        return self._planner.plan

    @property
    def target(self) -> tuple[Array, Array] | None:
        """The steady state that the loop is heading for: u and y, shapes `(m,)` and `(p,)`.

        It follows the last step's reference, price, limits and estimated loads. It is None before
        the first step, and where there is no steady state.
        """
        if (plan := self._planner.plan) is None:
            return None
        return steady_target(plan, self._setup, self._settings.offset_free)

    @property
    def missing(self) -> Array:
        """Which outputs the last step had to predict for want of a measurement, shape `(p,)`."""
        missing = self._sensors.missing
        return np.zeros(self._design.model.p, bool) if missing is None else missing.copy()

    @property
    def sensors(self) -> tuple[str, ...]:
        """The state of each output's last reading: "ok", "missing", "rejected" or "frozen"."""
        if self._settings.open_loop:
            return ("missing",) * self._design.model.p
        return tuple(channel.state for channel in self._sensors.channels)

    def reset(self, u_past: ArrayLike | None = None, y_past: ArrayLike | None = None) -> None:
        """Take over a plant whose past ends at k-1. Default: at rest.

        Without this call, a first measurement that contradicts rest is taken for a steady state,
        under the first step's `applied` if that is given.

        With `offset_free`, a disturbance that the past shows is accounted for at once.

        Parameters
        ----------
        u_past, y_past : (at least past, m) and (at least past, p) array_like, optional
            The inputs and outputs that end just before the first sample. Left out, the plant is at
            rest.

        Raises
        ------
        DataError
            If an argument is malformed.

        Examples
        --------
        >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
        >>> controller.reset(*behavior.settled(u=0.5))
        >>> controller.step(0.5, 0.5).round(1)
        array([0.5])
        """
        progress, supervisor = Progress(self._setup.memory.start(u_past, y_past)), self._supervisor
        self._begin(progress, self._planner.raises, supervisor.adapts, supervisor.unattended)

    def step(
        self,
        y: ArrayLike | None,
        reference: ArrayLike,
        *,
        applied: ArrayLike | None = None,
        known: ArrayLike | None = None,
        input_reference: ArrayLike | None = None,
        input_bounds: Pair | None = None,
        rate_bounds: Pair | None = None,
        output_bounds: Pair | None = None,
        input_price: ArrayLike | None = None,
        manual: ArrayLike | None = None,
    ) -> Array:
        """Take y(k), measured just now, and return u(k), shape `(m,)`.

        Parameters
        ----------
        y : (p,) array_like
            A NaN, a wild reading or a frozen one is replaced by the prediction, and shown in
            `sensors`. The first of each kind also warns.
            With `open_loop`, it is not read.
        reference : (rows, p) array_like, or a set point
            Row 0 is time k.
        applied : (m,) array_like, optional
            The u(k-1) that really reached the plant, if it was not the one returned.
        manual : (m,) array_like, optional
            The value at which an operator holds an input, and NaN for each of the others. A held
            input is returned as given, even outside its sets, and the others do their best beside
            it. Once released, it comes back within its rate limits.
        known, input_reference, input_bounds, rate_bounds, output_bounds, input_price : optional
            As for `Tracker.solve`.

        Returns
        -------
        (m,) array
            The input to apply now.

        Raises
        ------
        InfeasibleError, SolverError
            Then call again with the same `y` for another try at this sample, or go on to the next
            sample and pass `applied`.
        DataError
            Nothing has changed.

        Examples
        --------
        >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
        >>> controller.step(0.0, 0.5, manual=[0.25])
        array([0.25])
        """
        request = read_request(
            self._design, reference, input_reference, known, input_price,
            input_bounds, rate_bounds, output_bounds,
        )  # fmt: skip
        y, held = self._sensors.read(y), None if manual is None else self._demands.read(manual)
        prior, expected = self._filter.predict(
            self._sensors.in_range(y), applied, request.parts.get("known")
        )

        reading = self._sensors.check(y, prior, expected)
        estimate = self._filter.update(prior, expected, reading)
        request = self._demands.of(estimate, request, self._planner.plan, held)
        try:
            plan = self._planner.solve(request, self._filter.ahead, self._supervisor.probe)
        except (InfeasibleError, SolverError):
            self._filter.fail(estimate)
            self._sensors.forget_shadow()
            raise
        u = self._filter.commit(estimate, plan)
        if learnt := self._supervisor.observe(estimate, plan, applied is not None):
            self._take_over(learnt)
        return u

    def _take_over(self, learnt: Setup) -> None:
        """Go on with the loop that `adapt` has learnt."""
        self._met.pop(self._setup.tracker)
        self._switch(self._setup_for(learnt.tracker, learnt))
        # The new log covers little more than the probe, so the range says nothing.
        self._supervisor.watch = None

    def as_iosystem(self, name: str = "controller") -> Any:
        """Return a discrete-time python-control block that runs a copy of this controller.

        Its inputs are the outputs, `<output>_reference` for each, and any known inputs. Its
        outputs are the chosen inputs. A zero state is this controller as it stands now. The block
        always takes y(k), and with `feedthrough` delays it itself.

        Parameters
        ----------
        name : str
            The block's name.

        Returns
        -------
        control.NonlinearIOSystem

        Raises
        ------
        DataError
            If python-control is not installed.

        Examples
        --------
        >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
        >>> controller.as_iosystem().input_labels
        ['y1', 'y1_reference']
        """
        return make_iosystem(parts_of(copy.deepcopy(self)), name)


def unattended(controller: Controller) -> Controller:
    """Return a copy for a check: it falls back, has no budget and gives no warnings."""
    other = copy.deepcopy(controller)
    other._setup = replace(other._setup, core=other._setup.core.unwatched())
    other._begin(other._filter.progress, False, False, True)
    return other


def parts_of(controller: Controller) -> Parts:
    """Return what a controller is made of, as it stands. Internal accessor."""
    if not isinstance(controller, Controller):
        raise DataError(f"controller is a {type(controller).__name__}; pass Controller(tracker).")
    setup, progress = controller._setup, controller._filter.progress
    return Parts(
        controller,
        setup,
        controller._settings.feedthrough,
        not controller._planner.raises,
        controller._settings.open_loop,
        bool(controller._supervisor.adapts),
        progress or Progress(setup.memory.start(None, None)),
        progress is None,
        partial(_step_from, controller),
    )


def _step_from(
    controller: Controller, progress: Progress, *arguments: Any, **options: Any
) -> Progress:
    # Such steps come in any order, so they say nothing of the loop's health.
    controller._filter.progress, controller._supervisor.unattended = progress, True
    controller._sensors.guarded = False
    controller.step(*arguments, **options)
    return progress
