"""The weights of the tracking cost, and the expected cost of the fit's error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dpstrf

from ..arrays import Array, as_floats, root
from ..errors import DataError
from ..model.model import Model

# Asymmetry or negative curvature below this share of a weight is round-off.
ROUND_OFF = 1e-10


@dataclass(frozen=True)
class Weights:
    """Matrices W of the terms e' W e, for scaled signals. The cost is in the user's units."""

    output: Array
    terminal: Array
    input: Array
    rate: Array

    @property
    def size(self) -> float:
        """The largest weight, by which the cost is brought to order one."""
        return max(float(W.max()) for W in (self.output, self.input, self.rate)) or float(
            self.terminal.max()
        )

    def times(self, factor: float | Array) -> Weights:
        """Return the weights with those on the outputs multiplied."""
        return replace(self, output=self.output * factor, terminal=self.terminal * factor)


def as_weight(value: ArrayLike, name: str, covered: Array, unit: Array) -> Array:
    """Check a weight on the `covered` channels, and return it for all channels, scaled."""
    weight, count = as_floats(value, name), len(covered)
    if weight.ndim == 0 or weight.shape == (count,):
        weight = (
            weight * np.eye(count) if np.isfinite(weight).all() else np.full((count,) * 2, np.nan)
        )
    if weight.shape != (count, count):
        raise DataError(
            f"{name} has shape {weight.shape}; give a scalar, {count} value(s), one per channel, "
            f"or a {count} by {count} matrix."
        )
    if not np.isfinite(weight).all():
        raise DataError(f"{name} has a NaN or an infinity; give finite weights.")
    spread = np.sqrt(np.abs(np.diag(weight)))
    spread[spread == 0] = np.sqrt(np.abs(weight).max()) or 1.0
    even = weight / np.outer(spread, spread)
    if np.abs(even - even.T).max() > ROUND_OFF or np.linalg.eigvalsh(even)[0] < -ROUND_OFF:
        raise DataError(
            f"{name} is negative or not symmetric positive semidefinite, so the cost would not "
            "be convex. Give weights of zero or more."
        )
    spreader = np.diag(unit)[covered]
    return spreader.T @ ((weight + weight.T) / 2) @ spreader


def fit_error_factor(model: Model, weights: Weights, samples: int) -> Array:
    """Return F such that |F (u - u_last)|^2 is the expected cost of the fit's own error.

    This is the part of the Final Control Error (Chiuso et al.) that the planned moves cause.
    """
    errors = root(weights.output) @ model.errors[:, :samples]
    errors = np.pad(errors, ((0, 0), (0, samples - errors.shape[1]), (0, 0), (0, 0)))
    # Block (i, j) sums products of errors over the samples after both moves: a running sum.
    rows = errors[:, ::-1].transpose(0, 2, 1, 3).reshape(-1, samples * model.m)
    gram, m = rows.T @ rows / len(errors), model.m
    for k in range(len(gram) - m, 0, -m):
        gram[k - m : k, :-m] += gram[k : k + m, m:]
    factor, order, rank, _ = dpstrf(gram.T, overwrite_a=True)
    return np.triu(factor[: max(rank, 1)])[:, np.argsort(order)] * bool(rank)
