"""Maximum-likelihood refinement of a relation on its one-step prediction errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..arrays import Array
from ..model.dynamics import Dynamics, powers, radius
from ..model.fit import standard_draws
from .hankel import RIDGE, Runs

# Long runs are cut to this length. Each piece gets its own initial state.
PIECE = 2048
# Entries of the Jacobian held at once.
JACOBIAN_ENTRIES = 4_000_000
# A step that gains less than this in twice the log-likelihood changes nothing that matters.
CONVERGED = 0.3
# What a free run is worth in independent samples, and the most that it may grow to be usable.
FREE_RUN_SAMPLES = 50
FREE_RUN_GROWTH = 1e4


@dataclass(frozen=True)
class Pieces:
    """Stretches of the log, padded to one length: `(pieces, samples, channels)`."""

    u: Array
    y: Array
    live: Array
    offset: bool

    @classmethod
    def of(cls, runs: Runs, budget: int) -> Pieces:
        """Take up to about `budget` samples, from where the inputs move most."""
        mean = sum(map(len, runs.signals)) // len(runs.signals)
        limit = min(PIECE, 2 * mean, budget)
        cuts = [cut for s in runs.signals for cut in np.array_split(s, -(-len(s) // limit))]
        cuts.sort(key=lambda cut: -float(np.prod(cut[:, : runs.m].var(axis=0) + 1e-3) * len(cut)))
        cuts = cuts[: 1 + int(np.searchsorted(np.cumsum([len(cut) for cut in cuts]), budget))]
        padded = np.zeros((len(cuts), max(map(len, cuts)), runs.m + runs.p + 1))
        for slot, cut in zip(padded, cuts, strict=True):
            slot[: len(cut), :-1], slot[: len(cut), -1] = cut, 1.0
        return cls(padded[..., : runs.m], padded[..., runs.m : -1], padded[..., -1:], runs.offset)

    @property
    def samples(self) -> int:
        return int(self.live.sum())


class Trial:
    """A relation with its prediction errors on the pieces, each from its best initial state."""

    def __init__(self, dynamics: Dynamics, pieces: Pieces, feedthrough: bool) -> None:
        self.pieces, self.feedthrough = pieces, feedthrough
        count, length, p = pieces.y.shape
        predictor = dynamics.predictor()
        seen = powers(dynamics.C, predictor.A, length)
        self._size = next_fast_len(2 * length, real=True)
        self._filter = rfft(np.concatenate([0 * seen[:1], seen[:-1]]), self._size, axis=0)
        drive = rfft(
            pieces.u @ predictor.B.T + pieces.y @ dynamics.K.T + predictor.f, self._size, axis=1
        )
        forced = irfft(np.einsum("wpn,ewn->ewp", self._filter, drive), self._size, axis=1)
        direct = pieces.y - pieces.u @ dynamics.D.T - dynamics.d
        colour = np.linalg.cholesky(dynamics.noise)
        self._whiten = np.linalg.inv(colour)
        starts = (self._whiten @ seen) * pieces.live[..., None]
        self._starts = np.linalg.qr(starts.reshape(count, length * p, dynamics.n))[0]
        white = ((direct - forced[:, :length]) * pieces.live) @ self._whiten.T
        self._white = _without(self._starts, white.reshape(count, length * p, 1))
        self._errors = self._white.reshape(count, length, p) @ colour.T
        self._explained = (direct - self._errors) * pieces.live
        flat = self._errors.reshape(-1, p)
        noise = flat.T @ flat / pieces.samples
        noise += np.diag(RIDGE * np.diag(noise) + RIDGE**2)
        self.dynamics = replace(dynamics, noise=noise)
        self.misfit = pieces.samples * float(np.linalg.slogdet(noise)[1])

    @property
    def parameters(self) -> int:
        """Count the free coefficients, initial states included."""
        n, m, p = self.dynamics.n, self.dynamics.m, self.dynamics.p
        direct = m * self.feedthrough + self.pieces.offset
        return n * (m + 2 * p + len(self.pieces.u)) + p * direct

    def normal_equations(self) -> tuple[Array, Array]:
        """Return J'J and J'e for the whitened errors, in the coordinates of `moved`."""
        pieces, n = self.pieces, self.dynamics.n
        count, length, p = pieces.y.shape
        one = pieces.live * pieces.offset
        fed = np.concatenate([self._explained, pieces.u, one, self._errors], axis=2)
        direct = np.concatenate([self._explained, pieces.u * self.feedthrough, one], axis=2)
        size = n * fed.shape[2] + p * direct.shape[2]
        gram, gradient = np.zeros((size, size)), np.zeros(size)
        response = np.einsum("qp,wpn->qnw", self._whiten, self._filter)
        batch = max(1, JACOBIAN_ENTRIES // (length * p * size))
        for first in range(0, count, batch):
            part = slice(first, first + batch)
            spectra = rfft(fed[part].transpose(0, 2, 1), self._size)
            filtered = irfft(response[None, :, :, None] * spectra[:, None, None], self._size)
            through_state = filtered[..., :length].transpose(0, 4, 1, 2, 3)
            at_once = self._whiten[:, :, None] * direct[part][:, :, None, None]
            shape = (len(spectra), length, p, -1)
            J = np.concatenate([through_state.reshape(shape), at_once.reshape(shape)], axis=3)
            J *= pieces.live[part][..., None]
            J = _without(self._starts[part], J.reshape(len(spectra), -1, size)).reshape(-1, size)
            gram += J.T @ J
            gradient += J.T @ self._white[part].ravel()
        return gram, gradient

    def moved(self, step: Array) -> Dynamics:
        """Apply a step. A and C move by multiples of C, which reaches every nearby relation."""
        old = self.dynamics
        m, p = old.m, old.p
        fed, direct = self._parts(step)
        return Dynamics(
            old.A + fed[:, :p] @ old.C,
            old.B + fed[:, p : p + m],
            old.C + direct[:, :p] @ old.C,
            old.D + direct[:, p:-1],
            old.f + fed[:, p + m] * self.pieces.offset,
            old.d + direct[:, -1],
            old.K + fed[:, -p:],
            old.noise,
        )

    def _parts(self, step: Array) -> tuple[Array, Array]:
        """Split a step into the changes to [A B f K] and to [C D d]."""
        n, m, p = self.dynamics.n, self.dynamics.m, self.dynamics.p
        fed = step[: n * (m + 2 * p + 1)].reshape(n, -1).copy()
        direct = step[fed.size :].reshape(p, -1)
        direct = direct * np.repeat([True, self.feedthrough, self.pieces.offset], [p, m, 1])
        fed[:, :-p] += self.dynamics.K @ direct
        return fed, direct

    def at(self, dynamics: Dynamics) -> Trial:
        return Trial(dynamics, self.pieces, self.feedthrough)

    def draws(self) -> list[Dynamics]:
        """Return relations drawn from the error distribution of this one."""
        values, vectors = _spectrum(self.normal_equations()[0])
        steps = (standard_draws(len(values)) / np.sqrt(values + 1e-9)) @ vectors.T
        return [self.moved(step) for step in steps]


class Anchored(Trial):
    """A trial that also answers for its free-running error.

    One-step errors barely constrain a pole near 1, yet that pole decides every long plan. The
    free-running errors are strongly correlated, so they count as a few samples only.
    """

    def __init__(self, dynamics: Dynamics, pieces: Pieces, feedthrough: bool) -> None:
        super().__init__(dynamics, pieces, feedthrough)
        self._weight = min(FREE_RUN_SAMPLES / pieces.samples, 1.0)
        if radius(dynamics.A) ** pieces.y.shape[1] > FREE_RUN_GROWTH:
            self.misfit = np.inf
            return
        first = Trial(replace(dynamics, K=0 * dynamics.K), pieces, feedthrough)
        self.free = first.at(first.dynamics)
        self.misfit += self._weight * self.free.misfit

    def at(self, dynamics: Dynamics) -> Trial:
        return Anchored(dynamics, self.pieces, self.feedthrough)

    def normal_equations(self) -> tuple[Array, Array]:
        gram, gradient = super().normal_equations()
        free_gram, free_gradient = self.free.normal_equations()
        rows = []
        for fed, direct in map(self._parts, np.eye(len(gram))):
            fed[:, -self.dynamics.p :] = 0.0
            rows.append(np.concatenate([fed, direct], axis=None))
        to_free = np.array(rows)
        return (
            gram + self._weight * to_free @ free_gram @ to_free.T,
            gradient + self._weight * to_free @ free_gradient,
        )


def refine(trial: Trial, steps: int) -> Trial:
    """Take up to `steps` Levenberg-Marquardt steps, keeping the predictor stable."""
    damping = 1e-6
    for _ in range(steps):
        gram, gradient = trial.normal_equations()
        values, vectors = _spectrum(gram)
        for _ in range(8):
            moved = trial.moved(vectors @ (gradient @ vectors / (values + damping)))
            if radius(moved.predictor().A) < 1:
                better = trial.at(moved)
                if better.misfit < trial.misfit:
                    break
            damping *= 20
        else:
            break
        gain, trial, damping = trial.misfit - better.misfit, better, damping / 20
        if gain < CONVERGED:
            break
    return trial


def _spectrum(gram: Array) -> tuple[Array, Array]:
    """Diagonalise `gram` with its diagonal scaled out, dropping the redundant coordinates."""
    scale = np.sqrt(np.diag(gram))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    keep = values > 1e-12 * values[-1]
    return values[keep], vectors[:, keep] / scale[:, None]


def _without(basis: Array, columns: Array) -> Array:
    return columns - basis @ (basis.transpose(0, 2, 1) @ columns)
