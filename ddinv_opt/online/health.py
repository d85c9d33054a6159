"""Whether a running loop is well: its plant is the logged one, and its input is calm."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import StrEnum
from functools import cached_property
from itertools import pairwise
from statistics import median

import numpy as np

from ..arrays import Array, latest
from ..errors import warn
from ..experiment import Experiment
from ..feedback.diagnosis import WINDOW, Diagnosis
from ..feedback.memory import Memory
from ..feedback.work import Job, Work
from ..model.model import Model
from ..problem.design import Design
from ..tuning.suppression import room

# Errors below this share of the logged spread are no evidence. Exact data know of no noise at all.
LEAST_NOISE, UNKNOWN_NOISE = 1e-3, 0.03
# The squared errors fade by this factor a sample. Their mean is worth a look from ALARMING on,
# which noise alone does not reach, but a loop is looked at no more often than every few samples.
FADING, ALARMING, LOOK_EVERY = 0.95, 2.5, 12
# A fit with its noise model is taken to have this many coefficients for each output.
COEFFICIENTS = 20
# An input oscillates if it swings by this share of its range, so many times, and does not die away.
SWING, SWINGS, LASTING = 0.25, 6, 0.7
# Samples for which that must go on, unless the plant has changed.
RINGING = 36
# No swing of an oscillation takes this many times as long as the others.
STEADY_BEAT = 2.0
# The samples in which swings are counted.
SWING_WINDOW = 2 * WINDOW
# A reference or a known input has moved once it changes by this share of its logged spread.
MOVED = 0.01
# The samples within which it must do so, and the factor on the squared errors that follow.
QUICK_MOVE, DRIVEN = 8, 2.0
# White errors of a window correlate this much by chance, about once in a million.
COLOURED = 0.5
# A prediction is far off from this many noise levels on.
LOST = 10.0
# A fit that holds only near its log is known for moves up to this quantile of the logged ones.
KNOWN_MOVES = 0.99
# An estimate has diverged at this many logged spreads.
DIVERGED = 1e3
REMEDY = "Log it again, or give the Controller adapt=True. Controller.health follows it."

# Returns the reference and the known inputs of so many recent plans.
Demands = Callable[[int], Array]


class Health(StrEnum):
    """The state of a loop. Each member equals its lower-case name as a string."""

    OK = "ok"
    """No trouble has been found."""
    CHANGED = "changed"
    """The plant no longer answers its inputs as it did in the log."""
    OSCILLATING = "oscillating"
    """An input keeps swinging, though nothing asks for that."""
    LEARNING = "learning"
    """With `adapt`, the loop is probing the plant."""
    BLIND = "blind"
    """An output that has a weight or a limit has long had no usable reading."""
    LOST = "lost"
    """The loop cannot bring an output back, or no load within reach explains it."""


def usual_noise(model: Model) -> Array:
    """Return the scaled size of each output's prediction errors on an unchanged plant."""
    least = UNKNOWN_NOISE if model.exact else LEAST_NOISE
    return np.maximum(np.sqrt(np.diag(model.nominal.noise)), least)


