"""A store that a switched input fills and a known one drains: a house, or a water tank."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

import ddinv_opt as dd

# A sample is a quarter of an hour.
DAY, LOGGED, LOW, HIGH = 96, 1344, 20.0, 23.0
DWELL = (2, 3)


class Store:
    """A tank is quicker than a house, and has no floor that delays its heat."""

    def __init__(self, seed: int, tank: bool = False) -> None:
        self.random = random = np.random.default_rng([42, seed])
        self.leak, self.power = random.uniform(0.004, 0.007) * (1 + tank), random.uniform(32, 42)
        self.lag = 1.0 if tank else random.uniform(0.15, 0.4)
        k = np.arange(LOGGED + 8 * DAY)
        self.hour = k / 4 % 24
        gusts = np.convolve(random.normal(0, 1, len(k)), np.ones(24) / 7, "same")
        self.weather = 4 - 3.5 * np.cos((self.hour - 4) * np.pi / 12) + gusts
        peak = (self.hour >= 17) & (self.hour < 21)
        self.tariff = np.select([peak, self.hour < 6], [0.5, 0.1], 0.25)
        self.state = (0.5, 21.0)
        wanted = np.where(self.hour < 7, 20.5, 22.0)
        on, _, measured = self.run(thermostat(lambda k: wanted[k], 0.4), 0, LOGGED, keep=True)
        inputs = np.c_[on, self.weather[:LOGGED]]
        self.log = dd.Experiment(inputs, measured, input_names=["pump", "outdoors"])

    def run(self, law: Callable, first: int, samples: int, keep: bool = False) -> np.ndarray:
        """Return the pump, the true output and the measured one, under `law(k, y)`."""
        (floor, level), rows = self.state, []
        for k in range(first, first + samples):
            measured = level + self.random.normal(0, 0.03)
            rows.append((on := law(k, measured), level, measured))
            floor += self.lag * (on - floor)
            level += self.leak * (self.weather[k] + self.power * floor - level)
        self.state = (floor, level) if keep else self.state
        return np.transpose(rows)

    def planned(self) -> Callable:
        """Return the law of a loop that knows the weather and the tariff for a day ahead."""
        tracker = dd.Tracker(
            dd.Behavior(self.log, known_inputs=["outdoors"]),
            DAY,
            output_set=dd.Box(LOW, HIGH),
            output_weight=0,
            confidence=0.99,
            input_levels={"pump": (0, 1)},
            dwell={"pump": DWELL},
        )
        controller = dd.Controller(tracker, offset_free=True)
        controller.reset(self.log.u, self.log.y)
        return lambda k, y: controller.step(
            y, LOW, known=self.weather[k:], input_price=self.tariff[k:]
        )[0]


def thermostat(wanted: Callable = lambda _: LOW + 0.6, width: float = 0.2) -> Callable:
    on = 0.0

    def law(k: int, y: float) -> float:
        nonlocal on
        on = 1.0 if y < wanted(k) - width else 0.0 if y > wanted(k) + width else on
        return on

    return law
