"""A controller laid open, for what runs it elsewhere: python-control, a simulation, or C."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..behavior.behavior import Behavior
from ..feedback.memory import Memory, Progress
from ..feedback.targets import SteadyInput
from ..planning.plan import Status
from ..planning.planner import Planner
from .setup import Setup


@dataclass(frozen=True)
class Parts:
    """`step_from(progress, ...)` takes the controller's step from there, and returns the result."""

    controller: Any
    setup: Setup
    feedthrough: bool
    falls_back: bool
    open_loop: bool
    adapts: bool
    progress: Progress
    unstarted: bool
    step_from: Callable[..., Progress]

    @property
    def behavior(self) -> Behavior:
        return self.setup.tracker.behavior

    @property
    def core(self) -> Planner:
        return self.setup.core

    @property
    def memory(self) -> Memory:
        return self.setup.memory

    @property
    def steady(self) -> SteadyInput | None:
        return self.setup.steady

    def coming(self) -> Array:
        """Return the memory of the coming sample. An output not yet measured is its prediction."""
        vector = self.progress.vector.copy()
        if self.progress.fresh:
            return vector
        if self.feedthrough:
            vector[self.memory.y] = self.memory.expected(vector)
        return self.memory.advanced(vector)


class Portable(ABC):
    """A controller that runs elsewhere, and that `simulate` takes in place of a `Controller`."""

    @property
    @abstractmethod
    def status(self) -> Status | None:
        """That of the last step."""

    @property
    @abstractmethod
    def health(self) -> str:
        """As for `Controller`."""

    @abstractmethod
    def _parts(self) -> Parts:
        """Return what it is made of, as it stands."""
