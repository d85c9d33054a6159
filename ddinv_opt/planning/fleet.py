"""Several behaviors of one machine, under one input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..behavior.behavior import Behavior, record_of
from ..behavior.record import Record
from ..errors import DataError
from ..experiment import require_sample_time, unlike_channels


def checked_fleet(given: Behavior | Sequence[Behavior]) -> list[Behavior]:
    """Return one behavior or several as a list, if they can share an input."""
    behaviors = list(given) if isinstance(given, list | tuple) else [given]
    if not behaviors:
        raise DataError("The list of behaviors is empty. Give at least one.")
    for k, own in enumerate(behaviors):
        if len(behaviors) > 1:
            record_of(own)  # type: ignore[arg-type]
            for kind, found, wanted in unlike_channels(own, behaviors[0]):
                raise DataError(
                    f"Behavior {k} has the {kind} {found}, but the first has {wanted}. One input "
                    "serves only behaviors with the same channels in the same order."
                )
            timed = (other.dt for other in behaviors[:k] if other.dt)  # type: ignore[union-attr]
            require_sample_time(own.dt, next(timed, None), f"Behavior {k}")  # type: ignore[union-attr]
    return behaviors  # type: ignore[return-value]


@dataclass(frozen=True)
class Member:
    """One behavior, and the history from which it starts."""

    learnt: Record
    history: Array

    def margin(self, u: Array, y: Array, periodic: bool) -> Array:
        """Return the half-width of the band around its outputs `y`."""
        model = self.learnt.model
        if model.masked or model.exact:
            return np.full(y.shape, np.inf if model.masked else 0.0)
        # The band of a cycle is that of its last repeat, once the start has died away.
        repeats = (2 + model.errors.shape[1] // len(u), 1) if periodic else (1, 1)
        signals = (np.tile(signal, repeats) for signal in (u, y))
        return self.learnt.uncertainty.margin(self.history, *signals)[-len(u) :]


@dataclass(frozen=True)
class Spread:
    """Each member's outputs, `(members, samples, p)`, and their past. Called, it is their band."""

    members: Sequence[Member]
    y: Array
    y_past: Array
    periodic: bool

    def margins(self, u: Array) -> Array:
        """Return each member's own band."""
        pairs = zip(self.members, self.y[:, : len(u)], strict=True)
        return np.array([own.margin(u, y, self.periodic) for own, y in pairs])

    def __call__(self, u: Array) -> Array:
        y = self.y[:, : len(u)]
        return np.max(np.abs(y - y.mean(axis=0)) + self.margins(u), axis=0)
