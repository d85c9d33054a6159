"""Learning from a log in which some outputs were not measured at every sample.

A rough filling of the gaps gives first relations of each order. Those are then fitted to the
measured samples alone. A few gaps are instead filled by the fit itself, which leaves the log to
the usual candidates.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ..arrays import Array
from ..errors import DataError
from ..experiment import Experiment, with_gaps, with_signals
from ..model.delays import Delayed
from ..model.fit import Fit
from ..model.model import Model
from ..model.window import sufficient_past
from .assembly import assemble, for_prediction
from .clean import FAR, Outlier
from .deadtime import MAX_PAST, bank
from .descent import descend, error_steps
from .gapped_fit import NOISE_RANGE, GappedFit
from .innovations import PROOF
from .learn import Learnt, learn, quick_model
from .predictor import FALSE_ALARM
from .proposal import Effort
from .reduction import reductions
from .refinement import Trial
from .richness import weaknesses
from .runs import Pieces, Runs
from .survey import USUAL_PAST, Choices, scaled_runs, survey

# An output needs this many measured samples, and this many more for each input.
FEWEST, FEWEST_EACH = 15, 10
# With this share of every output measured, the gaps are few.
FEW_GAPS = 0.85
# A piece of the log has at least this many samples, and this many measured ones of each output.
PIECE, PIECE_MEASURED = 200, 30
HIGHEST_ORDER, PATIENCE, STEPS = 12, 2, 10
# The share of the log to which the fit that is checked on the rest is made.
FITTED_SHARE = 0.6


def has_gaps(experiments: Sequence[Experiment]) -> bool:
    return any(np.isnan(item.y).any() for item in experiments)


def measured_shares(experiments: Sequence[Experiment]) -> Array:
    """Return the share of each output's samples that were measured, if there are enough."""
    seen, first = ~np.isnan(np.concatenate([item.y for item in experiments])), experiments[0]
    needed = FEWEST + FEWEST_EACH * first.u.shape[1]
    for name, count in zip(first.output_names, seen.sum(axis=0), strict=True):
        if count < min(needed, len(seen)):
            raise DataError(
                f"Output {name!r} has too few samples: {count} of {len(seen):,} were measured, and "
                f"at least {needed} are needed. Log for longer, or leave that output out."
            )
    return seen.mean(axis=0)


def learn_with_gaps(
    experiments: Sequence[Experiment], choices: Choices, tick: Callable[[float], None]
) -> Learnt:
    """Return what `learn` does. In its log, each gap holds what the model expects there."""
    shares = measured_shares(experiments)
    if choices.method == "exact":
        raise DataError('method="exact" needs every sample of every output. Use method="auto".')
    with np.errstate(all="ignore"):
        given, outliers = _set_aside(experiments, _far_values(experiments))
        filled = _roughly_filled(given)
        if shares.min() >= FEW_GAPS:
            for _ in range(2):
                filled = filled_by(quick_model(filled, choices), given)
            learnt = learn(filled, choices, tick)
            real = (bad for bad in learnt.outliers if not np.isnan(_value(experiments, bad)))
            learnt = replace(learnt, outliers=(*outliers, *real))
        else:
            learnt = _by_likelihood(given, filled, choices, float(shares.min()), tick)
            learnt = replace(learnt, outliers=(*outliers, *learnt.outliers))
    model, early = (
        own and replace(own, measured=tuple(shares.tolist()))
        for own in (learnt.model, learnt.early)
    )
    assert model is not None
    return replace(learnt, model=model, early=early, outliers=tuple(sorted(learnt.outliers)))


def filled_by(model: Model, experiments: Sequence[Experiment]) -> tuple[Experiment, ...]:
    """Return the experiments with what the model expects in each gap."""
    whole = (model.filled(np.hstack([item.u, item.y])) for item in experiments)
    pairs = zip(experiments, whole, strict=True)
    return tuple(with_signals(item, item.u, rows[:, model.m :]) for item, rows in pairs)


def _value(experiments: Sequence[Experiment], bad: Outlier) -> float:
    item = experiments[bad.experiment]
    return float(np.append(item.u[bad.row], item.y[bad.row])[bad.channel])


def _far_values(experiments: Sequence[Experiment]) -> list[Array]:
    low, center, high = np.nanpercentile(
        np.concatenate([e.y for e in experiments]), [10, 50, 90], 0
    )
    return [
        (np.abs(item.y - center) > FAR * (high - low) / 2.5) & (high > low) for item in experiments
    ]


