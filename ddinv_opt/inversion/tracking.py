"""A reconstruction as the tracking problem: the record is the reference, and the prior is a cost.

The smoother solves that problem while the plant is linear and no limit binds. This is for the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array, hold
from ..model.prediction import Prediction
from ..planning.sequential import solve_long
from ..problem.design import Design
from ..problem.terms import Signal, difference
from ..problem.weights import Weights
from ..qp.banded import Banded
from .evidence import noise_of
from .priors import BACKGROUND, HITS, STEPS, Prior

# No cost of a prior outweighs the record's by more than this, which the solvers bear.
STIFFEST = 1e6


def tracked(
    design: Design,
    history: Array,
    y: Array,
    prior: Prior,
    guess: Array,
    progress: Callable[[float], None] | None,
) -> tuple[Array, Array]:
    """Return the scaled input that is most likely within the limits, and its outputs.

    `y` is scaled, and free of any offset. `guess` is the input without limits, which gives the
    levels.
    """
    model, u = design.model, Signal("u", design.model.m)
    trust, none = np.diag(1 / noise_of(model, prior)), np.zeros((model.m, model.m))
    sizes, most = np.zeros((5, len(y), model.m)), STIFFEST * trust.max()
    for j, background in enumerate(prior.backgrounds):
        activity, steps, hits = (prior.kicks[:, j, kind] for kind in (BACKGROUND, STEPS, HITS))
        free = steps + hits + np.roll(hits, 1)
        for order, weight in enumerate(background.costs()):
            sizes[order, :, j] = (
                weight / hold(activity[::-1][background.order // 2 :], len(y))[::-1]
            )
        if free.any():
            # The differences that an event passes through are free, and so is the level after a
            # step.
            felt = np.convolve(free, np.ones(background.order))[: len(y)]
            sizes[1:, :, j] = 1 / (1 / (sizes[1:, :, j] + 1e-300) + felt)
            sizes[0, :, j] = 0.0
    for order in range(1, len(sizes)):
        sizes[order, :order] = 0.0
    more = tuple(
        (
            replace(
                difference(u, order) if order else u - "level", scale=np.minimum(size, most) ** 0.5
            ),
            np.eye(model.m),
        )
        for order, size in enumerate(sizes)
        if size.any()
    )
    posed = replace(
        design.over(len(y)),
        weights=Weights(trust, trust, none, none),
        more=more,
        emphasis=1.0 * ~np.isnan(y),
    )
    targets = {
        "reference": np.nan_to_num(y),
        "base": guess,
        "level": np.broadcast_to(np.median(guess, axis=0), guess.shape),
    }
    u_past = hold(
        model.scaling.scale_u(model.split(history)[0])[::-1], max(model.past, posed.depth)
    )[::-1]
    prediction = Prediction.after(model, history, len(y))
    solved = solve_long(posed, Banded((prediction,), u_past, targets), None, progress)
    solved.warn_unless_converged()
    return solved.u, solved.y[0]
