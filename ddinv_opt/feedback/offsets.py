"""The disturbances that explain a steady error, or a ripple."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array
from ..model.dynamics import Dynamics, kalman_gain, powers
from ..model.inverse import noise_root
from ..model.model import Model
from ..model.window import STATE_PRIOR

# An input direction with less than this share of the largest steady effect has none.
WEAK = 1e-4
# What a past must overcome to show a disturbance: this share of the logged spread is ordinary.
USUAL_SIZE = 0.3
# A past is steady if it stays within this many noise levels of its mean.
STEADY_NOISE = 4.0
STILL_INPUT = 1e-9
# A sine's estimate follows this many times more slowly than the constant's, or than its distance to
# the nearest other frequency.
RIPPLE_SLOWER = 4.0


@dataclass(frozen=True)
class Offsets:
    """The relation with p constant disturbances as further states, and its Kalman gain as K.

    They act on the inputs wherever that can explain an error, since this also suits unstable
    and integrating plants, and on the outputs otherwise. `effect` maps them to both. Each of the
    model's periods adds states for a sine on the inputs, which `ripple` maps to its cosine and
    sine.
    """

    model: Model
    dynamics: Dynamics
    effect: Array
    ripple: Array

    @classmethod
    def of(cls, model: Model, bandwidth: float, chosen: Array) -> Offsets:
        """Design an estimate that follows a disturbance up to `bandwidth`, in rad/sample."""
        dyn, m, p, n = model.nominal, model.m, model.p, model.nominal.n
        unexplained = np.linalg.svd(np.vstack([dyn.A - np.eye(n), dyn.C]))[0][:, n:]
        left, values, right = np.linalg.svd(unexplained.T @ np.vstack([dyn.B, dyn.D]))
        rank = int(np.sum(values > WEAK * max(values[0], WEAK)))
        effect = block_diag(right[:rank].T, np.linalg.qr(unexplained[n:] @ left[:, rank:])[0])
        into_x, into_y = dyn.B @ effect[:m], dyn.D @ effect[:m] + effect[m:]

        # A constant is the same before and after a dead time, so the delays need no design.
        waiting = dyn.waiting()
        core, late = waiting < 0, np.eye(m)[waiting[waiting >= 0]] @ effect[:m]
        near = replace(
            dyn,
            A=dyn.A[core][:, core],
            B=into_x[core] + dyn.A[core][:, ~core] @ late,
            C=dyn.C[:, core],
            D=into_y + dyn.C[:, ~core] @ late,
            K=dyn.K[core],
        )
        gain = _gain(near, noise_root(model), bandwidth)
        K = np.zeros((n + p, p))
        K[np.append(core, [True] * p)], K[:n][~core] = gain, late @ gain[-p:]
        A = np.block([[dyn.A, into_x], [np.zeros((p, n)), np.eye(p)]])
        C, more = np.hstack([dyn.C, into_y]), ((0, p), (0, 0))
        both = replace(dyn, A=A, B=np.pad(dyn.B, more), C=C, f=np.pad(dyn.f, (0, p)), K=K)
        offsets = cls(model, both, effect, np.zeros((0, p)))
        return offsets._with_ripple(bandwidth, chosen) if model.periods else offsets

    @classmethod
    def without_disturbances(cls, model: Model, recovery: float | None) -> Offsets:
        """Return the relation's own filter, or one that trusts the inputs less.

        An optimal filter can leave a loop no margins. Made-up noise on the inputs, which outweighs
        the sensors' up to `recovery` rad/sample, brings back those of state feedback (loop transfer
        recovery; Doyle and Stein, 1979).
        """
        dyn, spread = model.nominal, noise_root(model)
        if recovery:
            size, R = np.abs(spread).max() ** 2, spread @ spread.T
            made_up = _wander(dyn, spread, 1.0, recovery * np.array([0.7, 1.0, 1.4]))
            Q = dyn.K @ R @ dyn.K.T + dyn.B @ made_up @ dyn.B.T
            dyn = replace(dyn, K=kalman_gain(dyn.A, dyn.C, Q / size, R / size, dyn.K @ R / size))
        return cls(model, dyn, np.zeros((dyn.m + dyn.p, 0)), np.zeros((0, 0)))

    def _with_ripple(self, bandwidth: float, chosen: Array) -> Offsets:
        """Add each period's states. A sine is followed more slowly the nearer it is to another."""
        model, own, plant = self.model, self.dynamics, self.model.nominal
        omega, spread, rank = (
            2 * np.pi / np.array(model.periods),
            noise_root(model),
            min(len(chosen), model.p),
        )
        loaded = replace(plant, B=own.A[: plant.n, plant.n :], D=own.C[:, plant.n :])
        wander, turns, ways = (
            [_wander(loaded, spread, bandwidth, bandwidth * np.array([0.7, 1.0, 1.4]))],
            [],
            [],
        )
        for w in omega:
            gain = plant.response(np.exp(1j * np.array([w])))[0] * np.isin(range(model.m), chosen)
            way = np.linalg.svd(np.vstack([gain.real, gain.imag]))[2][:rank].T
            speed = min(bandwidth, np.sort(np.abs(np.append(omega, 0.0) - w))[1]) / RIPPLE_SLOWER
            moved = replace(plant, B=plant.B @ way, D=plant.D @ way)
            wander.append(np.kron(np.eye(2), 2 * _wander(moved, spread, speed, np.array([w]))))
            turns.append(np.kron([[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]], np.eye(rank)))
            ways.append(np.kron(np.eye(2), way))
        ripple = block_diag(*ways)
        now, more = ripple.reshape(len(omega), 2, model.m, -1)[:, 0].sum(axis=0), ripple.shape[1]
        A = block_diag(own.A, *turns)
        A[: plant.n, own.n :] = plant.B @ now
        C = np.hstack([own.C, plant.D @ now])
        K = _kalman(A, C, plant.K, spread, block_diag(*wander))
        both = replace(
            own, A=A, B=np.pad(own.B, ((0, more), (0, 0))), C=C, f=np.pad(own.f, (0, more)), K=K
        )
        return Offsets(
            model,
            both,
            np.pad(self.effect, ((0, 0), (0, more))),
            np.pad(ripple, ((0, 0), (model.p, 0))),
        )

    def after(self, u: Array, y: Array) -> Array:
        """Return the state and disturbances that best explain a scaled past of any length."""
        steady = np.abs(u - u[-1]).max() < STILL_INPUT
        if steady and (np.abs(y - y.mean(axis=0)) < self.still_output).all():
            return self.after_still(u, y)
        return self.after_moving(u, y)

    @property
    def still_output(self) -> Array:
        return STEADY_NOISE * np.linalg.norm(noise_root(self.model), axis=1)

    def after_still(self, u: Array, y: Array) -> Array:
        steady = self.dynamics.predictor()
        drive = steady.B @ u[-1] + steady.K @ y.mean(axis=0) + steady.f
        return np.linalg.lstsq(np.eye(steady.n) - steady.A, drive, rcond=None)[0]

    def after_moving(self, u: Array, y: Array) -> Array:
        model, dyn, p, spread = (
            self.model,
            self.dynamics,
            self.effect.shape[1],
            noise_root(self.model),
        )
        # With the plant's own gain the disturbances stay constant, so least squares finds them.
        fixed = replace(dyn, K=np.pad(model.nominal.K, ((0, p), (0, 0)))).predictor()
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


