"""The bandwidth of the offset estimate and the move suppression, chosen from the loop itself.

The loop is as fast as two demands allow: it must stand a plant that has changed, and sensor noise
must hardly move the actuators. The bandwidth gives way first, since it costs no tracking.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_floats, root
from ..errors import DataError
from ..feedback.margins import Loop, Observer, Spectrum
from ..feedback.memory import Memory
from ..feedback.targets import SteadyInput
from ..model.dynamics import GROWING, radius
from ..model.plant import Need
from ..problem.design import Design
from ..qp.law import Law, Regulator
from .suppression import for_steps, room
from .terminal import QUICK, SLOW_SHARE, with_terminal_cost
from .tradeoff import StepTask

# The margins wanted: factors on the gain, and a share of the dead time or else LEAST_DELAY samples.
# They are half as wide again as the changes under which the loop should still settle well.
GAINS = (0.4, 1.75)
DELAY_SHARE = 0.16
LEAST_DELAY = 1.6
# Slow modes can make the error of a fit look worse than any loop could allow for.
MOST_DOUBT = 0.3
# The standard deviation of an idle input, as a share of its range.
IDLE = 0.015
# The same on an output limit, where each bit of spread costs room.
RIDING_IDLE = 0.025
# Bandwidths tried, fastest first. Exact data have no noise to set a limit, so they start lower.
BANDWIDTH_STEP = 1.6
BANDWIDTHS = 0.38 / BANDWIDTH_STEP ** np.arange(14)
EXACT_BANDWIDTH = 0.15
# The most, in radians per measurement of the slowest output.
GAPPED_BANDWIDTH = 0.6
# Factors on the suppression. The first few are for calm. The rest go to margins, and to calm only
# while the loop still settles within the plant's rise time, as an oversampled one does.
FACTORS = 3.0 ** np.arange(9)
FOR_CALM = 3
# Each of them must lower the logarithm of the harm that a load does by this much.
STEP_REGRET = 0.2
# The same for the logarithms of the risk and of the unrest, and for missing either demand at all.
RISK_REGRET, UNREST_REGRET, SHORTFALL_REGRET = 100.0, 10.0, 10.0
# The speeds of recovery that are tried, in rad/sample, where a loop's own filter leaves no margins.
RECOVERIES = (1.5, 0.9, 0.55, 0.33, 0.2, 0.1)


@dataclass(frozen=True)
class Tuning:
    """A design with the steady target and the law that go with it, and its filter's speeds."""

    design: Design
    steady: SteadyInput | None
    law: Law
    bandwidth: float | None = None
    recovery: float | None = None

    def memory(self, feedthrough: bool, open_loop: bool = False) -> Memory:
        return Memory(self.design, self.bandwidth, feedthrough, open_loop, self.recovery)

    def loop(self, memory: Memory) -> Loop:
        """Return the loop on a fine grid."""
        return Observer(Spectrum(self.design.model, 8), memory).loop(self.law, self.steady)


