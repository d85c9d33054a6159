"""The behavior of noise-free data: the column space of the Hankel matrix, as in the paper."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...errors import DataError
from ...model.dynamics import Dynamics, kalman_gain, observer_form
from ...model.fit import Fit
from ..hankel import Hankel

# Singular values below this share of the largest can be round-off in double precision.
ROUND_OFF = 1e-10
# The same for data saved as float32 or with six decimals, which method="exact" accepts.
SAVED_ROUND_OFF = 1e-5
# A rank counts as seen only if the singular values drop by this factor at it.
RANK_GAP = 100.0
# Windows needed beyond the rank: with fewer, noise would fit exactly too.
SPARE_WINDOWS = 3


def fit_exact(hankel: Hankel, offset: bool, tolerance: float) -> Fit | None:
    """Return the exact relation at this window length, or None if the data obey none."""
    m, p, past = hankel.m, hankel.p, hankel.past
    values = np.linalg.svd(hankel.R, compute_uv=False)
    values = np.maximum(values / values[0], np.finfo(float).eps)
    columns = len(values) - (not offset)
    drops = np.where(values[1:] < tolerance, values[:-1] / values[1:], 0.0)[: columns - 1]
    rank = int(np.argmax(drops)) + 1
    if drops[rank - 1] < RANK_GAP or hankel.windows < rank + SPARE_WINDOWS:
        return None
    cut = np.sqrt(values[rank - 1] * values[rank]) * np.linalg.norm(hankel.R, 2)
    if np.linalg.matrix_rank(hankel.R[:, :-p], cut) < rank:
        return None

    _, window_values, vectors = np.linalg.svd(hankel.R[:, hankel.window()], full_matrices=False)
    order = rank - m * (past + 1) - offset
    if np.sum(window_values > cut) != rank - m or order < 0:
        raise DataError(
            "The input is not persistently exciting: it follows from the samples before it, as "
            "with a few sines or with pure feedback, so its effect cannot be told from the "
            "plant's own motion. Log again with a random signal added to every input "
            "(see ddinv_opt.excitation)."
        )
    span = vectors[: rank - m].T
    regressors = np.hstack([hankel.R[:, hankel.window()] @ span, hankel.R[:, hankel.inputs()]])
    solution = np.linalg.lstsq(regressors, hankel.R[:, hankel.outputs()], rcond=0.0)[0].T
    precision = float(np.clip(10 * values[rank] / values[rank - 1], 1e-11, 1e-4))
    D = np.where(np.abs(solution[:, -m:]) > precision, solution[:, -m:], 0.0)
    full, state = observer_form(solution[:, :-m] @ span.T, D, np.zeros((p, p)))

    origin = np.eye(len(span))[0]
    if offset:
        origin = span @ span[0] / (span[0] @ span[0])
        span = span @ scipy.linalg.null_space(span[:1])
    dynamics = _restrict(full, state @ origin, state @ span, order)
    return Fit(dynamics, past, origin, span, (), precision, "exact")


def _restrict(full: Dynamics, anchor: Array, reached: Array, order: int) -> Dynamics:
    """Keep only the `order` states that true windows reach, around the state `anchor`."""
    V = np.linalg.svd(reached)[0][:, :order]
    A, B, C = V.T @ full.A @ V, V.T @ full.B, full.C @ V
    # Any K describes the same noise-free trajectories. A stabilising one keeps the estimate
    # of the state well conditioned when the plant is unstable.
    K = kalman_gain(A, C, B @ B.T + 1e-4 * np.eye(order), np.eye(full.p))
    f = V.T @ (full.A @ anchor + full.f - anchor)
    return replace(full, A=A, B=B, C=C, K=K, f=f, d=full.d + full.C @ anchor)
