"""A state-space relation with its prediction errors, refined by maximum likelihood."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..arrays import Array
from ..model.delays import Delayed
from ..model.dynamics import Dynamics, powers, radius, with_mirrored_noise
from .descent import descend, error_steps, free_run_limit, without
from .hankel import RIDGE
from .log import Log
from .proposal import Effort, Proposal, price
from .runs import Pieces, Runs

# Entries of the Jacobian held at once.
JACOBIAN_ENTRIES = 4_000_000
# Long runs are cut to this length. Each piece gets its own initial state.
PIECE = 2048
# Multiplications allowed for the refinement of one relation.
REFINEMENT_WORK = 1e9
# A step that leaves the predictor more unstable than this is too long to be worth mending.
NEAR_EDGE = 1.05


class Trial:
    """A relation with its prediction errors on the pieces, each from its best initial state.

    Unless it `corrects` its state by them, K stays zero, and the errors are those of a free run.
    """

    def __init__(
        self, dynamics: Dynamics, pieces: Pieces, feedthrough: bool, corrects: bool = True
    ) -> None:
        self.pieces, self.feedthrough, self.corrects = pieces, feedthrough, corrects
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
        self._white = without(self._starts, white.reshape(count, length * p, 1))
        self._errors = self._white.reshape(count, length, p) @ colour.T
        self._explained = (direct - self._errors) * pieces.live
        flat = self._errors.reshape(-1, p)
        noise = flat.T @ flat / pieces.samples
        noise += np.diag(RIDGE * np.diag(noise) + RIDGE**2)
        self.dynamics = replace(dynamics, noise=noise)
        self.misfit = pieces.samples * float(np.linalg.slogdet(noise)[1])

    @property
    def coefficients(self) -> int:
        n, m, p = self.dynamics.n, self.dynamics.m, self.dynamics.p
        return n * (m + p + p * self.corrects) + p * (m * self.feedthrough + self.pieces.offset)

    @property
    def parameters(self) -> int:
        """Count the free coefficients, initial states included."""
        return self.coefficients + self.dynamics.n * len(self.pieces.u)

    def normal_equations(self) -> tuple[Array, Array]:
        """Return J'J and J'e for the whitened errors, in the coordinates of `moved`."""
        pieces, n = self.pieces, self.dynamics.n
        count, length, p = pieces.y.shape
        one = pieces.live * pieces.offset
        errors = self._errors[..., : p * self.corrects]
        fed = np.concatenate([self._explained, pieces.u, one, errors], axis=2)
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
            J = without(self._starts[part], J.reshape(len(spectra), -1, size)).reshape(-1, size)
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
            old.K + fed[:, -p:] * self.corrects,
            old.noise,
        )

    def _parts(self, step: Array) -> tuple[Array, Array]:
        """Split a step into the changes to [A B f K] and to [C D d]."""
        n, m, p = self.dynamics.n, self.dynamics.m, self.dynamics.p
        fed = step[: n * (m + p + 1 + p * self.corrects)].reshape(n, -1).copy()
        direct = step[fed.size :].reshape(p, -1)
        direct = direct * np.repeat([True, self.feedthrough, self.pieces.offset], [p, m, 1])
        fed[:, : p + m + 1] += self.dynamics.K @ direct
        return fed, direct

    def stepped(self, step: Array) -> Trial | None:
        """Return the trial after a step, or None if its predictor cannot be kept stable."""
        moved = self.moved(step)
        # A fit on the edge of stability must still be able to move along that edge.
        if not self.corrects:
            excess = radius(moved.A) / free_run_limit(self.pieces)
            moved = replace(moved, A=moved.A / max(excess * (1 + 1e-9), 1.0))
        elif (excess := radius(moved.predictor().A)) >= 1:
            moved = with_mirrored_noise(moved) if excess < NEAR_EDGE else moved
            if not radius(moved.predictor().A) < 1:
                return None
        return Trial(moved, self.pieces, self.feedthrough, self.corrects)

    def running_free(self) -> Trial | None:
        """Return the trial of the same plant with K = 0, unless its free run would grow."""
        if not radius(self.dynamics.A) < free_run_limit(self.pieces):
            return None
        dynamics = replace(self.dynamics, K=0 * self.dynamics.K)
        # The first pass only finds the covariance by which the errors are weighed.
        for _ in range(1 + (dynamics.p > 1)):
            free = Trial(dynamics, self.pieces, self.feedthrough, corrects=False)
            dynamics = free.dynamics
        return free

    @property
    def score(self) -> float:
        """The misfit plus the price of the coefficients."""
        values = self.pieces.samples * self.dynamics.p
        return self.misfit + price(self.parameters, values, np.trace(self.dynamics.noise))


def pieces_for(runs: Runs, effort: Effort) -> Pieces:
    return Pieces.of(runs, effort.values // runs.p, PIECE)


def refined(trial: Trial, steps: int) -> Trial:
    """Refine a trial. A large one takes fewer steps."""
    work = trial.pieces.y.size * trial.parameters**2
    return descend(trial, int(np.clip(REFINEMENT_WORK / work, 1, steps)))


def as_proposal(name: str, trial: Trial, shifts: Array) -> Proposal:
    """Offer a trial that was fitted with input j `shifts[j]` samples late."""

    def refit(log: Log, effort: Effort) -> Proposal:
        pieces = pieces_for(log.runs.delayed(shifts), effort)
        again = Trial(trial.dynamics, pieces, trial.feedthrough, trial.corrects)
        return as_proposal(name, refined(again, effort.steps), shifts)

    def draws() -> list[Delayed]:
        return [Delayed.of(trial.moved(step), shifts) for step in error_steps(trial)]

    return Proposal(name, Delayed.of(trial.dynamics, shifts), trial.coefficients, refit, draws)