def tune(
    design: Design,
    offset_free: bool,
    feedthrough: bool,
    bandwidth: float | None,
    fixed: bool,
    ends: bool = True,
    idle: float = IDLE,
) -> Tuning:
    """Choose what the caller has not.

    A `fixed` problem cannot take other costs, and only one that `ends` can take a terminal cost.
    `idle` is the unrest that the inputs may have.
    """
    model, regulator = design.model, Regulator(design)
    ladder = [design.suppression]
    # With an input weight, the user has stated a cost. Only integral action may need more.
    if not fixed and (offset_free or not design.weights.input.any()):
        least = (
            np.maximum(design.suppression, for_steps(design))
            if design.weights.input.any()
            else design.suppression
        )
        ladder += [factor * least for factor in FACTORS if (factor * least > ladder[0]).any()]

    # Without integral action, exact data or an input weight mean the user's own problem, as it is.
    ends = ends and not fixed and (offset_free or not (model.exact or design.weights.input.any()))

    def regulated(suppression: Array) -> Tuning:
        own = design if suppression is ladder[0] else replace(design, suppression=suppression)
        own = with_terminal_cost(own, regulator) if ends else own
        pulls = own.terminal_cost is not None or (offset_free and design.weights.input.any())
        return Tuning(own, SteadyInput(own) if pulls else None, regulator.law(own), bandwidth)

    recovers = ends and not offset_free
    if len(ladder) == 1 and not recovers and (bandwidth is not None or not offset_free):
        return regulated(ladder[0])
    search = _Ladder(
        design, [cache(partial(regulated, own)) for own in ladder], offset_free, feedthrough, idle
    )
    fastest = EXACT_BANDWIDTH if model.exact else np.inf
    # The margins here are those with every sample measured. A slow sensor adds its own delay.
    fastest = min(
        fastest, max(GAPPED_BANDWIDTH * min(model.measured, default=np.inf), BANDWIDTHS[-1])
    )
    speeds = BANDWIDTHS[fastest >= BANDWIDTHS].tolist()
    search.run("bandwidth", speeds if offset_free and bandwidth is None else [bandwidth])
    if recovers and not search.safe:
        search.run(
            "recovery", [speed for speed in RECOVERIES if speed <= 2 * fastest] or speeds[:1]
        )
    return min(search.tried, key=lambda item: item[0])[1]


class _Ladder:
    """Tries ever more move suppression, and with each the filter's speeds, fastest first.

    `tried` has each loop with its regret. Safety comes first, then calm. Among loops that have
    both, loads should do least harm, and suppression must earn its place.
    """

    def __init__(
        self,
        design: Design,
        ladder: list[Callable[[], Tuning]],
        offset_free: bool,
        feedthrough: bool,
        idle: float,
    ) -> None:
        self._ladder, self._offset_free, self._feedthrough = ladder, offset_free, feedthrough
        self._wanted = demands = Requirements(design, idle)
        # A slow estimate would let loads through.
        self._slowest = min(SLOW_SHARE / (demands.rise + design.model.delay), QUICK)
        self._observers: dict[tuple[float | None, ...], Observer] = {}
        self.tried: list[tuple[float, Tuning]] = []
        self.safe = False

    def _attempt(self, tuning: Tuning, step: int) -> tuple[float, float]:
        if (key := (tuning.bandwidth, tuning.recovery)) not in self._observers:
            self._observers[key] = Observer(self._wanted.spectrum, tuning.memory(self._feedthrough))
        loop = self._observers[key].loop(tuning.law, tuning.steady)
        risk, unrest = (max(value, 1.0) for value in self._wanted.of(loop))
        regret = RISK_REGRET * np.log(risk) + UNREST_REGRET * np.log(unrest)
        regret += SHORTFALL_REGRET * (risk * unrest > 1) + STEP_REGRET * step
        self.tried.append((regret + np.log(self._wanted.harm(loop)) * self._offset_free, tuning))
        return risk, unrest

    def run(self, name: str, speeds: Sequence[float | None]) -> None:
        """Try these values of a `Tuning`'s speed of this name."""
        demands, calm, done = self._wanted, False, False
        for step, regulated in enumerate(self._ladder):
            tuning = regulated()
            if done and tuning.law.radius**demands.rise > 1 / np.e:
                return
            for k, speed in enumerate(speeds):
                risk, unrest = self._attempt(replace(tuning, **{name: speed}), step)  # type: ignore[arg-type]
                self.safe, calm = self.safe or risk == 1, calm or unrest == 1
                if risk == unrest == 1:
                    if not (k and speed):
                        return
                    self._attempt(replace(tuning, **{name: speed * np.sqrt(BANDWIDTH_STEP)}), step)
                    break
                if speed is not None and speed < self._slowest / (1 if self.safe else 10):
                    break
            for_margins = len(self._ladder) - step <= len(FACTORS) + 1 - FOR_CALM
            done = for_margins and (self.safe or not demands.attainable)
            if done and calm:
                return


