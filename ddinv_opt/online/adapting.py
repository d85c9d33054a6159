"""Learning the plant again inside a running loop: make it safe, probe, learn, and hand over."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, mean_of_measured
from ..behavior.behavior import Behavior, behavior_of, record_of
from ..behavior.record import Record
from ..behavior.validation import Validation, validate
from ..errors import DdinvError, silenced
from ..experiment import Experiment
from ..model.dynamics import FADING, radius
from ..planning.plan import Plan
from ..planning.tracker import Tracker, relearnt
from ..tuning.suppression import room
from ..tuning.tradeoff import StepTask
from .health import Health
from .rehearsal import rehearsed
from .setup import Settings, Setup

# The probe moves the outputs by this many noise levels in a rise time, and the inputs by a share of
# their range that is between these two. Each failed try doubles it, up to the last share.
PROBE_NOISE, PROBE_SHARES = 12.0, (0.02, 0.08)
LARGEST_PROBE = 0.16
# Probed samples before the first try at learning, also per input and rise time. Each further try
# waits this many times as long.
FIRST_TRY, RISES, LATER = 120, 10, 1.5
# A safe loop closes this share of the error in a rise time and a delay, by the old gain. That bears
# a tenfold one.
SAFE_SHARE = 0.08
# A new behavior must have at most this share of the old one's error on unseen samples, and this
# fit. After the last try, less will do.
BETTER, GOOD_FIT, TRIES = 0.7, 90.0, 5


class Relearning:
    """One episode. A loop that holds its plant goes on, with a probe added to its input.

    One that oscillates is replaced by a slow integrator, if its plant can stand without it.
    """

    def __init__(self, setup: Setup, step: int) -> None:
        self._design = design = setup.core.design
        model, self._width = design.model, room(design)
        rise = StepTask(model, design.weights, design.chosen, self._width).rise
        steps = np.cumsum(model.nominal.markov(model.delay + 20 * rise), axis=0)[..., design.chosen]
        effect = np.abs(steps[model.delay + rise] / setup.symptoms.noise[:, None]).max(axis=0)
        self._size = np.clip(PROBE_NOISE / (effect + 1e-12), *np.outer(PROBE_SHARES, self._width))
        weigh = np.sqrt(np.diag(design.weights.output))
        self._gain = (
            SAFE_SHARE
            / (rise + model.delay)
            * np.linalg.pinv(weigh[:, None] * steps[-1], 1e-3)
            * weigh
        )
        self._may_open = not model.plant.grows and radius(model.nominal.A) < FADING
        self._hold, self._random = max(rise // 2, 1), np.random.default_rng(step)
        self._probe, self._left = 0 * self._size, np.zeros(len(self._size), int)
        # The reference less the latest measurement.
        self.error = np.zeros(model.p)
        self._centre: Array | None = None
        self.began, self._tries, self._had_doubt = step, 0, bool(setup.doubt)
        self._waiting = max(FIRST_TRY, RISES * (rise + model.delay) * len(design.chosen))

    @property
    def is_open(self) -> bool:
        """Whether the slow integrator has taken the place of the plans."""
        return self._centre is not None

    def make_safe(self, health: Health, recent_inputs: Array) -> None:
        """Stop an oscillation, at the mean of its inputs."""
        if health is Health.OSCILLATING and self._may_open:
            self._centre = self._design.model.scaling.scale_u(recent_inputs.mean(axis=0))

    def probed(self, plan: Plan) -> Array:
        """Return the input to ask for in place of a plan's first one."""
        design, scaling = self._design, self._design.model.scaling
        u, level = plan.u[0].copy(), design.level_of("u").set
        if self._centre is not None:
            self._centre[design.chosen] += self._gain @ np.nan_to_num(self.error / scaling.y_unit)
            u = np.clip(scaling.restore_u(self._centre), level.lower, level.upper)
            self._centre = scaling.scale_u(u)
        # Holds of many lengths show both the quick and the slow response.
        due = self._left <= 0
        self._probe[due] = np.where(self._probe[due] > 0, -1, 1) * self._size[due]
        self._left[due] = self._random.geometric(1 / (1.5 * self._hold + 1), due.sum())
        self._left -= 1
        u[design.chosen] += self._probe * scaling.u_unit[design.chosen]
        return u

    def is_due(self, step: int) -> bool:
        return step - self.began >= self._waiting

    def attempt(
        self, log: Experiment, tracker: Tracker, settings: Settings
    ) -> tuple[Tracker, Setup | None] | None:
        """Return the tracker to go on with, and its loop if it is new.

        None asks for more samples.
        """
        self._tries, self._waiting = self._tries + 1, int(LATER * self._waiting)
        # If this try fails, the plant may answer less than it did.
        self._size = np.minimum(2 * self._size, LARGEST_PROBE * self._width)
        old, last = tracker.behavior, self._tries >= TRIES
        try:
            with silenced():
                new = Behavior(
                    log,
                    nonlinear=bool(old.terms),
                    known_inputs=old.known_inputs,
                    feedthrough=old.feedthrough,
                )
                record = record_of(new)
                if record.verdict.reasons or (held := record.held) is None:
                    return (tracker, None) if last else None
                theirs = validate(record_of(old).model, [log], [len(log) - len(held.measured)])
                if _unexplained(held) > BETTER * _unexplained(theirs):
                    return (tracker, None) if last or np.nanmin(theirs.fit) > GOOD_FIT else None
                if np.nanmin(held.fit) < GOOD_FIT and self._tries <= TRIES // 2:
                    return None
                fresh = relearnt(tracker, self._in_old_units(record))
                setup = Setup.of(fresh, settings, rehearsed)
        except DdinvError:
            return (tracker, None) if last else None
        if setup.tuning.law.radius >= 1 or (setup.doubt and not self._had_doubt):
            return (tracker, None) if last else None
        return fresh, setup

    def _in_old_units(self, record: Record) -> Behavior:
        """A probe is small beside the range in which the loop works, and by which it is tuned."""
        ratios = (self._design.model.scaling.u_unit / record.model.scaling.u_unit)[
            self._design.chosen
        ]
        model = record.model.widened(max(float(np.exp(np.log(ratios).mean())), 1.0))
        return behavior_of(Record(replace(record.saved, model=model)))


def _unexplained(found: Validation) -> float:
    """Return the RMS error over the outputs' spread, but for a constant, which a load explains."""
    errors = found.measured - found.predicted
    spread = mean_of_measured((found.measured - mean_of_measured(found.measured)) ** 2)
    return float(
        np.sqrt(np.nanmean(mean_of_measured((errors - mean_of_measured(errors)) ** 2) / spread))
    )
