"""Random process plants of any size: lags behind dead times, with noise and loads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import ddinv_opt as dd

LONGEST_DEAD = 6


@dataclass(frozen=True)
class Process:
    """Each input passes a dead time and a lag, and each output sums them through a lag of its own.

    Then come any `integrators`. A `curve` bends each input.
    """

    gain: np.ndarray
    input_lags: np.ndarray
    output_lags: np.ndarray
    dead: np.ndarray
    snr_db: float
    seed: int
    integrators: int = 0
    curve: float = 0.0

    @classmethod
    def drawn(
        cls, seed: int, inputs: int = 1, outputs: int = 1, slow: float = 1.0, **fixed: Any
    ) -> Process:
        random = np.random.default_rng([36, seed])
        gain = random.uniform(0.2, 0.6, (outputs, inputs)) + np.eye(outputs, inputs)
        lags = slow * random.uniform(3, 12, inputs), random.uniform(0.3, 3, outputs)
        dead = random.integers(0, LONGEST_DEAD, inputs)
        return replace(cls(gain, *lags, dead, random.uniform(20, 40), seed), **fixed)

    @property
    def m(self) -> int:
        return self.gain.shape[1]

    @property
    def p(self) -> int:
        return len(self.gain)

    def started(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return the plant at rest, as a function from u(k) to the true y(k+1)."""
        line, lagged = np.zeros((LONGEST_DEAD, self.m)), np.zeros(self.m)
        sums, inputs = np.zeros((1 + self.integrators, self.p)), np.arange(self.m)
        first, second = 1 - np.exp(-1 / self.input_lags), 1 - np.exp(-1 / self.output_lags)

        def step(u: np.ndarray) -> np.ndarray:
            line[1:], line[0] = line[:-1].copy(), u + self.curve * u**2
            lagged[:] += first * (line[self.dead, inputs] - lagged)
            sums[0] += second * (self.gain @ lagged - sums[0])
            sums[1:] += 0.03 * sums[:-1]
            return sums[-1].copy()

        return step

    @cached_property
    def _log(self) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and the true outputs of a log. A weak loop holds a plant that integrates."""
        kind = {"kind": "levels"} if self.curve else {}
        hold = int(self.input_lags.mean())
        u = dd.excitation(
            dd.Box(-np.ones(self.m), 1), samples=900, hold=hold, seed=self.seed, **kind
        )
        plant, y = self.started(), np.zeros((len(u) + 1, self.p))
        for k in range(len(u)):
            if self.integrators == 2:
                u[k] = u[k] / 2 - 0.02 * y[k] - 8 * (y[k] - y[max(k - 1, 0)])
            y[k + 1] = plant(u[k])
        return u, y[:-1]

    @property
    def spread(self) -> np.ndarray:
        return self._log[1].std(axis=0)

    @cached_property
    def noise(self) -> np.ndarray:
        return self.spread * 10 ** (-self.snr_db / 20)

    def behavior(self, every: int = 1, **options: Any) -> dd.Behavior:
        """Learn from the log, in which the last output is measured at `every` sample."""
        u, y = self._log
        y = y + self.noise * np.random.default_rng([1, self.seed]).standard_normal(y.shape)
        y[np.arange(len(y)) % every > 0, -1] = np.nan
        return dd.Behavior(dd.Experiment(u, y), **options)

    def drive(
        self,
        controller: Any,
        reference: Any,
        steps: int,
        each: Callable[[int, np.ndarray, dict[str, Any]], Any] | None = None,
        wander: float = 0.0,
        **options: Any,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the inputs, the true outputs and the health of a loop from rest.

        `each(k, y, options)` may change the reading and the options, and may return a function
        from the input to what reaches the plant. `wander` is the spread of a slow load.
        """
        random, plant = np.random.default_rng([2, self.seed]), self.started()
        y, load, rows = np.zeros(self.p), np.zeros(self.m), []
        for k in range(steps):
            reading = y + self.noise * random.standard_normal(self.p)
            actuator = each(k, reading, options) if each else None
            u = controller.step(
                reading, reference(k) if callable(reference) else reference, **options
            )
            rows.append((u, y, str(controller.health)))
            load = 0.98 * load + 0.2 * wander * random.standard_normal(self.m)
            y = plant((actuator(u) if actuator else u) + load)
        u, y, health = map(np.array, zip(*rows, strict=True))
        return u, y, health
