"""Each output learnt alone, with its own order, dead times and noise.

Outputs that share few modes, or whose dead times differ, need far fewer coefficients that way.
"""

from __future__ import annotations

from collections.abc import Iterator

from ...model.delays import Delayed, side_by_side
from ..drift import detrended
from ..integrators import integrators
from ..judge import judge
from ..log import Log
from ..proposal import Effort, Proposal
from ..survey import Survey
from . import box_jenkins, causal, reduced

# Samples times pairs of channels. A larger log has enough for a joint fit, and this takes minutes.
MOST_WORK = 400_000


def propose(survey: Survey) -> Iterator[Proposal]:
    runs = survey.log.whole
    if runs.p == 1 or runs.windows(0) * runs.m * runs.p > MOST_WORK:
        return
    winners = []
    for output in range(survey.log.runs.p):
        alone = survey.of_output(output)
        offers = [
            item for method in (causal, reduced, box_jenkins) for item in method.propose(alone)
        ]
        winners.append(judge(alone, [detrended(item, alone.log) for item in offers]).winner)
    # One input cannot drive two integrators apart. Outputs that share one need a joint fit.
    if sum(min(integrators(own.relation.core, runs), 1) for own in winners) <= runs.m:
        yield _joined(winners)


def _joined(parts: list[Proposal]) -> Proposal:
    def refit(log: Log, effort: Effort) -> Proposal:
        return _joined([part.refit(log.of_output(j), effort) for j, part in enumerate(parts)])

    def draws() -> list[Delayed]:
        # Rotated, so that the outputs' errors are independent.
        each = [(drawn := part.draws())[j:] + drawn[:j] for j, part in enumerate(parts)]
        return [side_by_side(together) for together in zip(*each, strict=True)]

    relation = side_by_side([part.relation for part in parts])
    return Proposal("per-output", relation, sum(part.parameters for part in parts), refit, draws)
