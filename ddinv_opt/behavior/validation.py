"""How well a relation predicts a log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, frozen, mean_of_measured
from ..errors import DataError
from ..experiment import Experiment
from ..model.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """A free-running prediction beside the measurement, in the user's units.

    Attributes
    ----------
    measured, predicted : (samples - past, p) arrays
        The first `past` samples start the prediction, and are left out, but in a batch.
    restart : int or None
        For an unstable plant, the samples after which the prediction starts again.

    Examples
    --------
    >>> behavior.validate(log).rms.shape
    (1,)
    """

    measured: Array
    predicted: Array
    restart: int | None

    @property
    def rms(self) -> Array:
        """The root-mean-square error of each output."""
        return np.sqrt(mean_of_measured((self.measured - self.predicted) ** 2))

    @property
    def fit(self) -> Array:
        """`100 (1 - |error| / |measured - mean|)` for each output. NaN for a constant one."""
        spread = np.sqrt(mean_of_measured((self.measured - mean_of_measured(self.measured)) ** 2))
        return 100 * (1 - self.rms / np.where(spread > 0, spread, np.nan))

    def __repr__(self) -> str:
        return f"Validation(samples={len(self.measured)}, fit={np.round(self.fit, 1).tolist()})"


def validate(
    model: Model, experiments: Sequence[Experiment], firsts: Sequence[int] = ()
) -> Validation:
    """Predict each experiment from its inputs, and join the results.

    Each prediction begins at one of the rows `firsts`, by default after the first window.
    """
    starts = zip(experiments, firsts or [model.past] * len(experiments), strict=True)
    plant = model.plant
    usable = [(item, plant.first_row(first)) for item, first in starts]
    usable = [(item, first) for item, first in usable if len(item) > first + 1]
    if not usable:
        raise DataError(
            f"experiment is too short: the first past={model.past} samples only start the "
            f"prediction. Give at least {model.past + 2}."
        )
    longest = max(len(item) - first for item, first in usable) + model.past
    stretch = max(model.plant.longest_run(longest), model.delay + 1)
    predicted = [
        model.predict(plant.history_at(item, row), item.u[row : row + stretch])
        for item, first in usable
        for row in range(first, len(item), stretch)
    ]
    measured = np.concatenate([item.y[first:] for item, first in usable])
    restart = stretch if stretch < longest else None
    return Validation(frozen(measured), frozen(np.concatenate(predicted)), restart)
