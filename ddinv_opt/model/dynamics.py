"""The one-step relation that extends to trajectories of any length."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..arrays import Array

# Modes that are closer to each other than this allows would cost too many digits as states.
MOST_CONDITION = 1e3
# A pole this near to 1 cannot be told from an integrator over a plan or a usual log.
NEAR_ONE = 1e-3
# From this spectral radius on, a plant is unstable. Below FADING, all of its responses die away.
GROWING, FADING = 1 + NEAR_ONE, 1 - NEAR_ONE
# Samples in each stretch of a long simulation.
STRETCH = 64


@dataclass(frozen=True)
class Dynamics:
    """x(k+1) = A x + B u + f + K e and y = C x + D u + d + e, in scaled units.

    The state is a summary of the past window. `noise` is the covariance of the one-step
    prediction error e, and A - K C is stable.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    f: Array
    d: Array
    K: Array
    noise: Array

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def m(self) -> int:
        return self.D.shape[1]

    @property
    def p(self) -> int:
        return self.D.shape[0]

    def predictor(self) -> Dynamics:
        """Return the one-step predictor. Its state is also driven by K y(k)."""
        K = self.K
        return replace(self, A=self.A - K @ self.C, B=self.B - K @ self.D, f=self.f - K @ self.d)

    def noise_filter(self) -> Dynamics:
        """Return the relation whose response is that of y to the prediction error e."""
        return replace(self, B=self.K, D=np.eye(self.p))

    def markov(self, count: int) -> Array:
        """Return the first `count` impulse-response matrices D, CB, CAB, ..."""
        return np.concatenate([self.D[None], powers(self.C, self.A, count - 1) @ self.B])

    def response(self, points: Array) -> Array:
        """Return the transfer matrix at each of the complex `points`."""
        return self.C @ resolvent(self.A, self.B, points) + self.D

    def decoupled(self) -> tuple[Dynamics, Array]:
        """Return the relation in its modes, if that is sparser, and the map to its state.

        Every mode shows in the outputs, so a cost on those then links all states to each other.
        """
        saved = 2 * (np.count_nonzero(self.A) - 2 * self.n)
        added = self.n**2 - np.count_nonzero(self.C.any(axis=0)) ** 2
        if saved <= added:
            return self, np.eye(self.n)
        values, vectors = np.linalg.eig(self.A)
        if np.linalg.cond(vectors) > MOST_CONDITION:
            return self, np.eye(self.n)
        A, back = scipy.linalg.cdf2rdf(values, vectors)
        to = np.linalg.inv(back)
        return replace(self, A=A, B=to @ self.B, C=self.C @ back, f=to @ self.f, K=to @ self.K), to

    def waiting(self) -> Array:
        """Return, for each state, the input that it merely delays, or -1."""
        step, source = np.hstack([self.A, self.B]), np.append([-1] * self.n, np.arange(self.m))
        copies = (np.count_nonzero(step, axis=1) == 1) & (step.sum(axis=1) == 1)
        for k in np.flatnonzero(copies & ~self.K.any(axis=1) & (self.f == 0)):
            source[k] = source[step[k].argmax()]
        return source[: self.n].astype(int)

    def simulate(self, x: Array, u: Array) -> Array:
        """Return the noise-free outputs under `u` from the state `x`."""
        return states_of(self.A, x, u @ self.B.T + self.f) @ self.C.T + u @ self.D.T + self.d


