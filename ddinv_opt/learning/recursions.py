"""Rational filters and their polynomials, in powers of the delay."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..model.dynamics import radius

# A disturbance is taken to fade over the length of the log, within these bounds.
FADE_SAMPLES = (200, 1000)


def slowest_fade(samples: int) -> float:
    """Return the slowest pole that a disturbance in a log of this length is given."""
    return float(1 - 1 / np.clip(samples, *FADE_SAMPLES))


def filtered(numerator: ArrayLike, denominator: ArrayLike, signal: Array) -> Array:
    """Filter along the last axis, from rest."""
    # scipy.signal takes most of a second to import, so only learning pays for it.
    from scipy.signal import lfilter

    return lfilter(numerator, denominator, signal)


def largest_root(polynomial: Array) -> float:
    if len(polynomial) < 3:
        return float(np.abs(polynomial[1:]).sum())
    companion = np.eye(len(polynomial) - 1, k=-1)
    companion[0] = -polynomial[1:]
    return radius(companion)


def within(polynomial: Array, limit: float) -> Array:
    """Return the monic polynomial with each root beyond `limit` pulled back onto it."""
    if largest_root(polynomial) <= limit:
        return polynomial
    roots = np.roots(polynomial)
    return np.poly(roots * limit / np.maximum(np.abs(roots), limit)).real
