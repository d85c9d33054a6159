"""One output as ratios of polynomials (Box and Jenkins): y = B/F u + level/F + C/D e.

The plant and the noise share no coefficient, so drift and hum cannot become modes of the plant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag, pascal

from ..arrays import Array
from ..model.dynamics import Dynamics
from .descent import spectrum, without
from .proposal import price
from .recursions import filtered, slowest_fade, within
from .runs import Pieces

# Samples of the free responses that are made orthonormal, to give well-scaled states.
BASIS_SAMPLES = 256
# The noise filter's zeros stay this far inside the unit circle, so that its inverse forgets.
NOISE_ZERO = 0.999


@dataclass(frozen=True)
class Polynomials:
    """Coefficients in rising powers of the delay. Input i acts `late[i]` samples after its time.

    Row i of B has one more coefficient than the order. The last is used only with feedthrough.
    """

    F: Array
    B: Array
    level: float
    C: Array
    D: Array
    late: Array

    @property
    def order(self) -> int:
        return len(self.F) - 1

    def realised(self, variance: float) -> Dynamics:
        """Return the relation, for inputs that have already waited all but one of their samples."""
        forced = np.where(self.late[:, None] > 0, np.roll(self.B, 1, axis=1), self.B)
        A, B, C, D = _realise(self.F, [*forced, np.array([self.level])])
        A_noise, K, C_noise, _ = _realise(self.D, [self.C])
        B, K = np.pad(B, ((0, len(K)), (0, 0))), np.pad(K, ((len(A), 0), (0, 0)))
        A, C = block_diag(A, A_noise), np.hstack([C, C_noise])
        return Dynamics(A, B[:, :-1], C, D[:, :-1], B[:, -1], D[:, -1], K, np.array([[variance]]))


class Transfer:
    """Polynomials with their errors on the pieces, each from its best start.

    Steps are taken in powers of 1 - delay, in which oversampled logs stay well conditioned.
    With `settled`, only the noise filter moves.
    """

    def __init__(self, terms: Polynomials, pieces: Pieces, settled: bool = False) -> None:
        self.terms, self.pieces, self.settled = terms, pieces, settled
        y, self._live = pieces.y[..., 0], pieces.live[..., 0]
        length = y.shape[1]
        lead = pieces.u.shape[1] - length
        inputs = [pieces.u[:, lead - k : lead - k + length, i] for i, k in enumerate(terms.late)]
        self._below = np.convolve(terms.F, terms.C)
        self._forced = filtered(terms.D, self._below, np.array([*inputs, self._live]))
        drive = terms.level * self._forced[-1]
        for weights, signal in zip(terms.B, self._forced, strict=False):
            drive += filtered(weights, [1.0, 0.0], signal)
        free = filtered([1.0], self._below, np.eye(1, length))
        starts = _differences(free, len(self._below) - 1) * self._live
        self._starts = np.linalg.qr(starts.transpose(1, 2, 0))[0]
        self._white = filtered(terms.D, terms.C, y)
        error = ((self._white - drive) * self._live)[..., None]
        self.errors = without(self._starts, error)[..., 0]
        self.variance = float(np.sum(self.errors**2)) / pieces.samples + 1e-26
        self.misfit = pieces.samples * float(np.log(self.variance))

    @property
    def coefficients(self) -> int:
        terms = self.terms
        plant = terms.order * (1 + len(terms.late)) + int(np.sum(terms.late == 0))
        return plant + 2 * (len(terms.C) - 1) + self.pieces.offset

    @property
    def score(self) -> float:
        """The misfit plus the price of the coefficients and the initial states."""
        parameters = self.coefficients + (len(self._below) - 1) * len(self.errors)
        return self.misfit + price(parameters, self.pieces.samples, self.variance)

    def at(self, terms: Polynomials) -> Transfer:
        return Transfer(terms, self.pieces, self.settled)

    def _plant_columns(self, explained: Array) -> list[Array]:
        """Return the errors' slopes in F, B and the level, for the whitened plant output given."""
        terms = self.terms
        slopes = [_differences(filtered([0.0, -1.0], terms.F, explained), terms.order)]
        for signal, late in zip(self._forced, terms.late, strict=False):
            slopes.append(_differences(signal, terms.order + (late == 0)))
        return [*slopes, self._forced[-1:] * self.pieces.offset]

    def _normal(self, columns: list[Array], target: Array) -> tuple[Array, Array]:
        J = without(self._starts, (np.concatenate(columns) * self._live).transpose(1, 2, 0))
        J = J.reshape(-1, J.shape[2])
        return J.T @ J / self.variance, J.T @ target.ravel() / self.variance

    def normal_equations(self) -> tuple[Array, Array]:
        terms, size = self.terms, len(self.terms.C) - 1
        columns = [c * (not self.settled) for c in self._plant_columns(self._white - self.errors)]
        for sign, polynomial in ((1.0, terms.C), (-1.0, terms.D))[: 2 * bool(size)]:
            columns.append(_differences(filtered([0.0, sign], polynomial, self.errors), size))
        return self._normal(columns, self.errors)

    def moved(self, step: Array) -> Polynomials:
        terms, n, size = self.terms, self.terms.order, len(self.terms.C) - 1
        ends = np.cumsum([n, *(n + (terms.late == 0)), 1, size])
        F, *rows, level, C, D = (part @ _binomials(len(part)) for part in np.split(step, ends))
        B = terms.B.copy()
        for row, change in zip(B, rows, strict=True):
            row[: len(change)] += change
        F, C, D = (
            old + np.append(0.0, new) for old, new in ((terms.F, F), (terms.C, C), (terms.D, D))
        )
        return Polynomials(F, B, terms.level + level[0], C, D, terms.late)

    def stepped(self, step: Array) -> Transfer:
        terms = self.moved(step)
        D = within(terms.D, slowest_fade(self.errors.shape[1]))
        return self.at(replace(terms, F=within(terms.F, 1.0), C=within(terms.C, NOISE_ZERO), D=D))

    def solved_again(self) -> Transfer:
        """Take one step of Steiglitz and McBride's iteration, which needs no good start."""
        gram, gradient = self._normal(self._plant_columns(self._white), self.errors)
        values, vectors = spectrum(gram)
        step = vectors @ (gradient @ vectors / values)
        terms = self.moved(np.pad(step, (0, 2 * len(self.terms.C) - 2)))
        return self.at(replace(terms, F=within(terms.F, 1.0)))


