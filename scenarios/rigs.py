"""Simulated rigs that are not quite linear. Each returns its noisy outputs under `u`, from rest."""

from __future__ import annotations

import numpy as np


def belt(u: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A load on a belt. `u` is the set point of a PD servo with dry friction, at 100 Hz."""
    y, (motor, speed, load, swing), h = np.empty((len(u), 1)), [0.0] * 4, 5e-4
    for k, wanted in enumerate(u[:, 0].tolist()):
        y[k] = load
        for _ in range(20):
            pull = 400 * (motor - load) + 0.5 * (speed - swing)
            speed += h * (150 * (wanted - motor) - 12 * speed - 0.6 * np.tanh(50 * speed) - pull)
            swing += 2 * h * pull
            motor, load = motor + h * speed, load + h * swing
    return y + 2e-5 * random.standard_normal(y.shape)


def tanks(u: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Johansson's four tanks with square-root outflow, every 5 s, settled at 3 V on both pumps."""
    holes, areas = np.array([0.071, 0.057] * 2), np.array([28.0, 32.0] * 2)
    pumps = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]
    drains = np.eye(4, k=2) - np.eye(4)
    level = (np.linalg.solve(-drains, pumps @ [3, 3]) / holes) ** 2 / 1962
    y = np.empty((len(u), 2))
    for k, volts in enumerate(u):
        y[k] = level[:2]
        for _ in range(5):
            level += (pumps @ volts + drains @ (holes * np.sqrt(1962 * level.clip(0)))) / areas
    return y + 0.02 * random.standard_normal(y.shape)


def smooth_step(samples: int, start: int, length: int) -> np.ndarray:
    """Return a column that rises from 0 to 1 with no jump in speed or acceleration."""
    s = np.clip((np.arange(samples)[:, None] - start) / length, 0, 1)
    return s**3 * (10 - 15 * s + 6 * s**2)
