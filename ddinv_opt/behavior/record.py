"""All that a behavior consists of, and the verdict on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import DataError, silenced, warn
from ..experiment import Experiment, with_gaps
from ..files.saved import Saved
from ..learning.batches import learn_batches
from ..learning.gaps import has_gaps, learn_with_gaps
from ..learning.learn import Learnt, learn
from ..learning.nonlinear.contest import with_nonlinear_part
from ..learning.nonlinear.search import gain_by_terms
from ..learning.residuals import left_out
from ..learning.richness import logged_range
from ..learning.survey import Choices
from ..model.model import Model
from ..model.uncertainty import Uncertainty
from .validation import Validation
from .verdict import Verdict, hold_out, pass_verdict

# Rows named for each channel in the warning about bad values.
MOST_NAMED = 5


class Record:
    """A model with the cleaned log behind it.

    It is `rivalled` by the other fits of that log, unless it has been fitted to newer data since.
    """

    def __init__(self, saved: Saved) -> None:
        self.saved = saved
        self.experiments, self.model = saved.experiments, saved.model
        self._linear: Model | None = None
        self.rivalled = True

    @classmethod
    def learn(
        cls,
        experiments: Sequence[Experiment],
        choices: Choices,
        nonlinear: bool,
        tick: Callable[[float], None],
    ) -> Record:
        """Learn in the way that suits the log, and check the result on a part not seen."""
        linear = None
        if choices.batch:
            learnt, predicted = learn_batches(experiments, choices, tick)
            held: Validation | None = Validation(
                np.concatenate([e.y for e in experiments]), predicted, None
            )
        else:
            share, way = (
                0.3 if nonlinear else 1.0,
                learn_with_gaps if has_gaps(experiments) else learn,
            )
            learnt = way(experiments, choices, lambda done: tick(share * done))
            linear = learnt.model
            if nonlinear:
                learnt = with_nonlinear_part(
                    learnt,
                    _as_measured(learnt, experiments),
                    lambda done: tick(share + 0.65 * done),
                )
                tick(1.0)
            held = hold_out(learnt, _as_measured(learnt, experiments))
        as_given = hold_out(learnt, experiments) if learnt.outliers else None
        gaps = np.isnan(np.concatenate([item.y for item in experiments]))
        record = cls(
            Saved(
                learnt.experiments,
                choices,
                replace(learnt.model, wraps=choices.wraps),
                learnt.outliers,
                learnt.scores,
                () if held is None else (held.measured, held.predicted, held.restart),
                gaps if gaps.any() else None,
                None if as_given is None else tuple(as_given.fit.tolist()),
            )
        )
        record._linear = linear
        return record

    @property
    def linear_fit(self) -> Model:
        """The best linear fit of the log: the runner-up, if the model is not linear itself."""
        if self._linear is None:
            way = learn_with_gaps if has_gaps(self.measured) else learn
            with silenced():
                self._linear = way(self.measured, self.saved.choices, lambda _: None).model
        return self._linear

    @cached_property
    def measured(self) -> tuple[Experiment, ...]:
        """The cleaned log, with NaN where an output was not measured."""
        gaps = self.saved.gaps
        if gaps is None:
            return self.experiments
        masks = np.split(gaps, np.cumsum([len(item) for item in self.experiments])[:-1])
        return tuple(with_gaps(*pair) for pair in zip(self.experiments, masks, strict=True))

    @cached_property
    def gain_by_terms(self) -> float | None:
        """The share of a linear fit's error that a quick search leaves, if it finds terms."""
        # Terms can only explain a misfit beyond the sensors' noise.
        if self.model.exact or not self.uncertainty.misfit.any():
            return None
        return gain_by_terms(self.experiments, self.model)

    def warn_of_extrapolation(self, u: Array, y: Array, what: str) -> None:
        """Terms are held at their last value a little beyond the log, so they say nothing there."""
        within = self.model.plant.known_within
        if within < np.inf and (far := self.beyond_log(u, y, within)):
            warn(
                f"{what} leaves the logged range, beyond which the nonlinear terms are not known: "
                f"{far}. Log around those values."
            )

    @cached_property
    def held(self) -> Validation | None:
        """The prediction of the log's last part from the rest."""
        rows = self.saved.held
        if rows is None:  # Not every file has it.
            try:
                choices = replace(self.saved.choices, delay=None)
                learnt = learn(self.experiments, choices, lambda _: None)
                return hold_out(learnt, learnt.experiments)
            except DataError:
                return None
        return Validation(*rows) if rows else None

    @cached_property
    def verdict(self) -> Verdict:
        needed = not (self.model.exact or self.model.doubts)
        return pass_verdict(self.experiments, self.model, self.held if needed else None)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        held = None if self.model.exact else self.held
        errors = None if held is None else held.measured - held.predicted
        doubt = Uncertainty.of(self.model, [item.u for item in self.experiments], errors)
        return replace(doubt, left_out=left_out(self.model, self.measured))

    @cached_property
    def logged_range(self) -> tuple[Array, Array]:
        """The lowest and the highest [u, y] in the log."""
        return logged_range(self.experiments)

    def beyond_log(self, u: Array, y: Array, margin: float) -> str:
        """Name the signals that pass the logged range by more than this share of it."""
        low, high = self.logged_range
        least, most = (np.append(f(u, axis=0), f(y, axis=0)) for f in (np.min, np.max))
        excess = np.maximum(low - least, most - high)
        names = self.experiments[0].input_names + self.experiments[0].output_names
        return "; ".join(
            f"{names[j]!r} reaches {least[j] if low[j] - least[j] == excess[j] else most[j]:.4g} "
            f"(logged: {low[j]:.4g} to {high[j]:.4g})"
            for j in np.flatnonzero(excess > margin * (high - low))
        )

    @property
    def outliers(self) -> tuple[tuple[int, int, str], ...]:
        """The experiment, the row and the channel's name of each value that was set aside."""
        names = self.experiments[0].input_names + self.experiments[0].output_names
        return tuple((bad.experiment, bad.row, names[bad.channel]) for bad in self.saved.outliers)


def _as_measured(learnt: Learnt, given: Sequence[Experiment]) -> list[Experiment]:
    """Return the cleaned log with the gaps of the `given` one, so that no filling is scored."""
    pairs = zip(learnt.experiments, given, strict=True)
    return [with_gaps(cleaned, np.isnan(raw.y)) for cleaned, raw in pairs]


def spell_outliers(outliers: Sequence[tuple[int, int, str]], experiments: int) -> str:
    """Name the first few bad values of each channel."""
    places: dict[str, list[str]] = {}
    for index, row, name in outliers:
        places.setdefault(name, []).append(f"{row}" + f" of experiment {index}" * (experiments > 1))
    return "; ".join(
        f"{name!r} at row {', '.join(rows[:MOST_NAMED])}"
        + f" and {len(rows) - MOST_NAMED} more" * (len(rows) > MOST_NAMED)
        for name, rows in places.items()
    )
