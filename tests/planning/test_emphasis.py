"""Waypoints and free stretches, against the true plant."""

import cvxpy as cp
import numpy as np
import pytest

import ddinv_opt as dd
from oracle import exact, noisy, optimum, steps
from plants import PLANTS


@pytest.mark.parametrize("rows", [14, 410])
@pytest.mark.parametrize("name", PLANTS)
def test_the_cost_is_the_true_optimum_with_bounds_too(name, rows):
    plant, behavior, random = PLANTS[name], exact(name), np.random.default_rng(1)
    shape, held = (rows, plant.p), np.minimum(np.arange(rows + behavior.delay), rows - 1)
    reference, upper = 0.1 * steps(rows, plant.p), random.uniform(0.3, 1, (rows, plant.m))
    emphasis = random.uniform(0, 30, shape) * (random.random(shape) < 0.4)
    plan = dd.feedforward(
        behavior,
        reference,
        input_weight=1e-3,
        emphasis=emphasis,
        input_bounds=(-1, upper),
        settle=0,
    )
    best = optimum(
        plant,
        np.zeros(plant.n),
        reference[held],
        Q=0,
        R=1e-3,
        limits=lambda u, *_: [u >= -1, u <= upper[held]],
        extra=lambda u, y: cp.sum_squares(cp.multiply(emphasis[held] ** 0.5, y - reference[held])),
    )
    assert plan.cost == pytest.approx(best[0], rel=1e-6)


def waypoints(elsewhere):
    reference, emphasis = np.full(90, elsewhere), np.zeros(90)
    reference[[30, 60, 89]], emphasis[[30, 60, 89]] = [1, -0.5, 0], 1
    return reference, emphasis


def test_a_noisy_plan_meets_its_waypoints_whatever_stands_between_them():
    behavior, plant = noisy("flexible_transmission", 40), PLANTS["flexible_transmission"]
    plans = [
        dd.feedforward(behavior, reference, emphasis=emphasis, input_set=dd.Box(-2, 2))
        for reference, emphasis in map(waypoints, (0.0, 77.0))
    ]
    assert plans[0].u == pytest.approx(plans[1].u, abs=1e-7)
    assert plant.run(plans[1].u)[0][[30, 60, 89], 0] == pytest.approx([1, -0.5, 0], abs=0.02)
    assert np.isfinite(plans[1].plot().axes[0].lines[0].get_ydata()[:90]).sum() == 3


def test_trials_count_the_waypoints_alone():
    (reference, emphasis), plant = waypoints(77.0), PLANTS["flexible_transmission"]
    refiner = dd.Refiner(noisy("flexible_transmission", 40), reference, emphasis=emphasis)
    for _ in range(8):
        y = 0.7 * plant.run(refiner.plan.u)[0]
        refiner.update(y)
    missed = np.sqrt(np.mean((y[:, 0] - reference)[emphasis > 0] ** 2))
    assert refiner.errors[-1, 0] == pytest.approx(missed) and missed < refiner.errors[0, 0] / 20


def test_a_gap_in_the_reference_points_to_it_and_it_is_never_negative():
    with pytest.raises(dd.DataError, match=r"NaN at row 1.*emphasis of 0"):
        dd.feedforward(exact("flexible_transmission"), [0, np.nan, 1])
    with pytest.raises(dd.DataError, match="negative at row 2"):
        dd.feedforward(exact("flexible_transmission"), [0, 0, 1], emphasis=[1, 0, -1])
