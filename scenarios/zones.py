"""A price pushes a reactor's feed against a temperature limit, with and without a confidence."""

import numpy as np
from scipy.signal import lfilter

import ddinv_opt as dd
from drawing import draw

LIMIT, LOADED, STEPS = 60.0, 500, 1500
feed = dd.excitation(dd.Box(20, 80), samples=600, hold=8)
heat = lfilter([0, 0.1], [1, -0.9], feed - 50, axis=0) + 50
heat += np.random.default_rng(0).normal(0, 0.5, heat.shape)
behavior = dd.Behavior(dd.Experiment(feed, heat))


def run(confidence: float | None) -> np.ndarray:
    limits = {"input_set": dd.Box(0, 100), "output_set": dd.Box(40, LIMIT)}
    tracker = dd.Tracker(behavior, 20, output_weight=0, confidence=confidence, **limits)
    controller = dd.Controller(tracker, offset_free=True)
    controller.reset(*behavior.settled(u=57))
    random, y, load = np.random.default_rng(1), [57.0], 0.0
    for k in range(STEPS):
        u = controller.step(y[-1] + random.normal(0, 0.5), 0, input_price=-1)
        load = 0.98 * load + random.normal(0, 0.8) * (k > LOADED)
        y.append(0.9 * y[-1] + 0.1 * (u[0] + load))
    return np.array(y)


lines = {
    "no confidence": run(None),
    "confidence=0.99": run(0.99),
    "reference": np.full(STEPS, LIMIT),
}
without, error = (np.mean(lines[name][2 * LOADED :] > LIMIT) for name in list(lines)[:2])
print(f"Beyond the limit under the load: {error:.1%} of the samples, and {without:.1%} without")
lines["limit"] = lines.pop("reference")
draw(f"A load that the log lacked wanders from sample {LOADED} on", {"true temperature": lines})
