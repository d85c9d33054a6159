"""A nonlinear plant: a NARX recursion, perhaps with latent states, run by compiled loops."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array, latest
from .dynamics import Dynamics, kalman_gain, observer_form
from .narx import BEYOND, Narx
from .plant import Need, Plant
from .shapes import REACH
from .window import estimate_state, newest_gain

if TYPE_CHECKING:
    from .model import Model


class NarxPlant(Plant):
    """The plant whose rows follow `narx`."""

    known_within = BEYOND

    def __init__(self, model: Model, narx: Narx) -> None:
        super().__init__(model)
        self.narx, self.lags, self.latent, self.terms = narx, narx.past, narx.latent, narx.names
        self.grows = narx.restart is not None

    def lacks(self, need: Need) -> str:
        return "" if need is Need.COEFFICIENTS else super().lacks(need)

    def longest_run(self, samples: int) -> int:
        return self.narx.restart or samples

    def latent_after(self, signals: Array) -> Array:
        if not self.latent:
            return super().latent_after(signals)
        return latest(self.narx.observed(signals)[:, -self.latent :], self.lags)

    def row(self, state: Array, u: Array) -> Array:
        row = self.narx.each_step(np.concatenate((state, u, self.held_row(state)), axis=None))[0]
        return np.minimum(np.maximum(row, -REACH), REACH)

    def run(self, state: Array, u: Array, offsets: Array | None = None) -> Array:
        return self.narx.after(state, u, offsets)

    def each_step(self, signals: Array) -> Array:
        return self.narx.each_step(signals)

    def affine_steps(self, signals: Array) -> tuple[Array, Array]:
        return self.narx.affine_steps(signals)

    def corrected(self, error: Array) -> Array:
        return np.concatenate((error, self.narx.gain.dot(error))) if self.latent else error

    def variance(self, history: Array, u: Array) -> Array:
        return self.narx.variance(self.start(history), u)

    def prepare(self) -> None:
        """Have numba compile, or load from its cache, each loop that a plan runs."""
        state = np.zeros((self.lags, self.narx.m + self.narx.size))
        u, offsets = np.zeros((2, self.narx.m)), np.zeros((2, self.narx.size))
        stages = self.linearise(state, u, self.run(state, u, offsets), offsets)
        stages.prediction()  # type: ignore[union-attr]

    def tangent_dynamics(self, window: Array) -> tuple[Dynamics, Array, Array]:
        if not self.latent:
            return super().tangent_dynamics(window)
        model = self.model
        dynamics = mean_dynamics(self.narx, window.reshape(1, -1), model.nominal.noise)
        past = model.past - model.older
        return dynamics, estimate_state(dynamics, past).state, newest_gain(dynamics, past)


def mean_dynamics(narx: Narx, windows: Array, noise: Array) -> Dynamics:
    """Return the linear relation with the mean slopes at some windows."""
    whole = observer_form(*narx.tangent(windows), noise)[0]
    if not narx.latent:
        return whole
    # Latent states are not measured, so the outputs need a filter of their own.
    C, spread = whole.C[: narx.p], np.trace(noise)
    K = kalman_gain(whole.A, C, spread * (whole.B @ whole.B.T + 1e-3 * np.eye(whole.n)), noise)
    return replace(whole, C=C, D=whole.D[: narx.p], d=whole.d[: narx.p], K=K)