def states_of(A: Array, x: Array, drive: Array) -> Array:
    """Return each state of x(k+1) = A x(k) + drive(k), from `x` on, with a row per sample.

    A long run is cut into stretches that advance side by side, once their starts are known.
    """
    rows, n = drive.shape
    length = STRETCH if rows > 4 * STRETCH + n * n // 4 else max(rows, 1)
    count = -(-rows // length)
    states = np.pad(drive, ((0, count * length - rows), (0, 0))).reshape(count, length, n)
    starts, ends = np.tile(x, (count, 1)), np.zeros((count, n))
    if count > 1:
        for k in range(length):
            ends = ends @ A.T + states[:, k]
        jump = np.linalg.matrix_power(A, length)
        for k in range(1, count):
            starts[k] = jump @ starts[k - 1] + ends[k - 1]
    for k in range(length):
        states[:, k], starts = starts, starts @ A.T + states[:, k]
    return states.reshape(count * length, n)[:rows]


def powers(C: Array, A: Array, count: int) -> Array:
    """Return C, CA, ..., CA^(count-1), stacked along a new first axis."""
    stack, jump = C, A
    while len(stack) < count * len(C):
        stack = np.vstack([stack, stack[: count * len(C) - len(stack)] @ jump])
        if len(stack) < count * len(C):
            jump = jump @ jump
    return stack[: count * len(C)].reshape(count, *C.shape)


def resolvent(A: Array, B: Array, points: Array) -> Array:
    """Return (z I - A)^-1 B for each z in `points`."""
    if not len(A):
        return np.zeros((len(points), *B.shape), complex)
    T, Z = scipy.linalg.schur(A, output="complex")
    X = np.repeat((Z.conj().T @ B)[:, None], len(points), axis=1)
    flat = X.reshape(len(A), -1)
    for k in range(len(A) - 1, -1, -1):
        flat[k] += T[k, k + 1 :] @ flat[k + 1 :]
        X[k] /= (points - T[k, k])[:, None]
    return (Z @ flat).reshape(X.shape).transpose(1, 0, 2)


def toeplitz(markov: Array) -> Array:
    """Return the paper's lower block-Toeplitz matrix of the given impulse response."""
    count, p, m = markov.shape
    lag = np.subtract.outer(np.arange(count), np.arange(count))
    padded = np.concatenate([markov, np.zeros((1, p, m))])
    return padded[np.where(lag < 0, count, lag)].transpose(0, 2, 1, 3).reshape(count * p, count * m)


def reached(A: Array, driven: Array) -> Array:
    """Say which states are linked to the `driven` ones by nonzero entries of A."""
    while (more := driven | A[:, driven].any(axis=1)).sum() > driven.sum():
        driven = more
    return driven


def radius(A: Array) -> float:
    """Return the spectral radius."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def integrates(dynamics: Dynamics) -> bool:
    """Say whether a pole near 1 carries the response: some step response keeps growing.

    Over the second half of 1 / NEAR_ONE samples, it must gain a tenth of its size.
    """
    if not (np.abs(np.linalg.eigvals(dynamics.A) - 1) < NEAR_ONE).any():
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.abs(np.cumsum(dynamics.markov(round(1 / NEAR_ONE)), axis=0))
        half, end = steps[: len(steps) // 2].max(axis=0), steps.max(axis=0)
        return not (end - half <= 0.1 * end + 1e-9 * end.max()).all()


def kalman_gain(A: Array, C: Array, Q: Array, R: Array, S: Array | None = None) -> Array:
    """Return the steady predictor gain for state noise Q, output noise R and cross term S."""
    S = np.zeros(C.T.shape) if S is None else S
    if not len(A):
        return S

    def gain(P: Array) -> Array:
        return np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + S).T).T

    try:
        return gain(scipy.linalg.solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, (R + R.T) / 2, s=S))
    except (np.linalg.LinAlgError, ValueError):
        # A mode that cannot be seen has no steady state, but the gain for the rest still settles.
        P = Q
        for _ in range(200):
            P = A @ P @ A.T + Q - gain(P) @ (A @ P @ C.T + S).T
        return gain(P)


def with_stable_predictor(dynamics: Dynamics) -> Dynamics:
    """Return the relation, with another K if its own does not make the predictor stable."""
    if radius(dynamics.predictor().A) < 1:
        return dynamics
    K, noise = dynamics.K, dynamics.noise / np.trace(dynamics.noise)
    state_noise = K @ noise @ K.T + 1e-3 * np.eye(dynamics.n)
    return replace(dynamics, K=kalman_gain(dynamics.A, dynamics.C, state_noise, noise))


def with_mirrored_noise(dynamics: Dynamics) -> Dynamics:
    """Return the relation with the stable predictor whose noise has the same spectrum."""
    K, noise = dynamics.K, dynamics.noise / np.trace(dynamics.noise)
    state_noise = K @ noise @ K.T + 1e-10 * np.eye(dynamics.n)
    return replace(dynamics, K=kalman_gain(dynamics.A, dynamics.C, state_noise, noise, K @ noise))


def observer_form(theta: Array, D: Array, noise: Array) -> tuple[Dynamics, Array]:
    """Realise y(k) = theta @ window + D u(k) + e. Also return the map from window to state."""
    p, m = D.shape
    past = (theta.shape[1] - 1) // (m + p)
    lags = theta[:, 1:].reshape(p, past, m + p).transpose(1, 0, 2).reshape(past * p, m + p)
    K, C, d = lags[:, m:], np.eye(p, past * p), theta[:, 0]
    A = np.eye(past * p, k=p) + K @ C
    state = np.zeros((past * p, theta.shape[1]))
    for ahead in range(past):
        newer = theta[:, 1 + ahead * (m + p) :]
        state[ahead * p : (ahead + 1) * p, 1 : 1 + newer.shape[1]] = newer
    return Dynamics(A, lags[:, :m] + K @ D, C, D, K @ d, d, K, noise), state


def reach(A: Array, B: Array, samples: int = 1024) -> Array:
    """Return the covariance of the state after `samples` of white drive, with growth taken out."""
    jump, gram = A / max(radius(A), 1.0), B @ B.T
    for _ in range(samples.bit_length() - 1):
        gram, jump = gram + jump @ gram @ jump.T, jump @ jump
    return gram
