"""What every candidate needs to know of a log before it is fitted."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..experiment import Experiment
from ..model.delays import Delayed
from ..model.scaling import choose_scaling
from .deadtime import LONG_DELAY, MAX_PAST, dead_times
from .feedback import MEMORY, Feedback, answering, find_feedback, find_law
from .hankel import Hankel
from .integrators import barely_unstable, integrating
from .log import Log
from .predictor import (
    Predictor,
    corrected_aic,
    jumps_at_once,
    shows_feedthrough,
    shows_feedthrough_in_loop,
)
from .richness import ABSENT, orders_alone, require_excitation, require_movement, weakest_alone
from .runs import Runs

# The longest window searched, in samples and in values. Dead time comes on top of it.
USUAL_PAST = 40
USUAL_VALUES = 240
# Windows per regressor for a fit of noisy data, and the fewest that make any fit believable.
WINDOWS_PER_REGRESSOR = 2.5
FEWEST_WINDOWS = 20
# A log whose mean is this many spreads from zero cannot show whether zero is an equilibrium.
FAR_FROM_ZERO = 3.0
# An integrator has a constant load if its free run is this many times worse without one.
LOADED = 4.0
# An input with a long dead time is shifted by this much less, in case the guess is too high.
DELAY_SLACK = 3
# The usual size of a smooth input's coefficient, in logged spreads. Data that would get less dither
# than EXACT_DITHER for it are exact, and get none.
SMOOTH_GAIN, EXACT_DITHER = 0.03, 1e-9


@dataclass(frozen=True)
class Choices:
    """What the caller has fixed. None leaves it to the data. `delay` is also a hint.

    The inputs of a `resampled` log moved between its samples. `known` has the positions of the
    inputs that are measured and not chosen, and `wraps` any periods of the outputs.
    """

    past: int | None
    method: str
    offset: bool | None
    feedthrough: bool | None
    delay: int | None = None
    resampled: bool = False
    known: tuple[int, ...] = ()
    batch: bool = False
    wraps: tuple[float, ...] = ()


@dataclass(frozen=True)
class Survey:
    """A compressed log, and the facts about it that do not depend on the method.

    `centered` is the log about its mean, and `log` the same without an operating point if it
    shows none. `past` is the longest window worth searching. `dead` are guesses of the `(p, m)`
    dead times, and `shifts` the delays of the inputs that are worth trying, the first being none.
    `shared` lets candidates reuse each other's work.
    """

    choices: Choices
    centered: Log
    log: Log
    past: int
    feedthrough: bool
    feedback: Feedback
    dead: tuple[Array, ...]
    shifts: tuple[Array, ...]
    shared: dict[str, Any] = field(default_factory=dict)

    def of_output(self, j: int) -> Survey:
        """Return the survey for output j alone. The loop, if any, is that through this output."""
        log, dead = self.log.of_output(j), tuple(guess[[j]] for guess in self.dead)
        shifts = _shifts(log.runs, dead, self.past, self.choices)
        feedback = self.feedback
        if feedback.law is not None:
            feedback = Feedback(find_law(log.hankel(len(feedback.law) - 1), self.feedthrough), ())
        centered = self.centered.of_output(j)
        return Survey(
            self.choices, centered, log, self.past, self.feedthrough, feedback, dead, shifts
        )


def scaled_runs(experiments: Sequence[Experiment], choices: Choices) -> Runs:
    """Return the centered runs, after checking that anything can be learnt from them."""
    scaling, runaway = choose_scaling(experiments)
    runs = Runs.of(experiments, scaling, True, runaway)
    if runs.windows(2) < 3 * runs.m + 4:
        raise too_short(runs, choices.past or 2)
    require_movement(experiments)
    require_excitation(runs, experiments[0].input_names, choices.known)
    return runs


def survey(runs: Runs, choices: Choices, names: tuple[str, ...]) -> Survey:
    """Compress centered runs, at the longest window that they support."""
    past = max(min(USUAL_PAST, USUAL_VALUES // (runs.m + runs.p)), choices.past or 0, 4)
    while past > 1 and not affords(runs, past, WINDOWS_PER_REGRESSOR):
        past -= 1
    dead = [dead_times(runs)]
    if choices.delay is not None and choices.delay > 1:
        dead.append(np.full_like(dead[0], choices.delay - 1))
    shifts = _shifts(runs, dead, past, choices)
    own = [s for j in range(runs.p) for s in _shifts(runs, [d[[j]] for d in dead], past, choices)]
    centered = Log.of(runs, past, [*shifts, *own])
    hankel = centered.hankel(past)
    if not runs.runaway and (rough := _roughened(runs, hankel)) is not runs:
        centered = Log.of(rough, past, [*shifts, *own])
        hankel = centered.hankel(past)
    # Exact data get no dither, and a smooth input fills fewer lags than the window has.
    while past > 1 and not runs.runaway and (order := int(orders_alone(hankel).max())) <= past:
        past = max(order - 1, past // 2)
        hankel = centered.hankel(past)

    feedthrough = choices.feedthrough
    if feedthrough is None and not choices.resampled and jumps_at_once(hankel, runs):
        feedthrough = True
    if feedthrough is None:
        # An input that takes long to show cannot act at once.
        feedthrough = dead[0].min() < LONG_DELAY and shows_feedthrough(hankel, runs)
        if feedthrough and (answers := answering(centered.hankel(min(MEMORY, past)))).any():
            feedthrough = shows_feedthrough_in_loop(hankel, answers)
        if feedthrough and choices.resampled:
            # Such moves make a faint false feedthrough. A true one is shared by two samples.
            fitted = best_predictor(centered, past, shifts[0], True)
            now, later = np.abs(fitted.relation(fitted.coefficients).markov(2)).max(axis=(1, 2))
            feedthrough = bool(now > later / 2)
    feedback = find_feedback(
        centered, past, names, feedthrough, bool(choices.feedthrough), choices.known
    )
    offset = choices.offset
    if offset is None:
        offset = _shows_offset(centered, past, shifts[-1], feedthrough)
    log = centered if offset else centered.uncentered()
    return Survey(choices, centered, log, past, bool(feedthrough), feedback, tuple(dead), shifts)


def _roughened(runs: Runs, hankel: Hankel) -> Runs:
    """Return the runs with a faint dither on each input that lacks some band of frequencies.

    Its lags would otherwise get huge coefficients that cancel on this log alone. The dither is a
    ridge that every candidate feels: a prior of about SMOOTH_GAIN on each of those coefficients.
    """
    smooth = np.flatnonzero(weakest_alone(hankel) < ABSENT)
    if not len(smooth):
        return runs
    left = hankel.triangle(hankel.window(), hankel.inputs(), hankel.outputs())[-runs.p :, -runs.p :]
    size = np.linalg.norm(left, axis=0).min() / hankel.windows / SMOOTH_GAIN
    if size < EXACT_DITHER:
        return runs
    # A simulated log may have drawn its own noise from any plain seed.
    random = np.random.default_rng([runs.m, runs.p, hankel.windows])
    signals = tuple(own.copy() for own in runs.signals)
    for signal in signals:
        signal[:, smooth] += random.normal(0, size, (len(signal), len(smooth)))
    return replace(runs, signals=signals)


def _shifts(runs: Runs, dead: Sequence[Array], past: int, choices: Choices) -> tuple[Array, ...]:
    """Return no shift, then for each guess the dead time that all outputs have in common."""
    shifts = [np.zeros(runs.m, int)]
    for guess in dead:
        shift = np.where(guess.min(axis=0) >= LONG_DELAY, guess.min(axis=0) - DELAY_SLACK, 0)
        fits = shift.max() < (choices.past or MAX_PAST) and not choices.feedthrough
        new = not any(np.array_equal(shift, other) for other in shifts)
        if fits and new and affords(runs.delayed(shift), past, 1.5):
            shifts.append(shift)
    return tuple(shifts)


def best_predictor(log: Log, past: int, shifts: Array, feedthrough: bool) -> Predictor:
    """Return the one-step predictor whose length, up to `past`, has the least AICc."""
    length = 1 + int(np.argmin(corrected_aic(log.hankel(past, shifts), feedthrough)))
    return Predictor(log.hankel(length, shifts), feedthrough)


def _shows_offset(log: Log, past: int, shifts: Array, feedthrough: bool) -> bool:
    zero = -log.whole.scaling.center / log.whole.scaling.unit
    if np.abs(zero).max() >= FAR_FROM_ZERO:
        return True
    if best_predictor(log, past, shifts, feedthrough).has_offset(zero):
        return True
    # A constant load on an integrator hardly shows in one step, but it does in a free run.
    plain = log.uncentered()
    fitted = best_predictor(plain, past, shifts, feedthrough)
    relation = Delayed.of(fitted.relation(fitted.coefficients), shifts)
    if len(poles := barely_unstable(relation.core, plain.whole)):
        with contextlib.suppress(np.linalg.LinAlgError):
            options = (replace(plain.whole, offset=offset) for offset in (False, True))
            without, loaded = (integrating(relation, poles, runs)[1] for runs in options)
            return without > LOADED * loaded
    return False


def regressors(m: int, p: int, past: int) -> int:
    """Count what the one-step predictor is given: a constant, u(k) and the window."""
    return 1 + m + (m + p) * past


def samples_needed(m: int, p: int, past: int) -> int:
    """Return the length of one noisy log that supports a window of `past`."""
    return past + int(max(WINDOWS_PER_REGRESSOR * regressors(m, p, past), FEWEST_WINDOWS)) + 1


def affords(runs: Runs, past: int, per_regressor: float) -> bool:
    wanted = per_regressor * regressors(runs.m, runs.p, past)
    return runs.windows(past) >= max(wanted, FEWEST_WINDOWS)


def too_short(runs: Runs, past: int) -> DataError:
    needed = samples_needed(runs.m, runs.p, past)
    return DataError(
        f"The log is too short: it has {runs.windows(0)} samples in {len(runs.signals)} "
        f"experiment(s), and a window of past={past} needs about {needed} in one. "
        "Log for longer, add experiments, or use a smaller past."
    )
