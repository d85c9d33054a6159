"""A QP as lists of affine expressions, and its two ways into a solver.

The expressions are CVXPY's, or else `Affine` ones. A long problem that is solved only once takes
the second way, because compiling it would take longer than solving it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from .conic import Conic


@dataclass(frozen=True)
class Affine:
    """matrix @ x + constant. Variables beyond the matrix's columns do not enter."""

    matrix: Any
    constant: Array

    __array_ufunc__ = None

    @classmethod
    def variable(cls, size: int, after: int = 0) -> Affine:
        return cls(sp.eye_array(size, after + size, k=after, format="csr"), np.zeros(size))

    @classmethod
    def variables(cls, after: int) -> Callable[[int], Affine]:
        """Return what makes new variables, each in the columns after those of the last."""

        def variable(size: int) -> Affine:
            nonlocal after
            after += size
            return cls.variable(size, after - size)

        return variable

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    def __rmatmul__(self, left: Any) -> Affine:
        return Affine(sp.csr_array(left) @ self.matrix, left @ self.constant)

    def __rmul__(self, factor: float) -> Affine:
        return Affine(factor * self.matrix, factor * self.constant)

    def __add__(self, other: Any) -> Affine:
        if not isinstance(other, Affine):
            return Affine(self.matrix, self.constant + other)
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(self.widened(width) + other.widened(width), self.constant + other.constant)

    def __sub__(self, other: Any) -> Affine:
        return self + -1.0 * other

    def widened(self, width: int) -> Any:
        M = self.matrix
        return sp.csr_array((M.data, M.indices, M.indptr), shape=(M.shape[0], width))


def times(factors: Any, expression: Any) -> Any:
    """Return the product, entry by entry, of numbers or parameters with an expression."""
    if isinstance(expression, Affine):
        return sp.diags_array(factors, format="csr") @ expression
    return cp.multiply(factors, expression)


@dataclass
class Statement:
    """Minimise `scale` times the sums of the `squares` squared and of the `linear` terms.

    The entries of each expression in `zero` and `nonpositive` must be just that.
    """

    scale: float
    squares: list[Any] = field(default_factory=list)
    linear: list[Any] = field(default_factory=list)
    zero: list[Any] = field(default_factory=list)
    nonpositive: list[Any] = field(default_factory=list)

    def cost(self) -> Any:
        """Return the objective, for terms that are CVXPY expressions."""
        return self.scale * (sum(map(cp.sum_squares, self.squares)) + sum(map(cp.sum, self.linear)))

    def constraints(self, others: list[Any]) -> list[Any]:
        """Return the CVXPY constraints, with `others` before the inequalities."""
        equalities = [term == 0 for term in self.zero]
        return equalities + others + [term <= 0 for term in self.nonpositive]

    def as_conic(self, wanted: int) -> Conic:
        """Return the matrices of `Affine` expressions. The first `wanted` variables are sought."""
        rows = self.zero + self.nonpositive
        width = max([wanted, *(term.matrix.shape[1] for term in self.squares + rows)])

        def stacked(terms: list[Affine]) -> tuple[Any, Array]:
            matrices = [sp.csr_array((0, width)), *(term.widened(width) for term in terms)]
            constants = np.concatenate([[], *(term.constant for term in terms)])
            return sp.vstack(matrices, format="csr"), constants

        (F, f), (A, a) = stacked(self.squares), stacked(rows)
        q = 2 * (f @ F) + stacked(self.linear)[0].sum(axis=0)
        equalities = sum(len(term.constant) for term in self.zero)
        return Conic(
            2 * self.scale * (F.T @ F),
            A,
            self.scale * q[:, None],
            -a[:, None],
            None,
            equalities,
            len(a) - equalities,
            np.arange(wanted),
        )
