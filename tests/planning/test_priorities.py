"""Output limits that exclude each other, against the lexicographic optimum of the true model."""

import cvxpy as cp
import numpy as np
import pytest

import ddinv_opt as dd
from building import needs_gcc
from oracle import optimum
from plants import Plant, random_plant


def opposed(seed, outputs):
    """Return a plant with one input, and output limits that each ask for another steady input."""
    random, base = np.random.default_rng(seed), random_plant(seed, 3, 1, outputs)
    units = 10.0 ** random.integers(-3, 4, outputs)
    units *= np.sign(base.run(np.ones((300, 1)))[0][-1])
    plant = Plant(base.A, base.B, units[:, None] * base.C, base.D)
    gain, wanted = plant.run(np.ones((300, 1)))[0][-1], np.linspace(-0.5, 0.5, outputs)
    box = dd.Box(gain * (wanted - 0.05), gain * (wanted + 0.05))
    return plant, dd.Behavior(dd.Experiment(*plant.log(200))), box


@pytest.mark.parametrize(
    ("seed", "outputs", "rows", "solver"),
    [(s, 2 + s % 2, (20, 20, 450)[s % 3], ("osqp", "daqp")[s // 2 % 2]) for s in range(9)],
)
def test_the_highest_priority_gives_way_as_little_as_it_can(seed, outputs, rows, solver):
    plant, behavior, box = opposed(seed, outputs)
    priority, spread = np.random.default_rng(seed).permutation(outputs), plant.log(200)[1].std(0)
    options = {"input_set": dd.Box(-1, 1), "output_weight": spread**-2, "solver": solver}
    reference, top = np.zeros((rows, outputs)), priority.argmax()
    plan = dd.feedforward(
        behavior, reference, settle=0, output_set=box, output_priority=priority, **options
    )

    def excess(u, y):
        over = cp.maximum(y[:, top] - box.upper[top], box.lower[top] - y[:, top], 0)
        return cp.sum(over) / spread[top]

    limits = {"Q": 0.0, "limits": lambda u, du, y: [cp.abs(u) <= 1], "extra": excess}
    least = optimum(plant, np.zeros(plant.n), plan.reference, **limits)[0]
    assert excess(None, plan.y).value == pytest.approx(least, rel=1e-2, abs=1e-2)


def test_a_row_of_a_polytope_has_the_highest_priority_of_its_outputs():
    plant = Plant.of([[0.5]], [[0.5]], [[1.0], [2.0], [30.0]])
    limits = dd.Polytope([[1, 1, 0], [0, 0, -1]], [0.3, -15])
    behavior = dd.Behavior(dd.Experiment(*plant.log(200)))
    for priority, level in (([0, 2, 1], 0.1), ([0, 1, 2], 0.5)):
        tracker = dd.Tracker(behavior, 10, output_set=limits, output_priority=priority)
        assert tracker.solve(0.0).y[-1, 0] == pytest.approx(level, abs=1e-6)


@needs_gcc
def test_a_loop_and_its_export_keep_the_higher_limit(tmp_path):
    _, behavior, box = opposed(0, 2)
    options = {"input_set": dd.Box(-1, 1), "output_set": box, "output_priority": [1, 2]}
    weight = box.upper**-2
    controller = dd.Controller(dd.Tracker(behavior, 15, output_weight=weight, **options))
    for own in (controller, dd.export_c(controller, tmp_path).load()):
        assert dd.simulate(own, np.zeros((80, 2))).y[-1, 1] >= box.lower[1] * (1 - 1e-6)


@pytest.mark.parametrize("priority", [[1], [1, np.nan], "high"])
def test_a_bad_priority_is_refused(priority):
    with pytest.raises(dd.DataError, match="output_priority"):
        dd.Tracker(opposed(0, 2)[1], 5, output_priority=priority)