def _set_aside(
    experiments: Sequence[Experiment], bad: Sequence[Array]
) -> tuple[list[Experiment], list[Outlier]]:
    """Return the experiments with further gaps in place of bad outputs, and those values."""
    m, pairs = experiments[0].u.shape[1], list(zip(experiments, bad, strict=True))
    outliers = [
        Outlier(index, row, m + j, float(item.y[row, j]))
        for index, (item, mask) in enumerate(pairs)
        for row, j in np.argwhere(mask).tolist()
    ]
    return [with_gaps(item, mask) for item, mask in pairs], outliers


def _roughly_filled(experiments: Sequence[Experiment]) -> tuple[Experiment, ...]:
    """Fill each gap by a ridge regression on the inputs' past and on the complete outputs.

    What that misses is interpolated, and noise of its size keeps the filling from looking exact.
    """
    y, cuts = np.concatenate([e.y for e in experiments]), np.cumsum([len(e) for e in experiments])
    whole, random = ~np.isnan(y).any(axis=0), np.random.default_rng(0)

    def regressors(item: Experiment) -> Array:
        late = [np.pad(item.u, ((lag, 0), (0, 0)), "edge")[: len(item)] for lag in range(4, 9)]
        banks = [bank(column) + column.mean() for column in item.u.T]
        return np.hstack([*late, *banks, item.y[:, whole]])

    X = np.concatenate([regressors(item) for item in experiments])
    X = (X - X.mean(axis=0)) / (X.std(axis=0) + 1e-300)
    for column in (y[:, j] for j in np.flatnonzero(~whole)):
        rows = np.flatnonzero(~np.isnan(column))
        left, values, right = np.linalg.svd(X[rows] - X[rows].mean(axis=0), full_matrices=False)
        centered = column[rows] - column[rows].mean()
        shares = values**2 / (values**2 + len(rows) * np.geomspace(1e-7, 10, 17)[:, None])
        errors = np.sum((centered - (shares * (centered @ left)) @ left.T) ** 2, axis=1)
        best = shares[np.argmin(errors / (len(rows) - 1 - shares.sum(axis=1)) ** 2)]
        fitted = X @ ((best * (centered @ left) / (values + 1e-300)) @ right)
        missed = column[rows] - fitted[rows]
        guess = fitted + np.interp(np.arange(len(y)), rows, missed)
        guess += np.diff(missed).std() / 2 * random.standard_normal(len(y))
        np.copyto(column, guess, where=np.isnan(column))
    parts = zip(experiments, np.split(y, cuts[:-1]), strict=True)
    return tuple(with_signals(item, item.u, part) for item, part in parts)


