"""Whether a log is good enough to plan from: learn on one part, and predict the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..experiment import Experiment, excerpt
from ..learning import feedback, richness
from ..learning.learn import Learnt
from ..model.dynamics import GROWING, radius
from ..model.model import Model
from ..model.plant import Need
from ..model.scaling import choose_scaling
from .sensors import sensor_faults
from .validation import Validation, validate

# Of a very long log, this many samples are enough to judge it.
MOST_SAMPLES = 30_000
# Below this fit, the error is over 60% of the signal, and a plan would do little better.
POOR_FIT = 40.0
# An error that is this correlated with its last sample is a slow cause, not sensor noise.
SLOW_ERROR = 0.7
# A prediction that must restart sooner than this says nothing about a plan.
FEWEST_STEPS = 5
# The inputs explain nothing if their effect is below this share of the free decay.
IGNORED = 0.03
RUNAWAY = (
    "The plant seems to run away. Log it under feedback, or in several short runs with smaller "
    "moves."
)


@dataclass(frozen=True)
class Verdict:
    """The reasons for which a log is poor, if any, and what to do next."""

    reasons: tuple[str, ...]
    advice: str

    @property
    def warning(self) -> str:
        return f"The log is poor. {' '.join(self.reasons)} {self.advice}"


def hold_out(learnt: Learnt, experiments: Sequence[Experiment]) -> Validation | None:
    """Return the prediction of a log's last part, or None if the log is too short to split."""
    if learnt.early is None:
        return None
    start, stop, parts, firsts = learnt.cut, learnt.cut + MOST_SAMPLES, [], []
    for item in experiments:
        first, last = max(start, learnt.early.past), min(stop, len(item))
        if last - first + learnt.early.past >= item.u.shape[1] + item.y.shape[1]:
            parts.append(excerpt(item, 0, last))
            firsts.append(first)
        start, stop = start - len(item), stop - len(item)
    try:
        return validate(learnt.early, parts, firsts)
    except DataError:
        return None


def pass_verdict(
    experiments: Sequence[Experiment], model: Model, held: Validation | None
) -> Verdict:
    """Judge the fit. A fault of a sensor, or a log that ran away, overrules the usual advice."""
    verdict = _on_the_fit(experiments, model, held)
    if model.plant.lacks(Need.ENDLESS):
        # Batches repeat their start and run one way, which looks like a fault in any other log.
        remedy = "Log batches from one start, with recipes that differ."
        return Verdict(model.doubts, remedy) if model.doubts else verdict
    faults = sensor_faults(experiments)
    if model.exact:
        return verdict
    if faults and (verdict.reasons or any(fault.spoils for fault in faults)):
        reasons = (*(fault.reason for fault in faults), *verdict.reasons)
        return Verdict(reasons, " ".join(dict.fromkeys(fault.remedy for fault in faults)))
    if verdict.reasons and not model.doubts and _ran_away(experiments, model):
        return Verdict(verdict.reasons, RUNAWAY)
    notes = (f" {fault.reason} {fault.remedy}" for fault in faults)
    return Verdict(verdict.reasons, verdict.advice + "".join(notes) + _start_ups(experiments))


def _start_ups(experiments: Sequence[Experiment]) -> str:
    return "".join(
        f" Input {name!r} is far from its later range in rows 0 to {rows - 1}, as at a start-up. "
        "Cut those rows off, unless the plant is to work there too."
        for j, name in enumerate(experiments[0].input_names)
        if (rows := richness.start_up_rows(experiments, j))
    )


