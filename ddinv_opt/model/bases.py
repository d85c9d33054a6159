"""The basis in which g lives: the one-step relation, extended over a horizon."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .dynamics import GROWING, kalman_gain, radius
from .model import Model


class Basis(NamedTuple):
    """The paper's four blocks in the user's units, samples stacked oldest first.

    `U_p` and `Y_p` have `past` samples, `U_f` has `horizon` and `Y_f` has `horizon + delay`.
    With an operating point, the last column is that point and the last entry of g is 1.

    Examples
    --------
    >>> basis = behavior.basis(10)
    >>> len(basis.U_p) == behavior.past
    True
    """

    U_p: Array
    Y_p: Array
    U_f: Array
    Y_f: Array


@dataclass(frozen=True)
class PredictionMatrices:
    """The prediction matrices, scaled: u = U @ [g, 1, correction] and y = Y @ [g, 1, correction].

    g holds the window's coordinates, then m values per sample. For a stable plant those are the
    inputs themselves. For an unstable one they are added to a stabilising feedback, which spans
    the same trajectories with bounded columns.

    The correction is what a controller knows beyond the window: shifts of x(1) and of y(0), a
    cosine and a sine on each input for each period, and constant disturbances on the inputs and on
    the outputs. U is the input plus those ripples.
    """

    U: Array
    Y: Array
    final_state: Array
    final_change: Array
    fixed: int
    size: int


def correction_size(model: Model) -> int:
    return model.nominal.n + model.m * (1 + 2 * len(model.periods)) + 2 * model.p


def ripple_matrix(model: Model, samples: Array) -> Array:
    """Return the map from the correction to the flat ripple on the inputs at these samples."""
    phases = 2 * np.pi * np.divide.outer(samples, model.periods)
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=2).reshape(len(samples), -1)
    return np.pad(
        np.kron(waves, np.eye(model.m)), ((0, 0), (model.nominal.n + model.p, model.m + model.p))
    )


def prediction_matrices(
    model: Model, samples: int, by_state: bool = False, steadied: bool = True
) -> PredictionMatrices:
    """Extend the relation over `samples` samples. `by_state` puts the state first in g.

    Unless it is `steadied`, an unstable plant gets no feedback.
    """
    dyn = model.nominal
    n, m, p = dyn.n, dyn.m, dyn.p
    fixed = n if by_state else model.span.shape[1]
    size = fixed + samples * m
    width = size + 1 + correction_size(model)
    one, kick, first_y, _, on_u, on_y = np.split(
        np.eye(width - size, width, size), np.cumsum([1, n, p, 2 * m * len(model.periods), m])
    )
    feedback = np.zeros((m, n))
    if steadied and radius(dyn.A) > GROWING:
        feedback = kalman_gain(dyn.A.T, dyn.B.T, dyn.C.T @ dyn.C + 1e-6 * np.eye(n), np.eye(m)).T
    x = np.outer(model.state @ model.origin, one)
    x[:, :fixed] = np.eye(n) if by_state else model.state @ model.span
    x_bias, y_bias = np.outer(dyn.f, one) + dyn.B @ on_u, np.outer(dyn.d, one) + dyn.D @ on_u + on_y
    U, Y = np.empty((samples, m, width)), np.empty((samples, p, width))
    for k in range(samples):
        U[k] = np.eye(m, width, fixed + k * m) - feedback @ x
        Y[k] = dyn.C @ x + dyn.D @ U[k] + y_bias
        before, x = x, dyn.A @ x + dyn.B @ U[k] + x_bias
        if k == 0:
            Y[0] += first_y
            x += kick
    return PredictionMatrices(
        U.reshape(-1, width), Y.reshape(-1, width), x, x - before, fixed, size
    )


def in_user_units(model: Model, matrices: PredictionMatrices) -> tuple[Array, Array]:
    """Return the prediction matrices U and Y with the scaling undone."""
    scaling = model.scaling

    def restore(matrix: Array, unit: Array, center: Array) -> Array:
        samples = len(matrix) // len(unit)
        restored = matrix * np.tile(unit, samples)[:, None]
        restored[:, matrices.size] += np.tile(center, samples)
        return restored

    return (
        restore(matrices.U, scaling.u_unit, scaling.u_center),
        restore(matrices.Y, scaling.y_unit, scaling.y_center),
    )


def public_basis(model: Model, horizon: int) -> Basis:
    """Return the four blocks for a plan of `horizon` samples."""
    matrices = prediction_matrices(model, horizon + model.delay)
    U, Y = in_user_units(model, matrices)
    window = np.zeros((len(model.origin), matrices.size + 1))
    window[:, : matrices.fixed], window[:, -1] = model.span, model.origin
    columns = matrices.size + model.offset
    U_p, Y_p = np.split((model.from_window @ window)[1:, :columns], [model.past * model.m])
    return Basis(U_p, Y_p, U[: horizon * model.m, :columns], Y[:, :columns])
