"""Step 5 of a loop: its journal, its health, and learning the plant again."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..experiment import Experiment, excerpt
from ..planning.plan import Plan
from .adapting import Relearning
from .health import FADING, LOOK_EVERY, SWING_WINDOW, Health, Monitor
from .journal import Journal
from .planning import Probe
from .sensors import Reading
from .setup import Settings, Setup
from .watch import Watch

# Steps between two looks at what a loop should warn of. A look takes about as long as a step.
WATCHED_EVERY = 128
# A loop that starts far from its log is told sooner.
EARLY_LOOKS = (8, 32, 64)
# Samples of an oscillation whose mean input a safe loop starts from.
SAFE_SAMPLES = 32


class Supervisor:
    """Watches the steps since a reset. If it is `unattended`, it judges nothing.

    `probe` is what the next request is to probe the plant with, if anything.
    """

    def __init__(self, setup: Setup, settings: Settings, adapts: bool, unattended: bool) -> None:
        model = setup.core.design.model
        self._settings, self.adapts, self.unattended = settings, adapts, unattended
        self.journal, self._monitor = Journal(model.m + model.p), Monitor()
        self._relearning: Relearning | None = None
        self.probe: Probe | None = None
        self.adopt(setup, False)

    def adopt(self, setup: Setup, new_model: bool) -> None:
        """Go on with another loop. What was found of the old model says nothing of a new one."""
        self._setup, self._alarming = setup, setup.symptoms.alarming
        self.watch: Watch | None = None if self.unattended else setup.watch
        self.journal.parameters.clear()
        if new_model:
            self._monitor, self._relearning, self.probe = Monitor(), None, None

    @property
    def health(self) -> Health:
        return self._monitor.health if self._relearning is None else Health.LEARNING

    def log(self) -> Experiment:
        """Return the inputs and the measurements in the journal."""
        design = self._setup.core.design
        m, p = design.model.m, design.model.p
        rows = self.journal.signals(self._setup.memory, self._settings.feedthrough)
        if len(rows) < max(m, p):
            raise DataError(
                f"The loop has only {len(rows)} sample(s) to log. Take more steps first."
            )
        names = {"input_names": design.input_names, "output_names": design.output_names}
        return Experiment(*np.split(rows, [m], axis=1), dt=design.dt, **names)  # type: ignore[arg-type]

    def observe(self, reading: Reading, vector: Array, plan: Plan) -> Setup | None:
        """Take in a finished step. Return the loop to go on with, if one was just learnt."""
        journal, monitor = self.journal, self._monitor
        journal.vectors.append(vector)
        journal.parameters.append(plan._parameters)
        if reading.missing is not None or self._setup.has_gaps:
            journal.gaps.append((journal.count, reading.y.copy()))
        journal.count = count = journal.count + 1
        monitor.level = level = FADING * monitor.level + reading.squares
        if (
            count % WATCHED_EVERY == 0
            or count in EARLY_LOOKS
            or (count >= monitor.next_look and not level < self._alarming)
            or self._relearning
            or monitor.diagnosing
        ):
            return self._look(plan, reading.y)
        return None

    def _look(self, plan: Plan, y: Array) -> Setup | None:
        """Look at what a loop should warn of, and go on with any learning."""
        count, monitor, relearning = self.journal.count, self._monitor, self._relearning
        routine = count % WATCHED_EVERY == 0
        if (routine or count in EARLY_LOOKS) and self.watch is not None:
            self.watch(plan, y)
        if self.unattended or self._settings.open_loop:
            return None
        alarmed = relearning or not monitor.level < self._alarming
        if routine or monitor.diagnosing or (count >= monitor.next_look and alarmed):
            self._judge()
        return None if self._relearning is None else self._learn(self._relearning, plan, y)

    def _judge(self) -> None:
        journal, monitor, setup = self.journal, self._monitor, self._setup
        monitor.next_look, vectors = journal.count + LOOK_EVERY, journal.recent(SWING_WINDOW)
        monitor.look(
            setup.symptoms,
            vectors,
            lambda count: setup.core.layout.demands(list(journal.parameters)[-count:]),
            self._relearning is not None and self._relearning.is_open,
            self.adapts,
        )
        if self.adapts and monitor.health is not Health.OK:
            self._relearning = self._relearning or Relearning(setup, journal.count)
            inputs = np.array([vector[setup.memory.u] for vector in vectors[-SAFE_SAMPLES:]])
            self._relearning.make_safe(monitor.health, inputs)
            self.probe = self._relearning.probed

    def _learn(self, relearning: Relearning, plan: Plan, y: Array) -> Setup | None:
        count = self.journal.count
        relearning.error = plan.reference[0] - y
        if not relearning.is_due(count):
            return None
        log = self.log()
        probed = excerpt(log, max(len(log) - (count - relearning.began), 0), len(log))
        if not (found := relearning.attempt(probed, self._setup.tracker, self._settings)):
            return None
        self._monitor, self._relearning, self.probe = Monitor(), None, None
        if found[1] is None:
            self._monitor.next_look = count + SWING_WINDOW
        return found[1]
