"""How far the true plant's output may be from the model's.

Three things add up. The fit has its own error, of which `Model.errors` holds draws. Those cannot
show a response of a form that the fit lacks: a left-out lag counts if it is larger, and where the
log had no power the response counts as unknown. And held-out data show a misfit that no linear
model explains.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfft

from ..arrays import Array, hold, root
from .dynamics import Dynamics, powers, radius, states_of
from .model import Model
from .plant import Need
from .window import estimate_state

# Standard deviations in the half-width of a 95% band, for a variance taken from 24 draws.
WIDTH = 2.06
# A response is known once the log fixes it in each of about this many bands of frequency.
BANDS = 50
# The variance of an unknown response over its square: the band then spans a little more than it.
BLIND_SHARE = 0.35
# An unknown response, such as a resonance, may ring for about this many samples.
RINGING = 30.0
# Bounds on the stretch from which the inputs' spectrum is taken, and the most stretches used.
SEGMENT = (16, 1024)
MOST_SEGMENTS = 200
# A log lacks a frequency at which an input has less than this share of its greatest power.
EMPTY = 1e-7
# Its edge is sharp if the power falls from STRONG to that within this factor of frequency.
STRONG, SHARP = 2e-4, 1.15
# The time constants of the modes that a fit may have left out, in samples.
LEFT_OUT_LAGS = (2.0, 7.0, 25.0, 90.0, 300.0)
# The four terms of Harris's window, whose leakage is 92 dB down: blind spots must stay empty.
TAPER = (0.35875, -0.48829, 0.14128, -0.01168)


@dataclass(frozen=True)
class Uncertainty:
    """All is scaled. At each `omega`, `power` is what each input alone put into the log.

    `response` is the fit's `(p, m)` response there, and `blind` the square of its unknown part.
    `misfit` and `level` are variances per output: of the held-out error beyond the sensor noise,
    and of the operating point. `samples` is the length of the log. `left_out` has, per output, the
    second moments of the gains with which `lagged` inputs may be missing from the fit.
    """

    model: Model
    omega: Array
    power: Array
    response: Array
    blind: Array
    misfit: Array
    level: Array
    samples: int
    left_out: Array | None = None

    @classmethod
    def of(cls, model: Model, inputs: Sequence[Array], held: Array | None) -> Uncertainty:
        """Take the logged inputs, and the errors on held-out data, in the user's units."""
        dyn, samples = model.nominal, sum(map(len, inputs))
        omega, power = _spectrum([model.scaling.scale_u(u) - model.input_mean for u in inputs])
        points = np.exp(1j * np.maximum(omega, omega[1] / 2))
        response, colour = dyn.response(points), dyn.noise_filter().response(points)
        noise = np.einsum("wij,jk,wik->wi", colour, dyn.noise, colour.conj()).real
        shares = np.reshape(model.measured or 1.0, (-1, 1))
        evidence = samples * shares / BANDS * power[:, None] / (noise[..., None] + 1e-30)
        size = np.abs(response) ** 2
        # Beyond what is known, the response may stay as large as at that edge, but for a lag.
        known = size / (1 + 1 / (size * evidence + 1e-300))
        lag = np.maximum(omega, omega[1])[:, None, None] ** 2
        prior = np.maximum(size, np.maximum.accumulate(known * lag, axis=0) / lag)
        blind = (
            0 * prior
            if model.exact or model.plant.lacks(Need.ENDLESS)
            else prior / (1 + prior * evidence) ** 2
        )
        misfit = np.zeros(model.p)
        if held is not None and not model.exact:
            errors = [own[~np.isnan(own)] for own in (held / model.scaling.y_unit).T]
            counts = np.array([max(len(own), 2) for own in errors])
            fast = np.array([np.sum(np.diff(own) ** 2) / 2 for own in errors]) / (counts - 1)
            white, chance = np.minimum(np.diag(dyn.noise), fast), 3 * np.sqrt(2 / counts)
            # With terms, an error that is fast may be theirs as well as the sensors'.
            white *= model.plant.constant
            misfit = np.maximum([own @ own for own in errors] / counts - white * (1 + chance), 0.0)
        level = np.diag(dyn.noise) / (samples * shares[:, 0]) * model.offset
        return cls(model, omega, power, response, blind, misfit, level, samples)

    def margin(self, history: Array, u: Array, y: Array) -> Array:
        """Return the half-width of the band around the `y` that `u` gives, in the user's units."""
        model, scaling = self.model, self.model.scaling
        if model.exact:
            return np.zeros(y.shape)
        u_past, y_past = model.split(history)
        moved = scaling.scale_u(u) - model.input_mean * model.offset
        variance = self.caused_by(moved, scaling.scale_u(u) - scaling.scale_u(u_past[-1]))
        # A misfit that comes from the plant grows with the square of the signal, beyond the log.
        size = np.mean(scaling.scale_y(y) ** 2, axis=0) if model.offset else 1.0
        variance += self.misfit * np.maximum(size / 2, 1.0) ** 2 + self.level
        variance += model.plant.variance(history, scaling.scale_u(u))
        if np.ptp(y_past, axis=0).any():
            variance += self._from_window(len(u))
        return WIDTH * np.sqrt(np.nan_to_num(variance, nan=np.inf)) * scaling.y_unit

    def caused_by(self, away: Array, moves: Array) -> Array:
        """Return the variance for inputs `away` from the log's mean, and `moves` from the start."""
        model, rows = self.model, len(away)
        size = next_fast_len(2 * rows + 4 * len(self.omega), real=True)
        fading = min(radius(model.nominal.A), 1.0)
        tail = fading ** np.maximum(np.arange(rows) + 1.0 - model.errors.shape[1], 0.0)
        spectrum, variance = rfft(away, size, axis=0), np.zeros((rows, model.p))
        with np.errstate(over="ignore", invalid="ignore"):
            for errors in model.errors:
                kernel = rfft(hold(errors, rows) * tail[:, None, None], size, axis=0)
                miss = irfft(np.einsum("wpm,wm->wp", kernel, spectrum), size, axis=0)[:rows]
                variance += miss**2 / len(model.errors)
        if self.left_out is not None:
            bank = lagged(away)
            variance = np.maximum(
                variance, np.array([np.sum(bank @ M * bank, axis=1) for M in self.left_out]).T
            )
        # What the blind response passes may come at any time while the plant remembers it.
        memory = np.exp(-np.arange(rows) / RINGING)
        memory = rfft(memory * (1 - np.exp(-1 / RINGING)), size)[:, None]
        spectrum = rfft(hold(moves, size // 2) * _fade(rows, size // 2), size, axis=0)
        grid = np.linspace(0, np.pi, len(spectrum))
        for j, i in np.ndindex(model.p, model.m):
            gain = np.interp(grid, self.omega, np.sqrt(BLIND_SHARE * self.blind[:, j, i]))
            passed = irfft(gain * spectrum[:, i], size)[:rows, None] ** 2
            variance[:, j] += irfft(memory * rfft(passed, size, axis=0), size, axis=0)[:rows, 0]
        return np.maximum(variance, 0.0)

    def _from_window(self, rows: int) -> Array:
        """Return the variance that noise in the past window causes."""
        dyn = self.model.nominal
        state = estimate_state(dyn, self.model.past - self.model.older).spread
        spread = root(state @ state.T).T
        with np.errstate(over="ignore", invalid="ignore"):
            shown = np.sum((powers(dyn.C, dyn.A, min(rows, SEGMENT[1])) @ spread) ** 2, axis=2)
        return hold(shown, rows)

    @property
    def covered(self) -> tuple[float, float]:
        """The frequencies between which every input had power in the log, in cycles per sample."""
        felt = self.power > EMPTY * self.power.max(axis=0)
        lines = [np.flatnonzero(own) for own in felt.T]
        low, high = max(own[0] for own in lines), min(own[-1] for own in lines)
        return float(self.omega[min(low, high)] / (2 * np.pi)), float(
            self.omega[high] / (2 * np.pi)
        )

    @property
    def sharp_edge(self) -> float:
        """The frequency at which the log's power ends at once, as a shaker's does, or else 0."""
        high = self.covered[1]
        cycles = self.omega / (2 * np.pi)
        strong = cycles[(self.power > STRONG * self.power.max(axis=0)).all(axis=1)].max(initial=0.0)
        return float(strong) if high < 0.49 and high < SHARP * strong else 0.0

    def remedy(self, moves: Array, dt: float | None) -> str:
        """Say what to record against the largest doubt about moves in the user's units."""
        moves = moves / self.model.scaling.u_unit
        if self.misfit.sum() > self.caused_by(moves, moves).mean(axis=0).sum():
            return (
                "log around the values that the plan uses, with any disturbance as a further "
                "input, or refine the plan by trials."
            )
        size = 2 * (len(self.omega) - 1)
        steps = np.diff(moves, axis=0, prepend=0)
        steps = np.pad(steps, ((0, -len(steps) % size), (0, 0))).reshape(-1, size, self.model.m)
        power = np.sum(np.abs(rfft(steps, axis=1)[:, 1:]) ** 2, axis=0) / self.omega[1:, None] ** 2
        doubt = np.einsum("wpm,wm->w", self.response_band()[1:] ** 2, power)
        period = 2 * np.pi / self.omega[1:][np.searchsorted(np.cumsum(doubt), doubt.sum() / 2)]
        return (
            f"record a longer or larger log with moves of a period near {period * (dt or 1):.3g}"
            f"{' samples' * (not dt)} (ddinv-opt excite --hold {max(round(period / 4), 1)})."
        )

    def response_band(self) -> Array:
        """Return the half-width of the band around `response`."""
        errors = self.model.errors
        with np.errstate(over="ignore", invalid="ignore"):
            waves = np.exp(-1j * np.outer(self.omega, np.arange(errors.shape[1])))
            drawn = np.sum(np.abs(np.tensordot(waves, errors, (1, 1))) ** 2, axis=1)
        return WIDTH * np.sqrt(drawn / max(len(errors), 1) + BLIND_SHARE * self.blind)


def sensor_noise(dynamics: Dynamics) -> Array:
    """Return the scaled variance of each output's white noise: the floor of its noise spectrum."""
    colour = dynamics.noise_filter().response(np.exp(1j * np.linspace(0.01, np.pi, 64)))
    return np.einsum("wij,jk,wik->wi", colour, dynamics.noise, colour.conj()).real.min(axis=0)


def lagged(u: Array) -> Array:
    """Return each input through each of the `LEFT_OUT_LAGS`, which have unit gain."""
    poles = np.repeat(np.exp(-1 / np.array(LEFT_OUT_LAGS)), u.shape[1])
    return states_of(np.diag(poles), 0 * poles, np.tile(u, len(LEFT_OUT_LAGS)) * (1 - poles))


def _fade(rows: int, total: int) -> Array:
    """Return weights that let a signal go smoothly to zero after `rows` samples."""
    share = np.clip((np.arange(total) - rows) / max(total - rows, 1), 0, 1)
    return np.cos(np.pi / 2 * share)[:, None] ** 2


def _spectrum(inputs: Sequence[Array]) -> tuple[Array, Array]:
    """Return frequencies, and the power of each input that the others do not share (Welch)."""
    m, longest = inputs[0].shape[1], max(map(len, inputs))
    length = min(int(np.clip(longest // (2 + 2 * m), *SEGMENT)), longest) // 2 * 2
    taper = np.cos(2 * np.pi * np.outer(np.arange(length) / length, np.arange(4))) @ TAPER
    hop = max(length // 4, sum(map(len, inputs)) // MOST_SEGMENTS)
    views = [sliding_window_view(u, length, axis=0)[::hop] for u in inputs if len(u) >= length]
    spectra = rfft(np.concatenate(views) * taper / np.linalg.norm(taper))
    shared = np.einsum("siw,sjw->wij", spectra, spectra.conj()) / len(spectra)
    alone = 1 / np.linalg.inv(shared + 1e-14 * np.eye(m)).diagonal(axis1=1, axis2=2).real
    return np.linspace(0, np.pi, len(alone)), np.abs(alone)
