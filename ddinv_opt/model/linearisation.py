"""A plant linearised along a trajectory, as the equalities of a long plan or as dense matrices.

A linear plant has the same stage at every sample. Any other has a stage of its own for each.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from .chains import Chains
from .dynamics import Dynamics


class Equalities(NamedTuple):
    """`matrix @ w = right` makes w, which has the same variables for each sample, a trajectory.

    `inputs` are the places of u among a sample's variables. `to_rows` maps those variables to the
    plant's row of that sample, to which `constant` adds.
    """

    matrix: Any
    right: Array
    inputs: Array
    to_rows: Array
    constant: Array | float


@dataclass(frozen=True)
class ConstantLinearisation:
    """x(k+1) = A x(k) + B u(k) + drive(k) and y(k) = C x(k) + D u(k) + d, from `state` on."""

    dynamics: Dynamics
    state: Array
    drive: Array

    @property
    def entries(self) -> int:
        """About how many nonzeros a sample adds to a long problem."""
        dyn = self.dynamics
        return int(np.count_nonzero(dyn.A)) + (dyn.n + 2) * (dyn.m + dyn.p + 1)

    def sparse(self) -> ConstantLinearisation:
        """Return the same stages in the states that need fewest nonzeros."""
        dynamics, to_modes = self.dynamics.decoupled()
        return ConstantLinearisation(dynamics, to_modes @ self.state, self.drive @ to_modes.T)

    def between(self, start: int, stop: int, state: Array) -> ConstantLinearisation:
        """Return some of the stages, with the `state` at the first of them."""
        return replace(self, state=state, drive=self.drive[start:stop])

    @cached_property
    def _chains(self) -> Chains:
        return Chains(self.dynamics)

    def equalities(self, periodic: bool) -> Equalities:
        """Return the equalities. In a `periodic` plan, the last sample leads to the first."""
        dyn, kept = self.dynamics, self._chains.kept
        given = np.vstack([self.drive[-1] if periodic else self.state, self.drive[:-1]])
        matrix, right = self._chains.equalities(given, periodic)
        inputs = len(kept) + np.arange(dyn.m)
        return Equalities(matrix, right, inputs, np.hstack([dyn.C[:, kept], dyn.D]), dyn.d)

    def state_at(self, variables: Array, sample: int) -> Array:
        """Return the state at a sample of a solution, which has a row of variables per sample."""
        given = np.vstack([self.state, self.drive[:-1]])
        return self._chains.restored(variables, given)[sample, : self.dynamics.n].copy()


@dataclass(frozen=True)
class VaryingLinearisation:
    """row(k) = slopes[k] @ window(k) + constant[k]. A window is the last few [u, row], flat.

    The `state` has the [u, row] of the samples before the first.
    """

    slopes: Array
    constant: Array
    state: Array

    @property
    def entries(self) -> int:
        """About how many nonzeros a sample adds to a long problem."""
        return int(np.count_nonzero(self.slopes[0])) + 3 * self.state.shape[1]

    def sparse(self) -> VaryingLinearisation:
        return self

    def between(self, start: int, stop: int, state: Array) -> VaryingLinearisation:
        """Return some of the stages, with the `state` at the first of them."""
        return VaryingLinearisation(self.slopes[start:stop], self.constant[start:stop], state)

    def _places(self) -> tuple[Array, Array]:
        """Return the row and the column of each slope, where the columns start with the past."""
        (samples, size, width), channels = self.slopes.shape, self.state.shape[1]
        rows = np.arange(samples * size).reshape(samples, size, 1)
        return rows, channels * np.arange(samples)[:, None, None] + np.arange(width)

    def equalities(self, periodic: bool) -> Equalities:
        """Return the equalities. In a `periodic` plan, the last samples are the past."""
        (samples, size, _), channels = self.slopes.shape, self.state.shape[1]
        entries, before, total = -self.slopes, self.state.size, samples * channels
        entries[:, :, -size:] = np.eye(size)
        used, right = entries != 0, self.constant.ravel()
        rows, columns = (np.broadcast_to(index, used.shape)[used] for index in self._places())
        if periodic:
            places = (rows, (columns - before) % total)
            matrix = sp.csr_array((entries[used], places), shape=(len(right), total))
        else:
            whole = sp.csr_array((entries[used], (rows, columns)))
            matrix, right = whole[:, before:], right - whole[:, :before] @ self.state.ravel()
        m = channels - size
        return Equalities(matrix, right, np.arange(m), np.eye(size, channels, m), 0.0)

    def state_at(self, variables: Array, sample: int) -> Array:
        """Return the state at a sample of a solution, which has a row of variables per sample."""
        return np.vstack([self.state, variables])[sample : sample + len(self.state)].copy()

    def prediction(self) -> Array:
        """Return the `(samples, row, samples * m + 1)` map from [flat u, 1] to the rows."""
        from .kernels import propagate

        (samples, size, _), (lead, channels) = self.slopes.shape, self.state.shape
        m, slopes = channels - size, self.slopes.reshape(samples, size, lead + 1, channels)
        # Each sample's inputs have their columns, and those of the past come first.
        direct, k = np.zeros((samples, size, lead + samples, m)), np.arange(samples)[:, None]
        direct[k, :, k + np.arange(lead + 1)] = slopes[..., :m].swapaxes(1, 2)
        rows = np.zeros((1, lead + samples, size, samples * m + 1))
        rows[0, :lead, :, -1] = self.state[:, m:]
        rows[0, lead:, :, :-1] = direct[:, :, lead:].reshape(samples, size, -1)
        before = direct[:, :, :lead].reshape(samples, size, -1).dot(self.state[:, :m].ravel())
        rows[0, lead:, :, -1] = self.constant + before
        propagate(rows, np.ascontiguousarray(slopes[None, :, :, :-1, m:]))
        return rows[0, lead:]


Linearisation: TypeAlias = ConstantLinearisation | VaryingLinearisation
