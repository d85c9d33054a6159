"""Costs, prices, equalities and limits on named signals. A problem is a list of these."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..samplewise import each
from .inequalities import Inequalities


@dataclass(frozen=True)
class Signal:
    """`scale * (select @ (the order-th difference of source) - target)`, at each sample.

    `source` and `target` are names, to which each form of the problem gives its own values. The
    source has `width` channels. Its differences start from the value called `<source>_past`.
    """

    source: str
    width: int
    order: int = 0
    select: Array | None = None
    target: str | None = None
    scale: Array | None = None

    def __sub__(self, target: str) -> Signal:
        return replace(self, target=target)

    def flat(self, values: Mapping[str, Any]) -> Any:
        """Evaluate it on expressions or matrices that have one sample after another."""
        signal = values[self.source]
        if self.order:
            past = values[self.source + "_past"]
            size, before = signal.shape[0], past.shape[0]
            lags = np.arange(self.order + 1)
            taps = [(-1.0) ** lag * comb(self.order, lag) for lag in lags]
            D = sp.diags_array(
                taps, offsets=before - lags * self.width, shape=(size, before + size), format="csr"
            )
            signal = D[:, before:] @ signal + D[:, :before] @ past
        if self.select is not None:
            signal = each(self.select, signal)
        if self.target is not None:
            signal = signal - values[self.target]
        if self.scale is not None:
            signal = sp.diags_array(self.scale.ravel(), format="csr") @ signal
        return signal

    def table(self, values: Mapping[str, Array]) -> Array:
        """Evaluate it on arrays that have a row per sample. An axis before that counts plants."""
        signal = values[self.source]
        if self.order:
            signal = np.concatenate(
                (values[self.source + "_past"][..., -self.order :, :], signal), -2
            )
            for _ in range(self.order):
                signal = signal[..., 1:, :] - signal[..., :-1, :]
        if self.select is not None:
            signal = signal @ self.select.T
        if self.target is not None:
            signal = signal - values[self.target][: signal.shape[-2]]
        return signal if self.scale is None else signal * self.scale[: signal.shape[-2]]


def difference(signal: Signal, order: int = 1) -> Signal:
    """Return a signal's change from one sample to the next, taken `order` times."""
    return replace(signal, order=signal.order + order)


@dataclass(frozen=True)
class Cost:
    """The sum of s' weight s over `samples`, or over all. Only `stated` ones are in `Plan.cost`."""

    signal: Signal
    weight: Array
    samples: Array | None = None
    stated: bool = False

    def value(self, values: Mapping[str, Array]) -> float:
        """Return the cost of arrays that have a row per sample."""
        rows = self.signal.table(values)[slice(None) if self.samples is None else self.samples]
        rows = rows.reshape(-1, len(self.weight))
        return float(np.vdot(rows.dot(self.weight), rows))


@dataclass(frozen=True)
class Price:
    """The sum of the signal times the value called `price`, over `samples`."""

    signal: Signal
    price: str
    samples: Array

    def value(self, values: Mapping[str, Array]) -> float:
        """Return the price of arrays that have a row per sample."""
        return float(
            np.vdot(self.signal.table(values)[self.samples], values[self.price][self.samples])
        )


@dataclass(frozen=True)
class Equality:
    """`rows @ signal` is zero at `samples`, or at all."""

    signal: Signal
    rows: Array
    samples: Array | None = None


@dataclass(frozen=True)
class Limit:
    """The signal is in `set` at `samples`.

    `kind` is its place among a call's bounds, if it takes any, and the `open` sides of the box get
    their values from those. With a `penalty` per row, it may give way, at that price for its slack.
    A `tightened` one keeps the value called "room" away from its set. It holds for the first
    `reach` samples, of which `samples` are those that need a row.
    """

    name: str
    signal: Signal
    set: Inequalities
    samples: Array
    reach: int
    kind: int | None = None
    open: Array | None = None
    penalty: Array | None = None
    tightened: bool = False

    @cached_property
    def rows(self) -> Array:
        """The rows of the set that the problem has."""
        finite = np.flatnonzero(np.isfinite(self.set.b))
        return finite if self.open is None else np.union1d(finite, np.flatnonzero(self.open))

    def room_taken(self, values: Mapping[str, Array], rows: Inequalities) -> Array | float:
        """Return by how much the room tightens each of some rows, at each sample."""
        return values["room"] @ by_side(rows.A).T if self.tightened else 0.0


def by_side(A: Array) -> Array:
    """Return the map from a room above and below each channel to the room on each row of A."""
    return np.hstack([np.maximum(A, 0.0), np.maximum(-A, 0.0)])
