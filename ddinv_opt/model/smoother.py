"""The Kalman filter and the disturbance smoother of de Jong and Koopman, compiled by numba.

The system is z(k) = A z(k-1) + drive + w(k) and y(k) = H z(k) + v(k). Both noises have independent
entries, and the variances of w change from sample to sample. Time and memory are linear in the
length.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from .kernels import compiled


class System(NamedTuple):
    """`variances` has a row per sample and a column for each state in `places`, and `noise` those
    of v.

    Before the first w, the state has the `mean` and the `covariance`. The smoother estimates
    `watched @ z`.
    """

    A: Array
    drive: Array
    H: Array
    noise: Array
    places: Array
    variances: Array
    mean: Array
    covariance: Array
    watched: Array


class Smoothed(NamedTuple):
    """The log-likelihood, and with a row per sample the `mean` and `variance` of what is watched.

    A kick of size s to one of the states in `places` would raise the log-likelihood by
    `pull * s - stiffness * s**2 / 2`. `y_pull` and `y_stiffness` say the same of each output.
    """

    evidence: float
    mean: Array
    variance: Array
    pull: Array
    stiffness: Array
    y_pull: Array
    y_stiffness: Array


def smoothed(system: System, y: Array, backwards: bool = True) -> Smoothed:
    """Smooth a record, in which NaN was not measured. Unless `backwards`, find the evidence."""
    A, AT = sp.csr_array(system.A), sp.csr_array(system.A.T)
    matrices = [(M.indptr.astype(np.int64), M.indices.astype(np.int64), M.data) for M in (A, AT)]
    arrays = (np.array(part, order="C") for part in (*system[1:], y))
    return Smoothed(*_smoothed(*matrices, *arrays, backwards))


@compiled(fastmath={"reassoc", "contract"})
def _carry(sparse: Any, vector: Array, matrix: Array, spare: Array) -> None:
    """Replace a vector by A v, and a symmetric matrix by A M A'."""
    starts, columns, values = sparse
    size, old = len(vector), vector.copy()
    for i in range(size):
        vector[i] = 0.0
        spare[i] = 0.0
        for at in range(starts[i], starts[i + 1]):
            vector[i] += values[at] * old[columns[at]]
            for j in range(size):
                spare[i, j] += values[at] * matrix[columns[at], j]
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for at in range(starts[j], starts[j + 1]):
                total += values[at] * spare[i, columns[at]]
            matrix[i, j] = matrix[j, i] = total


@compiled(fastmath={"reassoc", "contract"})
def _times(matrix: Array, vector: Array, product: Array) -> float:
    """Set the product of a symmetric matrix and a vector, and return the quadratic form."""
    product[:] = 0.0
    form = 0.0
    for j in range(len(vector)):
        if vector[j] != 0:
            for i in range(len(vector)):
                product[i] += matrix[j, i] * vector[j]
    for i in range(len(vector)):
        form += vector[i] * product[i]
    return form


@compiled(fastmath={"reassoc", "contract"})
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled()
def _smoothed(
    A: Any,
    AT: Any,
    drive: Array,
    H: Array,
    noise: Array,
    places: Array,
    variances: Array,
    z: Array,
    P: Array,
    watched: Array,
    y: Array,
    backwards: bool,
) -> tuple[float, Array, Array, Array, Array, Array, Array]:
    (samples, p), size, count = y.shape, len(z), len(watched)
    kept = samples if backwards else 1
    mean, variance, shared = (
        np.zeros((kept, count)),
        np.zeros((kept, count)),
        np.zeros((kept, count, size)),
    )
    gains, y_pull, y_stiffness = np.zeros((kept, p, size)), np.zeros((kept, p)), np.zeros((kept, p))
    pull, stiffness = np.zeros((kept, len(places))), np.zeros((kept, len(places)))
    spare, cross, evidence = np.empty((size, size)), np.empty(size), 0.0
    for k in range(samples):
        row = k if backwards else 0
        for j in range(len(places)):
            P[places[j], places[j]] += variances[k, j]
        for j in range(count if backwards else 0):
            mean[k, j], variance[k, j] = _dot(watched[j], z), _times(P, watched[j], shared[k, j])
        for j in range(p):
            if math.isnan(y[k, j]):
                continue
            spread = max(_times(P, H[j], cross), 0.0) + noise[j]
            error = y[k, j] - _dot(H[j], z)
            evidence -= (math.log(spread) + error * error / spread) / 2
            y_pull[row, j], y_stiffness[row, j] = error / spread, 1 / spread
            for a in range(size):
                gains[row, j, a] = gain = cross[a] / spread
                z[a] += gain * error
                for b in range(size):
                    P[a, b] -= gain * cross[b]
        _carry(A, z, P, spare)
        for a in range(size):
            z[a] += drive[a]

    r, N = np.zeros(size), np.zeros((size, size))
    for k in range(samples - 1 if backwards else -1, -1, -1):
        _carry(AT, r, N, spare)
        for j in range(p - 1, -1, -1):
            if math.isnan(y[k, j]):
                continue
            y_pull[k, j] -= _dot(gains[k, j], r)
            y_stiffness[k, j] += _times(N, gains[k, j], cross)
            for a in range(size):
                r[a] += H[j, a] * y_pull[k, j]
                left = y_stiffness[k, j] * H[j, a] - cross[a]
                for b in range(size):
                    N[a, b] += left * H[j, b] - H[j, a] * cross[b]
        for j in range(len(places)):
            pull[k, j], stiffness[k, j] = r[places[j]], N[places[j], places[j]]
        for j in range(count):
            mean[k, j] += _dot(shared[k, j], r)
            variance[k, j] -= _times(N, shared[k, j], cross)
    return evidence, mean, variance, pull, stiffness, y_pull, y_stiffness
