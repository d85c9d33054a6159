"""An exothermic reactor is taken into its unstable range, with nonlinear terms and without."""

import warnings

import numpy as np

import ddinv_opt as dd
from drawing import draw
from rigs import COOL, reactor_log, reactor_loop

log = dd.Experiment(*reactor_log(seed=0), input_names=["jacket"], output_names=["tank"])
reference = np.repeat([COOL[1], 312, 330, 340, 350, 325], 50)


def run(behavior: dd.Behavior) -> np.ndarray:
    tracker = dd.Tracker(behavior, 25, input_set=dd.Box(280, 315))
    controller = dd.Controller(tracker, offset_free=True)
    controller.reset(np.full(behavior.past, 298.5), np.full(behavior.past, COOL[1]))
    return reactor_loop(lambda y, ahead, _: controller.step(y, ahead)[0], reference)


with warnings.catch_warnings(action="ignore", category=dd.DdinvWarning):
    linear = run(dd.Behavior(log))  # It has every reason to warn.
curved = run(dd.Behavior(log, nonlinear=True))
error, without = (np.sqrt(np.mean((y - reference) ** 2)) for y in (curved, linear))
print(f"RMS error: {error:.2f} K with terms, {without:.1f} K without")
lines = {"nonlinear=True": curved, "linear": linear, "reference": reference}
draw("An exothermic reactor", {"temperature (K)": lines})
