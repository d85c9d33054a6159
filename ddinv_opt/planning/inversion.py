"""Plain inversion: the tracking problem with no limits, and a measured output as reference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_count, as_signal
from ..behavior.behavior import Behavior, checked_horizon, model_of
from ..errors import DataError, warn
from ..model.inverse import (
    input_smoother,
    require_invertible,
    undetermined_by_zeros,
    unstable_zeros,
)
from ..model.model import require_in_scale
from ..model.plant import Need
from ..model.prediction import Prediction
from ..problem.design import Design, Options, make_design
from ..problem.weights import Weights
from ..qp.banded import Banded
from ..text import spell_zeros
from .blocks import invert_in_blocks
from .sequential import solve_long


def invert(
    behavior: Behavior,
    y: ArrayLike,
    u_past: ArrayLike | None = None,
    y_past: ArrayLike | None = None,
    *,
    block: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Array:
    """Return the input that produced `y`: `(len(y) - delay, m)`, with row k at the time of `y[k]`.

    The whole record is solved at once, in linear time. That is stable for any zeros, and on noisy
    data it weighs the outputs' noise against how the logged input varied. With zeros outside the
    unit circle, a warning says how many final rows the record leaves undetermined, unless noise
    leaves the other rows nearly as uncertain. `undetermined_samples` always gives the count.

    Parameters
    ----------
    y : (samples, p) array_like
    u_past, y_past : optional
        They end just before `y[0]`. Left out, the plant is at rest.
    block : int, optional
        Use the paper's Algorithm 1, with this T_f.
    progress : f(fraction), optional
        Called as a long record advances.

    Raises
    ------
    NotInvertibleError
        If the outputs do not determine the inputs.
    UnstableInverseError
        If Algorithm 1 would diverge over this record.
    """
    design = make_design(behavior, Options())
    model, scaling = design.model, design.model.scaling
    require_invertible(model, model.delay)
    measured = as_signal(y, "y", model.p)
    require_in_scale(measured, "y", scaling.y_unit)
    rows = len(measured) - model.delay
    if rows < 1:
        raise DataError(
            f"y is too short: it has {len(measured)} row(s), and an input takes delay="
            f"{model.delay} samples to show. Give at least {model.delay + 1}."
        )
    history, measured = model.history(u_past, y_past), scaling.scale_y(measured)
    if block is not None:
        model.plant.require(Need.LINEAR, "Inversion in blocks")
        block = checked_horizon(min(as_count(block, "block", 1), rows), model, "block")
        if (u := invert_in_blocks(model, history, measured, block)) is not None:
            return scaling.restore_u(u)

    u = _invert_record(design, history, measured, progress)[:rows]
    if count := undetermined_by_zeros(model):
        zeros = spell_zeros(unstable_zeros(model))
        warn(
            f"The last {min(count, rows)} of the {rows} input samples are undetermined: the plant "
            f"has zeros outside the unit circle ({zeros}), so only later outputs "
            "would fix them. Drop them, or give a longer record."
        )
    return scaling.restore_u(u)


def undetermined_samples(behavior: Behavior) -> int:
    """Return how many final rows of `invert`'s result a longer record would still change.

    A change counts from 1e-5 of the logged input's spread, or from a fifth of the error that the
    noise leaves, whichever is more.
    """
    model = model_of(behavior)
    require_invertible(model, model.delay)
    return max(input_smoother(model).sufficient_lag - model.delay, 0)


def _invert_record(
    design: Design, history: Array, y: Array, progress: Callable[[float], None] | None
) -> Array:
    """Return the most likely scaled input, given the noise and how the logged input varied."""
    model = design.model
    none = np.zeros((model.m, model.m))
    weights = Weights(np.eye(model.p), np.eye(model.p), none, none)
    if not model.exact:
        # A first-order process of unit variance has exactly these two quadratic terms.
        rho, trust = model.persistence, np.linalg.inv(model.nominal.noise)
        weights = Weights(trust, trust, np.diag((1 - rho) / (1 + rho)), np.diag(rho / (1 - rho**2)))
    targets = {
        "reference": y,
        "input_reference": np.broadcast_to(model.input_mean, (len(y), model.m)),
    }
    design = replace(design.over(len(y)), weights=weights)
    plant, offsets = model.plant.explaining(y)
    prediction = replace(Prediction.after(model, history, len(y)), plant=plant, offsets=offsets)
    u_past = model.scaling.scale_u(model.split(history)[0])
    solved = solve_long(design, Banded((prediction,), u_past, targets), None, progress)
    solved.warn_unless_converged()
    return solved.u
