"""The behavior of noise-free data: the column space of the Hankel matrix, as in the paper."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...errors import DataError
from ...model.delays import Delayed
from ...model.dynamics import Dynamics, kalman_gain, observer_form
from ...model.fit import Fit
from ..assembly import assemble
from ..deadtime import LONG_DELAY, MAX_PAST
from ..hankel import Hankel, compress
from ..log import Log
from ..proposal import Effort, Proposal
from ..survey import USUAL_PAST, WINDOWS_PER_REGRESSOR, Survey, affords, too_short

# Singular values below this share of the largest can be round-off in double precision.
ROUND_OFF = 1e-10
# The same for data saved as float32 or with six decimals, which method="exact" accepts.
SAVED_ROUND_OFF = 1e-5
# A rank counts as seen only if the singular values drop by this factor at it.
RANK_GAP = 100.0
# Windows needed beyond the rank: with fewer, noise would fit exactly too.
SPARE_WINDOWS = 3
# Unless its precision is this fine, a relation must predict so many samples to this share of a
# spread.
CLEAR_GAP, FREE_RUN, REPRODUCED = 1e-6, 200, 1e-3


def propose(survey: Survey) -> Iterator[Proposal]:
    """Yield the exact relation with the shortest window, or with the caller's, if there is one."""
    choices = survey.choices
    log = survey.log if choices.offset is False else survey.centered
    # A runaway log that was rounded is precise only window by window, which this fit allows.
    forgiving = choices.method == "exact" or log.whole.runaway
    for level in (ROUND_OFF, SAVED_ROUND_OFF)[: 1 + forgiving]:
        fit = _shortest(survey, log, level)
        if fit is None:
            continue
        fit = _with_past(fit, log, choices.past or fit.past, level)
        if choices.offset is None:
            plain = _fit_log(log.uncentered(), fit.past, level)
            if plain is not None and plain.relation.core.n == fit.relation.core.n:
                fit, log = plain, log.uncentered()
        if forgiving or _reproduces(fit, log):
            yield _proposal(fit, log.whole.offset, level)
        return


def _reproduces(fit: Fit, log: Log) -> bool:
    """Say whether a relation predicts its own log in a free run, as an exact one must.

    A long window can all but cancel noise from one step to the next. Its singular values then slide
    down to round-off with no wide gap, and its free run drifts away.
    """
    if fit.precision < CLEAR_GAP:
        return True
    model = assemble(fit, log.whole, None, ())
    signals = model.scaling.restore(max(log.whole.signals, key=len))
    u, y = np.split(signals[model.past :][: model.plant.longest_run(FREE_RUN)], [model.m], axis=1)
    missed = model.predict(model.after(signals[: model.past]), u) - y
    return bool(np.abs(missed / model.scaling.y_unit).max(initial=0.0) < REPRODUCED)


def _proposal(fit: Fit, offset: bool, level: float) -> Proposal:
    def refit(log: Log, _: Effort) -> Proposal:
        again = _fit_log(log, fit.past, level)
        if again is None:
            raise np.linalg.LinAlgError("This part of the log does not show the relation.")
        return _proposal(again, offset, level)

    return Proposal("exact", fit.relation, 0, refit, list, fit.past, (fit, offset))


def _tolerance(log: Log, level: float) -> float:
    # A distant operating point takes its digits from the signal.
    scaling = log.whole.scaling
    return max(level, 10 * np.finfo(float).eps * np.abs(scaling.center / scaling.unit).max())


def _fit_log(log: Log, past: int, level: float) -> Fit | None:
    if log.runs.windows(past) <= log.whole.m * (past + 1):
        return None
    return fit_exact(log.hankel(past), log.whole.offset, _tolerance(log, level))


def _closing(hankel: Hankel, outputs: Array, tolerance: float) -> int | None:
    """Return the shortest window that leaves nothing of the `outputs` unexplained."""
    R = hankel.triangle(hankel.inputs(), hankel.window(), outputs)[:, -len(outputs) :]
    left = [np.linalg.norm(R[hankel.m + len(hankel.window(k)) :]) for k in range(hankel.past + 1)]
    close = np.flatnonzero(np.array(left[1:]) < 100 * tolerance * np.linalg.norm(hankel.R))
    return int(close[0]) + 1 if len(close) else None


