"""A gantry picks, lifts over a wall and places. Between its waypoints, any path will do."""

import numpy as np
from scipy.linalg import block_diag

import ddinv_opt as dd
from drawing import target
from plants import Plant

# Each axis is a carriage with friction, driven by a force.
axis = [[1, 0.02], [0, 0.94]], [[0.002], [0.2]], [[1, 0]]
gantry = Plant.of(*(block_diag(matrix, matrix) for matrix in axis))
names = {"input_names": ["force x", "force z"], "output_names": ["x", "z"]}
behavior = dd.Behavior(dd.Experiment(*gantry.log(800, snr_db=50), dt=0.02, **names))

reference, emphasis, floor = np.zeros((150, 2)), np.zeros((150, 2)), np.full((150, 2), -np.inf)
for rows, point in (
    (slice(30, 40), [0.2, -0.1]),
    (slice(100, 110), [0.8, -0.1]),
    (149, [0.5, 0.1]),
):
    reference[rows], emphasis[rows] = point, 1
floor[60:80, 1] = 0.15

plan = dd.feedforward(
    behavior,
    reference,
    emphasis=emphasis,
    output_bounds=(floor, None),
    input_set=dd.Box(-1, 1),
    rate_weight=1e-3,
)
error = np.abs(gantry.run(plan.u)[0] - reference)[emphasis > 0].max()
print(f"Largest error at a waypoint, on the true gantry: {error:.4f}")
plan.plot(target())