class Unmeasured(Offsets):
    """The relation run on its own, with no correction and no disturbance."""

    @classmethod
    def running(cls, model: Model) -> Unmeasured:
        dyn = model.nominal
        return cls(model, replace(dyn, K=0 * dyn.K), np.zeros((dyn.m + dyn.p, 0)), np.zeros((0, 0)))

    def after_still(self, u: Array, y: Array) -> Array:
        model = self.model
        return model.to_state @ model.history(
            model.scaling.restore_u(u), model.scaling.restore_y(y)
        )

    after_moving = after_still


def _gain(dyn: Dynamics, spread: Array, bandwidth: float) -> Array:
    """Return the Kalman gain for a relation's states and for its inputs, which are disturbances."""
    # Of three frequencies the middle size counts, in case one of them hits a notch or a peak.
    wander = _wander(dyn, spread, bandwidth, bandwidth * np.array([0.7, 1.0, 1.4]))
    A = np.block([[dyn.A, dyn.B], [np.zeros((dyn.p, dyn.n)), np.eye(dyn.p)]])
    return _kalman(A, np.hstack([dyn.C, dyn.D]), dyn.K, spread, wander)


def _wander(dyn: Dynamics, spread: Array, speed: float, omega: Array) -> Array:
    """Return the covariance of input steps that outweigh the noise within `speed` of `omega`."""
    points = np.exp(1j * omega)
    sizes = np.linalg.pinv(dyn.response(points)) @ dyn.noise_filter().response(points) @ spread
    chosen = speed * sizes[np.argsort(np.linalg.norm(sizes, axis=(1, 2)))[len(omega) // 2]]
    values, vectors = np.linalg.eigh((chosen @ chosen.conj().T).real)
    return vectors * np.maximum(values, 1e-8 * values[-1]) @ vectors.T


def _kalman(A: Array, C: Array, K: Array, spread: Array, wander: Array) -> Array:
    size, fed = np.abs(spread).max() ** 2, np.pad(K, ((0, len(wander)), (0, 0)))
    R = spread @ spread.T / size
    Q = fed @ R @ fed.T + block_diag(np.zeros((len(K),) * 2), wander / size)
    return kalman_gain(A, C, Q, R, fed @ R)
