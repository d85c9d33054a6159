"""The linear model that stands for a nonlinear relation, from which the defaults come."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...experiment import Experiment
from ...model.delays import Delayed
from ...model.dynamics import Dynamics, observer_form
from ...model.fit import Fit
from ...model.model import Model
from ...model.narx import Narx
from ...model.nonlinear import NarxPlant, mean_dynamics
from ..assembly import assemble
from ..runs import Runs
from .fitting import stretches

# Windows of the log over which the slopes are averaged.
AVERAGED = 4000


def tangent_model(
    slopes: tuple[Array, Array], runs: Runs, noise: Array, delay: int | None, doubts: Sequence[str]
) -> Model:
    """Return the linear model with the slopes of `Narx.tangent`, for rows without hidden states."""
    past = (slopes[0].shape[1] - 1) // (runs.m + runs.p)
    fit = Fit.noisy(Delayed.of(observer_form(*slopes, noise)[0]), past, [], "nonlinear")
    return assemble(fit, runs, delay, doubts)


def _like(linear: Model, dynamics: Dynamics, past: int, runs: Runs, method: str) -> Model:
    """Return the model of other dynamics, with what else was found out about the `linear` one."""
    model = assemble(
        Fit.noisy(Delayed.of(dynamics), past, [], method), runs, linear.delay, linear.doubts
    )
    return replace(model, masked=linear.masked, known=linear.known, measured=linear.measured)


def with_terms(narx: Narx, runs: Runs, linear: Model, method: str = "nonlinear") -> Model:
    """Return the model that predicts by `narx`.

    Its linear part has the log's mean slopes. With hidden states, it is the linear fit instead:
    their mean slopes would add modes that no output shows.
    """
    rows = [narx.observed(signal[: 10 * AVERAGED]) for signal in runs.signals]
    logged = stretches(rows, narx.past, 1, AVERAGED).reshape(-1, narx.width)
    errors = np.nanmean((logged[:, -narx.size :] - narx.output(logged))[:, : narx.p] ** 2, axis=0)
    dyn, shift = (
        linear.nominal,
        linear.scaling.scale(runs.scaling.center),
    )
    ratio = linear.scaling.y_unit / runs.scaling.y_unit
    noise = np.diag(np.minimum(errors, np.diag(dyn.noise) * ratio**2) + 1e-20)
    if not narx.latent:
        return replace(
            _like(linear, mean_dynamics(narx, logged, noise), narx.past, runs, method),
            kind=partial(NarxPlant, narx=narx),
        )
    u, y = np.split(shift, [runs.m])
    dyn = replace(dyn, f=dyn.f + dyn.B @ u, d=dyn.d + dyn.D @ u - y, noise=noise)
    model = _like(linear, dyn, max(narx.past, linear.past), runs, method)
    return replace(
        model,
        kind=partial(NarxPlant, narx=narx),
        order=linear.order,
        zeros=linear.zeros,
        inherent_delay=linear.inherent_delay,
        rank=linear.rank,
    )


def linearized(model: Model, experiments: Sequence[Experiment], u: Array, y: Array) -> Model:
    """Return the linear model about a steady state. A linear one is its own."""
    plant = model.plant
    if plant.constant:
        return model
    window = np.tile(plant.start(model.held(u, y))[-1], (plant.lags + 1, 1))
    dynamics = plant.tangent_dynamics(window)[0]
    runs = Runs.of(experiments, model.scaling, True, False)
    return _like(model, dynamics, model.past, runs, "linearized").settled_at(np.append(u, y))
