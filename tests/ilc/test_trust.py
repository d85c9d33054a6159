"""The band around a plan, and trials that improve it, judged on the true plant."""

import pickle

import control
import numpy as np
import pytest
from scipy.signal import butter, lfilter

import ddinv_opt as dd
from families import rig, rms
from learning_control import on_changed
from oracle import exact, noisy
from plants import PLANTS
from rigs import smooth_step, tanks
from trust import replay

BOX = dd.Box(-1, 1)


def smooth_log(plant, cutoff, seed):
    random = np.random.default_rng(seed)
    u = lfilter(*butter(4, cutoff), random.standard_normal((1200, plant.m)), axis=0)
    y = plant.run(u := u / np.abs(u).max())[0]
    return dd.Behavior(dd.Experiment(u, y + 0.03 * y.std(0) * random.standard_normal(y.shape)))


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize(("cutoff", "widest"), [(0.9, 0.03), (0.06, 0.2)])
def test_the_band_holds_the_true_output_and_is_no_wider_than_it_must(cutoff, widest):
    plant, inside = PLANTS["flexible_transmission"], []
    reference = np.repeat([0, 0.3, -0.3], 50)[:, None]
    for seed in range(10, 14):
        plan = dd.feedforward(smooth_log(plant, cutoff, seed), reference, input_set=BOX)
        true = plant.run(plan.u)[0]
        inside.append(np.abs(true - plan.y[:150]) <= plan.y_margin[:150])
        assert rms(plan.y_margin) < widest * rms(reference) > rms(true - reference) / 10
    assert np.mean(inside) > 0.9


def test_the_margin_is_zero_on_exact_data_and_survives_a_pickle():
    assert not dd.Tracker(exact("example1"), 5).solve([1, 1]).y_margin.any()
    plan = dd.Tracker(noisy("example1", 20), 5).solve([1, 1])
    again = pickle.loads(pickle.dumps(plan))
    assert plan.y_margin.shape == plan.y.shape and (again.y_margin == plan.y_margin).all()
    assert plan.y_margin[1:].min() > 0


def test_an_exact_log_of_the_controller_gives_no_band():
    outcome = replay(rig("feedback", 0))
    assert outcome.warned and outcome.excess > 1 and outcome.inside == 1


def test_a_plan_far_from_the_log_warns_and_trials_mend_it():
    random, u = np.random.default_rng(0), dd.excitation(dd.Box(2, 4), inputs=2, samples=800, hold=3)
    behavior = dd.Behavior(dd.Experiment(u, tanks(u, random)))
    reference = np.array([12.26, 12.78]) - smooth_step(150, 20, 80) * [8, 7]
    with pytest.warns(dd.DdinvWarning, match="leaves the logged range"):
        refiner = dd.Refiner(behavior, reference, *behavior.settled(u=3), input_set=dd.Box(0, 6))
    for _ in range(5):
        refiner.update(tanks(refiner.plan.u, random))
    assert refiner.errors.shape == (5, 2) and (refiner.errors[-1] < refiner.errors[0] / 12).all()


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("mixed_delay", "gain 2"),
        ("flexible_transmission", "resonance"),
        ("example1", "repeating load"),
    ],
)
def test_trials_reach_the_optimum_of_a_changed_plant(name, change):
    errors, allowed = on_changed(name, change, 7)
    assert errors[-1] <= allowed < errors[0]


@pytest.mark.sweep
def test_a_load_that_does_not_repeat_is_not_learnt():
    runs = np.array([on_changed("example1", "random load", 20, seed)[0] for seed in (1, 2)])
    assert runs[:, -10:].mean() < 1.15 * runs[:, 0].mean()


def test_noise_is_not_learnt():
    plant, random = PLANTS["flexible_transmission"], np.random.default_rng(0)
    refiner = dd.Refiner(exact("flexible_transmission"), 0.3 * smooth_step(100, 20, 30))
    first = plant.run(refiner.plan.u)[0]
    for _ in range(12):
        refiner.update(plant.run(refiner.plan.u)[0] + 0.01 * random.standard_normal((100, 1)))
    assert rms(plant.run(refiner.plan.u)[0] - first) < 0.003


def test_limits_hold_for_the_corrected_prediction_and_bad_trials_change_nothing():
    plant, reference = PLANTS["mixed_delay"], smooth_step(60, 10, 10) * [1, 1]
    limits = {"input_set": BOX, "rate_set": dd.Box(-0.2, 0.2), "output_set": dd.Box(-9, 0.9)}
    refiner = dd.Refiner(exact("mixed_delay"), reference, **limits)
    assert (refiner.plan.u == dd.feedforward(exact("mixed_delay"), reference, **limits).u).all()
    for trial in range(6):
        plan = refiner.plan
        y = 1.3 * plant.run(plan.u)[0]
        for bad, words in ((y[1:], "59 rows"), (y * [1, np.nan], "NaN"), (y.T, "transpose")):
            with pytest.raises(dd.DataError, match=words):
                refiner.update(bad)
        assert refiner.plan is plan and len(refiner.errors) == trial
        assert np.abs(np.diff(plan.u, axis=0, prepend=0)).max() <= 0.2 + 1e-9
        if trial == 3:
            with pytest.warns(dd.DdinvWarning, match="spike"):
                refiner.update(y - 999 * (np.arange(60) == 40)[:, None])
        else:
            refiner.update(y, plan.u)
    assert y.max() == pytest.approx(0.9, abs=2e-3)


@pytest.mark.parametrize("noise", [None, 50])
def test_the_statespace_is_the_plant_in_the_users_units(noise):
    plant = PLANTS["wood_berry"]
    u, y = plant.log(600, 0, noise)
    log = dd.Experiment(100 * u + 7, y / 50 + 3, dt=60, input_names=["reflux", "steam.flow"])
    system, step = dd.Behavior(log).as_statespace(), np.ones((80, 2))
    assert system.dt == 60 and system.input_labels == ["reflux", "steam_flow"]
    found = control.forced_response(system, U=100 * step.T).outputs.T
    assert 50 * found == pytest.approx(plant.run(step)[0], abs=0.1 if noise else 1e-6)
