"""Test rigs with several actuators and sensors, and the method that the trade uses on them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import signal

# In cycles per sample: what the log covers, and what is to be played back.
LOGGED, BAND = (0.003, 0.25), (0.01, 0.18)


class Shaker:
    """Lightly damped modes behind servo valves. The sensors are accelerometers."""

    def __init__(self, seed: int, inputs: int, outputs: int) -> None:
        self.random = random = np.random.default_rng([40, seed])
        self.inputs, modes = inputs, inputs + 2
        speeds = 2 * np.pi * np.geomspace(0.015, 0.12, modes) * random.uniform(0.9, 1.1, modes)
        self.modes = [
            signal.bilinear([1, 0, 0], [1, 2 * random.uniform(0.05, 0.2) * w, w**2]) for w in speeds
        ]
        self.driven = np.eye(inputs, modes) + 0.3 * random.standard_normal((inputs, modes))
        self.sensed = np.eye(modes, outputs) + 0.3 * random.standard_normal((modes, outputs))

    def run(self, u: np.ndarray) -> np.ndarray:
        forces = signal.lfilter([0, 0.6], [1, -0.4], u, axis=0) @ self.driven
        moved = [
            signal.lfilter(*mode, force) for mode, force in zip(self.modes, forces.T, strict=True)
        ]
        y = np.transpose(moved) @ self.sensed
        return y + self.random.normal(0, 0.005, y.shape)

    def drive(self, samples: int, band: tuple[float, float]) -> np.ndarray:
        """Return noise of size 1 within a band, which fades in and out."""
        lines = np.fft.rfftfreq(samples)[:, None]
        white = np.fft.rfft(self.random.standard_normal((samples, self.inputs)), axis=0)
        u = np.fft.irfft(white * ((lines > band[0]) & (lines < band[1])), samples, axis=0)
        return u / u.std() * signal.windows.tukey(samples, 400 / samples)[:, None]

    def road(self, samples: int) -> np.ndarray:
        """Return a response that the rig can reproduce."""
        return self.run(self.drive(samples, (1.2 * BAND[0], BAND[1] / 1.1)))


def divider(u: np.ndarray, y: np.ndarray, length: int = 512) -> Callable:
    """Return what divides a response by the log's H1 estimate, within the band."""
    pairs = [signal.csd(u[:, None], own[:, :, None], nperseg=length, axis=0)[1] for own in (u, y)]
    lines = np.fft.rfftfreq(length)
    gate = np.interp(lines, [BAND[0] / 2, *BAND, 1.1 * BAND[1]], [0, 1, 1, 0])
    inverse = pairs[0] @ np.linalg.pinv(pairs[1]) * gate[:, None, None]
    taps = np.roll(np.fft.irfft(inverse, axis=0), length // 2, 0)
    taps *= signal.windows.hann(length, sym=False)[:, None, None]
    return lambda e: signal.oaconvolve(e[:, None], taps, axes=0).sum(2)[length // 2 :][: len(e)]


def missed(y: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.linalg.norm(y - wanted) / np.linalg.norm(wanted))
