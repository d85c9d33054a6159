"""Slow tails and late echoes that the winning fit has left in its free run.

They are a few percent of the response, spread over hundreds of samples, so a search by one-step
errors passes them by. They are found by regressing the output on that fit's free run, on late
samples of the inputs, and on a bank of slow lags. The judge then decides between the two.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array
from ..model.delays import Delayed
from ..model.dynamics import FADING, Dynamics, radius, states_of
from ..model.fit import standard_draws
from .log import Log
from .proposal import Effort, Proposal
from .survey import Survey

# The samples of each input that are regressed on, and the time constants of the bank.
TAPS, LAGS = 64, (20.0, 55.0, 150.0, 400.0, 900.0)
# It is offered to logs of so many samples per coefficient and so few pairs of channels, if it
# leaves at most this share of the free run's squared error.
SAMPLES_EACH, MOST_PAIRS, LEFT = 40, 4, 0.5
MOST_SAMPLES = 30_000


def with_tails(survey: Survey, winner: Proposal) -> Proposal | None:
    """Return the winner with what it has left out, if that is much of its error."""
    runs = survey.log.runs
    if (
        winner.exact
        or survey.feedback.law is not None
        or survey.choices.past is not None
        or survey.choices.method != "auto"
        or runs.m * runs.p > MOST_PAIRS
        or max(map(len, runs.signals)) < SAMPLES_EACH * runs.m * (TAPS + len(LAGS))
        or not radius(winner.relation.core.A) < FADING
    ):
        return None
    found, left = _fitted(winner.relation.realised(), survey.log, survey.feedthrough)
    return found if left < LEFT else None


def _fitted(base: Dynamics, log: Log, feedthrough: bool) -> tuple[Proposal, float]:
    """Return the extended fit, and the share of the base's squared error that it leaves."""
    m, p, offset = base.m, base.p, log.runs.offset
    poles = np.exp(-1 / np.array(LAGS))
    A = np.kron(block_diag(np.eye(TAPS, k=-1), np.diag(poles)), np.eye(m))
    B = np.kron(np.append(np.eye(TAPS)[0], 1 - poles)[:, None], np.eye(m))
    u, y = np.split(max(log.runs.signals, key=len)[:MOST_SAMPLES], [m], axis=1)
    missed = (y - base.simulate(np.zeros(base.n), u))[2 * TAPS :]
    # What happened before the log is no part of the response.
    fading = poles ** np.arange(len(u))[:, None]
    given = np.hstack(
        [
            states_of(A, np.zeros(len(A)), u @ B.T),
            u * feedthrough,
            np.full((len(u), 1), offset),
            fading,
        ]
    )[2 * TAPS :]
    spread = np.linalg.inv(np.linalg.cholesky(given.T @ given + 1e-6 * np.eye(given.shape[1])))
    weights = (missed.T @ given) @ spread.T @ spread
    left = missed - given @ weights.T
    noise = left.T @ left / (len(left) - len(spread))

    def relation(own: Array) -> Delayed:
        on_states, direct, constant = np.split(
            own[:, : len(A) + m + 1], [len(A), len(A) + m], axis=1
        )
        whole = replace(
            base,
            A=block_diag(base.A, A),
            B=np.vstack([base.B, B]),
            C=np.hstack([base.C, on_states]),
            D=base.D + direct * feedthrough,
            f=np.pad(base.f, (0, len(A))),
            d=base.d + constant[:, 0] * offset,
            K=np.zeros((base.n + len(A), p)),
            noise=noise,
        )
        return Delayed.of(whole)

    def refit(other: Log, _: Effort) -> Proposal:
        return _fitted(base, other, feedthrough)[0]

    def draws() -> list[Delayed]:
        errors = np.linalg.cholesky(noise) @ standard_draws(*weights.shape) @ spread
        return [relation(weights + error) for error in errors]

    found = Proposal(
        "tails", relation(weights), weights.size + base.n * (m + p), refit, draws, TAPS + 16
    )
    fast = np.mean(np.diff(missed, axis=0) ** 2) / 2
    plain = missed - fading[2 * TAPS :] @ np.linalg.lstsq(fading[2 * TAPS :], missed)[0]
    return found, float(np.mean(left**2) / np.mean(plain**2)) if np.trace(
        noise
    ) < 2 * p * fast else 1.0