def _shortest(survey: Survey, log: Log, level: float) -> Fit | None:
    runs, tolerance, past = log.whole, _tolerance(log, level), survey.past
    hankel = log.hankel(past)
    first = _closing(hankel, hankel.outputs(), tolerance)
    longest = max(int(guess.max()) for guess in survey.dead)
    if (
        first is None
        and longest >= LONG_DELAY
        and any(_is_exact(survey, d, level) for d in survey.dead)
    ):
        past = min(longest + USUAL_PAST // 2, MAX_PAST)
        hankel = log.hankel(past)
        first = _closing(hankel, hankel.outputs(), tolerance)
    # Exact data need fewer windows than the survey insists on, so a short log is searched further.
    short = not affords(runs, past + 1, WINDOWS_PER_REGRESSOR) and runs.windows(0) < 200
    first = first or past + 1
    for lag in range(first, max(USUAL_PAST * short, min(past, first + USUAL_PAST // 2)) + 1):
        if (fit := _fit_log(log, lag, level)) is not None:
            return fit
    return None


def _is_exact(survey: Survey, dead: Array, level: float) -> bool:
    """Say whether the most delayed output is exact, before a window of that length is paid for."""
    runs, j = survey.centered.whole, int(dead.max(axis=1).argmax())
    late = runs.delayed(np.maximum(dead[j] - LONG_DELAY, 0))
    late = replace(late, signals=tuple(s[:4000] for s in late.signals[:20]))
    if not affords(late, USUAL_PAST // 2, 1.2):
        return False
    hankel = compress(late, USUAL_PAST // 2)
    return bool(_closing(hankel, hankel.outputs()[[j]], _tolerance(survey.centered, level)))


def _with_past(fit: Fit, log: Log, past: int, level: float) -> Fit:
    if past < fit.past:
        raise DataError(
            f"past={past} is too short: the plant's lag is {fit.past}, so a shorter window does "
            f"not fix its state. Use past={fit.past} or more, or leave it out."
        )
    longer = fit if past == fit.past else _fit_log(log, past, level)
    if longer is None:
        raise too_short(log.whole, past)
    return longer


def fit_exact(hankel: Hankel, offset: bool, tolerance: float) -> Fit | None:
    """Return the exact relation at this window length, or None if the data obey none."""
    m, p, past = hankel.m, hankel.p, hankel.past
    values = np.linalg.svd(hankel.R, compute_uv=False)
    values = np.maximum(values / values[0], np.finfo(float).eps)
    columns = len(values) - (not offset)
    drops = np.where(values[1:] < tolerance, values[:-1] / values[1:], 0.0)[: columns - 1]
    rank = int(np.argmax(drops)) + 1
    if drops[rank - 1] < RANK_GAP or hankel.windows < rank + SPARE_WINDOWS:
        return None
    cut = np.sqrt(values[rank - 1] * values[rank]) * np.linalg.norm(hankel.R, 2)
    if np.linalg.matrix_rank(hankel.R[:, :-p], cut) < rank:
        return None

    _, window_values, vectors = np.linalg.svd(hankel.R[:, hankel.window()], full_matrices=False)
    order = rank - m * (past + 1) - offset
    if np.sum(window_values > cut) != rank - m or order < 0:
        raise DataError(
            "The input is not persistently exciting: it follows from the samples before it, as "
            "with a few sines or with pure feedback, so its effect cannot be told from the "
            "plant's own motion. Log again with a random signal added to every input "
            "(see ddinv_opt.excitation), or move the set point."
        )
    span = vectors[: rank - m].T
    regressors = np.hstack([hankel.R[:, hankel.window()] @ span, hankel.R[:, hankel.inputs()]])
    solution = np.linalg.lstsq(regressors, hankel.R[:, hankel.outputs()], rcond=0.0)[0].T
    precision = float(np.clip(10 * values[rank] / values[rank - 1], 1e-11, 1e-4))
    D = np.where(np.abs(solution[:, -m:]) > precision, solution[:, -m:], 0.0)
    full, state = observer_form(solution[:, :-m] @ span.T, D, np.zeros((p, p)))

    origin = np.eye(len(span))[0]
    if offset:
        origin = span @ span[0] / (span[0] @ span[0])
        span = span @ scipy.linalg.null_space(span[:1])
    dynamics = _restrict(full, state @ origin, state @ span, order)
    return Fit(Delayed.of(dynamics), past, origin, span, (), precision, "exact")


def _restrict(full: Dynamics, anchor: Array, reached: Array, order: int) -> Dynamics:
    """Keep only the `order` states that true windows reach, around the state `anchor`."""
    V = np.linalg.svd(reached)[0][:, :order]
    A, B, C = V.T @ full.A @ V, V.T @ full.B, full.C @ V
    # Any K describes the same noise-free trajectories. A stabilising one keeps the estimate
    # of the state well conditioned when the plant is unstable.
    K = kalman_gain(A, C, B @ B.T + 1e-4 * np.eye(order), np.eye(full.p))
    f = V.T @ (full.A @ anchor + full.f - anchor)
    return replace(full, A=A, B=B, C=C, K=K, f=f, d=full.d + full.C @ anchor)
