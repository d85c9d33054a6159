"""States shared by all outputs, fitted to their free run.

That is the best fit under white sensor noise. It also serves filtered logs, on which a one-step
fit spends its states on the filter.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from ..log import Log
from ..proposal import COEFFICIENT_PRICE, Effort, Proposal
from ..reduction import WALKED, Reduced, reductions
from ..refinement import as_proposal, refined
from ..survey import Survey

# The highest order that is tried in place of a large one.
LOW_ORDER = 8


def propose(survey: Survey) -> Iterator[Proposal]:
    for reduced in reductions(survey):
        best = reduced.best
        if best.dynamics.n > WALKED:
            starts = [trial.running_free() for n, trial in reduced.starts.items() if n <= LOW_ORDER]
            if start := min(filter(None, starts), key=lambda trial: trial.score, default=None):
                trial = refined(start, Effort.VERDICT.steps)
                yield as_proposal("output-error", trial, reduced.shifts)
        elif start := best.running_free():
            trial = refined(start, Effort.SEARCH.steps)
            # Under coloured noise some states are the noise's, and a free run would trace it.
            if trial.score < best.score + COEFFICIENT_PRICE:
                warm = as_proposal("output-error", trial, reduced.shifts)
                yield replace(warm, refit=partial(_refit, reduced, warm))


def _refit(reduced: Reduced, warm: Proposal, log: Log, effort: Effort) -> Proposal:
    if effort is not Effort.CHECK:
        return warm.refit(log, effort)
    trial = reduced.afresh(log)
    free = trial.running_free()
    return as_proposal(warm.name, refined(free, effort.steps) if free else trial, reduced.shifts)
