"""A batch plant: a NARX recursion with a clock, which always runs from the same start."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..errors import DataError
from .narx import Narx
from .nonlinear import NarxPlant
from .plant import Need

if TYPE_CHECKING:
    from ..experiment import Experiment
    from .model import Model


class BatchPlant(NarxPlant):
    """Runs for at most `length` samples, from the [u, y] of `first` in the user's units.

    It has no steady state. Where a default needs one, that of the nominal relation stands in.
    """

    integrates = False
    rough = None

    def __init__(self, model: Model, narx: Narx, length: int, first: tuple[float, ...]) -> None:
        super().__init__(model, narx)
        self.length, self.first = length, first

    def lacks(self, need: Need) -> str:
        return {
            Need.LINEAR: "this behavior's gains change along the batch.",
            Need.ENDLESS: "a batch has a start and an end. It takes no past, and has no steady "
            "state and no cycle. Plan whole batches with feedforward or a Controller, and improve "
            "them with a Refiner.",
        }.get(need, "")

    def require_within(self, rows: int, name: str) -> None:
        if rows > self.length:
            raise DataError(
                f"{name} covers {rows} samples, but the longest batch has {self.length}. Nothing "
                "is known beyond that: shorten it, or log a longer batch."
            )

    def longest_run(self, samples: int) -> int:
        return samples

    def first_row(self, row: int) -> int:
        return 0

    def history_at(self, experiment: Experiment, row: int) -> Array:
        return super().history_at(experiment, row) if row else self.rest

    def tangents(self, experiments: Sequence[Experiment]) -> list[Model]:
        """The plant stays at no point, so a linearisation says nothing of a loop's margins."""
        return []

    def settle(self, wanted: Array) -> tuple[Array, bool]:
        return self.model.nominal_plant.settle(wanted)

    @cached_property
    def rest(self) -> Array:
        model = self.model
        history = model.held(*np.split(np.array(self.first), [model.m]))
        history[1 + model.past * (model.m + model.p) :] = 0.0
        return history
