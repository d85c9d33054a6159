"""One episode of adapting inside a running loop: make it safe, probe, and have it learnt again."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..experiment import Experiment
from ..model.dynamics import FADING, radius
from ..planning.plan import Plan
from ..planning.tracker import remaker
from ..tuning.suppression import room
from ..tuning.tradeoff import StepTask
from .background import BackgroundJob
from .health import Health
from .lessons import TRIES, Lesson, learnt_again
from .setup import Setup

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
# A probe's effect on an output stays below this share of the loop's recent error there, so that
# learning never costs much more than doing nothing.
OF_ERROR = 0.4


class Relearning:
    """One episode. A loop that holds its plant goes on, with a probe added to its input.

    One that oscillates is replaced by a slow integrator, if its plant can stand without it.
    """

    def __init__(self, setup: Setup, step: int, error: Array, background: bool) -> None:
        """`error` is the scaled RMS tracking error of each output before this `step`."""
        self._setup, self._background = setup, background
        self._running: BackgroundJob | None = None
        self._result: Lesson | None = None
        self._design = design = setup.core.design
        model, self._width = design.model, room(design)
        rise = StepTask(model, design.weights, design.chosen, self._width).rise
        steps = np.cumsum(model.nominal.markov(model.delay + 20 * rise), axis=0)[..., design.chosen]
        effect = np.abs(steps[model.delay + rise] / setup.symptoms.noise[:, None]).max(axis=0)
        self._size = np.clip(PROBE_NOISE / (effect + 1e-12), *np.outer(PROBE_SHARES, self._width))
        weighted = np.sqrt(
            np.diag(design.weights.output) if design.weights.output.any() else np.ones(model.p)
        )
        moves = np.linalg.norm(weighted[:, None] * steps[model.delay + rise], axis=0)
        harmless = OF_ERROR * np.linalg.norm(weighted * error) / (moves * len(moves) ** 0.5 + 1e-12)
        self._largest = np.clip(
            harmless, PROBE_SHARES[0] / 4 * self._width, LARGEST_PROBE * self._width
        )
        self._size = np.minimum(self._size, self._largest)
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
        self.began, self._tries = step, 0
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
        return step - self.began >= self._waiting and self._running is None

    def attempt(self, log: Experiment) -> None:
        """Begin to learn from the probed samples. `lesson` says what came of it."""
        self._tries, self._waiting = self._tries + 1, int(LATER * self._waiting)
        # If this try fails, the plant may answer less than it did.
        self._size = np.minimum(2 * self._size, self._largest)
        setup, tracker = self._setup, self._setup.tracker
        job = (
            log,
            tracker.behavior,
            remaker(tracker),
            setup.settings,
            bool(setup.doubt),
            self._tries,
        )
        if not self._background:
            self._result = learnt_again(*job)
        else:
            # The user's own parameters must stay the very same objects, which only a thread can do.
            extras = setup.core.extras
            self._running = BackgroundJob(
                learnt_again, job, apart=not (extras and extras.parameters)
            )

    def lesson(self) -> Lesson | None:
        """Return the end of this episode, once there is one."""
        if self._running is not None and self._running.is_done():
            try:
                self._result = self._running.result()
            except RuntimeError as error:
                self._result = Lesson(f"learning failed ({error})", final=True)
            self._running = None
        result, self._result = self._result, None
        return result if result and (result.final or self._tries >= TRIES) else None
