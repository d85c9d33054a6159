"""What every way of learning returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .delays import Delayed

# Relations drawn from the fit's own error distribution. This many give a standard error to 15%.
DRAWS = 24
# Draws are taken this close to the fit and scaled back up, so they stay linear and stable.
DRAW_STEP = 1e-5


@dataclass(frozen=True)
class Fit:
    """A relation with the window that starts it.

    The windows that the plant can produce are `origin + span @ a`. With noise, that is all of
    them. `draws` is empty for exact data, and `precision` is the size of a coefficient that
    is zero but for round-off.
    """

    relation: Delayed
    past: int
    origin: Array
    span: Array
    draws: tuple[Delayed, ...]
    precision: float
    method: str

    @classmethod
    def noisy(cls, relation: Delayed, past: int, draws: list[Delayed], method: str) -> Fit:
        identity = np.eye(1 + past * (relation.m + relation.core.p))
        return cls(relation, past, identity[0], identity[:, 1:], tuple(draws), 1e-9, method)


def standard_draws(*shape: int) -> Array:
    """Return `DRAWS` small normal perturbations, the same ones in every run."""
    return DRAW_STEP * np.random.default_rng(0).standard_normal((DRAWS, *shape))
