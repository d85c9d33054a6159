"""Plain inversion: the tracking problem with no limits, and a measured output as reference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_count
from ..behavior.behavior import Behavior, checked_horizon, model_of, record_of
from ..errors import DataError, warn
from ..model.inverse import (
    input_smoother,
    require_invertible,
    undetermined_by_zeros,
    unstable_zeros,
)
from ..model.plant import Need
from ..model.prediction import Prediction
from ..planning.sequential import solve_long
from ..problem.design import Design, Options, make_design
from ..problem.weights import Weights
from ..qp.banded import Banded
from ..text import spell_zeros
from .blocks import invert_in_blocks
from .reconstruction import checked_record, reconstruct, warn_of_start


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

    On an exact log this is the paper's inverse, for the whole record at once and in linear time. On
    a noisy log, or with NaN in `y`, it is the `u` of `reconstruct`. With zeros outside the unit
    circle, a warning says how many final rows the record leaves undetermined, unless noise leaves
    the other rows nearly as uncertain. `undetermined_samples` always gives the count.

    Parameters
    ----------
    behavior : Behavior
        What was learnt of the plant.
    y : (samples, p) array_like
    u_past, y_past : optional
        They end just before `y[0]`. Left out, the plant is at rest. If a record of a noisy log
        contradicts that, its start is estimated, with a warning.
    block : int, optional
        Use the paper's Algorithm 1, with this T_f.
    progress : f(fraction), optional
        Called as a long record advances.

    Returns
    -------
    (len(y) - delay, m) array

    Raises
    ------
    NotInvertibleError
        If the outputs do not determine the inputs.
    UnstableInverseError
        If Algorithm 1 would diverge over this record.

    Examples
    --------
    >>> u = np.sin(np.arange(100) / 10)
    >>> dd.invert(behavior, plant(u) + noise(100)).shape
    (99, 1)
    """
    model = record_of(behavior).model
    measured, scaling = checked_record(model, y), model.scaling
    rows, gaps = len(measured) - model.delay, bool(np.isnan(measured).any())
    if gaps and block is not None:
        raise DataError("y has NaN, which Algorithm 1 cannot take. Leave out block.")
    if block is not None:
        model.plant.require(Need.LINEAR, "Inversion in blocks")
        block = checked_horizon(min(as_count(block, "block", 1), rows), model, "block")
        history = model_of(behavior).history(u_past, y_past)
        if (u := invert_in_blocks(model, history, scaling.scale_y(measured), block)) is not None:
            return scaling.restore_u(u)

    if model.exact and not gaps:
        history = model.history(u_past, y_past)
        u = _exactly(make_design(behavior, Options()), history, scaling.scale_y(measured), progress)
        u = scaling.restore_u(u[:rows])
    else:
        warn_of_start(found := reconstruct(behavior, measured, u_past, y_past, progress=progress))
        u = found.u.copy()
    if count := undetermined_by_zeros(model):
        zeros = spell_zeros(unstable_zeros(model))
        warn(
            f"The last {min(count, rows)} of the {rows} input samples are undetermined: the plant "
            f"has zeros outside the unit circle ({zeros}), so only later outputs "
            "would fix them. Drop them, or give a longer record."
        )
    return u


def undetermined_samples(behavior: Behavior) -> int:
    """Return how many final rows of `invert`'s result a longer record would still change.

    A change counts from 1e-5 of the logged input's spread, or from a fifth of the error that the
    noise leaves, whichever is more.

    Parameters
    ----------
    behavior : Behavior
        What was learnt of the plant.

    Returns
    -------
    int

    Examples
    --------
    >>> dd.undetermined_samples(behavior) < 10
    True
    """
    model = model_of(behavior)
    require_invertible(model, model.delay)
    return max(input_smoother(model).sufficient_lag - model.delay, 0)


def _exactly(
    design: Design, history: Array, y: Array, progress: Callable[[float], None] | None
) -> Array:
    """Return the scaled input whose outputs are nearest to a record."""
    model = design.model
    none = np.zeros((model.m, model.m))
    weights = Weights(np.eye(model.p), np.eye(model.p), none, none)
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
