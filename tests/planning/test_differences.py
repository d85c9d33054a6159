"""Limits on higher differences of the input, against the true model."""

import cvxpy as cp
import numpy as np
import pytest

import ddinv_opt as dd
from building import needs_gcc
from oracle import all_inputs, exact, moving_start, optimum, steps
from plants import PLANTS

ORDERS = {"acceleration_set": (2, 0.05), "jerk_set": (3, 0.03)}
SETS = {name: dd.Box(-size, size) for name, (_, size) in ORDERS.items()}
BASE = {"input_set": dd.Box(-1, 1), "input_weight": 0.01}


def smooth(u_past):
    def limits(u, du, y):
        differences = (
            cp.abs(cp.diff(cp.vstack([u_past[-order:], u]), order)) <= size
            for order, size in ORDERS.values()
        )
        return [cp.abs(u) <= 1, *differences]

    return limits


def share_used(u):
    return max(np.abs(np.diff(u, order, axis=0)).max() / size for order, size in ORDERS.values())


@pytest.mark.parametrize("name", ["example1", "four_tank", "flexible_transmission"])
@pytest.mark.parametrize("rows", [20, 450])
def test_the_plan_is_the_true_optimum_across_the_join_with_the_past(name, rows):
    plant, behavior = PLANTS[name], exact(name)
    u_past, y_past, x = moving_start(plant, size=0.003)
    reference = steps(rows, plant.p, hold=15)
    plan = dd.feedforward(behavior, reference, u_past, y_past, settle=0, **BASE, **SETS)
    best = optimum(plant, x, plan.reference, R=0.01, limits=smooth(u_past))[0]
    assert plan.cost == pytest.approx(best, rel=1e-6)
    assert share_used(np.vstack([u_past[-3:], all_inputs(plan)])) == pytest.approx(1, abs=1e-6)


def test_a_short_past_holds_its_first_row():
    tracker = dd.Tracker(exact("example1"), 10, **BASE, **SETS)
    u, y = tracker.behavior.settled(u=[0.3, -0.2])
    assert len(u) == 1
    plan = tracker.solve(1.0, u, y)
    assert share_used(np.vstack([u, u, u, plan.u])) == pytest.approx(1, abs=1e-8)
    assert plan.past_residual < 1e-9


def test_blocks_of_moves_keep_the_limits():
    plan = dd.Tracker(exact("example1"), 12, moves=[1, 3, 4], **BASE, **SETS).solve(1.0)
    assert share_used(np.pad(plan.u, ((3, 0), (0, 0)))) == pytest.approx(1, abs=1e-8)


def test_a_conflict_names_the_limit():
    tracker = dd.Tracker(exact("example1"), 10, **BASE, **SETS)
    u = np.outer([0.1, 0.5, 0.9], [1, 1])
    with pytest.raises(dd.InfeasibleError, match=r"input_set upper.*(acceleration|jerk)_set lower"):
        tracker.solve(0.0, u, PLANTS["example1"].run(u)[0])


@pytest.mark.sweep(every=2)
@needs_gcc
@pytest.mark.parametrize("terminal", [None, "steady"])
def test_a_loop_keeps_the_limits_in_python_and_in_c(terminal, tmp_path):
    tracker = dd.Tracker(exact("example1"), 25, terminal=terminal, **BASE, **SETS)
    controller, reference = dd.Controller(tracker), steps(150, 2, hold=50)
    run = dd.simulate(controller, reference)
    assert set(run.status) == {"optimal"}
    assert share_used(np.pad(run.u, ((3, 0), (0, 0)))) == pytest.approx(1, abs=1e-7)
    board = dd.export_c(controller, tmp_path).load()
    np.testing.assert_allclose(dd.simulate(board, reference).u, run.u, atol=1e-6)


def test_trials_keep_the_limits():
    refiner = dd.Refiner(exact("example1"), steps(60, 2, hold=30), **BASE, **SETS)
    for _ in range(3):
        refiner.update(0.9 * PLANTS["example1"].run(refiner.plan.u)[0])
    assert share_used(np.pad(refiner.plan.u, ((3, 0), (0, 0)))) == pytest.approx(1, abs=1e-6)
    assert refiner.errors[-1].sum() < refiner.errors[0].sum()
