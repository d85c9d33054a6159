"""The one judge of all proposals.

The likeliest proposal, by its errors on the log and a price for its coefficients, holds the title.
Each of the others in turn takes it if it forecasts clearly better: over many steps, as a planner
needs, and on each fifth of the log after being fitted to the rest. Forecasts alone would be too
noisy a test to choose among fits that are all good.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..model.dynamics import radius
from ..model.window import sufficient_past
from .deadtime import MAX_PAST
from .forecasts import Forecaster, Forecasts, error_response, one_step_errors
from .log import PARTS
from .proposal import Effort, Proposal, price
from .survey import Survey

# The longest forecast, in an open and in a closed loop.
HORIZON = 400
LOOP_HORIZON = 100
# The forecast of an unstable plant ends once an error has grown this much.
GROWTH = 100.0
# One-step errors barely show a wrong slow pole, so the likelihood counts the forecasts too. Their
# errors are strongly correlated, and worth this many samples.
FREE_RUN_SAMPLES = 50
# A rival must lower the logarithm of the squared error by this many standard errors, and this much.
CLEARLY = 2.0
LEAST_GAIN = 0.01
# A mean squared error over the outputs' variance. Beyond it, one miss is as bad as another, so
# that a part which holds the only step of an input does not decide alone.
USELESS = 4.0


@dataclass(frozen=True)
class Ruling:
    """The winner, the window of its core, and each proposal's RMS forecast error (scaled)."""

    winner: Proposal
    past: int
    scores: dict[str, float]


def judge(
    survey: Survey, proposals: Sequence[Proposal], tick: Callable[[float], None] = lambda _: None
) -> Ruling:
    """Return the proposal to plan with. `tick` is told the fraction done."""
    entries = [(item, past) for item in proposals if (past := _window(survey, item))]
    if not entries:
        raise DataError(
            f"past={survey.choices.past} is too short for what this log shows. Leave it out."
        )
    if len(entries) == 1:
        return Ruling(*entries[0], {})
    log, law = survey.log, survey.feedback.law
    lead = max(past + int(item.relation.shift.max()) for item, past in entries)
    if log.whole.windows(lead) < 2 * PARTS:
        return Ruling(*entries[0], {})
    misfits = [_unlikeliness(survey, *entry, lead) for entry in entries]
    horizon = _horizon(survey, entries[int(np.argmin(misfits))][0])
    parts = [(Forecasts(log, k, lead, horizon), log.without(k)) for k in range(PARTS)]
    parts = [(part, rest) for part, rest in parts if len(part.live)]

    def misses(k: int, unseen: bool) -> Array:
        """Return the logarithm of the mean squared error in each part."""
        item, past = entries[k]
        try:
            fits = [item.refit(rest, Effort.CHECK) for _, rest in parts] if unseen else [item]
            made = cycle([Forecaster(fit.relation, past, horizon, law) for fit in fits])
        except (np.linalg.LinAlgError, DataError):
            return np.full((1, 1), np.log(USELESS))
        errors = [part.misses(next(made)) for part, _ in parts]
        return np.log(np.fmin(errors, USELESS) + 1e-300)

    seen = [misses(k, False) for k in range(len(entries))]
    forecasts = np.array([own.mean(axis=0).sum() for own in seen])
    winner, *rivals = np.argsort(misfits + FREE_RUN_SAMPLES * forecasts).tolist()
    scores = {winner: misses(winner, True)}
    for done, k in enumerate(rivals):
        # No fit predicts unseen data better than its own, so most need not be fitted again.
        if beats(seen[k], scores[winner]):
            scores[k] = misses(k, True)
            winner = k if beats(scores[k], scores[winner]) else winner
        tick((done + 1) / len(rivals))
    ranked = sorted(scores, key=lambda k: k == winner)
    errors = {entries[k][0].name: float(np.exp(scores[k].mean() / 2)) for k in ranked}
    return Ruling(entries[winner][0], entries[winner][1], errors)


def _window(survey: Survey, proposal: Proposal) -> int:
    """Return the window of a proposal's core, or 0 if the caller's cannot hold it."""
    core, given = proposal.relation.core, survey.choices.past
    room = (given or MAX_PAST) - int(proposal.relation.shift.max())
    least = proposal.window or -(-core.n // core.p)
    if room < (1 if survey.choices.method == "subspace" else least):
        return 0
    if given is not None:
        return room
    return proposal.window or min(sufficient_past(core, max(survey.past, least)), room)


def _unlikeliness(survey: Survey, proposal: Proposal, past: int, lead: int) -> float:
    errors = one_step_errors(proposal.relation, past, survey.log, lead)
    noise = errors.T @ errors / len(errors)
    misfit = len(errors) * np.linalg.slogdet(noise + np.diag(1e-12 * np.diag(noise) + 1e-26))[1]
    score = misfit + price(proposal.parameters, errors.size, np.trace(noise), np.log(len(errors)))
    return float(score) if np.isfinite(score) else np.inf


def _horizon(survey: Survey, likeliest: Proposal) -> int:
    law, log = survey.feedback.law, survey.log
    longest = min(HORIZON if law is None else LOOP_HORIZON, max(map(len, log.whole.signals)))
    sizes = np.abs(error_response(likeliest.relation, max(longest, 2), law)).max(axis=(1, 2))
    growing = radius(likeliest.relation.core.A) > GROWTH ** (1 / longest)
    return max(int(np.argmax(np.append(growing & ~(sizes < GROWTH), True))), 2)


def beats(rival: Array, holder: Array) -> bool:
    gains = np.mean(holder - rival, axis=1)
    error = gains.std(ddof=1) / np.sqrt(len(gains)) if len(gains) > 1 else 0.0
    return bool(gains.mean() > max(CLEARLY * error, LEAST_GAIN))