def _differences(signal: Array, count: int) -> Array:
    """Return the signal and its first `count - 1` differences, stacked along a new first axis."""
    stack = np.empty((count, *signal.shape))
    stack[:1] = signal
    for k in range(1, count):
        stack[k] = stack[k - 1]
        stack[k, :, 1:] -= stack[k - 1, :, :-1]
    return stack


@cache
def _binomials(count: int) -> Array:
    """Row k holds the coefficients of (1 - delay)^k."""
    return pascal(count, "lower") * (-1.0) ** np.arange(count) if count else np.zeros((0, 0))


def _realise(denominator: Array, numerators: list[Array]) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D for one output, in a basis of orthogonal free responses."""
    impulse, n = np.eye(1, BASIS_SAMPLES + 1), len(denominator) - 1
    responses = np.array([filtered(row, denominator, impulse[0]) for row in numerators]).T
    if not n:
        return np.zeros((0, 0)), responses[:0], np.zeros((1, 0)), responses[:1]
    basis = np.linalg.qr(_differences(filtered([1.0], denominator, impulse), n)[:, 0].T)[0]
    basis /= np.linalg.norm(basis[0])
    both = np.linalg.lstsq(basis[:-1], np.hstack([basis[1:], responses[1:]]), rcond=None)[0]
    return both[:, :n], both[:, n:], basis[:1], responses[:1]
