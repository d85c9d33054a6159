"""A belt drive with friction: each trial of a move makes the next one better."""

import numpy as np

import ddinv_opt as dd
from drawing import target
from rigs import belt, smooth_step

random = np.random.default_rng(0)
u = dd.excitation(dd.Box(-0.08, 0.08), samples=2000, hold=3)
behavior = dd.Behavior(dd.Experiment(u, belt(u, random), dt=0.01, output_names=["position"]))
refiner = dd.Refiner(behavior, 0.1 * smooth_step(200, 40, 50), input_set=dd.Box(-0.3, 0.3))
for _ in range(8):
    refiner.update(belt(refiner.plan.u, random))
print("RMS error by trial:", *(f"{error:.1e}" for error in refiner.errors[:, 0]))
error = refiner.errors[-1, 0]
refiner.plot(target())
