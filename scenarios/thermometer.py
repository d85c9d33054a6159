"""A slow thermometer is dipped into two baths. Its record gives the true temperature back."""

import numpy as np
from scipy.signal import lfilter

import ddinv_opt as dd
from drawing import target

random, LAGS = np.random.default_rng(0), np.poly([0.95, 0.7])
bath = dd.excitation(dd.Box(-10, 10), samples=1500, hold=5)[:, 0]
shown = lfilter([0, 0.015], LAGS, bath) + random.normal(0, 0.05, len(bath))
names = {"input_names": ["bath (K)"], "output_names": ["reading (K)"]}
thermometer = dd.Behavior(dd.Experiment(bath, shown, **names))

true = (
    8.0 * (np.arange(400) > 80)
    - 5.0 * (np.arange(400) > 150)
    + 2 * np.sin(np.arange(400) / 40) ** 2
)
found = dd.reconstruct(thermometer, lfilter([0, 0.015], LAGS, true) + random.normal(0, 0.1, 400))
error = np.sqrt(np.mean((found.u[:, 0] - true[:-1]) ** 2))
print(f"{found}, RMS error {error:.2f} K")
found.plot(target())
