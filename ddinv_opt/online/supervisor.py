"""Step 5 of a loop: its journal, its health, and learning the plant again."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..errors import DataError, warn
from ..experiment import Experiment, excerpt
from ..planning.plan import Plan
from ..tuning.suppression import room
from .adapting import Relearning
from .estimation import LoopEstimate
from .health import FADING, LOOK_EVERY, SWING_WINDOW, Health, Monitor
from .journal import Journal
from .planning import Probe
from .sensors import Sensors
from .setup import Setup
from .watch import Watch

# Steps between two looks at what a loop should warn of. A look takes about as long as a step.
WATCHED_EVERY = 128
# A loop that starts far from its log is told sooner.
EARLY_LOOKS = (8, 32, 64)
# Samples of an oscillation whose mean input a safe loop starts from, and those from which the
# tracking error is taken that a probe must stay small beside.
SAFE_SAMPLES, ERROR_SAMPLES = 32, 250
# An input disobeys once it has been this share of its range off, to one side, for so many samples.
DISOBEYED, DISOBEYED_FOR = 0.02, 30


class Supervisor:
    """Watches the steps since a reset. If it is `unattended`, it judges nothing.

    `probe` is what the next request is to probe the plant with, if anything.
    """

    def __init__(
        self, setup: Setup, sensors: Sensors, adapts: bool | str, unattended: bool
    ) -> None:
        model = setup.core.design.model
        self._sensors, self.adapts, self.unattended = sensors, adapts, unattended
        self.journal, self._monitor = Journal(model.m + model.p), Monitor()
        self._relearning: Relearning | None = None
        self.probe: Probe | None = None
        # Adapting waits for the step `_resumes`, and each vain attempt doubles the next wait.
        self._lost, self._resumes, self._pause, self._trusted_from = False, 0, 1000, 0
        self._disobeyed, self._named = np.zeros(model.m), set[int]()
        self.adopt(setup, False)

    def adopt(self, setup: Setup, new_model: bool) -> None:
        """Go on with another loop. What was found of the old model says nothing of a new one."""
        self._setup, self._alarming = setup, setup.symptoms.alarming
        self.watch: Watch | None = None if self.unattended else setup.watch
        design = setup.core.design
        self._obeys = np.full(design.model.m, np.inf)
        self._obeys[design.chosen] = (
            DISOBEYED * room(design) * design.model.scaling.u_unit[design.chosen]
        )
        self.journal.parameters.clear()
        if new_model:
            self._start_afresh()

    def _start_afresh(self) -> None:
        self._monitor, self._relearning, self.probe, self._lost = Monitor(), None, None, False

    @property
    def health(self) -> Health:
        if self._sensors.blind:
            return Health.BLIND
        if self._relearning is not None:
            return Health.LEARNING
        return Health.LOST if self._lost else self._monitor.health

    def log(self) -> Experiment:
        """Return the inputs and the measurements in the journal."""
        design = self._setup.core.design
        m, p = design.model.m, design.model.p
        rows = self.journal.signals(self._setup.memory, self._setup.settings.feedthrough)
        if len(rows) < max(m, p):
            raise DataError(
                f"The loop has only {len(rows)} sample(s) to log. Take more steps first."
            )
        names = {"input_names": design.input_names, "output_names": design.output_names}
        return Experiment(*np.split(rows, [m], axis=1), dt=design.dt, **names)  # type: ignore[arg-type]

    def observe(self, estimate: LoopEstimate, plan: Plan, applied: bool) -> Setup | None:
        """Take in a finished step. Return the loop to go on with, if one was just learnt.

        `applied` says that the caller has stated the last input.
        """
        journal, monitor, reading = self.journal, self._monitor, estimate.reading
        if applied and journal.vectors and not self.unattended:
            self._compare(journal.vectors[-1], estimate.vector, plan)
        journal.vectors.append(estimate.vector)
        journal.parameters.append(plan._parameters)
        if reading.missing is not None or self._setup.has_gaps:
            journal.gaps.append((journal.count, reading.y.copy()))
        journal.count = count = journal.count + 1
        if reading.sound is not None or self._sensors.blind:
            # What a failed sensor has made of the recent samples says nothing of the plant.
            self._start_afresh()
            self._trusted_from = count
            return None
        if plan._maker.design.manual:
            self._relearning, self.probe, self._trusted_from = None, None, count
        monitor.level = level = FADING * monitor.level + reading.squares
        if (
            count % WATCHED_EVERY == 0
            or count in EARLY_LOOKS
            or (count >= monitor.next_look and (self._lost or not level < self._alarming))
            or self._relearning
            or monitor.diagnosing
        ):
            return self._look(plan, reading.y)
        return None

    def _compare(self, before: Array, now: Array, plan: Plan) -> None:
        """Name an input that keeps differing from what was asked of it."""
        memory, design = self._setup.memory, plan._maker.design
        missed = now[memory.last_u] - before[memory.u]
        side = np.sign(missed) * (np.abs(missed) > self._obeys)
        side[list(design.manual)] = 0
        self._disobeyed = np.where(side * self._disobeyed > 0, self._disobeyed, 0) + side
        for j in (
            set(np.flatnonzero(np.abs(self._disobeyed) >= DISOBEYED_FOR).tolist()) - self._named
        ):
            self._named.add(j)
            warn(
                f"The input {design.input_names[j]!r} does not follow: it is "
                f"{now[memory.last_u][j]:.4g} "
                f"where {before[memory.u][j]:.4g} was asked for, and has been off for "
                f"{DISOBEYED_FOR} "
                "samples. Check its actuator and its limits. If it is held, give it as manual."
            )

    def _look(self, plan: Plan, y: Array) -> Setup | None:
        """Look at what a loop should warn of, and go on with any learning."""
        count, monitor, relearning = self.journal.count, self._monitor, self._relearning
        routine = count % WATCHED_EVERY == 0
        if (routine or count in EARLY_LOOKS) and self.watch is not None:
            self.watch(plan, y)
        if self.unattended or self._setup.settings.open_loop:
            return None
        alarmed = relearning or self._lost or not monitor.level < self._alarming
        if routine or monitor.diagnosing or (count >= monitor.next_look and alarmed):
            self._judge(plan)
        return None if self._relearning is None else self._learn(self._relearning, plan, y)

    def _judge(self, plan: Plan) -> None:
        journal, monitor, setup = self.journal, self._monitor, self._setup
        trusted = journal.count - self._trusted_from
        if not monitor.diagnosing:
            monitor.next_look = journal.count + LOOK_EVERY
        if len(vectors := journal.recent(min(SWING_WINDOW, trusted))) < 2:
            return
        if not monitor.diagnosing:
            self._judge_reach(plan, trusted)
        adapts = bool(self.adapts) and journal.count >= self._resumes
        monitor.look(
            setup.symptoms,
            vectors,
            self._demands,
            # Switching, like a probe, swings the inputs on purpose.
            bool(setup.core.design.switches)
            or (self._relearning is not None and self._relearning.is_open),
            adapts,
        )
        if adapts and monitor.health is not Health.OK:
            self._relearning = self._relearning or Relearning(
                setup, journal.count, self._recent_error(), self.adapts == "background"
            )
            inputs = np.array([vector[setup.memory.u] for vector in vectors[-SAFE_SAMPLES:]])
            self._relearning.make_safe(monitor.health, inputs)
            self.probe = self._relearning.probed

    def _demands(self, count: int) -> Array:
        return self._setup.core.layout.demands(list(self.journal.parameters)[-count:])

    def _recent_error(self) -> Array:
        """Return the scaled RMS distance of each output from where it should have been."""
        count = min(ERROR_SAMPLES, len(self.journal.parameters), len(self.journal.vectors))
        reference = self._demands(count)[:, : self._setup.core.design.model.p]
        errors = self._setup.reach.errors(np.array(self.journal.recent(count)), reference)
        return np.sqrt(np.mean(errors**2, axis=0))

    def _judge_reach(self, plan: Plan, trusted: int) -> None:
        """A lost loop stays so until its outputs are back."""
        reach, reference = self._setup.reach, plan.reference[0]
        if not (np.abs(reach.errors(self.journal.vectors[-1], reference)) > reach.far).any():
            self._lost = False
        elif not self._lost and (
            evidence := reach.lost(
                np.array(self.journal.recent(min(reach.pinned, trusted))), reference
            )
        ):
            self._lost = True
            warn(
                f"The loop has lost its plant: {evidence}. Check that the sensor is in its place "
                "and "
                "that the inputs act, or stop the plant."
            )

    def _learn(self, relearning: Relearning, plan: Plan, y: Array) -> Setup | None:
        count = self.journal.count
        relearning.error = plan.reference[0] - y
        if relearning.is_due(count):
            log = self.log()
            relearning.attempt(
                excerpt(log, max(len(log) - (count - relearning.began), 0), len(log))
            )
        if (lesson := relearning.lesson()) is None:
            return None
        changed = self._monitor
        self._start_afresh()
        if lesson.setup is None:
            self._resumes, self._pause = count + self._pause, 2 * self._pause
            self._trusted_from = count
            self._monitor = self._monitor if lesson.unchanged else changed
            warn(f"Adapting has given up, and the loop goes on as it was: {lesson.reason}.")
        return lesson.setup
