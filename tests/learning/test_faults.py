"""Logs from which a wrong plant is easily learnt, judged on the true plant."""

import json
import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import ddinv_opt as dd
from families import FAMILIES, rig
from oracle import fit, shared
from plants import PLANTS, random_plant
from trust import replay


def learn(u, y, **options):
    return dd.Behavior(dd.Experiment(u, y), **options)


def step_error(behavior, b, a, rows=600):
    """Return the largest error of the step response, as a share of its peak."""
    step, true = np.ones(rows), lfilter(b, a, np.ones(rows))
    past = behavior.settled(u=0)
    found = behavior.predict(step, *past) - behavior.predict(0 * step, *past)
    return np.abs(found[:, 0] - true).max() / np.abs(true).max()


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_default_plan_is_right_or_warns(family):
    outcome = replay(rig(family, 101))
    assert outcome.excess <= 1 or (outcome.warned and family == "unstable, feedback")
    # These two may leave their logged range, and say so.
    assert not outcome.warned or family in ("integrator", "short log", "unstable, feedback")


@pytest.mark.sweep(every=4)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("snr_db", [30, None])
def test_bad_samples_are_named_and_do_no_harm(seed, snr_db):
    plant = random_plant(seed, 3, 2, 2)
    u, y = plant.log(900, seed, snr_db)
    u, y = u + 8, y + 40 * y.std(axis=0)
    clean = learn(u, y)
    y[100, 0], y[300:306, 1], u[500, 1], u[700:703, 0] = -9999, 0, 1e6, 0
    y[600, 1] += 3 * y[:, 1][400:].std()
    with pytest.warns(dd.DdinvWarning, match="12 bad sample.*'y1' at row 100") as caught:
        behavior = learn(u, y)
    wanted = {(100, "y1"), (500, "u2"), (600, "y2")}
    wanted |= {(k, "y2") for k in range(300, 306)} | {(k, "u1") for k in range(700, 703)}
    report, past = behavior.report(), clean.settled(u=[8, 8])
    assert set(report.outliers) == {(0, *item) for item in wanted} and len(caught) == 1
    assert fit(clean.predict(u[:400], *past), behavior.predict(u[:400], *past)).min() > 98
    assert json.loads(json.dumps(report.to_dict()))["outliers"][0] == [0, 100, "y1"]


def test_outliers_are_counted_within_their_experiment_and_saved(tmp_path):
    logs = [PLANTS["flexible_transmission"].log(300, seed, 40) for seed in range(2)]
    logs[1][1][7] = 500
    with pytest.warns(dd.DdinvWarning, match="row 7 of experiment 1"):
        dd.Behavior([dd.Experiment(*log) for log in logs]).save(tmp_path / "saved")
    assert dd.Behavior.load(tmp_path / "saved").report().outliers == ((1, 7, "y1"),)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("base", [0, 0.05])
@pytest.mark.parametrize(("b", "a"), [([0, 0.3], [1, -0.7]), ([0, 0, 1], [1]), ([1, 1], [1, 0.5])])
def test_real_impulses_are_left_alone(b, a, base, noise):
    random = np.random.default_rng(0)
    u = base * random.standard_normal(1000)
    u[random.choice(990, 15)] += random.choice([-10, 10], 15)
    behavior = learn(u, lfilter(b, a, u) + noise * random.standard_normal(1000))
    assert behavior.report().outliers == () and step_error(behavior, b, a) < 0.03


def test_a_step_of_load_is_no_outlier():
    u, y = PLANTS["four_tank"].log(1000, 0, 40)
    assert learn(u, y + (np.arange(1000) > 600)[:, None] * y.std(0)).report().outliers == ()


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(
    ("dead", "poles", "hold", "noise"),
    [
        (45, [0.95, 0.9], 20, 0.05),
        (200, [0.98], 50, 0.02),
        (450, [0.9], 30, 0.02),
        (90, [0.9], 9, 0),
    ],
)
def test_dead_time_is_found_under_held_inputs(dead, poles, hold, noise):
    a = np.poly(poles)
    b = np.append(np.zeros(dead + 1), a.sum())
    u = dd.excitation(dd.Box(-1, 1), samples=5000, hold=hold, seed=dead)[:, 0]
    behavior = learn(u, lfilter(b, a, u) + noise * np.random.default_rng(0).normal(size=5000))
    assert step_error(behavior, b, a, 900) < 0.04 and abs(behavior.delay - dead - 1) <= 3
    assert behavior.exact == (not noise)


