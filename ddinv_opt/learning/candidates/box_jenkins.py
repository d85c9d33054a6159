"""For a single output: a plant and a noise filter that share no coefficient."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...model.delays import Delayed
from ..deadtime import LONG_DELAY, MAX_PAST
from ..descent import descend, error_steps
from ..log import Log
from ..proposal import COEFFICIENT_PRICE, Effort, Proposal, price
from ..runs import Pieces
from ..survey import Survey
from ..transfer import Polynomials, Transfer

MAX_ORDER = 6
# Orders tried beyond the best so far.
PATIENCE = 2
# Rounds of the linear iteration that starts each order, and steps that refine it.
START_ROUNDS = 3
SEARCH_STEPS = 6
# Above this order, a change of dead time can be made up for by the coefficients.
DELAYED_ORDER = 4
LONGEST_PIECE = 20_000


def propose(survey: Survey) -> Iterator[Proposal]:
    if survey.log.runs.p > 1:
        return
    guesses = _first_responses(survey)
    latest = int(np.max(guesses))
    lead = min(latest + (latest > 1) * (2 + latest // 8), MAX_PAST - 1)
    white = _by_order(
        Pieces.of(survey.log.runs, Effort.SEARCH.values, LONGEST_PIECE, lead), guesses
    )
    likeliest = _likeliest(white)
    yield _proposal("box-jenkins" if len(likeliest.terms.C) > 1 else "output-error", likeliest)


def _first_responses(survey: Survey) -> list[Array]:
    """Return guesses of the sample at which each input first shows."""
    most = (survey.choices.past or MAX_PAST) - 1
    guesses = [np.where(dead[0] < most, dead[0], 0) + 1 for dead in survey.dead]
    if survey.feedthrough:
        return [np.where(guesses[0] > max(LONG_DELAY, guesses[0].min()), guesses[0], 0)]
    return guesses


def _by_order(pieces: Pieces, guesses: list[Array]) -> list[Transfer]:
    """Return the fits to the free run, of each order up to where more would not pay."""
    m, one = pieces.u.shape[2], np.ones(1)
    terms = Polynomials(one, np.zeros((m, 1)), 0.0, one, one, guesses[0])
    fits: list[Transfer] = []
    while len(fits) < MAX_ORDER and (
        not fits or len(fits) - min(fits, key=_free_score).terms.order < PATIENCE
    ):
        starts = [_raised(terms, pole) for pole in ((0.95, 0.3) if len(fits) < 2 else (0.5,))]
        others = [late for late in guesses if not np.array_equal(late, terms.late)]
        starts += [
            replace(starts[0], late=late) for late in others[: 2 * (len(fits) < DELAYED_ORDER)]
        ]
        tried = []
        for start in starts:
            tried.append(Transfer(start, pieces))
            for _ in range(START_ROUNDS):
                tried.append(tried[-1].solved_again())
        fits.append(
            _with_best_delays(descend(min(tried, key=lambda fit: fit.misfit), SEARCH_STEPS))
        )
        terms = fits[-1].terms
    return fits


def _raised(terms: Polynomials, pole: float) -> Polynomials:
    """Return the same response with one more pole, and a zero that cancels it."""
    F, *B = (np.convolve(row, [1.0, -pole]) for row in (terms.F, *terms.B))
    return replace(terms, F=F, B=np.array(B), level=terms.level * (1 - pole))


def _with_best_delays(fit: Transfer) -> Transfer:
    """Walk each dead time to where the misfit is least. A longer one must earn its price."""
    lead = fit.pieces.u.shape[1] - fit.pieces.y.shape[1]
    for i in np.flatnonzero(fit.terms.late > 1) if fit.terms.order <= DELAYED_ORDER else ():
        for direction in (-1, 1):
            stride, start = 1, fit
            while stride and 1 <= (moved := fit.terms.late[i] + direction * stride) <= lead:
                late = np.where(np.arange(len(fit.terms.late)) == i, moved, fit.terms.late)
                other = descend(fit.at(replace(fit.terms, late=late)), 2)
                better = other.misfit + (direction > 0) * COEFFICIENT_PRICE < fit.misfit
                fit, stride = (other, 2 * stride) if better else (fit, stride // 4)
            if fit is not start:
                break
    return fit


def _free_score(fit: Transfer) -> float:
    """Score a free run as the few independent samples that its correlated errors are worth."""
    errors, samples = fit.errors, fit.pieces.samples
    memory = max(float(np.sum(errors[:, 1:] * errors[:, :-1])) / (samples * fit.variance), 0.0)
    worth = max(samples * (1 - memory**2) / (1 + memory**2), min(samples, 50))
    return worth * float(np.log(fit.variance)) + price(fit.coefficients, samples, fit.variance)


def _with_noise(fit: Transfer) -> Transfer:
    """Add the noise filter that pays best."""
    best, errors, samples = fit, fit.errors, fit.pieces.samples
    lags = [np.sum(errors[:, k:] * errors[:, :-k]) for k in range(1, min(9, errors.shape[1]))]
    memory = np.array(lags) / (samples * fit.variance)
    if samples * memory @ memory < len(memory) + 4 * COEFFICIENT_PRICE:
        return fit
    # Drift beneath white noise is a slow pole with a zero near it. Hum needs a second pair.
    pole = float(np.clip(memory[1] / memory[0], -0.98, 0.98))
    zero = float(np.clip(pole - memory[0], -0.95, 0.95))
    terms = replace(fit.terms, C=np.array([1, -zero]), D=np.array([1, -pole]))
    for _ in range(2):
        # The noise filter goes first: a poor one would pull the plant away.
        coloured = descend(Transfer(terms, fit.pieces, True), 2)
        coloured = Transfer(coloured.terms, fit.pieces)
        coloured = descend(coloured, SEARCH_STEPS)
        best = min(best, coloured, key=lambda option: option.score)
        terms = replace(
            coloured.terms, C=np.append(coloured.terms.C, 0), D=np.append(coloured.terms.D, 0)
        )
    return best


def _likeliest(white: list[Transfer]) -> Transfer:
    """Return the best fit to the one-step error, from the orders around the free run's best."""
    first = white.index(min(white, key=_free_score))
    best = _with_noise(white[first])
    for direction in (-1, 1):
        for k in range(first + direction, len(white) if direction > 0 else -1, direction):
            terms = replace(white[k].terms, C=best.terms.C, D=best.terms.D)
            other = descend(best.at(terms), SEARCH_STEPS)
            if other.score >= best.score:
                break
            best = other
    return descend(_with_best_delays(best) if len(best.terms.C) > 1 else best, SEARCH_STEPS)


def _proposal(name: str, fit: Transfer) -> Proposal:
    def refit(log: Log, effort: Effort) -> Proposal:
        lead = int(fit.terms.late.max())
        again = Transfer(fit.terms, Pieces.of(log.runs, effort.values, LONGEST_PIECE, lead))
        # Unlike a step of descent, the linear iteration forgets the whole log's optimum.
        for _ in range(START_ROUNDS * (effort is Effort.CHECK)):
            again = again.solved_again()
        return _proposal(name, descend(again, effort.steps))

    def relation(terms: Polynomials) -> Delayed:
        return Delayed.of(terms.realised(fit.variance), np.maximum(terms.late - 1, 0))

    def draws() -> list[Delayed]:
        return [relation(fit.moved(step)) for step in error_steps(fit)]

    return Proposal(name, relation(fit.terms), fit.coefficients, refit, draws)
