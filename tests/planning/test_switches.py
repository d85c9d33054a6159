"""Switched inputs, against a trial of every sequence on the true plant."""

import numpy as np
import pytest
from scipy.signal import lfilter

import ddinv_opt as dd
from switching import keeps, small

RELAY = {"input_levels": {"u1": (0, 1)}, "dwell": {"u1": (2, 3)}}
LEAST = {0: 2, 1: 3}


def lag(u):
    return lfilter([0, 0.1], [1, -0.9], u, axis=0)


@pytest.fixture(scope="module")
def behavior():
    u = dd.excitation(dd.Box(0, 1), samples=400, **RELAY)
    assert keeps(u[:, 0], LEAST)
    return dd.Behavior(
        dd.Experiment(u, lag(u) + np.random.default_rng(0).normal(0, 0.002, u.shape))
    )


@pytest.mark.parametrize("seed", range(6))
def test_an_optimal_plan_has_the_least_cost_of_all_sequences(seed):
    assert small(seed) == ("optimal", pytest.approx(1, abs=1e-6))


def test_the_spell_in_the_past_counts(behavior):
    u = np.r_[np.zeros(30), 1.0]
    plan = dd.Tracker(behavior, 8, **RELAY).solve(0, u, lag(u))
    assert plan.u[:4, 0].tolist() == [1, 1, 0, 0] and plan.status == "optimal"


@pytest.mark.parametrize("budget", [{}, {"max_iterations": 1}])
def test_a_loop_keeps_levels_and_dwell_whatever_its_budget(behavior, budget):
    controller = dd.Controller(dd.Tracker(behavior, 30, **RELAY, **budget), offset_free=True)
    run = dd.simulate(controller, np.full(150, 0.4))
    assert keeps(run.u[:, 0], LEAST) and set(run.health) == {"ok"} and "unfinished" in run.status
    assert budget or abs(lag(run.u)[50:].mean() - 0.4) < 0.03


def test_a_long_plan_is_at_a_level_in_every_row(behavior):
    plan = dd.feedforward(behavior, np.full(60, 0.4), **RELAY)
    assert keeps(plan.u[:, 0], LEAST) and np.abs(lag(plan.u)[20:] - 0.4).max() < 0.15
    assert plan.status == "unfinished" and plan.y[:60] == pytest.approx(lag(plan.u), abs=0.01)


def test_what_cannot_go_with_levels_is_refused_by_name(behavior, tmp_path):
    tracker = dd.Tracker(behavior, 10, **RELAY)
    for words, use in {
        "adapt": lambda: dd.Controller(tracker, adapt=True),
        "export to C": lambda: dd.export_c(dd.Controller(tracker), tmp_path),
        "trials": lambda: dd.Refiner(behavior, np.ones(9), **RELAY),
        "periodic": lambda: dd.feedforward(behavior, np.ones(9), periodic=True, **RELAY),
        "no input_levels": lambda: dd.Tracker(behavior, 5, dwell={"u1": 2}),
        "names 'pump'": lambda: dd.Tracker(behavior, 5, input_levels={"pump": (0, 1)}),
    }.items():
        with pytest.raises(dd.DataError, match=words):
            use()
