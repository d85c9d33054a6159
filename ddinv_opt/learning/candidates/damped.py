"""A long one-step predictor that may not lean on detail far below the signals' size.

In a filtered log, such detail predicts the next sample almost perfectly. But it says nothing of
the plant, and a fit to it rings at the frequencies that the filter took out.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..hankel import BLUR
from ..predictor import Predictor
from ..proposal import Proposal
from ..survey import Survey
from .causal import predictor_proposal

# The log has such detail if blurring raises the variance of the one-step error by this factor.
FILTERED = 3.0


def propose(survey: Survey) -> Iterator[Proposal]:
    shifts, given = survey.shifts[-1], survey.choices.past
    past = survey.past if given is None else min(survey.past, given - int(shifts.max()))
    hankel = survey.log.hankel(past, shifts)
    sharp, damped = (Predictor(h, survey.feedthrough) for h in (hankel, hankel.blurred(BLUR)))
    if np.trace(damped.noise) > FILTERED * np.trace(sharp.noise):
        yield predictor_proposal("damped", damped, shifts, BLUR)