class Symptoms:
    """Reads the signs of trouble from a loop's recent samples. It remembers nothing itself."""

    def __init__(self, design: Design, memory: Memory, experiments: Sequence[Experiment]) -> None:
        self._design, self._memory, model = design, memory, design.model
        moves = np.vstack([np.abs(np.diff(item.y, axis=0)) for item in experiments])
        self._known_speed = np.quantile(np.nan_to_num(moves), KNOWN_MOVES, axis=0)
        if np.isinf(model.plant.known_within):
            self._known_speed[:] = np.inf
        self.noise, self._settling = usual_noise(model), design.samples + LOOK_EVERY
        # A fit errs more on new samples than on its own few, as in Akaike's final prediction error.
        samples = max(sum(map(len, experiments)), 2 * COEFFICIENTS)
        unseen = (samples + COEFFICIENTS) / (samples - COEFFICIENTS)
        self.alarming = unseen * ALARMING * model.p / (1 - FADING)
        units = np.append(model.scaling.y_unit, model.scaling.u_unit[design.known])
        self._demand_unit = np.tile(units, 2)
        swings = SWING * room(design) * model.scaling.u_unit[design.chosen]
        self._least_swings = list(zip(design.chosen.tolist(), swings.tolist(), strict=True))

    @cached_property
    def _diagnosis(self) -> Diagnosis:
        return Diagnosis(self._memory.filter.observer(), self.noise)

    def change(self, vectors: list[Array], demands: Array) -> Work[str]:
        """Return the evidence that the plant has changed, given the `demands` of recent samples."""
        model, memory = self._design.model, self._memory
        if not np.abs(vectors[-1][memory.estimate]).max(initial=0.0) < DIVERGED:
            return "its estimate of the state has diverged"
        if len(vectors) < 4:
            return ""
        errors = memory.errors(vectors[-WINDOW - 1 :]) / model.scaling.y_unit
        u = model.scaling.scale_u(np.array([vector[memory.last_u] for vector in vectors[1:]]))
        if not self._is_driven(vectors, errors, demands) or self._is_beyond_log(vectors, errors):
            return ""
        if not (yield from self._diagnosis.shows_change(errors, u)):
            return ""
        size = np.sqrt(np.mean((errors / self.noise) ** 2, axis=0))
        return (
            f"the errors in predicting {self._design.output_names[int(size.argmax())]!r} are "
            f"{size.max():.3g} times the log's, and follow the inputs, as no load would"
        )

    def _is_driven(self, vectors: list[Array], errors: Array, demands: Array) -> bool:
        """Say whether the errors go with moves of the inputs that are not the errors' own doing.

        Feedback moves the inputs with any load, so that alone shows nothing of the plant. Either
        the errors must be far larger after the demands have moved than long after, or the loop must
        have begun to swing.
        """
        u = _stacked(vectors[-WINDOW:])[:, self._memory.u]
        if _are_coloured(errors) and any(
            len(_turning_points(u[:, j], least / 2)) >= SWINGS / 2
            for j, least in self._least_swings
        ):
            return True
        asked = demands / self._demand_unit
        moved = (np.abs(asked[QUICK_MOVE:] - asked[:-QUICK_MOVE]) > MOVED).any(axis=1)
        after = np.convolve(np.append(0, moved), np.ones(self._settling))[: len(moved) + 1] > 0
        after = latest(after, len(errors))
        squares = np.sum((errors / self.noise) ** 2, axis=1)
        if not after.any() or np.count_nonzero(~after) < LOOK_EVERY:
            return bool(after.any())
        return bool(squares[after].mean() > DRIVEN * squares[~after].mean())

    def _is_beyond_log(self, vectors: list[Array], errors: Array) -> bool:
        """Say whether the errors are mostly those of moves faster than the plant is known for.

        A nonlinear fit errs there though nothing has changed, as in a large set point step.
        """
        y = np.array([vector[self._memory.last_y] for vector in vectors[-len(errors) - 1 :]])
        fast = (np.abs(np.diff(y, axis=0)) > self._known_speed).any(axis=1)
        # Such a move stays in the window, and so in the predictions.
        touched = np.convolve(fast, np.ones(self._design.model.past + 1))[: len(errors)] > 0
        squares = np.sum((errors / self.noise) ** 2, axis=1)
        return bool(0 < touched.mean() < 0.5 and squares[~touched].mean() < ALARMING * y.shape[1])

    def is_confirmed(self, vectors: list[Array]) -> bool:
        """Say whether the outputs have lately moved well above the noise, as predicted."""
        model, memory = self._design.model, self._memory
        errors = memory.errors(vectors[-WINDOW - 1 :]) / model.scaling.y_unit
        y = np.array([vector[memory.last_y] for vector in vectors[-WINDOW:]]) / model.scaling.y_unit
        usual = np.mean((errors / self.noise) ** 2) < ALARMING / 2
        return bool(usual and len(errors) == WINDOW and (y.std(axis=0) > 10 * self.noise).any())

    def _is_lost(self, vectors: list[Array]) -> bool:
        """Say whether most of the recent predictions were far off, which no single event does."""
        errors = self._memory.errors(vectors[-WINDOW - 1 :]) / self._design.model.scaling.y_unit
        return bool((np.median(np.abs(errors), axis=0) > LOST * self.noise).any())

    def oscillation(self, vectors: list[Array], demands: Demands, changed: bool) -> str:
        """Return the evidence that an input swings with no cause in the `demands` on the loop."""
        u = _stacked(vectors)[:, self._memory.u]
        travel = np.abs(u[1:] - u[:-1]).sum(axis=0).tolist()
        for j, least in self._least_swings:
            turns = _lasting_swings(u[:, j], least, changed) if travel[j] > SWINGS * least else []
            if turns and not self._is_asked_for(vectors, demands(len(u) - turns[0]), changed):
                size, period = np.abs(np.diff(u[turns, j])).mean(), 2 * np.diff(turns).mean()
                return (
                    f"{self._design.input_names[j]!r} swings by {size:.3g} every {period:.0f} "
                    "samples, though nothing asks for that"
                )
        return ""

    def _is_asked_for(self, vectors: list[Array], demands: Array, changed: bool) -> bool:
        """Say whether these rows of demands explain an input's swings during them."""
        asked = demands / self._demand_unit
        jumping = (np.abs(asked[2:] - 2 * asked[1:-1] + asked[:-2]) > MOVED).any(axis=1)
        if np.count_nonzero(jumping[1:] & ~jumping[:-1]) >= SWINGS / 2:
            return True
        # One jump in the reference may make the optimal input ring, but only as predicted.
        if not changed and jumping.any() and not self._is_lost(vectors):
            return True
        return any(len(_turning_points(row, MOVED)) >= SWINGS / 2 for row in asked.T)


