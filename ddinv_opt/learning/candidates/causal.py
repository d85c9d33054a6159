"""The least-squares one-step predictor, with its length chosen by AICc."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...model.delays import Delayed
from ..log import Log
from ..predictor import Predictor
from ..proposal import Effort, Proposal
from ..survey import Survey, best_predictor


def propose(survey: Survey) -> Iterator[Proposal]:
    given = survey.choices.past
    for shifts in survey.shifts:
        longest = survey.past if given is None else given - int(shifts.max())
        if given is not None and survey.choices.method == "causal":
            predictor = Predictor(survey.log.hankel(longest, shifts), survey.feedthrough)
        else:
            longest = min(longest, survey.past)
            predictor = best_predictor(survey.log, longest, shifts, survey.feedthrough)
        yield predictor_proposal("causal", predictor, shifts, 0.0)


def predictor_proposal(name: str, predictor: Predictor, shifts: Array, blur: float) -> Proposal:
    """Offer a predictor that was fitted to a Hankel matrix with this `blur`."""
    past = predictor.hankel.past

    def refit(log: Log, _: Effort) -> Proposal:
        hankel = log.hankel(past, shifts)
        if hankel.windows <= hankel.R.shape[1]:
            raise np.linalg.LinAlgError("There are fewer windows than coefficients.")
        again = Predictor(hankel.blurred(blur), predictor.feedthrough)
        return predictor_proposal(name, again, shifts, blur)

    return Proposal(
        name,
        Delayed.of(predictor.relation(predictor.coefficients), shifts),
        predictor.coefficients.size,
        refit,
        lambda: [Delayed.of(draw, shifts) for draw in predictor.draws()],
        past,
    )