def _by_likelihood(
    given: Sequence[Experiment],
    filled: Sequence[Experiment],
    choices: Choices,
    share: float,
    tick: Callable[[float], None],
) -> Learnt:
    # A filling would show a feedthrough that is not there, so only the likelihood may find one.
    rough = replace(
        choices, feedthrough=bool(choices.feedthrough), offset=choices.offset is not False
    )
    facts = survey(scaled_runs(filled, rough), rough, given[0].input_names)
    like, length = facts.log.runs, max(PIECE, int(PIECE_MEASURED / share))

    def pieces(shifts: Array, effort: Effort, rows: int | None = None) -> Pieces:
        runs = Runs.of(given, like.scaling, like.offset, False)
        spans = runs.rows(0, rows or runs.windows(0))
        runs = replace(runs, signals=tuple(signal[first:last] for signal, first, last in spans))
        # Every delay sees the same outputs, so that their likelihoods compare.
        late = replace(
            runs,
            signals=tuple(np.pad(s, ((shifts.max(), 0), (0, 0)), "edge") for s in runs.signals),
        )
        return Pieces.of(late.delayed(shifts), int(effort.values / runs.p / share**0.5), length)

    found = [
        (_best_order(own.starts, pieces(own.shifts, Effort.SEARCH), facts.feedthrough), own.shifts)
        for own in reductions(facts)
    ]
    fit, shifts = min(found, key=lambda pair: pair[0].score)
    tick(0.6)
    for way in (1, -1) * (not facts.feedthrough):
        while (moved := shifts + way).min() >= 0 and moved.max() < (choices.past or MAX_PAST) - 1:
            other = descend(replace(fit, pieces=pieces(moved, Effort.SEARCH)), STEPS)
            if not other.score < fit.score - way:
                break
            fit, shifts = other, moved
    if choices.feedthrough is None and facts.feedback.law is None and shifts.max() < 1:
        other = descend(replace(fit, feedthrough=True), STEPS)
        fit = other if fit.misfit - other.misfit > 2 * chdtri(like.m * like.p, FALSE_ALARM) else fit
    if not np.isfinite(fit.misfit):
        raise DataError("No relation fits the measured samples. Measure more often, or for longer.")
    fit = descend(replace(fit, pieces=pieces(shifts, Effort.FINAL)), STEPS)
    model = _model(fit, shifts, like, choices, share)
    given, outliers = _set_aside(given, _surprising(model, given))
    if outliers:
        fit = descend(replace(fit, pieces=pieces(shifts, Effort.FINAL)), STEPS)
        model = _model(fit, shifts, like, choices, share)
    doubts = facts.feedback.doubts or weaknesses(filled, facts.centered.whole, choices.known)
    model = replace(
        model, doubts=tuple(doubts), masked=bool(facts.feedback.doubts), known=choices.known
    )
    cut, early = int(FITTED_SHARE * like.windows(0)), None
    with contextlib.suppress(np.linalg.LinAlgError):
        first = descend(
            replace(fit, pieces=pieces(shifts, Effort.VERDICT, cut)), Effort.VERDICT.steps
        )
        early = for_prediction(
            model, Fit.noisy(Delayed.of(first.relation(), shifts), model.past, [], "")
        )
    tick(1.0)
    return Learnt(filled_by(model, given), tuple(outliers), model, {}, early, cut)


def _best_order(starts: dict[int, Trial], pieces: Pieces, feedthrough: bool) -> GappedFit:
    """Fit ever higher orders, until several in a row have not paid for their coefficients."""
    best, misses = None, 0
    for order in sorted(starts):
        if misses >= PATIENCE or order > HIGHEST_ORDER:
            break
        plant = starts[order].dynamics
        sensors = np.log(np.diag(plant.noise)).clip(*NOISE_RANGE)
        start = replace(plant, K=plant.K @ np.linalg.cholesky(plant.noise))
        fit = GappedFit(start, np.append([sensors.mean() - 3, -2.0], sensors), pieces, feedthrough)
        with contextlib.suppress(np.linalg.LinAlgError):
            fit = descend(fit, STEPS)
        misses = 0 if best is None or fit.score < best.score else misses + 1
        best = best if misses else fit
    assert best is not None
    return best


def _model(fit: GappedFit, shifts: Array, runs: Runs, choices: Choices, share: float) -> Model:
    core = fit.relation()
    draws = [
        Delayed.of(replace(fit.moved(step), K=core.K, noise=core.noise), shifts)
        for step in error_steps(fit)
    ]
    # A window must hold enough measured samples to fix the state.
    needed = max(
        sufficient_past(core, USUAL_PAST), min(int(np.ceil(core.n / share)), 2 * USUAL_PAST)
    )
    past = choices.past or min(needed + int(shifts.max()), MAX_PAST)
    return assemble(
        Fit.noisy(Delayed.of(core, shifts), past, draws, "gapped"), runs, choices.delay, ()
    )


def _surprising(model: Model, experiments: Sequence[Experiment]) -> list[Array]:
    """Flag the measured values that are far from what their neighbours lead one to expect."""
    flags = []
    for item in experiments:
        missed = np.zeros(item.y.shape)
        for turn in range(2):
            left_out = np.cumsum(~np.isnan(item.y), axis=0) % 2 == turn
            rest = np.hstack([item.u, np.where(left_out, np.nan, item.y)])
            missed += np.nan_to_num(np.abs(model.filled(rest)[:, model.m :] - item.y))
        usual = np.array(
            [np.quantile(size[size > 0], 0.8) if size.any() else 0 for size in missed.T]
        )
        far = missed > PROOF * usual + 0.1 * model.scaling.y_unit
        # A spike also spoils what is expected of its neighbours, though by less.
        for column, size in zip(far.T, missed.T, strict=True):
            rows = np.flatnonzero(size)
            padded = np.pad(size[rows], 1)
            column[rows] &= (size[rows] > padded[:-2]) & (size[rows] > padded[2:])
        flags.append(far)
    return flags