def _ran_away(experiments: Sequence[Experiment], model: Model) -> bool:
    """Say whether the fit grows, or an output left its early range tenfold and never came back."""
    y = max(experiments, key=len).y
    early, late = y[: len(y) // 4], y[-max(len(y) // 20, 1) :]
    gone = np.abs(late - early.mean(axis=0)).min(axis=0) > 10 * np.ptp(early, axis=0)
    return bool(gone.any()) or radius(model.nominal.A) > GROWING or choose_scaling(experiments)[1]


def _on_the_fit(
    experiments: Sequence[Experiment], model: Model, held: Validation | None
) -> Verdict:
    if model.doubts:
        return Verdict(model.doubts, feedback.REMEDY if model.masked else richness.REMEDY)
    reasons, advice = [], "Plan from it, and stay near the logged range."
    if model.exact:
        return Verdict((), advice)
    if held is None:
        reason = "The log is too short, or too plain at first, to check on held-out data."
        return Verdict((reason,), richness.REMEDY)
    if held.restart is not None and held.restart < FEWEST_STEPS + model.inherent_delay - 1:
        reason = "The fit is so unstable that it cannot be checked over more than a few samples."
        return Verdict(
            (reason,), "If the plant is that unstable, sample faster. " + richness.REMEDY
        )
    if not model.plant.lacks(Need.ENDLESS) and _ignores_inputs(experiments, model):
        reason = (
            "The outputs move by themselves: the inputs' moves explain next to nothing of them."
        )
        return Verdict((reason,), "Check that the right columns are chosen. " + richness.REMEDY)
    for j in np.flatnonzero(
        ~(held.rms <= (1 - POOR_FIT / 100) * _spread(experiments, held)) | (held.fit < 0)
    ):
        error = held.measured[:, j] - held.predicted[:, j]
        cause, advice = _cause(error[~np.isnan(error)])
        reasons.append(
            f"Output {experiments[0].output_names[j]!r} is predicted poorly on held-out data "
            f"(fit {held.fit[j]:.0f}): {cause}."
        )
    return Verdict(tuple(reasons), advice)


def _ignores_inputs(experiments: Sequence[Experiment], model: Model) -> bool:
    """Say whether a fit predicts a mere decay or drift, with inputs that only carry noise."""
    log = max(experiments, key=len)
    u, y = log.u[:MOST_SAMPLES], log.y[:MOST_SAMPLES]
    if model.plant.grows or len(u) < 2 * model.past:
        return False
    history, still = model.plant.history_at(log, model.past), np.tile(u.mean(axis=0), (len(u), 1))
    moved, held = (model.predict(history, own[model.past :]) for own in (u, still))
    return bool(
        ((moved - held).std(axis=0) < IGNORED * held.std(axis=0)).all()
        and (held.std(axis=0) > y.std(axis=0) / 2).all()
    )


def _spread(experiments: Sequence[Experiment], held: Validation) -> Array:
    """Return the size of the signal that a prediction had to explain. Spikes do not add to it."""

    def trimmed(y: Array) -> Array:
        return np.clip(y, *np.percentile(y, [1, 99], axis=0)).std(axis=0)

    y = np.where(np.isnan(held.measured), held.predicted, held.measured)
    if held.restart is not None:
        # A prediction that restarts is told the level each time, and earns nothing by that.
        return trimmed(y - y[np.maximum(np.arange(len(y)) // held.restart * held.restart - 1, 0)])
    # A held-out part in which little happens must not count against the log.
    return np.maximum(trimmed(y), trimmed(np.concatenate([item.y for item in experiments])) / 2)


def _cause(error: Array) -> tuple[str, str]:
    """Return what can be told about a held-out error, and the remedy."""
    if len(error) < 2:
        return "it was hardly measured there", "Log for longer, or measure it more often."
    if np.mean(np.diff(error) ** 2) >= 2 * (1 - SLOW_ERROR) * np.mean(error**2):
        return (
            "noise swamps the response to the inputs",
            "Check that the right columns are chosen, and log again with larger and longer moves.",
        )
    return (
        "the error is slow, and the log cannot tell whether from an unmeasured disturbance, "
        "drift, a nonlinearity or too few slow moves",
        "Log for longer with larger, slower moves, and add any other cause as a further input.",
    )
