"""The same problem for long plans on a stable, constant plant, by ADMM with one solve per
frequency.

The plan is wrapped round a circle, on which every cost that is the same at all samples is diagonal
in frequency. After the plan come some free samples, and then a stretch at the last input before it,
in which the plant comes to rest again. The limits are boxes, so the other step of ADMM is a clip.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..arrays import Array, hold
from ..model.dynamics import FADING, radius
from ..model.linear import LinearPlant
from ..problem.bounds import box_of
from ..problem.design import Design
from .banded import Banded, Solved

# From this many nonzeros on, the banded form takes seconds.
LARGE_ENTRIES = 3_000_000
# The plant is at rest after so many time constants. The free samples are a share of those.
TIME_CONSTANTS, LEAST_REST, FREE_SHARE = 14.0, 200, 0.5
# The most iterations, the number between two looks at them, and the over-relaxation.
ITERATIONS, LOOK, RELAXED = 1500, 20, 1.7
# It has converged once the limits hold to this share of the input, and the cost changes by less
# than SETTLED of itself, or FAINT of the cost of doing nothing, from one look to the next.
NEAR, SETTLED, FAINT = 1e-3, 1e-3, 1e-8
# Outside a band, the input costs this many times the most that it could gain inside. The edges fade
# over this share of their frequency.
OUT_OF_BAND, EDGE = 1e-2, 0.1
TIE_BREAK = 1e-12


def is_large(design: Design, record: Banded) -> bool:
    """Say whether the banded form of a linear plant's problem would take seconds."""
    plant = record.predictions[0].plant
    assert isinstance(plant, LinearPlant)
    dyn = plant.dynamics
    return (
        design.samples * (int(np.count_nonzero(dyn.A)) + (dyn.n + 2) * (dyn.m + dyn.p))
        > LARGE_ENTRIES
    )


def suits(design: Design, record: Banded) -> bool:
    """Say whether a problem has the form that this solver takes, and is large or has a band."""
    plant = record.predictions[0].plant
    if len(record.predictions) > 1 or design.periodic or not isinstance(plant, LinearPlant):
        return False
    dyn, inputs = plant.dynamics, design.limits_on("u")
    return bool(
        (design.band or (is_large(design, record) and not design.model.exact))
        and design.weights.output.any()
        and np.array_equal(design.weights.output, design.weights.terminal)
        and design.held == design.samples
        and not design.priced
        and all(limit.set.is_box and limit.signal.order < 2 for limit in inputs)
        and all(signal.scale is None for signal, _ in design.more)
        and radius(dyn.A) < FADING
    )


def within_band(band: tuple[float, float], frequencies: Array) -> Array:
    """Return 1 within a band and 0 outside it, with soft edges. All is in cycles per sample."""
    low, high = band
    rising = (frequencies / low - 1) / EDGE + 1 if low else np.ones(len(frequencies))
    return np.clip(rising, 0, 1) * np.clip((1 - frequencies / high) / EDGE + 1, 0, 1)


def band_passed(signal: Array, band: tuple[float, float], periodic: bool = False) -> Array:
    """Return the part of a signal within a band. Unless it is `periodic`, it is mirrored at its
    end.
    """
    whole = signal if periodic else np.vstack([signal, signal[::-1]])
    spectrum = rfft(whole, axis=0) * within_band(band, np.fft.rfftfreq(len(whole)))[:, None]
    return irfft(spectrum, len(whole), axis=0)[: len(signal)]


def solve_spectral(
    design: Design, record: Banded, progress: Callable[[float], None] | None
) -> tuple[Solved, bool]:
    """Return the plan within the limits on the inputs, and whether it has converged."""
    problem = _Circle(design, record)
    lower, upper, taps = problem.lower, problem.upper, problem.taps
    size, weight = problem.size, 0.1 * problem.typical
    kept = np.clip(np.zeros_like(lower), lower, upper)
    dual, before, converged = np.zeros_like(kept), np.inf, False
    inverse = problem.inverse(weight)
    for done in range(1, ITERATIONS + 1):
        wanted = kept - dual
        # The second signal is the first one's difference, so one transform serves both.
        pulled = wanted[0] if len(taps) == 1 else wanted[0] + wanted[1] - np.roll(wanted[1], -1, 1)
        spectrum = np.einsum("ijw,jw->iw", inverse, problem.pull + weight * rfft(pulled))
        u = irfft(spectrum, size)
        signals = u[None] if len(taps) == 1 else np.stack([u, u - np.roll(u, 1, 1)])
        dual += RELAXED * signals + (1 - RELAXED) * kept
        kept, last = np.clip(dual, lower, upper), kept
        dual -= kept
        if done % LOOK:
            continue
        cost, apart = problem.looked_at(spectrum), _rms(signals - kept) / (_rms(kept) + 1e-12)
        if converged := apart < NEAR and abs(before - cost) < SETTLED * cost + FAINT * problem.idle:
            break
        moved, before = _rms(kept - last) / (_rms(dual) + 1e-12), cost
        if (
            not 0.2 < (factor := float(np.clip(np.sqrt(apart / (moved + 1e-12)), 0.1, 10))) < 5
            and done < ITERATIONS / 3
        ):
            weight, dual = weight * factor, dual / factor
            inverse = problem.inverse(weight)
        if progress is not None:
            progress(done / (done + 100))
    if progress is not None:
        progress(1.0)
    u = problem.feasible(kept[0]).T + record.u_past[-1]
    return Solved(u, [record.predictions[0].run(u)], done), converged


