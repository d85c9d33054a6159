"""Integrators that a fit has taken for barely unstable poles.

A plant that grew like that would have run away, and a plan cannot recover from a growth that is not
there. The pole usually stands in for a constant load, or for a gain that changes with the level.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..model.delays import Delayed
from ..model.dynamics import Dynamics, powers, radius, reached, with_stable_predictor
from .runs import Runs

# A real mode may as well be an integrator if it grows less than this over the whole log, and by
# less than FASTEST per sample.
BARELY = 30.0
FASTEST = 1.01
# Samples of the free run to which an integrator's gains are fitted.
FITTED = 30_000


def projector(A: Array, pole: complex) -> tuple[Array, complex]:
    """Return the projector onto the mode nearest to `pole`, and that mode's own pole."""
    poles, left, right = scipy.linalg.eig(A, left=True)
    k = int(np.argmin(np.abs(poles - pole)))
    w, v = left[:, k].conj(), right[:, k]
    return np.outer(v, w) / (w @ v or 1e-100), poles[k]


def barely_unstable(dynamics: Dynamics, runs: Runs) -> Array:
    """Return those poles, unless the relation has others that grow."""
    most, poles = (
        min(BARELY ** (1 / max(map(len, runs.signals))), FASTEST),
        np.linalg.eigvals(dynamics.A),
    )
    growing = poles[np.abs(poles) > 1 + 1e-9]
    return (
        growing.real
        if ((growing.imag == 0) & (growing.real > 1) & (growing.real < most)).all()
        else growing.real[:0]
    )


def integrators(dynamics: Dynamics, runs: Runs) -> int:
    """Count the modes that the inputs drive, and that hardly fade over the whole log."""
    driven = reached(dynamics.A, np.any(dynamics.B, axis=1))
    poles = np.linalg.eigvals(dynamics.A[np.ix_(driven, driven)])
    return int(np.sum(np.abs(1 - poles) * max(map(len, runs.signals)) < 0.5))


def at_one(dynamics: Dynamics, poles: Array) -> Dynamics:
    """Return the relation with its nearest poles to these moved to 1."""
    moves = ((1 - own) * P for P, own in (projector(dynamics.A, pole) for pole in poles))
    return replace(dynamics, A=dynamics.A + sum(move.real for move in moves))


def integrating(relation: Delayed, poles: Array, runs: Runs) -> tuple[Dynamics, float]:
    """Return the core with integrators for these poles, and the RMS error of its free run.

    Their gains, and with an operating point their drift, are fitted to that run.
    """
    core, signal = at_one(relation.core, poles), max(runs.delayed(relation.shift).signals, key=len)
    (u, y), rows = np.split(signal[:FITTED], [core.m], axis=1), min(len(signal), FITTED)
    if radius(core.A) > 1 + 1e-6:
        raise np.linalg.LinAlgError("The poles are too close to each other to be moved.")
    modes = np.column_stack(
        [np.linalg.svd(projector(relation.core.A, p)[0].real)[0][:, 0] for p in poles]
    )
    drives = np.column_stack([u, np.full(rows, float(runs.offset))])
    sums = np.einsum("pk,ti->tpki", core.C @ modes, np.cumsum(drives, axis=0) - drives)
    columns = np.dstack([sums.reshape(rows, core.p, -1), powers(core.C, core.A, rows)])
    columns, error = columns.reshape(y.size, -1), (y - core.simulate(np.zeros(core.n), u)).ravel()
    size, weights = np.linalg.norm(columns, axis=0), np.ones(y.size)
    size[size <= 1e-9 * np.median(size)] = np.inf
    # A precise output must not pay for the misfit of another.
    for _ in range(1 + 2 * (core.p > 1)):
        found = (
            np.linalg.lstsq(weights[:, None] * columns / size, weights * error, rcond=1e-8)[0]
            / size
        )
        weights = np.tile(
            1 / ((error - columns @ found).reshape(y.shape).std(axis=0) + 1e-12), rows
        )
    change = modes @ found[: sums[0, 0].size].reshape(len(poles), -1)
    core = with_stable_predictor(replace(core, B=core.B + change[:, :-1], f=core.f + change[:, -1]))
    return core, float(np.sqrt(np.mean((error - columns @ found) ** 2)))
