"""Puts a `Narx` together from named signals, arguments and terms."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...model.narx import BEYOND, Narx
from ...model.shapes import PLAIN, REACH
from .fitting import Freedom


class Builder:
    """A relation with m inputs, p outputs and some hidden states, which looks `past` samples back.

    A signal is a row vector over [1, window], so signals add and scale as arrays do.
    """

    def __init__(self, m: int, p: int, hidden: int, past: int) -> None:
        self.m, self.p, self.latent, self.past = m, p, hidden, past
        self._every = np.eye(1 + (past + 1) * (m + p + hidden))
        self.one = self._every[0]
        self._arguments: list[tuple[int, Array, float, float]] = []
        self._ties: list[tuple[int, int, int, float]] = []
        self._terms: list[tuple[int, ...]] = []
        self._entries: list[tuple[int, int, float, bool, float]] = []

    def u(self, j: int, lag: int) -> Array:
        return self._every[len(self._every) - (lag + 1) * (self.m + self.p + self.latent) + j]

    def y(self, j: int, lag: int) -> Array:
        return self.u(self.m + j, lag)

    def state(self, j: int, lag: int = 1) -> Array:
        return self.u(self.m + self.p + j, lag)

    def argument(self, kind: int, signal: Array, low: float = -REACH, high: float = REACH) -> int:
        """Add a function of a signal that is kept between two values, and return its number."""
        self._arguments.append((kind, signal, low, high))
        return len(self._arguments)

    def within(self, signal: Array, logged: Array, kind: int = PLAIN) -> int:
        """Add a function of a signal that is held a little beyond its `logged` values."""
        room = BEYOND * np.ptp(logged)
        return self.argument(kind, signal, logged.min() - room, logged.max() + room)

    def term(self, *arguments: int) -> int:
        """Add the product of up to three arguments, and return its column."""
        self._terms.append((0,) * (3 - len(arguments)) + arguments)
        return len(self._every) + len(self._terms) - 1

    def fixed(self, row: int, part: int | Array, value: float = 1.0) -> None:
        """Add a term or a signal to a row, with a coefficient that stays as it is."""
        self._add(row, part, value, False, 0.0)

    def free(self, row: int, part: int | Array, value: float = 0.0, prior: float = 0.0) -> None:
        """Add a term or a single signal to a row, with a coefficient to be fitted."""
        self._add(row, part, value, True, prior)

    def tie(self, row: int, term: int, leader: int, factor: float) -> None:
        """Add a term whose coefficient is always `factor` times that of a free `leader` term."""
        self.free(row, term)
        self._ties.append((row, term, leader, factor))

    def _add(self, row: int, part: int | Array, value: float, free: bool, prior: float) -> None:
        weights = (
            {part: 1.0}
            if isinstance(part, int)
            else {int(j): part[j] for j in np.flatnonzero(part)}
        )
        self._entries += [(row, j, value * weight, free, prior) for j, weight in weights.items()]

    def built(self, names: tuple[str, ...], settling: int = 0) -> tuple[Narx, Freedom]:
        """Return the relation, and which of its coefficients are free."""
        shape = (self.p + self.latent, len(self._every) + len(self._terms))
        coefficients, mask, prior = np.zeros(shape), np.zeros(shape, bool), np.zeros(shape)
        for row, column, value, free, precision in self._entries:
            coefficients[row, column] += value
            mask[row, column] |= free
            prior[row, column] = precision
        kinds, signals, low, high = (np.array([a[k] for a in self._arguments]) for k in range(4))
        order = np.argsort(kinds, kind="stable")
        factors = np.append(0, 1 + np.argsort(order))[np.array(self._terms, int).reshape(-1, 3)]
        arguments = signals.reshape(len(order), len(self._every))[order]
        parts = (
            coefficients,
            arguments,
            low[order],
            high[order],
            kinds[order].astype(int),
            factors,
        )
        gain = np.zeros((self.latent, self.p))
        narx = Narx(*parts, coefficients[None][:0], self.m, names, None, gain, settling)
        place, ties = np.cumsum(mask).reshape(shape) - 1, np.eye(mask.sum())
        for row, term, leader, factor in self._ties:
            ties[place[row, term]] = factor * ties[place[row, leader]]
        kept = ties[:, ties.any(axis=0)] if self._ties else None
        return narx, Freedom(mask, prior=prior if prior.any() else None, ties=kept)
