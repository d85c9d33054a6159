"""Steps and hits in an input, found by the evidence that each adds (sparse Bayesian learning).

One pass of the smoother scores an event at every sample (de Jong and Penzer, 1998). Events are
added where the score peaks, and then each is taken out and put back where it fits best.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..arrays import Array
from ..model.smoother import Smoothed
from .priors import STEPS, Prior

# Events that are added in one pass are this many samples apart, and one may move by NEARBY.
APART, NEARBY = 60, 8
# The most passes, and the fewest samples per event that still count as sparse.
PASSES, SPARSE = 30, 12
# What an event costs for its size, in nats, beside the logarithm of the places that it could have.
SIZE_PRICE = 3.0

Smooth = Callable[[Prior], Smoothed]


def event_price(samples: int) -> float:
    return float(np.log(samples) + SIZE_PRICE)


def scores(found: Smoothed, prior: Prior) -> tuple[Array, Array]:
    """Return twice the log-likelihood that each event would add to the others, and its variance."""
    pull, stiffness = found.pull[..., STEPS:], np.maximum(found.stiffness[..., STEPS:], 1e-300)
    # The smoother has seen those events that are there already. This takes each one's own part out.
    rest = np.maximum(1 - prior.kicks[..., STEPS:] * stiffness, 1e-12)
    seen = found.stiffness[..., STEPS:] > 1e-9 * found.stiffness[..., STEPS:].max(axis=0)
    return seen * pull**2 / (stiffness * rest), (pull / np.where(seen, stiffness, np.inf)) ** 2


def with_events(smooth: Smooth, prior: Prior, allowed: Array) -> Prior | None:
    """Return the prior with the events that pay their price, or None if they are not few.

    `allowed` is `(m, 2)`, and says which inputs may have steps and hits.
    """
    prior = replace(prior, kicks=prior.kicks.copy())
    events, before = prior.kicks[..., STEPS:], np.count_nonzero(prior.kicks[..., STEPS:])
    price = event_price(len(events))
    least, settled = 2 * price + np.log(2 * price), 0
    for done in range(PASSES):
        score, variance = scores(smooth(prior), prior)
        there = events > 0
        events[there] = variance[there]
        weak = _peaks(np.where(there & (score < least), 1 / (score + 1e-9), 0.0), NEARBY)
        events[weak] = 0.0
        new = _peaks(np.where(~there & (score > least) & allowed, score, 0.0), APART)
        events[new] = variance[new]
        if np.count_nonzero(events) > len(events) / SPARSE + 2:
            return None
        settled = 0 if new.any() or weak.any() else settled + 1
        if (settled or done % 3 == 2) and _moved(smooth, prior, allowed):
            settled = 0
        if settled:
            break
    return replace(prior, price=prior.price + price * (np.count_nonzero(events) - before))


def _peaks(score: Array, apart: int) -> Array:
    """Flag the highest positive score within so many samples, of any input and kind."""
    highest = maximum_filter1d(score.max(axis=(1, 2)), 2 * apart + 1)
    return (score > 0) & (score == highest[:, None, None])


def _groups(events: Array) -> list[Array]:
    """Return the events in groups whose members are far enough apart to be moved at once."""
    places = np.argwhere(events > 0)
    return [places[first::3] for first in range(min(3, len(places)))]


def _without(smooth: Smooth, prior: Prior, group: Sequence[Array]) -> tuple[Array, Array]:
    prior.kicks[..., STEPS:][tuple(np.transpose(group))] = 0.0
    return scores(smooth(prior), prior)


def _moved(smooth: Smooth, prior: Prior, allowed: Array) -> bool:
    """Move each event to its best place nearby. Say whether any has moved."""
    events, moved = prior.kicks[..., STEPS:], False
    for group in _groups(events):
        score, variance = _without(smooth, prior, list(group))
        for row, j, kind in group.tolist():
            near = slice(max(row - NEARBY, 0), row + NEARBY + 1)
            best = np.unravel_index(np.argmax(score[near, j] * allowed[j]), score[near, j].shape)
            place = (near.start + int(best[0]), j, int(best[1]))
            events[place] = variance[place]
            moved = moved or place != (row, j, kind)
    return moved


def blurred(smooth: Smooth, prior: Prior) -> Prior:
    """Return the prior with each event spread over its likely places, as the band must show."""
    spread = prior.kicks.copy()
    spread[..., STEPS:] = 0.0
    for group in _groups(prior.kicks[..., STEPS:]):
        score, _ = _without(smooth, replace(prior, kicks=prior.kicks.copy()), list(group))
        for row, j, kind in group.tolist():
            near = (slice(max(row - NEARBY, 0), row + NEARBY + 1), j, kind)
            odds = np.exp((score[near] - score[near].max()) / 2)
            spread[..., STEPS:][near] += prior.kicks[row, j, STEPS + kind] * odds / odds.sum()
    return replace(prior, kicks=spread)
