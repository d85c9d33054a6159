"""Loops and plans on their output limits, judged on the true plant."""

import copy
from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog

import ddinv_opt as dd
from limits import Pushed, braked
from processes import Process

pushed = cache(Pushed.drawn)
BOX = dd.Box(-1, 1)


@pytest.mark.parametrize("seed", [0, 1], ids=["set point", "price"])
def test_a_limit_is_ridden_with_no_bias_and_the_c_does_the_same(seed, tmp_path):
    loop = pushed(seed)
    controller = loop.controller()
    in_c = loop.over(dd.export_c(controller, tmp_path).load(), 500)
    over = loop.over(controller, 500)
    assert abs(over.mean()) < 0.4 and over.max() < 3
    assert in_c == pytest.approx(over, abs=1e-3)
    assert controller.plan.binding["output"] == ("y1",)
    assert 1.5 < controller.margins.gain[1] < np.inf


@pytest.mark.parametrize("wander", [pytest.param(0.0, marks=pytest.mark.sweep), 0.1])
def test_a_confidence_holds_also_under_a_load_that_the_log_lacked(wander, tmp_path):
    loop = pushed(1)
    controller = loop.controller(confidence=0.95)
    in_c = loop.over(dd.export_c(controller, tmp_path).load(), 3000, wander)
    over = loop.over(controller, 3000, wander)
    assert 0.92 < np.mean(over[300:] <= 0) < 1 and -over.mean() < 3 * over.std()
    assert in_c == pytest.approx(over, abs=0.05 * over.std())


def test_a_price_in_other_units_gives_the_same_loop_and_its_own_cost():
    loop = pushed(1)
    euros, cents = (copy.deepcopy(controller) for controller in [loop.controller()] * 2)
    u = [
        loop.process.drive(controller, 0, 30, input_price=price)[0]
        for controller, price in ((euros, -1), (cents, -100))
    ]
    assert u[0] == pytest.approx(u[1], abs=1e-7)
    assert cents.plan.cost == pytest.approx(
        -100 * np.vstack([cents.plan.u, cents.plan.u_tail]).sum()
    )


def test_a_plant_at_rest_in_its_zone_is_left_alone():
    loop = pushed(0)
    tracker = dd.Tracker(
        loop.behavior, 20, input_set=BOX, output_set=dd.Box(-0.5, 1), output_weight=0
    )
    assert (
        np.abs(loop.process.drive(dd.Controller(tracker, offset_free=True), 0, 80)[0]).max() < 1e-6
    )


def test_the_target_is_the_best_steady_state_under_a_load():
    loop, price, load = pushed(1), np.array([-1.0, -0.1]), np.array([0.2, 0.0])
    controller = loop.controller()
    assert controller.target is None
    loop.process.drive(controller, 0, 200, lambda *_: load.__add__, input_price=price)
    gain = loop.process.gain
    best = linprog(price, gain, loop.limit - gain @ load, bounds=(-1, 1))
    assert controller.target[0] == pytest.approx(best.x, abs=0.08)
    assert controller.target[1] == pytest.approx([loop.limit])


@pytest.mark.parametrize("in_c", [False, True])
def test_hard_outputs_fall_back_to_the_softened_plan(in_c, tmp_path):
    loop, statuses = pushed(0), set()
    limits = {"input_set": BOX, "output_set": dd.Box(-np.inf, loop.limit), "soft_outputs": False}
    controller = dd.Controller(
        dd.Tracker(loop.behavior, 40, **limits), offset_free=True, on_failure="fallback"
    )
    controller.reset()
    own = dd.export_c(controller, tmp_path).load() if in_c else controller

    def each(k, y, options):
        statuses.add(own.status if in_c else own.plan and own.plan.status)
        return lambda u: u + 0.4 * (k > 100)

    y = loop.process.drive(own, 1.0, 220, each)[1]
    assert (
        statuses == {None, "optimal", "fallback"}
        and y[-50:].max() < loop.limit + loop.process.noise
    )


def test_a_loop_that_falls_back_for_a_whole_horizon_says_so():
    tracker = dd.Tracker(
        pushed(0).behavior, 5, input_set=BOX, output_set=dd.Box(5, 6), soft_outputs=False
    )
    with pytest.warns(dd.DdinvWarning, match="fallen back for a whole horizon"):
        u = pushed(0).process.drive(dd.Controller(tracker, on_failure="fallback"), 0, 20)[0]
    assert u[-1] == pytest.approx(1)


def test_a_double_integrator_under_a_tight_rate_limit_brakes_in_time():
    assert braked(2) == "settles"


@pytest.mark.parametrize("rows", [60, 600], ids=["short", "long"])
def test_a_plan_with_confidence_keeps_the_true_output_within_its_limit(rows):
    loop, limits = pushed(0), {"input_set": BOX, "output_set": dd.Box(-np.inf, 0.5)}
    plain, sure = (
        dd.feedforward(loop.behavior, np.ones(rows), confidence=share, **limits)
        for share in (None, 0.999)
    )
    plant = loop.process.started()
    assert sure.status == "optimal" and max(plant(u)[0] for u in sure.u) < 0.5
    assert (
        plain.y[-1] == pytest.approx(0.5)
        and 0.5 - 3 * sure.y_margin[-1] < sure.y[-1] < 0.5 - sure.y_margin[-1]
    )
    assert sure.binding["output"] == ("y1",)


def test_trials_a_tracker_and_a_move_take_a_confidence_too():
    loop, limits = (
        pushed(0),
        {"input_set": BOX, "output_set": dd.Box(-np.inf, 0.5), "confidence": 0.99},
    )
    refiner, plant = dd.Refiner(loop.behavior, np.ones(60), **limits), loop.process.started()
    noise = loop.process.noise * np.random.default_rng(0).standard_normal((60, 1))
    plans = [
        refiner.update(np.vstack([[0.0], *map(plant, refiner.plan.u[:-1])]) + noise),
        dd.Tracker(loop.behavior, 40, **limits).solve(1.0),
        dd.fastest_move(loop.behavior, 0.4, tolerance=0.3, **limits),
    ]
    assert all(plan.status == "optimal" and (plan.y + plan.y_margin).max() < 0.5 for plan in plans)


def test_a_plan_that_cannot_keep_its_room_is_not_called_optimal():
    bounds = (np.where(np.arange(60) > 30, 0.5, -np.inf), 0.5001)
    plan = dd.feedforward(
        pushed(0).behavior, np.full(60, 0.5), output_bounds=bounds, confidence=0.99
    )
    assert plan.status == "softened" and plan.violations["confidence"] > 0


@pytest.mark.parametrize("share", [0.4, 1.0, np.nan, [0.9, 0.9], "high"])
def test_a_bad_confidence_is_refused(share):
    with pytest.raises(dd.DataError, match="confidence"):
        dd.Tracker(pushed(0).behavior, 5, confidence=share)


def test_the_report_has_the_true_gains_within_their_bands():
    report = pushed(1).behavior.report()
    assert (np.abs(report.gains - pushed(1).process.gain) < 1.5 * report.gain_margins).all()
    assert (report.gain_margins < 0.2).all() and "Gain to y1" in str(report)
    u, y = Process.drawn(0, integrators=1)._log
    assert "does not settle" in str(dd.Behavior(dd.Experiment(u, y)).report())
