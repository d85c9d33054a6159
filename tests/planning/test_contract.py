"""A fourth kind of plant, written against `Plant` alone, at every public entry."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize

import ddinv_opt as dd
from ddinv_opt.behavior.behavior import behavior_of, record_of
from ddinv_opt.behavior.record import Record
from ddinv_opt.model.plant import Plant
from oracle import all_inputs

BOX = dd.Box(0.2, 2.0)


def next_level(level, inflow):
    """A tank with a square-root outflow."""
    return level + 0.2 * (inflow - np.sqrt(np.maximum(level, 1e-3)))


class Tank(Plant):
    lags, terms = 1, ("a square root",)

    def row(self, state, u):
        scaling = self.model.scaling
        inflow, level = scaling.restore(state[-1])
        return scaling.scale_y(np.array([next_level(level, inflow)]))


def levels(u, level=1.0, load=0.0):
    found = [level]
    for inflow in np.ravel(u)[:-1]:
        found.append(next_level(found[-1], inflow + load))
    return np.array(found)[:, None]


@cache
def tank():
    u = dd.excitation(dd.Box(0.6, 1.4), kind="levels", hold=10, samples=500)
    y = levels(u) + np.random.default_rng(0).normal(0, 1e-3, u.shape)
    saved = record_of(dd.Behavior(dd.Experiment(u, y), past=2)).saved
    return behavior_of(Record(replace(saved, model=replace(saved.model, kind=Tank))))


def test_it_predicts_and_settles_by_its_own_equations():
    u = np.linspace(0.7, 1.3, 40)
    assert tank().predict(u, *tank().settled(u=1.0))[:, 0] == pytest.approx(levels(u)[:, 0])
    assert tank().settled(u=1.3)[1] == pytest.approx(1.69)
    assert tank().settled(y=0.64)[0] == pytest.approx(0.8)
    assert tank().validate(dd.Experiment(u, levels(u))).rms < 1e-9
    assert tank().report().terms == Tank.terms


@pytest.mark.parametrize("way", ["tracker", "feedforward"])
def test_its_plan_is_the_optimum_of_its_equations(way):
    past, options = tank().settled(u=1.0), {"input_set": BOX, "rate_weight": 0.1}
    if way == "tracker":
        plan = dd.Tracker(tank(), 12, **options).solve(1.5, *past)
    else:
        plan = dd.feedforward(tank(), np.full(12, 1.5), *past, settle=0, **options)

    def cost(u):
        return np.sum((levels(u) - 1.5) ** 2) + 0.1 * np.sum(np.diff(u, prepend=1.0) ** 2)

    u = all_inputs(plan)[:, 0]
    assert plan.y == pytest.approx(levels(u), abs=1e-7)
    assert cost(u) < 1.005 * minimize(cost, np.ones(len(u)), bounds=[(0.2, 2.0)] * len(u)).fun


def test_its_offset_free_loop_cancels_a_load():
    controller = dd.Controller(dd.Tracker(tank(), 10, input_set=BOX), offset_free=True)
    controller.reset(*tank().settled(u=1.0))
    level = 1.0
    for _ in range(100):
        level = next_level(level, controller.step(level, 1.4)[0] - 0.1)
    assert level == pytest.approx(1.4, abs=2e-3) and controller.margins.gain[1] > 1.5
    run = dd.simulate(controller, np.full(40, 1.2), noise=0.0)
    assert run.y[-1] == pytest.approx(1.2, abs=0.02)


def test_it_is_inverted_linearised_moved_and_refined():
    past, u = tank().settled(u=1.0), 1 + 0.2 * np.sin(np.arange(60) / 6)
    assert dd.invert(tank(), levels(u), *past)[:50, 0] == pytest.approx(u[:50], abs=0.02)
    slope = np.diff([tank().linearized(u=1.2).settled(u=v)[1][0, 0] for v in (1.2, 1.21)]) / 0.01
    assert slope == pytest.approx(2.4, rel=1e-3)
    move = dd.fastest_move(tank(), 1.5, *past, tolerance=0.4, input_set=BOX)
    assert abs(levels(all_inputs(move))[move.arrival :] - 1.5).max() <= 0.4
    refiner = dd.Refiner(tank(), levels(u), *past, input_set=BOX)
    for _ in range(4):
        refiner.update(levels(refiner.plan.u, load=-0.05))
    assert refiner.errors[-1] < 0.2 * refiner.errors[0]


def running():
    controller = dd.Controller(dd.Tracker(tank(), 5))
    controller.reset(*tank().settled(u=1.0))
    return controller


@pytest.mark.parametrize(
    ("use", "lack"),
    [
        (lambda path: tank().basis(5), "one linear plant"),
        (lambda path: tank().as_statespace(), "one linear plant"),
        (lambda path: tank().with_operating_point(1, 1), "one linear plant"),
        (lambda path: dd.InputEstimator(tank()), "one linear plant"),
        (lambda path: dd.DisturbanceObserver(tank()), "one linear plant"),
        (lambda path: tank().save(path / "tank.npz"), "table of coefficients"),
        (lambda path: dd.export_c(running(), path), "of coefficients"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(use, lack, tmp_path):
    with pytest.raises(dd.DataError, match=lack):
        use(tmp_path)