class Monitor:
    """The state of one loop's health. `level` is the faded sum of its squared errors."""

    def __init__(self) -> None:
        self.health, self.level, self.next_look = Health.OK, 0.0, 0
        self._changed = False
        self.diagnosing: Job[str] | None = None

    def look(
        self, symptoms: Symptoms, vectors: list[Array], demands: Demands, probed: bool, adapts: bool
    ) -> None:
        """Judge the recent samples.

        Each trouble warns when it begins. A `probed` input swings by design. While it is
        `diagnosing`, it wants a look at every step.
        """
        before, change = self.health, ""
        if not (self._changed or self.diagnosing or self.level <= symptoms.alarming):
            self.diagnosing = Job(symptoms.change, vectors, demands(len(vectors)))
        if self.diagnosing:
            if (found := self.diagnosing.advance()) is not None:
                self._changed, change, self.diagnosing = bool(found), found, None
        elif self._changed and self.level < symptoms.alarming and symptoms.is_confirmed(vectors):
            self._changed = False
        oscillation = "" if probed else symptoms.oscillation(vectors, demands, self._changed)
        self.health = (
            Health.OSCILLATING if oscillation else Health.CHANGED if self._changed else Health.OK
        )
        remedy = "It is being learnt again." if adapts else REMEDY
        if change:
            warn(f"The plant has changed: {change}. {remedy}")
        if oscillation and before is not Health.OSCILLATING:
            calmer = "" if self._changed else "Give a larger rate_weight or a lower bandwidth. "
            warn(f"The loop oscillates: {oscillation}. {calmer}{remedy}")


def _are_coloured(errors: Array) -> bool:
    """Say whether errors resemble their neighbours, as those of a noisier sensor do not."""
    power = np.sum(errors**2, axis=0) + 1e-300
    alike = (np.abs(np.sum(errors[lag:] * errors[:-lag], axis=0)) / power for lag in (1, 2, 3))
    return bool(max(own.max() for own in alike) > COLOURED)


def _stacked(vectors: list[Array]) -> Array:
    """Return vectors as rows, several times faster than `np.array` would."""
    return np.frombuffer(b"".join(vectors)).reshape(len(vectors), -1)  # type: ignore[arg-type]


def _lasting_swings(signal: Array, least: float, changed: bool) -> list[int]:
    """Return the last turning points of a signal, if its swings keep their beat and their size."""
    turns = _turning_points(signal, least)
    # The inputs of an unchanged plant may ring for a while after a spike.
    count = max(SWINGS, sum(turns[-1] - turn < RINGING for turn in turns) * (not changed))
    if len(turns) <= count:
        return []
    turns = turns[-count - 1 :]
    halves = [later - turn for turn, later in pairwise(turns)]
    sizes = [abs(later - value) for value, later in pairwise(signal[turns].tolist())]
    goes_on = len(signal) - turns[-1] <= STEADY_BEAT * max(halves[1 - SWINGS :])
    steady = max(halves) <= STEADY_BEAT * median(halves)
    return turns if goes_on and steady and sum(sizes[-2:]) > LASTING * sum(sizes[:2]) else []


def _turning_points(signal: Array, least: float) -> list[int]:
    """Return the rows at which a signal turns back by more than `least`."""
    turns: list[int] = []
    low_at, high_at, way = 0, 0, 0
    low = high = float(signal[0])
    for k, value in enumerate(signal.tolist()):
        if value <= low:
            low_at, low = k, value
        if value >= high:
            high_at, high = k, value
        if way <= 0 and value - low > least:
            turns.append(low_at)
            way, high_at, high = 1, k, value
        elif way >= 0 and high - value > least:
            turns.append(high_at)
            way, low_at, low = -1, k, value
    return turns