def _rms(values: Array) -> float:
    return float(np.sqrt(np.vdot(values, values) / values.size))


class _Circle:
    """The costs by frequency, and the boxes by sample. Signals are `(channels, samples)` here.

    The variable is the input less the last one before the plan.
    """

    def __init__(self, design: Design, record: Banded) -> None:
        prediction, last, self._samples = record.predictions[0], record.u_past[-1], design.samples
        assert isinstance(prediction.plant, LinearPlant)
        dyn, m = prediction.plant.dynamics, design.model.m
        rest = int(max(TIME_CONSTANTS / (1 - radius(dyn.A)), LEAST_REST)) + design.model.delay
        self._free = slice(design.samples, design.samples + int(FREE_SHARE * rest))
        self.size = size = next_fast_len(self._free.stop + rest, real=True)
        frequencies = np.fft.rfftfreq(size)
        self._response = rfft(dyn.markov(rest).transpose(1, 2, 0), size)
        self._counts = (
            within_band(design.band, frequencies) if design.band else np.ones(len(frequencies))
        )
        self._output = design.weights.output / design.size
        self._weighed = np.einsum("pq,piw->iqw", self._output, self._response.conj()) * self._counts
        hessian = np.einsum("iqw,qjw->wij", self._weighed, self._response)
        gains = np.einsum("wii->wi", hessian).real
        self.typical = float(np.exp(np.log(gains[self._counts > 0] + 1e-12).mean()))
        outside = OUT_OF_BAND * gains.max(axis=0) * (1 - self._counts[:, None]) ** 2
        hessian += (outside + TIE_BREAK)[:, None] * np.eye(m)

        change, self._on_inputs = (
            1 - np.exp(-2j * np.pi * frequencies),
            np.zeros((m, len(frequencies)), complex),
        )
        self._terms = []
        for cost in (own for own in design.costs if own.signal.source == "u"):
            own, weight, order = cost.signal, cost.weight / design.size, cost.signal.order
            target = record.targets[own.target] if own.target else np.zeros((design.samples, m))
            aim = rfft((target - last * (not order)).T, size)
            hessian += np.abs(change[:, None, None]) ** (2 * order) * weight
            self._on_inputs += change.conj() ** order * (weight @ aim)
            self._terms.append((change**order, weight, aim))
        self._hessian = hessian

        still = prediction.outputs(prediction.run(np.tile(last, (design.samples, 1))))
        emphasis = np.ones(still.shape) if design.emphasis is None else design.emphasis
        # The weight of the circle is the largest emphasis, which `Design.size` has in it.
        self._most = float(emphasis.max())
        self._share = np.pad(emphasis.T / self._most, ((0, 0), (0, size - design.samples)))
        self._wanted = np.pad(
            (record.targets["reference"] - still).T, ((0, 0), (0, size - design.samples))
        )
        self._hessian += (self._most - 1) * np.einsum("iqw,qjw->wij", self._weighed, self._response)
        self.idle = self.looked_at(0 * self._on_inputs)
        self._boxes(design, record)
        self.taps = [np.ones(len(change)), np.abs(change) ** 2][: len(self.lower)]

    def _boxes(self, design: Design, record: Banded) -> None:
        scaling, last = design.model.scaling, record.u_past[-1]
        sides = np.empty((2, 2, design.model.m, self.size))
        sides[0], sides[1], sides[:, 0, :, self._free.stop :] = -np.inf, np.inf, 0.0
        for limit in design.limits_on("u"):
            order = limit.signal.order
            for side, ends in enumerate(box_of(limit, record.bounds, slice(None))):
                ends = ends / scaling.u_unit if order else scaling.scale_u(ends) - last
                sides[side, order, :, : self._samples] = hold(np.atleast_2d(ends), self._samples).T
        sides[:, 0, design.known, : self._samples] = (
            record.targets["known"] - last[design.known]
        ).T
        self.lower, self.upper = sides[:, : 1 + bool(np.isfinite(sides[:, 1]).any())]

    def inverse(self, weight: float) -> Array:
        pulls = weight * np.sum(self.taps, axis=0)[:, None, None] * np.eye(self._hessian.shape[1])
        return np.ascontiguousarray(np.linalg.inv(self._hessian + pulls).transpose(1, 2, 0))

    def looked_at(self, spectrum: Array) -> float:
        """Return an input's cost. Where errors count for less, the target moves towards its
        outputs.
        """
        y = irfft(np.einsum("piw,iw->pw", self._response, spectrum), self.size)
        missed = self._share * (self._wanted - y)
        self.pull = self._on_inputs + self._most * np.einsum(
            "iqw,qw->iw", self._weighed, rfft(y + missed)
        )
        errors = rfft(np.sqrt(self._share) * (self._wanted - y))
        cost = self._most * np.vdot(errors * self._counts, self._output @ errors).real
        for taps, weight, aim in self._terms:
            cost += np.vdot(taps * spectrum - aim, weight @ (taps * spectrum - aim)).real
        return float(cost)

    def feasible(self, u: Array) -> Array:
        """Return the planned part of an input, with what is left of its excess over a rate taken
        out.
        """
        u, lower, upper = (part[..., : self._samples] for part in (u, self.lower, self.upper))
        for _ in range(100 * (len(lower) > 1)):
            before = np.pad(u[:, :-1], ((0, 0), (1, 0)))
            mended = np.clip(np.clip(u, before + lower[1], before + upper[1]), lower[0], upper[0])
            if np.array_equal(mended, u):
                break
            u = mended
        return u
