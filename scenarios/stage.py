"""The fastest move of a stage with a resonance, beside a plain ramp at the same speed."""

import numpy as np

import ddinv_opt as dd
from drawing import draw
from rigs import axis

u = dd.excitation(dd.Box(-0.2, 0.2), samples=2100, hold=2)
log = dd.Experiment(u, axis(u) + np.random.default_rng(0).normal(0, 3e-4, u.shape))
limits = {"rate_set": dd.Box(-0.03, 0.03), "acceleration_set": dd.Box(-0.001, 0.001)}
plan = dd.fastest_move(dd.Behavior(log), 1.0, tolerance=0.002, **limits)

ours = np.pad(plan.u[:, 0], (0, 200 - len(plan.u)), "edge")
ramp = np.minimum(0.03 * np.arange(200), 1.0)
error = np.abs(axis(ours)[plan.arrival :] - 1).max()
print(f"Arrives after {plan.arrival} samples, and then stays within {error:.1e}")
lines = {"fastest_move": ours, "ramp": ramp}
draw("A fast move", {"tool": {name: axis(own) for name, own in lines.items()}, "command": lines})
