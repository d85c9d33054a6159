"""Constant disturbances that explain a steady error, and the input that cancels them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space

from ..arrays import Array, root
from ..model.dynamics import Dynamics, kalman_gain, powers
from ..model.inverse import noise_root
from ..model.model import Model
from ..model.window import STATE_PRIOR
from ..planning.design import Design

# The estimate follows a disturbance up to this frequency, in radians per sample. It settles in
# some tens of samples, and leaves the loop a wide margin for errors of gain.
BANDWIDTH = 0.15
# Under noise it moves by at most this share of the logged spread per sample.
MOST_WANDER = 0.03
# An input direction with less than this share of the largest steady effect has none.
WEAK = 1e-4
# What a past must overcome to show a disturbance: this share of the logged spread is ordinary.
USUAL_SIZE = 0.3
# A past is steady if it stays within this many noise levels of its mean.
STEADY_NOISE = 4.0


@dataclass(frozen=True)
class Offsets:
    """The relation with p constant disturbances as further states, and its Kalman gain as K.

    They act on the inputs wherever that can explain an error, since this also suits unstable
    and integrating plants, and on the outputs otherwise. `effect` maps them to both.
    """

    model: Model
    dynamics: Dynamics
    effect: Array

    @classmethod
    def of(cls, model: Model) -> Offsets:
        dyn, m, p, n = model.dynamics, model.m, model.p, model.dynamics.n
        unexplained = np.linalg.svd(np.vstack([dyn.A - np.eye(n), dyn.C]))[0][:, n:]
        left, values, right = np.linalg.svd(unexplained.T @ np.vstack([dyn.B, dyn.D]))
        rank = int(np.sum(values > WEAK * max(values[0], WEAK)))
        effect = block_diag(right[:rank].T, np.linalg.qr(unexplained[n:] @ left[:, rank:])[0])
        into_x, into_y = dyn.B @ effect[:m], dyn.D @ effect[:m] + effect[m:]

        # Each disturbance wanders just enough to outweigh the noise below the bandwidth.
        spread = noise_root(model)
        size = np.abs(spread).max()
        point = np.array([np.exp(1j * BANDWIDTH)])
        response = replace(dyn, B=into_x, D=into_y).response(point)[0]
        colour = dyn.noise_filter().response(point)[0] @ spread
        wander = BANDWIDTH * np.linalg.pinv(response) @ colour
        values, vectors = np.linalg.eigh((wander @ wander.conj().T).real)
        values = np.clip(values, 1e-8 * values[-1], MOST_WANDER**2)

        A = np.block([[dyn.A, into_x], [np.zeros((p, n)), np.eye(p)]])
        C, more = np.hstack([dyn.C, into_y]), ((0, p), (0, 0))
        R, fed = spread @ spread.T / size**2, np.pad(dyn.K, more)
        Q = fed @ R @ fed.T + block_diag(np.zeros((n, n)), vectors * values @ vectors.T / size**2)
        K = kalman_gain(A, C, Q, R, fed @ R)
        both = replace(dyn, A=A, B=np.pad(dyn.B, more), C=C, f=np.pad(dyn.f, (0, p)), K=K)
        return cls(model, both, effect)

    def after(self, u: Array, y: Array) -> Array:
        """Return the state and disturbances that best explain a scaled past of any length."""
        model, dyn, p = self.model, self.dynamics, self.model.p
        spread = noise_root(model)
        still = STEADY_NOISE * np.linalg.norm(spread, axis=1)
        if np.abs(u - u[-1]).max() < 1e-9 and (np.abs(y - y.mean(axis=0)) < still).all():
            steady = dyn.predictor()
            drive = steady.B @ u[-1] + dyn.K @ y.mean(axis=0) + steady.f
            return np.linalg.lstsq(np.eye(dyn.n) - steady.A, drive, rcond=None)[0]

        # With the plant's own gain the disturbances stay constant, so least squares finds them.
        fixed = replace(dyn, K=np.pad(model.dynamics.K, ((0, p), (0, 0)))).predictor()
        state, errors = np.zeros(dyn.n), np.empty_like(y)
        for k, (u_k, y_k) in enumerate(zip(u, y, strict=True)):
            errors[k] = y_k - fixed.C @ state - fixed.D @ u_k - fixed.d
            state = fixed.A @ state + fixed.B @ u_k + fixed.K @ y_k + fixed.f
        whiten = np.linalg.inv(spread)
        seen = (whiten @ powers(fixed.C, fixed.A, len(y))).reshape(-1, dyn.n)
        on_state = 0.0 if model.exact else 1 / STATE_PRIOR
        prior = np.diag(np.repeat([on_state, 1 / USUAL_SIZE], [dyn.n - p, p]))
        wanted = np.append(errors @ whiten.T, np.zeros(dyn.n))
        first = np.linalg.lstsq(np.vstack([seen, prior]), wanted, rcond=None)[0]
        return state + np.linalg.matrix_power(fixed.A, len(y)) @ first


class SteadyInput:
    """The input that holds each row of a reference, so that `input_weight` leaves no offset.

    Among several such inputs it takes the nearest to the caller's `input_reference`.
    """

    def __init__(self, design: Design, ending: Array | None) -> None:
        model, weights = design.model, design.weights
        dyn, m, p, n = model.dynamics, model.m, model.p, model.dynamics.n
        self._scaling, self._known = model.scaling, design.known
        sizes = [p, m, len(design.known), m, p, 1]
        reference, wanted, known, on_u, on_y, one = np.split(
            np.eye(sum(sizes)), np.cumsum(sizes[:-1])
        )
        u, y = np.eye(m, n + m, n), np.hstack([dyn.C, dyn.D])
        bias = np.outer(dyn.d, one) + dyn.D @ on_u + on_y
        # Each goal is met as well as the ones before it allow.
        goals = (
            (np.hstack([np.eye(n) - dyn.A, -dyn.B]), np.outer(dyn.f, one) + dyn.B @ on_u),
            (u[design.known], known),
            (root(weights.output) @ y, root(weights.output) @ (reference - bias)),
            (root(weights.input) @ u, root(weights.input) @ wanted),
        )
        solution, free = np.zeros((n + m, sum(sizes))), np.eye(n + m)
        for rows, target in goals:
            if len(rows) and free.shape[1]:
                inverse = np.linalg.pinv(rows @ free, 1e-9)
                solution += free @ inverse @ (target - rows @ solution)
                free = free @ null_space(rows @ free, 1e-9)
        final = np.zeros((0, n + m)) if ending is None else ending
        self._by_row, self._common = np.split(
            (np.vstack([u, final]) @ solution).T, [sum(sizes[:3])]
        )

    def __call__(
        self, reference: Array, wanted: Array, known: Array, disturbances: Array
    ) -> tuple[Array, Array]:
        """Return one input per row, in the user's units, and the goal of the final cost.

        `disturbances` is scaled: those on u, then those on y.
        """
        scaling = self._scaling
        known = (known - scaling.u_center[self._known]) / scaling.u_unit[self._known]
        rows = np.concatenate((scaling.scale_y(reference), scaling.scale_u(wanted), known), 1)
        common = disturbances @ self._common[:-1] + self._common[-1]
        steady = rows @ self._by_row + common
        return scaling.restore_u(steady[:, : scaling.m]), steady[-1, scaling.m :]