def checked_periods(given: ArrayLike) -> tuple[float, ...]:
    periods = as_floats(given, "periods").ravel()
    if not (np.isfinite(periods) & (periods > 2)).all() or len(set(periods)) < len(periods):
        raise DataError(f"periods is {given!r}. Give each once, in samples, and longer than 2.")
    return tuple(periods.tolist())


def with_periods(design: Design, periods: tuple[float, ...]) -> Design:
    """Return the design that cancels ripples of these periods, if the plant can act on each."""
    if not periods:
        return design
    model, doubt = design.model, design.uncertainty
    model.plant.require(Need.LINEAR, "periods")
    omega = np.append(2 * np.pi / np.array(periods), np.linspace(0.01, np.pi, 200))
    gains = np.linalg.norm(
        model.nominal.response(np.exp(1j * omega))[..., design.chosen], axis=(1, 2)
    )
    least = np.full(len(omega), 1e-3 * np.median(gains))
    if doubt is not None:
        least += np.interp(
            omega,
            doubt.omega,
            np.linalg.norm(doubt.response_band()[..., design.chosen], axis=(1, 2)),
        )
    for k in np.flatnonzero(gains < least)[:1].tolist():
        if k < len(periods):
            raise DataError(
                f"The plant cannot act on the period {periods[k]:g}: its gain there is nil, or "
                "too small for the log to show. Leave that period out, or log with power at it."
            )
    return replace(design, model=replace(model, periods=periods))


class Requirements:
    """Measures a loop against the margins and the calm that are wanted of it."""

    def __init__(self, design: Design, idle: float) -> None:
        self._idle = idle
        model, self._chosen, self._room = design.model, design.chosen, room(design)
        self.spectrum = Spectrum(model, 1)
        self.rise = StepTask(model, design.weights, design.chosen, self._room).rise
        omega = self.spectrum.omega
        self._delays = np.array(
            [DELAY_SHARE * model.delay, max(DELAY_SHARE * model.delay, LEAST_DELAY)]
        )
        # An unstable plant sets its own least bandwidth, and no suppression buys it margins.
        self.attainable = radius(model.nominal.A) < GROWING
        waves = np.exp(-1j * np.outer(omega, np.arange(model.errors.shape[1])))
        self._errors = np.tensordot(waves, model.errors[:8] * self.attainable, (1, 1))
        self._noise = model.nominal.noise
        step = np.abs(1 - 1 / self.spectrum.points)[:, None, None]
        self._loaded = root(design.weights.output) @ self.spectrum.plant / step

    def harm(self, loop: Loop) -> float:
        """Return the summed squared error after a step of load, but for the part that stays."""
        errors = (self._loaded + self._loaded @ loop.load)[:, :, self._chosen]
        power = np.sum(np.abs(errors) ** 2, axis=(1, 2)) * (loop.omega > BANDWIDTHS[-1])
        return float(np.diff(loop.omega) @ power[1:]) + 1e-300

    def of(self, loop: Loop) -> tuple[float, float]:
        """Return the risk and the unrest of a loop. Each is 1 at the most that is wanted."""
        low, high, *delays = loop.limits(self._chosen)
        risk = max((1 - GAINS[0]) / (1 - low), (GAINS[1] - 1) / (high - 1), *self._delays / delays)
        # The fit's own error uses up part of the margins.
        doubt = np.abs(np.einsum("wij,wdji->wd", loop.noise, self._errors))
        risk += min(np.sqrt(np.sum(doubt**2, axis=1) / max(doubt.shape[1], 1)).max(), MOST_DOUBT)
        power = np.einsum("wij,jk,wik->wi", loop.noise, self._noise, loop.noise.conj()).real
        variance = np.diff(loop.omega) @ (power[1:] + power[:-1]) / (2 * np.pi)
        unrest = np.max(np.sqrt(variance[self._chosen]) / self._room) / self._idle
        return float(risk if loop.radius < 1 else 100 * risk), float(unrest)
