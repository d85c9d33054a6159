"""A loop's defaults and margins over the whole range of gains that its log shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..feedback.margins import Margins
from ..feedback.memory import Memory
from ..model.model import Model
from ..problem.design import Design
from .loop import FACTORS, FOR_CALM, GAINS, Tuning, tune
from .terminal import QUICK

# A margin falls short once it is this share of the wanted one: the grid on which loops are tuned is
# coarser than that on which they are judged.
SHORT = 0.9


def tune_over_log(
    design: Design,
    tangents: Sequence[Model],
    offset_free: bool,
    feedthrough: bool,
    bandwidth: float | None,
    fixed: bool,
) -> Tuning:
    """Tune the loop of a plant whose gain varies, with the most caution that any point asks for."""
    # The window is the state, and the estimate only averages what one step misses.
    bandwidth = bandwidth or (QUICK if offset_free else None)
    if not fixed:
        found = [
            tune(
                replace(design, model=tangent),
                offset_free,
                feedthrough,
                bandwidth,
                False,
                ends=False,
            )
            for tangent in tangents
        ]
        suppression = np.max(
            [design.suppression, *(own.design.suppression for own in found)], axis=0
        )
        if design.model.plant.grows:
            # Its unstable range needs a fast loop, so it gets only the steps that are for calm.
            suppression = np.minimum(suppression, FACTORS[FOR_CALM - 1] * design.suppression)
        design = replace(design, suppression=suppression)
    return tune(design, offset_free, feedthrough, bandwidth, True)


def margins_on(tangent: Model, tuning: Tuning, memory: Memory, feedthrough: bool) -> Margins:
    """Return a loop's margins where its plant has this linearisation."""
    design, bandwidth = tuning.design, tuning.bandwidth
    if tangent is not design.model:
        tuning = tune(replace(design, model=tangent), bool(bandwidth), feedthrough, bandwidth, True)
        memory = Memory(tuning.design, bandwidth, feedthrough)
    return tuning.loop(memory).margins(design.chosen)


def thinnest_margins(
    tuning: Tuning, memory: Memory, tangents: Sequence[Model], feedthrough: bool
) -> Margins:
    """Return the margins that a loop has at all of its log's stable points."""
    return thinnest([margins_on(own, tuning, memory, feedthrough) for own in tangents])


def thinnest(found: Sequence[Margins]) -> Margins:
    """Return the margins that several loops all have."""
    low, high = (
        pick([own.gain[k] for own in found], default=none)
        for k, (pick, none) in enumerate(((max, 0.0), (min, np.inf)))
    )
    return Margins((low, high), min((own.delay for own in found), default=np.inf))


def falls_short(margins: Margins, design: Design) -> str:
    """Return the warning for margins below those of a default loop, or else nothing."""
    low, high = margins.gain
    if (
        1 - low >= SHORT * (1 - GAINS[0])
        and high - 1 >= SHORT * (GAINS[1] - 1)
        and margins.delay >= 1
    ):
        return ""
    weights = design.weights
    cause = "The plant allows no wider ones at this horizon: try a longer one, or sample faster."
    if design.model.plant.grows:
        cause = "An unstable plant needs a fast loop, which allows no wider ones: sample faster."
    if weights.rate.any() or weights.input.any():
        cause = "Your weights are kept as given: a larger rate_weight, or none at all, widens them."
    return (
        f"This loop has thin margins: it stands a {margins}, where {GAINS[0]} to {GAINS[1]} "
        f"and one sample are wanted. {cause}"
    )
