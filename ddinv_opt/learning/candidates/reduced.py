"""The causal predictor, cut to a few states and refined by maximum likelihood."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ..log import Log
from ..proposal import Effort, Proposal
from ..reduction import Reduced, reductions
from ..refinement import as_proposal
from ..survey import Survey


def propose(survey: Survey) -> Iterator[Proposal]:
    return map(reduced_proposal, reductions(survey))


def reduced_proposal(reduced: Reduced) -> Proposal:
    warm = as_proposal("reduced", reduced.best, reduced.shifts)

    def refit(log: Log, effort: Effort) -> Proposal:
        if effort is Effort.CHECK:
            return as_proposal("reduced", reduced.afresh(log), reduced.shifts)
        return warm.refit(log, effort)

    return replace(warm, refit=refit)
