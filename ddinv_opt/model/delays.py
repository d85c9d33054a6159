"""A relation behind pure delays, kept apart so that dead time costs no coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array
from .dynamics import Dynamics


@dataclass(frozen=True)
class Delayed:
    """Input t of `core` is the plant's input `source[t]`, `shift[t]` samples late."""

    core: Dynamics
    source: Array
    shift: Array

    @classmethod
    def of(cls, core: Dynamics, shifts: Array | None = None) -> Delayed:
        """Return the relation with one delay per input, by default none."""
        return cls(core, np.arange(core.m), np.zeros(core.m, int) if shifts is None else shifts)

    @property
    def m(self) -> int:
        return int(self.source.max()) + 1

    def spread(self, series: Array) -> Array:
        """Turn a response to the core's inputs, `(samples, p, taps)`, into one to the plant's."""
        result = np.zeros((*series.shape[:2], self.m))
        for tap, (j, shift) in enumerate(zip(self.source, self.shift, strict=True)):
            result[shift:, :, j] += series[: max(len(series) - shift, 0), :, tap]
        return result

    def markov(self, count: int) -> Array:
        return self.spread(self.core.markov(count))

    def response(self, points: Array) -> Array:
        """Return the transfer matrix at `points`. A delay turns its phase, and keeps its size."""
        turns = (points / np.abs(points))[:, None, None] ** -self.shift
        return (self.core.response(points) * turns) @ np.eye(self.m)[self.source]

    def without_common_delay(self) -> Delayed:
        """Take from each input the delay that all of its paths have. No finite zero changes."""
        least = np.array([self.shift[self.source == j].min() for j in range(self.m)])
        return replace(self, shift=self.shift - least[self.source])

    def realised(self) -> Dynamics:
        """Return one relation, with a chain of states for each input's delays."""
        core, m = self.core, self.m
        lengths = np.array([self.shift[self.source == j].max() for j in range(m)])
        extra, first = int(lengths.sum()), core.n + np.cumsum(lengths) - lengths
        size = core.n + extra
        # Row t picks the core's input t from [state, u].
        taps = np.zeros((core.m, size + m))
        where = np.where(self.shift > 0, first[self.source] + self.shift - 1, size + self.source)
        taps[np.arange(core.m), where] = 1.0
        step = np.zeros((size, size + m))
        step[: core.n] = np.pad(core.A, ((0, 0), (0, extra + m))) + core.B @ taps
        for j in np.flatnonzero(lengths):
            chain = first[j] + np.arange(lengths[j])
            step[chain, np.append(size + j, chain[:-1])] = 1.0
        out = np.pad(core.C, ((0, 0), (0, extra + m))) + core.D @ taps
        f, K = np.pad(core.f, (0, extra)), np.pad(core.K, ((0, extra), (0, 0)))
        A, B, C, D = step[:, :size], step[:, size:], out[:, :size], out[:, size:]
        return Dynamics(A.copy(), B.copy(), C.copy(), D.copy(), f, core.d, K, core.noise)


def side_by_side(parts: Sequence[Delayed]) -> Delayed:
    """Join relations for different outputs of one plant. Equal delays are shared."""
    paths = np.vstack([np.column_stack([part.source, part.shift]) for part in parts])
    taps, which = np.unique(paths, axis=0, return_inverse=True)
    shared, cores = np.eye(len(taps))[which.ravel()], [part.core for part in parts]
    A, B, C, D, K, noise = (
        block_diag(*(getattr(core, name) for core in cores)) for name in (*"ABCDK", "noise")
    )
    f, d = np.concatenate([core.f for core in cores]), np.concatenate([core.d for core in cores])
    return Delayed(Dynamics(A, B @ shared, C, D @ shared, f, d, K, noise), taps[:, 0], taps[:, 1])
