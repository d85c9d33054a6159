"""A long plan for switched inputs, by a window that rolls along it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array, hold
from ..problem.bounds import Bounds
from ..problem.design import Design
from .branching import searched_samples
from .plan import inputs_of
from .planner import Planner
from .request import Request

# A window has about this many values to choose, and at least so many times its searched samples.
WINDOW_VALUES, SEARCHES = 96, 4


def rolled(
    design: Design,
    parts: dict[str, Array],
    bounds: Bounds | None,
    progress: Callable[[float], None] | None,
) -> tuple[Array, int]:
    """Return the inputs for the `parts` of a whole plan, and the iterations that they took.

    Each window keeps the first third of what it has searched. The rest only looks ahead.
    """
    model, searched = design.model, searched_samples(design, False)
    rows = min(max(WINDOW_VALUES // len(design.chosen), SEARCHES * searched), design.samples)
    weights = replace(design.weights, terminal=design.weights.output)
    planner = Planner(replace(design.over(rows), emphasis=None, weights=weights), once=True)
    signals = {name: part for name, part in parts.items() if name != "history" and part.size}
    history, kept, iterations = parts["history"], max(searched // 3, 1), 0
    u = np.empty((design.samples, model.m))
    for first in range(0, design.shown, kept):
        window = {name: hold(part[first : first + rows], rows) for name, part in signals.items()}
        request = Request(
            {**window, "history": history}, bounds and bounds.between(first, planner.frame)
        )
        plan = planner.plan(request)
        count, (u_past, y_past) = min(kept, len(u) - first), model.split(history)
        u[first:][:rows] = inputs_of(plan)[: len(u) - first]
        lived = np.vstack([u_past, u[first : first + count]]), np.vstack([y_past, plan.y[:count]])
        history, iterations = model.history(*lived), iterations + plan.iterations
        if progress is not None:
            progress(min((first + kept) / design.shown, 1.0))
    return hold(u[: first + rows], design.samples).copy(), iterations
