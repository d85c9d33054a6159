"""Whether a log is good enough to plan from: learn on one part, and predict the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import DataError
from ..experiment import Experiment, excerpt
from ..learning.assembly import assemble
from ..learning.learn import Choices, learn
from ..learning.richness import REMEDY
from ..model.model import Model
from .validation import Validation, validate

# Shares of the log to learn from. The larger is for a log too short for the smaller.
LEARNT_SHARES = (0.6, 0.8)
# Of a very long log, this many samples on each side of the cut are enough to judge it.
MOST_SAMPLES = 30_000
# Below this fit, the error is over 60% of the signal, and a plan would do little better.
POOR_FIT = 40.0
# An error that is this correlated with its last sample is a slow cause, not sensor noise.
SLOW_ERROR = 0.7


def hold_out(
    experiments: Sequence[Experiment], choices: Choices, model: Model
) -> Validation | None:
    """Return the prediction of the log's last part, or None if the log is too short to split."""
    total = sum(map(len, experiments))
    if model.exact:
        # Part of a short log may not show exactness by itself, though the whole does.
        choices = replace(choices, method="exact")
    for share in LEARNT_SHARES:
        cut = int(share * total)
        try:
            fit, runs, _ = learn(_rows(experiments, cut - MOST_SAMPLES, cut), choices)
            part = assemble(fit, runs, None, ())
            return validate(part, _rows(experiments, cut - part.past, cut + MOST_SAMPLES))
        except DataError:
            continue
    return None


def _rows(experiments: Sequence[Experiment], start: int, stop: int) -> list[Experiment]:
    """Return rows `start:stop` of the experiments laid end to end."""
    parts = []
    for item in experiments:
        first, last = max(start, 0), min(stop, len(item))
        if last - first >= item.u.shape[1] + item.y.shape[1]:
            parts.append(excerpt(item, first, last))
        start, stop = start - len(item), stop - len(item)
    if not parts:
        raise DataError("The log is too short to split.")
    return parts


def judge(
    experiments: Sequence[Experiment], model: Model, held: Validation | None
) -> tuple[list[str], str]:
    """Return the reasons for which the log is poor, if any, and what to do next."""
    if model.doubts:
        return list(model.doubts), REMEDY
    if held is None and not model.exact:
        return ["The log is too short, or too plain at first, to check on held-out data."], REMEDY
    reasons: list[str] = []
    advice = "Plan from it, and stay near the logged range."
    if held is None:
        return reasons, advice
    # A held-out part in which little happens must not count against the log.
    spread = np.maximum(held.measured.std(axis=0), model.scaling.y_unit / 2)
    error = held.measured - held.predicted
    for j in np.flatnonzero(~(held.rms <= (1 - POOR_FIT / 100) * spread)):
        slow = np.mean(np.diff(error[:, j]) ** 2) < 2 * (1 - SLOW_ERROR) * held.rms[j] ** 2
        cause, advice = _SLOW if slow else _NOISY
        reasons.append(
            f"Output {experiments[0].output_names[j]!r} is predicted poorly on held-out data "
            f"(fit {held.fit[j]:.0f}): {cause}."
        )
    return reasons, advice


_SLOW = (
    "the error is slow, as from an unmeasured disturbance, drift or a nonlinearity",
    "Log the disturbance as a further input, or log again with larger moves at a calm time.",
)
_NOISY = (
    "noise swamps the response to the inputs",
    "Check that the right columns are chosen, and log again with larger and longer moves.",
)
