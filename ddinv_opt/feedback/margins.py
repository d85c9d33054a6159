"""The loop as a linear system, while no limit binds: its margins, and its gain for noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..model.dynamics import radius, resolvent
from ..model.model import Model
from ..qp.law import Law
from .memory import Memory
from .targets import SteadyInput

LOWEST_FREQUENCY = 2e-5
# Just outside the unit circle, an integrator's response is finite and counts as stable.
OUTSIDE = 1 + 1e-7
# A loop that stands more than this stands anything that matters.
MOST_GAIN = 1e6
MOST_DELAY = 100_000


@dataclass(frozen=True)
class Margins:
    """How wrong the plant may be before the loop goes unstable, while no limit binds.

    They hold for a change on any one input, and on all at once.

    Attributes
    ----------
    gain : (float, float)
        The lowest and the highest factor on the plant's gain. (1, 1) if the loop is unstable.
    delay : float
        Whole extra samples of delay. Infinite if no delay can make the loop unstable.

    Examples
    --------
    >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
    >>> lowest, highest = controller.margins.gain
    >>> lowest < 1 < highest
    True
    """

    gain: tuple[float, float]
    delay: float

    def __str__(self) -> str:
        low, high = self.gain
        return f"gain times {low:.2f} to {high:.3g}, and {self.delay:g} more sample(s) of delay"


class Spectrum:
    """The plant's response on a grid that is fine enough for its dead time and its resonances."""

    def __init__(self, model: Model, density: int) -> None:
        poles = np.linalg.eigvals(model.nominal.A)
        sharp = poles[(np.abs(poles) > 0.9) & (poles.imag > 0)]
        near = np.angle(sharp) + np.outer(
            np.linspace(-4, 4, 9 * density), np.abs(1 - np.abs(sharp))
        )
        # The loop has a narrow notch at each period that it cancels.
        apart = np.geomspace(1e-4, 0.5, 12 * density)
        notches = np.outer(2 * np.pi / np.array(model.periods), 1 + np.append(apart, -apart))
        slow = np.geomspace(LOWEST_FREQUENCY, np.pi, 100 * density)
        even = np.linspace(0, np.pi, density * (100 + 2 * model.delay))
        self.omega = np.unique(
            np.concatenate([slow, even, near, notches], None).clip(LOWEST_FREQUENCY, np.pi)
        )
        self.points = OUTSIDE * np.exp(1j * self.omega)
        self.model, self.plant = model, model.nominal.response(self.points)


class Observer:
    """The response of what a plan is given to the inputs and outputs that the memory takes in."""

    def __init__(self, spectrum: Spectrum, memory: Memory) -> None:
        model, z = spectrum.model, spectrum.points
        self.spectrum, self._memory, channels = spectrum, memory, model.m + model.p
        index = np.arange(memory.size)
        u, y = model.split(index[memory.history])
        # Row l holds the places of [u, y](k - l) in the memory's vector.
        self._places = np.vstack(
            [np.append(index[memory.u], index[memory.y]), np.hstack([u, y])[::-1]]
        )
        self._lags = z[:, None] ** -np.arange(model.past + 1.0)
        self._estimate, self.radius = np.zeros((len(z), 0, channels)), 0.0
        if len(own := index[memory.estimate]):
            step = memory.matrices.to_estimate
            self._estimate = resolvent(step[:, own], step[:, self._places[0]], z)
            self.radius = radius(step[:, own])

    def loop(self, law: Law, steady: SteadyInput | None) -> Loop:
        model, memory = self.spectrum.model, self._memory
        m, unit = model.m, model.scaling.unit
        correction = law.correction.copy()
        if steady is not None:
            correction[:, -m - model.p :] += (
                np.hstack([law.wanted, law.goal]) @ steady.common[:-1, : -model.p].T
            )
        row = correction @ memory.matrices.to_correction
        row[:, memory.history] += law.state @ model.to_state
        row[:, memory.last_u] += law.last / unit[:m]
        response = np.tensordot(self._lags, row[:, self._places], (1, 1))
        response = (response + row[:, memory.estimate] @ self._estimate) * unit
        plant, (by_u, by_y) = self.spectrum.plant, np.split(response, [m], axis=2)
        noise = np.linalg.solve(np.eye(m) - by_u - by_y @ plant, by_y)
        return Loop(self.spectrum.omega, noise, noise @ plant, max(law.radius, self.radius))


@dataclass(frozen=True)
class Loop:
    """The scaled responses of u to sensor noise and to a load on the inputs, at each `omega`."""

    omega: Array
    noise: Array
    load: Array
    radius: float

    def loci(self, chosen: Array) -> list[Array]:
        """Return the response to a load for each input alone, and for all at once."""
        load = self.load[:, chosen][:, :, chosen]
        alone = [load[:, j : j + 1, j] for j in range(len(chosen))]
        return alone + [np.linalg.eigvals(load)] * (len(chosen) > 1)

    def limits(self, chosen: Array) -> tuple[float, float, float, float]:
        """Return the lowest and highest gain, and how much shorter and longer the delay may be.

        With the input multiplied by 1 + e, a pole crosses the circle where e * locus = 1.
        """
        loci = np.hstack([_in_order(locus) for locus in self.loci(chosen)])
        real = np.append(_crossings(loci.imag, loci.real), loci[[0, -1]].real)
        low, high = min(real.min(), -1.0), real.max()
        # A delay can only turn 1 + 1 / locus onto 1 where that has length 1.
        with np.errstate(all="ignore"):
            turned = 1 + 1 / loci
            size = np.log(np.abs(turned))
        phase = np.angle(_crossings(size, turned))
        omega = _crossings(size, np.broadcast_to(self.omega[:, None], size.shape))
        shorter, longer = (
            np.min(turn % (2 * np.pi) / omega, initial=np.inf) for turn in (phase, -phase)
        )
        return 1 + 1 / low, 1 + 1 / high if high > 1 / MOST_GAIN else np.inf, shorter, longer

    def margins(self, chosen: Array) -> Margins:
        if not self.radius < 1:
            return Margins((1.0, 1.0), 0.0)
        low, high, _, delay = map(float, self.limits(chosen))
        return Margins((low, high), float(np.ceil(delay) - 1) if delay < MOST_DELAY else np.inf)


def _in_order(loci: Array) -> Array:
    """Order the eigenvalues at each frequency so that every column is one curve."""
    from scipy.optimize import linear_sum_assignment

    for k in range(1, len(loci) if loci.shape[1] > 1 else 0):
        loci[k] = loci[k, linear_sum_assignment(np.abs(loci[k - 1, :, None] - loci[k]))[1]]
    return loci


def _crossings(sign: Array, values: Array) -> Array:
    """Return the values, interpolated, wherever a column of `sign` passes through zero."""
    before, after = sign[:-1], sign[1:]
    where = (before * after < 0) & np.isfinite(before * after)
    share = before[where] / (before[where] - after[where])
    return values[:-1][where] + share * (values[1:][where] - values[:-1][where])