def test_a_given_delay_is_tried_as_the_dead_time():
    b, a = np.append(np.zeros(151), 0.2), [1, -0.8]
    u = dd.excitation(dd.Box(-1, 1), samples=400, hold=3)[:, 0]
    y = lfilter(b, a, u) + 0.02 * np.random.default_rng(0).normal(size=400)
    behavior = learn(u, y, delay=151)
    assert behavior.delay == 151 and step_error(behavior, b, a) < 0.05


def under_control(kp, ki, late, moves, seed):
    random, a, b = np.random.default_rng(seed), [1, -0.9], [0, 0.15]
    top, bottom = np.append(np.zeros(late), [kp + ki, -kp]), [1, -1]
    outside = lfilter([0.02], [1, -0.98], random.normal(size=2500)) + random.normal(0, 0.02, 2500)
    wanted = moves * np.repeat(random.choice([-1, 1], 25), 100)
    loop = np.polynomial.polynomial.polyadd(np.convolve(a, bottom), np.convolve(b, top))
    u = lfilter(np.convolve(a, top), loop, wanted - outside)
    return u.round(4), (lfilter(b, a, u) + outside).round(4)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(("kp", "ki", "late"), [(1, 0.1, 0), (0.3, 0.02, 2), (2, 0, 0), (1, 0, 1)])
def test_a_log_under_feedback_needs_outside_excitation(kp, ki, late):
    behavior = learn(*under_control(kp, ki, late, 0, late))
    assert not behavior.report().usable
    with pytest.warns(dd.DdinvWarning, match="feedback.*move the set point, or add a signal"):
        plan = dd.Tracker(behavior, 5).solve(1.0, *[np.zeros(behavior.past)] * 2)
    assert np.isinf(plan.y_margin).all()
    moved = learn(*under_control(kp, ki, late, 1, late))
    assert moved.report().usable and step_error(moved, [0, 0.15], [1, -0.9]) < 0.15


@pytest.mark.parametrize("kind", ["binary", "multisine"])
@pytest.mark.parametrize(("b", "a"), [([1, -1], [1, -0.95]), ([-2], [1])])
@pytest.mark.parametrize("hold", [1, 8])
def test_an_open_loop_log_is_never_taken_for_feedback(kind, b, a, hold):
    u = dd.excitation(dd.Box(-1, 1), samples=800, kind=kind, hold=hold)[:, 0]
    y = lfilter(b, a, u) + 0.002 * np.random.default_rng(0).normal(size=800)
    assert learn(u, y).report().usable


def test_planning_warns_of_a_poor_held_out_fit():
    u, y = PLANTS["example1"].log(400, 0, 0)
    with pytest.warns(dd.DdinvWarning, match="predicted poorly"):
        dd.feedforward(learn(u, y), [1, 1])


@pytest.mark.parametrize("method", ["auto", "causal", "subspace"])
def test_the_summary_agrees_with_itself(method):
    fractions = []
    behavior = learn(*PLANTS["four_tank"].log(400, 0, 20), method=method, progress=fractions.append)
    report = behavior.report()
    assert len(report.zeros) <= report.order and f"{report.candidate} fit" in str(report)
    assert method in ("auto", report.candidate)
    assert fractions == sorted(fractions) and fractions[-1] == 1


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "least"),
    [
        ("daisy_glassfurnace.dat", [1, 2, 3], range(4, 10), 45),
        ("armadillo.csv", [1, 2, 3], [4], 75),
    ],
)
def test_hard_recordings_are_predicted(name, inputs, outputs, least):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*uneven sampling")
        log = dd.read_experiment(shared(f"recordings/{name}"), inputs=inputs, outputs=outputs)
    cut = int(0.6 * len(log))
    past = log.u[:cut], log.y[:cut]
    assert fit(log.y[cut:], learn(*past).predict(log.u[cut:], *past)).mean() >= least
