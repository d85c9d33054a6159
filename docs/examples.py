"""The names that the examples in the docstrings use."""

import numpy as np
from scipy.signal import lfilter

import ddinv_opt as dd


def plant(u):
    """A lag with a gain of 1, which starts at rest."""
    return lfilter([0, 0.2], [1, -0.8], np.reshape(u, (-1, 1)), axis=0)


def noise(samples):
    return random.normal(0, 0.001, (samples, 1))


random, u = np.random.default_rng(0), dd.excitation(dd.Box(-1, 1), samples=400)
log = dd.Experiment(u, plant(u) + noise(400), dt=1.0)
behavior = dd.Behavior(log)
