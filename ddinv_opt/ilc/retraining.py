"""A behavior learnt again from its log and from trials, so that other moves gain from those."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..behavior.record import Record
from ..behavior.validation import validate
from ..errors import DataError
from ..experiment import Experiment
from ..learning.nonlinear.refitting import refitted_to
from ..model.model import Model
from ..model.plant import Need

# What the log still counts for. The trials choose: less if the rig has changed since.
LOG_WEIGHTS = (1.0, 1e-2, 1e-4)
# The log counts for less only if that leaves this share of the error on a trial that was left out.
BETTER = 0.7


def carried_over(record: Record, trials: Sequence[Experiment]) -> Record:
    """Return the record that predicts the last trial best from the log and the others, with it."""
    saved, model = record.saved, record.model

    refits = bool(model.plant.terms) and not saved.choices.batch
    if refits:
        model.plant.require(Need.COEFFICIENTS, "Learning from trials")

    def learnt(weight: float, some: Sequence[Experiment]) -> Record:
        if not refits:
            logs = [*record.measured] * (weight == 1) + [*some]
            return Record.learn(logs, saved.choices, False, lambda _: None)
        again = refitted_to(model, record.measured, some, weight)
        gaps = (
            saved.gaps
            if saved.gaps is None
            else np.pad(saved.gaps, ((0, sum(map(len, some))), (0, 0)))
        )
        return Record(
            replace(saved, model=again, experiments=(*saved.experiments, *some), gaps=gaps)
        )

    weights = LOG_WEIGHTS if refits else LOG_WEIGHTS[::2]
    best, least = weights[0], np.inf
    for weight in weights if len(trials) > 1 else ():
        with contextlib.suppress(DataError):
            found = learnt(weight, trials[:-1])
            usable = weight == 1 or not found.model.doubts
            if usable and (error := _error(found.model, trials[-1])) < BETTER * least:
                best, least = weight, error
    return learnt(best, trials)


def _error(model: Model, trial: Experiment) -> float:
    return float(np.linalg.norm(validate(model, [trial]).rms / model.scaling.y_unit))
