"""From experiments to a relation: every choice that a user would otherwise have to make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..errors import DataError
from ..experiment import Experiment
from ..model.dynamics import Dynamics, with_dead_time
from ..model.fit import Fit
from ..model.scaling import choose_scaling
from ..model.window import estimate_state, sufficient_past
from .candidates.drift import without_false_modes
from .candidates.exact import ROUND_OFF, SAVED_ROUND_OFF, fit_exact
from .hankel import Hankel, Runs, compress
from .predictor import Predictor, corrected_aic, shows_feedthrough
from .reduction import Reduction, causal_futures, subspace_futures
from .richness import excitation_order, require_excitation, require_movement, weaknesses

MAX_PAST = 500
# The longest window searched, in samples and in values, unless the log shows a longer dead time.
USUAL_PAST = 40
USUAL_VALUES = 240
# Windows per regressor for a fit of noisy data, and the fewest that make any fit believable.
WINDOWS_PER_REGRESSOR = 2.5
FEWEST_WINDOWS = 20
# A correlation of this many standard errors between an old input and today's error is dead time.
LATE_RESPONSE = 6.0
# A log whose mean is this many spreads from zero cannot show whether zero is an equilibrium.
FAR_FROM_ZERO = 3.0
# A noisy runaway log is used until it has grown this much; beyond, round-off rivals the noise.
RUNAWAY_REACH = 1e6


@dataclass(frozen=True)
class Choices:
    """What the caller has fixed. None leaves it to the data."""

    past: int | None
    method: str
    offset: bool | None
    feedthrough: bool | None


def learn(experiments: Sequence[Experiment], choices: Choices) -> tuple[Fit, Runs, list[str]]:
    """Return the relation, the scaled runs that it describes, and doubts about the log."""
    scaling, runaway = choose_scaling(experiments)
    centered = Runs.of(experiments, scaling, True, runaway)
    if centered.windows(2) < 3 * centered.m + 4:
        raise _too_short(centered, choices.past or 2)
    require_movement(experiments)
    require_excitation(centered, experiments[0].input_names)
    linear = Runs.of(experiments, scaling, False, runaway)
    runs = linear if choices.offset is False else centered
    hankel = _survey(runs, choices.past)

    if choices.method in ("auto", "exact"):
        # A runaway log that was rounded is precise only window by window, which this fit allows.
        forgiving = choices.method == "exact" or runaway
        for level in (ROUND_OFF, SAVED_ROUND_OFF)[: 1 + forgiving]:
            fit = _find_exact(runs, hankel, choices.past, _tolerance(runs, level))
            if fit is not None and choices.offset is None:
                plain = fit_exact(compress(linear, fit.past), False, _tolerance(linear, level))
                if plain is not None and plain.dynamics.n == fit.dynamics.n:
                    return plain, linear, []
            if fit is not None:
                return fit, runs, []
    if choices.method == "exact":
        raise DataError(
            'method="exact" needs noise-free data, but no window of this log obeys an exact '
            'relation. Use method="auto", or a longer log if it is noise-free.'
        )
    if runaway:
        runs, linear = runs.before(RUNAWAY_REACH), linear.before(RUNAWAY_REACH)
        hankel = _survey(runs, choices.past)
    return *_learn_noisy(runs, linear, hankel, choices), weaknesses(experiments, centered)


def _learn_noisy(runs: Runs, linear: Runs, survey: Hankel, choices: Choices) -> tuple[Fit, Runs]:
    needed = choices.past or 2
    if not _affords(runs, needed, 1.5) or not _affords(runs, min(needed, 2), WINDOWS_PER_REGRESSOR):
        raise _too_short(runs, needed)
    feedthrough = shows_feedthrough(survey) if choices.feedthrough is None else choices.feedthrough
    past = 1 + int(np.argmin(corrected_aic(survey, feedthrough)))
    predictor = Predictor(survey if past == survey.past else compress(runs, past), feedthrough)
    if choices.offset is None:
        zero = -runs.scaling.center / runs.scaling.unit
        if np.abs(zero).max() < FAR_FROM_ZERO and not predictor.has_offset(zero):
            runs, survey = linear, compress(linear, survey.past)
            predictor = Predictor(compress(runs, past), feedthrough)
    fit = None if choices.method == "causal" else _fit_reduced(runs, survey, predictor, choices)
    if fit is None and choices.past not in (None, past):
        predictor = Predictor(compress(runs, needed), feedthrough)
    fit = fit or predictor.fit()
    return without_false_modes(fit, runs) if choices.method == "auto" else fit, runs


def regressors(m: int, p: int, past: int) -> int:
    """Count what the one-step predictor is given: a constant, u(k) and the window."""
    return 1 + m + (m + p) * past


def samples_needed(m: int, p: int, past: int) -> int:
    """Return the length of one noisy log that supports a window of `past`."""
    return past + int(max(WINDOWS_PER_REGRESSOR * regressors(m, p, past), FEWEST_WINDOWS)) + 1


def _affords(runs: Runs, past: int, per_regressor: float) -> bool:
    wanted = per_regressor * regressors(runs.m, runs.p, past)
    return runs.windows(past) >= max(wanted, FEWEST_WINDOWS)


def _too_short(runs: Runs, past: int) -> DataError:
    needed = samples_needed(runs.m, runs.p, past)
    return DataError(
        f"The log is too short: it has {runs.windows(0)} samples in {len(runs.signals)} "
        f"experiment(s), and a window of past={past} needs about {needed} in one. "
        "Log for longer, add experiments, or use a smaller past."
    )


def _survey(runs: Runs, given: int | None) -> Hankel:
    """Compress the log at the longest window that it supports and that is worth searching."""

    def supported(past: int) -> Hankel:
        while past > 1 and not _affords(runs, past, WINDOWS_PER_REGRESSOR):
            past -= 1
        hankel = compress(runs, past)
        while past > 1 and not runs.runaway and excitation_order(hankel) <= past:
            past = max(excitation_order(hankel) - 1, past // 2)
            hankel = compress(runs, past)
        return hankel

    usual = max(min(USUAL_PAST, USUAL_VALUES // (runs.m + runs.p)), given or 0, 4)
    hankel = supported(usual)
    late = _late_response(runs, hankel) if hankel.past == usual and not runs.runaway else 0
    return supported(min(late + USUAL_PAST // 2, MAX_PAST)) if late else hankel


def _late_response(runs: Runs, hankel: Hankel) -> int:
    """Return the lag, beyond the window, at which an input explains the prediction error."""
    signal = max(runs.signals, key=len)[:20_000]
    m, past, reach = runs.m, hankel.past, min(MAX_PAST, len(signal) // 6)
    predictor = Predictor(hankel, True)
    if reach <= past or np.trace(predictor.noise) < SAVED_ROUND_OFF**2:
        return 0
    theta = predictor.coefficients
    errors = signal[past:, m:] - signal[past:, :m] @ theta[:, -m:].T
    for lag in range(1, past + 1):
        errors -= signal[past - lag : -lag] @ theta[:, hankel.sample(lag)].T
    errors, moves = errors - errors.mean(axis=0), np.diff(signal[past - 1 :, :m], axis=0)
    size = next_fast_len(2 * len(errors))

    def correlate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        spectra = rfft(first, size, axis=0)[:, :, None] * rfft(second, size, axis=0).conj()[:, None]
        return irfft(spectra, size, axis=0)[past:reach]

    # Each lag is judged against its own variance, since noise may be larger in places.
    variance = correlate(errors**2, moves**2)
    scores = correlate(errors, moves) ** 2 / (np.abs(variance) + 1e-6 * variance.max() + 1e-300)
    late = np.flatnonzero(scores.max(axis=(1, 2)) > LATE_RESPONSE**2)
    return past + int(late[-1]) if len(late) else 0


def _tolerance(runs: Runs, level: float) -> float:
    # A distant operating point takes its digits from the signal.
    lost = np.finfo(float).eps * np.abs(runs.scaling.center / runs.scaling.unit).max()
    return max(level, 10 * lost)


def _find_exact(runs: Runs, survey: Hankel, past: int | None, tolerance: float) -> Fit | None:
    """Return the exact relation with the shortest window, or with the caller's."""
    R = survey.triangle(survey.inputs(), survey.window(), survey.outputs())[:, -runs.p :]
    left = [np.linalg.norm(R[runs.m + len(survey.window(k)) :]) for k in range(1, survey.past + 1)]
    close = np.flatnonzero(np.array(left) < 100 * tolerance * np.linalg.norm(survey.R))
    # Exact data need fewer windows than the survey insists on, so a short log is searched further.
    first = close[0] + 1 if len(close) else survey.past + 1
    short = not _affords(runs, survey.past + 1, WINDOWS_PER_REGRESSOR) and runs.windows(0) < 200
    last = max(USUAL_PAST if short else 0, min(survey.past, first + USUAL_PAST // 2))
    for lag in range(first, last + 1):
        if runs.windows(lag) <= runs.m * (lag + 1):
            break
        fit = fit_exact(compress(runs, lag), runs.offset, tolerance)
        if fit is not None:
            return _with_past(fit, runs, past or lag, tolerance)
    return None


def _with_past(fit: Fit, runs: Runs, past: int, tolerance: float) -> Fit:
    if past < fit.past:
        raise DataError(
            f"past={past} is too short: the plant's lag is {fit.past}, so a shorter window does "
            f"not fix its state. Use past={fit.past} or more, or leave it out."
        )
    if past == fit.past:
        return fit
    enough = runs.windows(past) > runs.m * (past + 1)
    longer = fit_exact(compress(runs, past), runs.offset, tolerance) if enough else None
    if longer is None:
        raise _too_short(runs, past)
    return longer


def _fit_reduced(runs: Runs, survey: Hankel, predictor: Predictor, choices: Choices) -> Fit | None:
    """Return a relation of low order, or None where the plain predictor serves better."""
    feedthrough, subspace = predictor.feedthrough, choices.method == "subspace"
    shifts = predictor.dead_times() * (not subspace)
    core = runs.delayed(shifts)
    # The states are found from a window longer than the predictor's, which leaves them less biased.
    depth = int(min(max(2 * predictor.hankel.past, 8), survey.past) - shifts.min())
    while depth > 1 and not _affords(core, 2 * depth if subspace else depth, 1.5):
        depth -= 1
    hankel = compress(core, max(depth, 1))
    if subspace:
        futures = subspace_futures(compress(core, 2 * hankel.past), hankel.past)
    else:
        futures = causal_futures(Predictor(hankel, feedthrough))
    reduction = Reduction(core, hankel, futures, feedthrough)
    trial = reduction.best(refined=not subspace)
    dynamics = with_dead_time(trial.dynamics, shifts)
    past = choices.past or sufficient_past(dynamics, survey.past)
    if not subspace:
        lag = max(-(-trial.dynamics.n // runs.p), shifts.max() + 1)
        plain = corrected_aic(survey, feedthrough).min()
        # The plain predictor's surplus modes are harmless only while they are stable.
        if (choices.past or lag) < lag or (
            not reduction.overruled
            and _aic(dynamics, trial.parameters, survey) > plain
            and _growing_modes(predictor.fit().dynamics) <= _growing_modes(dynamics)
        ):
            return None
    draws = [with_dead_time(draw, shifts) for draw in trial.draws()]
    return Fit.noisy(dynamics, past, draws, "subspace" if subspace else "reduced")


def _growing_modes(dynamics: Dynamics) -> int:
    return int(np.sum(np.abs(np.linalg.eigvals(dynamics.A)) > 1))


def _aic(dynamics: Dynamics, parameters: int, survey: Hankel) -> float:
    """Score a relation on the survey's windows, less what their finite length costs it."""
    estimate = estimate_state(dynamics, survey.past)
    theta = dynamics.C @ estimate.state
    theta[:, 0] += dynamics.d
    errors = survey.R @ np.hstack([-theta, -dynamics.D, np.eye(dynamics.p)]).T
    unknown = dynamics.C @ estimate.spread
    handicap = np.trace(np.linalg.solve(dynamics.noise, unknown @ unknown.T))
    misfit = np.linalg.slogdet(errors.T @ errors / survey.windows + 1e-6 * dynamics.noise)[1]
    return float(misfit - handicap + 2 * parameters / survey.windows)
