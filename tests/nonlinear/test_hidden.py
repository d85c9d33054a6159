"""Hysteresis, schedules and curves with hidden states, against their true plants."""

from functools import cache

import numpy as np
import pytest

import ddinv_opt as dd
from families import rms
from hidden import BOX, drawn
from oracle import tolerates

REST = np.zeros((2, 200, 1))


@cache
def learnt(kind):
    return (case := drawn(kind, 1)), case.learnt(True)


@pytest.mark.parametrize("kind", ["Wiener", pytest.param("schedule", marks=pytest.mark.sweep)])
@tolerates("The plant is nonlinear")
def test_a_plan_is_far_better_than_the_linear_one_and_within_its_band(kind, tmp_path):
    case, behavior = learnt(kind)
    plan, plain = case.planned(behavior), case.planned(case.learnt(False))
    y = case.respond(plan.u)
    assert rms(y - case.reference) < rms(case.respond(plain.u) - case.reference) / 4
    assert np.mean(np.abs(y - plan.y[: len(y)]) <= plan.y_margin[: len(y)]) > 0.85
    behavior.save(tmp_path / "plant.npz")
    assert case.planned(dd.Behavior.load(tmp_path / "plant.npz")).u == pytest.approx(plan.u)


def test_a_plant_with_hysteresis_is_planned_predicted_and_followed():
    case, behavior = learnt("hysteresis")
    path, plan = case.reference, case.planned(behavior)
    assert "hysteresis" in behavior.terms[0] and plan.status == "optimal"
    assert rms(case.respond(plan.u) - path) < 0.004
    # The past holds the turning points, so a longer one predicts better than the last samples.
    u, y = case.u[:900], case.y[:900]
    errors = [
        rms(behavior.predict(u[800:], u[k:800], y[k:800]) - y[800:])
        for k in (0, 800 - behavior.past)
    ]
    assert errors[0] < 0.004 and errors[0] <= errors[1]
    controller = dd.Controller(dd.Tracker(behavior, 15, input_set=BOX), open_loop=True)
    u = np.array([controller.step(None, path[k:]) for k in range(40)])
    assert rms(case.respond(u) - path[:40]) < 0.006


@pytest.mark.sweep
@tolerates("This loop has thin margins", "A measurement is missing")
def test_every_use_takes_a_plant_with_hysteresis(tmp_path):
    case, behavior = learnt("hysteresis")
    path, plan = case.reference, case.planned(behavior)
    found = dd.invert(behavior, case.respond(plan.u), *REST)
    assert rms((found - plan.u[: len(found)])[:-10]) < 0.03

    blind = dd.Controller(dd.Tracker(behavior, 15, input_set=BOX), open_loop=True)
    for controller in (dd.export_c(blind, tmp_path, precision="float").load(), blind):
        u = np.array([controller.step(None, path[k:]) for k in range(len(path))])
        assert rms(case.respond(u) - path) < 0.006

    controller = dd.Controller(dd.Tracker(behavior, 15, input_set=BOX), offset_free=True)
    u = np.zeros((1, 1))
    for k in range(90):
        y = case.respond(u + 0.1)[-1] if k % 7 else [np.nan]
        u = np.vstack([u[:-1], controller.step(y, 0.3), u[-1]])
    assert case.respond(u + 0.1)[-10:] == pytest.approx(0.3, abs=0.005)

    refiner = dd.Refiner(behavior, path, *REST, input_set=BOX)
    for _ in range(3):
        refiner.update(1.1 * case.respond(refiner.plan.u))
    assert refiner.errors[-1] < refiner.errors[0] / 4
