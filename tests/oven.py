"""An oven in memory, as a link of one's own, and a controller for it."""

from functools import cache

import numpy as np
from scipy.signal import lfilter

import ddinv_opt as dd


@cache
def oven_behavior():
    u = dd.excitation(dd.Box(20, 80), samples=500, hold=5)
    y = 50 + lfilter([0, 0.1], [1, -0.9], u - 50, axis=0)
    y += np.random.default_rng(0).normal(0, 0.1, y.shape)
    return dd.Behavior(dd.Experiment(u, y, input_names=["valve"], output_names=["temp"]))


def oven_controller():
    limits = {"input_set": dd.Box(0, 100), "rate_set": dd.Box(-5, 5)}
    tracker = dd.Tracker(oven_behavior(), 15, **limits)
    return dd.Controller(tracker, offset_free=True, on_failure="fallback")


class Oven:
    """It moves on by a sample at each reading. `more(k)` gives values to add or to replace."""

    period, patience = 0.02, 20

    def __init__(self, more=lambda k: {}):
        self.valve = self.temp = 50.0
        self.safe, self.writes, self.more, self.reads = {"valve": 20.0}, [], more, 0
        self.random = np.random.default_rng(1)

    def read(self):
        self.reads += 1
        self.temp += 0.1 * (self.valve - self.temp)
        sensed = self.random.normal(self.temp, 0.1)
        return {"valve": self.valve, "temp": sensed, **self.more(self.reads)}

    def write(self, values):
        self.writes += values.values()
        self.valve = values.get("valve", self.valve)
