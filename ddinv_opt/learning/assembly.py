"""From the winning fit and its log to a `Model`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..model.dynamics import GROWING, radius
from ..model.fit import DRAW_STEP, Fit
from ..model.model import Model
from ..model.structure import find_structure
from ..model.window import estimate_state, newest_gain
from .runs import Runs

# Samples kept of the impulse response's error: six time constants, within these bounds.
ERROR_SAMPLES = (200, 1500)
# Caps the sample-to-sample correlation of the logged input, so that its prior stays proper.
MAX_PERSISTENCE = 0.995


def assemble(fit: Fit, runs: Runs, delay: int | None, doubts: Sequence[str]) -> Model:
    """Return the model of a fit. `delay` overrides the inherent one."""
    dynamics, structure = fit.relation.realised(), find_structure(fit)
    with np.errstate(over="ignore", invalid="ignore"):
        slowest = radius(fit.relation.core.A)
        settled = 6 / max(1 - slowest, 1e-9) if slowest < GROWING else 0
        count = int(np.clip(settled, *ERROR_SAMPLES) + fit.relation.shift.max())
        markov = fit.relation.markov(count)
        errors = [(draw.markov(count) - markov) / DRAW_STEP for draw in fit.draws]
    moves = np.concatenate([np.diff(signal[:, : runs.m], axis=0) for signal in runs.signals])
    return Model(
        nominal=dynamics,
        scaling=runs.scaling,
        origin=fit.origin,
        span=fit.span,
        state=estimate_state(dynamics, fit.past).state,
        gain=newest_gain(dynamics, fit.past),
        errors=np.nan_to_num(np.reshape(errors, (-1, *markov.shape))),
        input_mean=np.concatenate([s[:, : runs.m] for s in runs.signals]).mean(axis=0),
        persistence=np.clip(1 - np.mean(moves**2, axis=0) / 2, 0.0, MAX_PERSISTENCE),
        zeros=structure.zeros,
        past=fit.past,
        order=structure.order,
        delay=structure.delay if delay is None else delay,
        inherent_delay=structure.delay,
        rank=structure.rank,
        offset=runs.offset,
        method=fit.method,
        doubts=tuple(doubts),
    )


def for_prediction(model: Model, fit: Fit) -> Model:
    """Return `model` with the relation and the window of another fit. It serves to predict."""
    dynamics = fit.relation.realised()
    state = estimate_state(dynamics, fit.past).state
    return replace(model, nominal=dynamics, state=state, origin=fit.origin, span=fit.span)
