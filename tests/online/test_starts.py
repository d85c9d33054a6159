"""Loops that start without `reset`, ride on limits, leave their log or switch trackers."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

import ddinv_opt as dd
from oracle import noisy
from plants import PLANTS

BOX = dd.Box(-3, 3)


def drive(controller, b, a, references, noise=0.0, load=0.0):
    """Return the inputs and the true outputs of a loop from rest."""
    state, u, y, random = np.zeros(max(len(a), len(b)) - 1), [], [], np.random.default_rng(3)
    for reference in references:
        y.append(state[0])
        u.append(controller.step(y[-1] + random.normal(0, noise), reference)[0])
        state = lfilter(b, a, [u[-1] + load], zi=state)[1]
    return np.array(u), np.array(y)


@cache
def sluggish():
    (b,), a, _ = cont2discrete(([1], [300, 55, 1]), 1)
    u = dd.excitation(BOX, samples=1500, hold=12, seed=4)[:, 0]
    y = lfilter(b, a, u) + np.random.default_rng(4).normal(0, 0.008, len(u))
    return b, a, dd.Behavior(dd.Experiment(u, y))


@pytest.mark.parametrize("offset_free", [False, True])
def test_a_running_plant_is_taken_over_without_a_bump(offset_free):
    plant, steady = PLANTS["wood_berry"], np.array([0.5, -0.3])
    y, x = plant.run(np.tile(steady, (500, 1)))
    tracker = dd.Tracker(noisy("wood_berry", 50), 20, input_set=BOX)
    controller, worst = dd.Controller(tracker, offset_free=offset_free), 0.0
    with pytest.warns(dd.DdinvWarning, match="reset"):
        for _ in range(7):
            u = controller.step(plant.C @ x, y[-1])
            x, worst = plant.A @ x + plant.B @ u, max(worst, np.abs(u - steady).max())
    assert worst < 0.1


def test_the_input_is_calm_on_an_output_limit():
    b, a, behavior = sluggish()
    tracker = dd.Tracker(behavior, 30, input_set=BOX, output_set=dd.Box(-1, 0.2))
    u, y = drive(dd.Controller(tracker, offset_free=True), b, a, [0.5] * 500, 0.008, 0.4)
    assert u[200:].std() < 0.035 * 6 and y[200:].max() < 0.2 + 3 * 0.008


def test_a_loop_far_outside_its_log_warns_once():
    b, a, behavior = sluggish()
    with pytest.warns(dd.DdinvWarning, match="outside its log") as caught:
        drive(dd.Controller(dd.Tracker(behavior, 20)), b, a, [30.0] * 300)
    assert len(caught) == 1


def test_a_loop_that_sticks_to_a_limit_says_so():
    a = np.poly([0.85, 0.6])
    b, u = np.array([0, -1, 1.15]) * a.sum() / 0.15, dd.excitation(BOX, samples=300)[:, 0]
    limits = {"input_set": BOX, "output_set": dd.Box(-1, 1), "terminal": "steady"}
    tracker = dd.Tracker(dd.Behavior(dd.Experiment(u, lfilter(b, a, u))), 25, **limits)
    with pytest.warns(dd.DdinvWarning, match="sticks to the output_set upper limit"):
        drive(dd.Controller(tracker), b, a, [2.0] * 250 + [0.0] * 100)


def test_an_input_weight_is_not_overruled():
    tracker = dd.Tracker(noisy("four_tank", 30), 20, input_set=BOX, input_weight=0.1)
    assert not dd.Controller(tracker).rate_weight.any()


def test_switching_back_and_forth_keeps_the_estimate_of_the_load():
    plant, x = PLANTS["example1"], np.zeros(2)
    trackers = [dd.Tracker(noisy("example1", 60, seed), 10) for seed in (0, 1)]
    controller = dd.Controller(trackers[0], offset_free=True)
    for k in range(200):
        if k > 100:
            controller.switch(trackers[k % 2])
        x = plant.A @ x + plant.B @ (controller.step(plant.C @ x, 0.3) + 0.2)
    assert plant.C @ x == pytest.approx([0.3, 0.3], abs=0.003)
