"""Feedforward and trials for axes that keep their own PID, and a behavior from a response."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import freqz, lfilter
from typer.testing import CliRunner

import ddinv_opt as dd
from axes import FORCE, classical, drawn, error, refined, refined_from_added
from ddinv_opt.cli import app
from families import rms
from machines import through
from oracle import tolerates

TOP, BOTTOM = [0, 0, 0.05, 0.04], [1, -1.86, 0.95]


def learnt(axis, **options):
    return dd.Behavior(dd.Experiment(*axis.log(0), dt=axis.dt), **options)


@pytest.mark.parametrize(
    "seed", [0, pytest.param(2, marks=pytest.mark.sweep)], ids=["rigid", "flexible"]
)
@tolerates("The nonlinear plan has not converged")
def test_a_new_move_is_right_and_trials_carry_over_to_it(seed):
    axis, path = drawn(seed)
    behavior = learnt(axis, nonlinear=True)
    plan = dd.feedforward(behavior, path, input_set=FORCE)
    assert error(axis, path, plan.u) < error(axis, path, classical(axis, path)) / 2
    assert np.abs(plan.u[:80]).max() < axis.friction + axis.cogging

    worn, other = replace(axis, friction=2 * axis.friction), through([0, 0.03, 0], 350, 100)
    refiner = dd.Refiner(behavior, other, input_set=FORCE)
    for trial in range(3):
        force, place = worn.follow(other, refiner.plan.u, trial)
        refiner.update(place, applied=force)
    after = dd.feedforward(refiner.behavior, path, input_set=FORCE)
    assert error(worn, path, after.u) < error(worn, path, plan.u) / 2


@tolerates("Trial 1 is rejected", "Trial 2. It agrees")
def test_trials_converge_with_the_total_force_or_the_added_one():
    axis, path = drawn(1)
    errors = refined(axis, behavior := learnt(axis), path)
    assert errors[-1] < 0.3 < errors[0]
    assert refined_from_added(axis, path, 0) < error(axis, path, 0 * path) / 100
    refiner = dd.Refiner(behavior, path, input_set=FORCE)
    with pytest.warns(dd.DdinvWarning, match="a loop seems to hold it"):
        refiner.update(axis.follow(path, refiner.plan.u)[1])


@pytest.mark.parametrize("fault", [lambda y: -y, lambda y: y * (np.arange(len(y)) < 60)[:, None]])
def test_a_bad_first_trial_is_rejected(fault):
    u, random = dd.excitation(dd.Box(-1, 1), samples=600), np.random.default_rng(0)
    rig = lambda u: lfilter(TOP, BOTTOM, u, axis=0) + random.normal(0, 0.002, u.shape)
    refiner = dd.Refiner(dd.Behavior(dd.Experiment(u, rig(u))), through([0, 0.5, 0.1], 40, 10))
    with pytest.warns(dd.DdinvWarning, match="Trial 1 is rejected"):
        refiner.update(fault(rig(refiner.plan.u)))
    assert refiner.rejected == (0,)


@pytest.mark.parametrize("form", ["polar", "parts"])
@tolerates("The plan leaves the logged range")
def test_a_measured_response_gives_a_true_plan(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hertz, path = np.geomspace(0.2, 45, 200), through([0, 1], 30, 30)
    noise = np.random.default_rng(0).normal(0, 0.005, (200, 2)).view(complex)[:, 0]
    measured = freqz(TOP, BOTTOM, hertz, fs=100)[1] * (1 + noise)
    behavior = dd.Behavior.from_frequency_response(hertz, measured, dt=0.01)
    plan = dd.feedforward(behavior, path)
    true = lfilter(TOP, BOTTOM, plan.u, axis=0)
    assert behavior.delay == 2 and rms(true - path) < 0.004
    assert np.mean(np.abs(true - plan.y[:90]) <= plan.y_margin[:90]) > 0.85
    polar = {
        "magnitude (dB)": 20 * np.log10(abs(measured)),
        "phase (deg)": np.angle(measured, True),
    }
    columns = polar if form == "polar" else {"real": measured.real, "imaginary": measured.imag}
    pd.DataFrame({"frequency (Hz)": hertz, **columns}).to_csv("frf.csv", index=False)
    np.savetxt("path.csv", path)
    line = "plan frf.csv --dt 0.01 --reference path.csv --out plan.csv --plot none"
    assert (done := CliRunner().invoke(app, line.split())).exit_code == 0, done.output
    assert rms(lfilter(TOP, BOTTOM, pd.read_csv("plan.csv")["u1"]) - path[:, 0]) < 0.004
