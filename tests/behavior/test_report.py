import json

import numpy as np
import pytest
from scipy.signal import lfilter

import ddinv_opt as dd
from oracle import GOOD, exact, fit, noisy, recording, shared
from plants import PLANTS, Plant

LAG = Plant.of([[0.9]], [[0.1]], [[1]])


def report(u, y):
    return dd.Behavior(dd.Experiment(u, y)).report()


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("key", GOOD)
def test_good_recordings_are_usable(key):
    assert dd.Behavior(recording(key)).report().usable


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "time", "reason"),
    [
        ("tclab_mimo.txt", [1, 2], [3, 4], 0, "too few steps"),
        ("flow_step_semicolon.csv", [1], [2], 0, "single step"),
        ("scope_opamp_sine.csv", [2], [1], 0, "single sine"),
        ("building_hourly.csv", ["Ph", "Ta"], ["Ti"], 0, "unmeasured disturbance"),
    ],
)
def test_poor_recordings_are_poor_for_their_reason(name, inputs, outputs, time, reason):
    log = dd.read_experiment(
        shared(f"recordings/{name}"), inputs=inputs, outputs=outputs, time=time
    )
    found = dd.Behavior(log).report()
    assert found.verdict == "poor" and all(reason in line for line in found.reasons)


@pytest.mark.parametrize("name", PLANTS)
def test_exact_logs_are_usable(name):
    found = exact(name).report()
    assert found.usable and found.fit.min() > 99.99 and "exact" in str(found)


def test_the_noise_level_and_the_operating_point_are_in_the_users_units():
    u, y = LAG.log(2000)
    found = report(u + 10, 50 * y + 293 + 0.5 * np.random.default_rng(0).standard_normal(y.shape))
    assert found.noise == pytest.approx([0.5], rel=0.1)
    assert found.operating_output - 293 == pytest.approx(50 * (found.operating_input - 10), abs=0.1)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["verdict"] == "usable"


def test_noise_is_told_from_a_hidden_disturbance():
    (u, y), white = LAG.log(1000), np.random.default_rng(5).standard_normal((1000, 1))
    assert "noise swamps" in report(u, y + 0.4 * white).reasons[0]
    assert "disturbance" in report(u, y + lfilter([0.05], [1, -0.99], white, axis=0)).reasons[0]


def test_planning_from_a_single_step_warns():
    u = np.repeat([[0.0], [1.0]], 100, axis=0)
    y = LAG.run(u)[0] + 0.01 * np.random.default_rng(0).standard_normal(u.shape)
    with pytest.warns(dd.DdinvWarning, match="single step"):
        dd.Tracker(dd.Behavior(dd.Experiment(u, y)), 5)


def test_validate_scores_a_free_run():
    behavior, (u, y) = noisy("four_tank", 20), PLANTS["four_tank"].log(300, 4, 20)
    result, past = behavior.validate(dd.Experiment(u, y)), behavior.past
    assert result.fit == pytest.approx(
        fit(y[past:], behavior.predict(u[past:], u[:past], y[:past]))
    )
    assert result.fit == pytest.approx([90, 90], abs=3) and result.restart is None
    with pytest.raises(dd.DataError, match="too short"):
        behavior.validate(dd.Experiment(u[:past], y[:past]))


def test_an_unstable_plant_is_validated_in_stretches():
    dither = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    result = exact("afti16").validate(dd.Experiment(*PLANTS["afti16"].stabilised(dither)))
    assert result.restart == 8 and result.fit.min() > 99.99


def test_a_name_does_not_make_a_log_one_under_feedback():
    u = np.repeat([0.0, 1.0], 200)
    y = lfilter([0, 0.1], [1, -0.9], u) + np.random.default_rng(0).normal(0, 0.01, 400)
    behavior = dd.Behavior(dd.Experiment(u, y, input_names=["feedback valve"]))
    assert "set point" not in behavior.report().advice
    with pytest.warns(dd.DdinvWarning, match="single step"):
        assert np.isfinite(dd.feedforward(behavior, np.ones(20)).y_margin).all()
