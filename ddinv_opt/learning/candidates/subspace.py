"""States from the principal components of the multi-step predictor, with no refinement."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..hankel import Hankel
from ..log import Log
from ..proposal import Proposal
from ..reduction import Reduction, window_depth
from ..refinement import as_proposal
from ..survey import Survey, best_predictor


def propose(survey: Survey) -> Iterator[Proposal]:
    for shifts in survey.shifts:
        predictor = best_predictor(survey.log, survey.past, shifts, survey.feedthrough)
        depth = window_depth(survey, predictor, shifts, 0, 2)
        yield _proposal(survey.log, shifts, depth, survey.feedthrough, None)


def _proposal(
    log: Log, shifts: Array, depth: int, feedthrough: bool, order: int | None
) -> Proposal:
    futures = _futures(log.hankel(2 * depth, shifts), depth)
    reduction = Reduction(log, shifts, log.hankel(depth, shifts), futures, feedthrough)
    if order is None:
        trial = min(reduction.starts.values(), key=lambda start: start.score)
    else:
        trial = reduction.start(min(order, reduction.highest))
    return replace(
        as_proposal("subspace", trial, shifts),
        refit=lambda part, _: _proposal(part, shifts, depth, feedthrough, trial.dynamics.n),
    )


def _futures(deep: Hankel, past: int) -> Array:
    """Return the window's part of the multi-step least-squares predictor (Favoreel et al.)."""
    ahead = range(deep.past - past, -1, -1)
    window = np.concatenate([[0], *(deep.sample(ahead[0] + 1 + lag) for lag in range(past))])
    inputs = np.concatenate([deep.inputs(lag) for lag in ahead])
    outputs = np.concatenate([deep.outputs(lag) for lag in ahead])
    R = deep.triangle(window, inputs, outputs)
    size = len(window) + len(inputs)
    return np.linalg.solve(R[:size, :size], R[:size, size:])[: len(window)].T
