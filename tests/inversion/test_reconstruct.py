"""Inputs recovered from records that are not like their logs, judged against the true input."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import freqz, lfilter
from typer.testing import CliRunner

import ddinv_opt as dd
from ddinv_opt.cli import app
from ddinv_opt.model.smoother import System, smoothed
from deconvolution import case, error, tikhonov

T = np.arange(400)
STEPS, PULSE = 1.0 * (T > 100) - 0.6 * (T > 250), np.exp(-(((T - 200) / 20) ** 2))
SENSORS = ([0, 0.1], [1, -0.9]), ([0, 0.05, 0.05], [1, -1.8, 0.9])


def record(u, sensors=1, noise=0.005, seed=0):
    y = np.column_stack([lfilter(*own, u) for own in SENSORS[:sensors]])
    return y + np.random.default_rng(seed).normal(0, noise, y.shape)


@cache
def calibrated(sensors=1, noise=0.005):
    u = dd.excitation(dd.Box(-1, 1), samples=1000, hold=2)[:, 0]
    return dd.Behavior(dd.Experiment(u, record(u, sensors, noise, 9)))


def miss(found, true):
    return error(getattr(found, "u", found), true[:, None])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_smoother_is_the_gaussian_posterior(seed):
    random, n, rows = np.random.default_rng(seed), 3, 8
    A, H, variances = (
        random.normal(0, 0.5, (n, n)),
        random.normal(size=(2, n)),
        random.random((rows, n)),
    )
    y = np.where(random.random((rows, 2)) < 0.2, np.nan, random.normal(size=(rows, 2)))
    system = System(
        A,
        np.zeros(n),
        H,
        np.array([0.1, 0.3]),
        np.arange(n),
        variances,
        np.zeros(n),
        np.zeros((n, n)),
        np.eye(n),
    )
    found, seen = smoothed(system, y), ~np.isnan(y.ravel())
    carry = np.linalg.inv(np.eye(rows * n) - np.kron(np.eye(rows, k=-1), A))
    states, shown = carry * variances.ravel() @ carry.T, np.kron(np.eye(rows), H)[seen]
    spread = shown @ states @ shown.T + np.diag(np.tile(system.noise, rows)[seen])
    gain, values = states @ shown.T @ np.linalg.inv(spread), y.ravel()[seen]
    assert found.mean.ravel() == pytest.approx(gain @ values, abs=1e-8)
    assert found.variance.ravel() == pytest.approx(
        np.diag(states - gain @ shown @ states), abs=1e-8
    )
    assert -2 * found.evidence == pytest.approx(
        np.linalg.slogdet(spread)[1] + values @ np.linalg.solve(spread, values)
    )


@pytest.mark.parametrize(
    ("seed", "kind", "most"),
    [
        (0, "smooth", 1.3),
        (1, "steps", 0.5),
        (2, "hits", 0.5),
        (3, None, 1),
        pytest.param(9, "steps", 0.5, marks=pytest.mark.sweep),
    ],
)
def test_the_record_chooses_its_prior_and_rivals_the_best_tikhonov(seed, kind, most):
    behavior, response, u, y = case(seed)
    found = dd.reconstruct(behavior, y)
    assert error(found.u, u) < most * tikhonov(response, y, u) and kind in (None, found.prior[0])
    assert np.mean(np.abs(found.u - u[: len(found.u)]) <= found.u_margin) > 0.8


def test_invert_is_the_short_form_and_the_noise_is_found():
    y = record(PULSE, noise=0.05)
    found = pickle.loads(pickle.dumps(dd.reconstruct(calibrated(), y)))
    assert np.array_equal(dd.invert(calibrated(), y), found.u) and miss(found, PULSE) < 0.1
    assert found.noise == pytest.approx([0.05], rel=0.15) and np.std(found.y - y) < 0.055


@pytest.mark.parametrize("prior", ["smooth", "steps", "logged"])
def test_the_prior_and_the_noise_can_be_overruled(prior):
    found = dd.reconstruct(calibrated(), record(STEPS), prior=prior, noise=0.01)
    assert found.prior == (prior,) and found.noise == pytest.approx([0.01])
    assert miss(found, STEPS) < (0.01 if prior == "steps" else 0.15)


def test_a_start_in_mid_run_a_gap_and_a_spike():
    y = record(np.append(np.ones(100), 1 + PULSE))[100:]
    y[50:56], y[300] = np.nan, 9.0
    with pytest.warns(dd.DdinvWarning, match="does not start at rest"):
        assert miss(dd.invert(calibrated(), y), 1 + PULSE) < 0.01
    assert dd.reconstruct(calibrated(), y).outliers == (300,)


def test_a_sensor_without_gain_at_dc_bears_an_offset():
    u, true = (
        dd.excitation(dd.Box(-1, 1), samples=1000)[:, 0],
        np.sin(T / 5) * np.exp(-(((T - 200) / 60) ** 2)),
    )
    noise = np.random.default_rng(0).normal(0, 0.002, 1400)
    behavior = dd.Behavior(dd.Experiment(u, lfilter([1, -1], [1, -0.8], u) + noise[400:]))
    assert (
        miss(dd.reconstruct(behavior, lfilter([1, -1], [1, -0.8], true) + 0.03 + noise[:400]), true)
        < 0.06
    )


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda y: y * [1, -1], "No input explains 'y"),
        (lambda y: y * [1, 0], "'y2' stands still"),
        (lambda y: y.clip(None, [9, 0.7]), "'y2' is clipped"),
    ],
    ids=["reversed", "dead", "clipped"],
)
def test_a_faulty_sensor_is_named(spoil, words):
    with pytest.warns(dd.DdinvWarning, match=words):
        dd.reconstruct(calibrated(2), spoil(record(PULSE, 2)))


@pytest.mark.parametrize("true", [PULSE, np.maximum(STEPS - 0.4, 0)], ids=["smooth", "steps"])
def test_a_limit_holds_and_an_exact_log_takes_a_noisy_record(true):
    found = dd.reconstruct(
        calibrated(1, 0.0), record(true, noise=0.02), input_set=dd.Box(0, np.inf)
    )
    assert found.u.min() >= 0 and miss(found, true) < 0.08


def test_a_long_record_reports_its_progress():
    true, done = np.repeat(np.random.default_rng(0).normal(0, 1, 40), 200), []
    found = dd.reconstruct(calibrated(), record(true), progress=done.append)
    assert (
        np.abs(found.u[:, 0] - true[:-1]).mean() < 0.005 and done == sorted(done) and done[-1] == 1
    )


def test_a_measured_response_serves_too():
    f = np.linspace(0.002, 0.45, 200)
    behavior = dd.Behavior.from_frequency_response(f, freqz(*SENSORS[0], 2 * np.pi * f)[1], dt=1)
    assert miss(dd.reconstruct(behavior, record(PULSE)), PULSE) < 0.03


def test_the_estimator_gains_from_a_reconstruction_also_in_c(tmp_path):
    like, y = (
        dd.reconstruct(calibrated(), record(PULSE, noise=0.03)),
        record(PULSE, noise=0.03, seed=1),
    )
    plain, tuned = (dd.InputEstimator(calibrated(), delay=10, like=own) for own in (None, like))
    board = dd.export_c(tuned, tmp_path).load()
    plain, tuned, board = (
        np.array([own.update(row) for row in y])[10:] for own in (plain, tuned, board)
    )
    assert miss(tuned, PULSE) < miss(plain, PULSE) / 3 and board == pytest.approx(tuned, abs=1e-9)


@pytest.mark.parametrize(
    "options", [{"prior": "rough"}, {"prior": ["steps"] * 2}, {"noise": -1}, {"input_set": (0, 1)}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(dd.DataError, match=next(iter(options))):
        dd.reconstruct(calibrated(), record(PULSE), **options)


def test_the_command_writes_the_band_and_a_plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibrated().save("sensor.npz")
    pd.DataFrame({"y1": np.where(T == 30, np.nan, record(PULSE)[:, 0])}).to_csv(
        "y.csv", index=False, na_rep="NaN"
    )
    result = CliRunner().invoke(
        app, "invert sensor.npz --measured y.csv --min 0 --noise 0.005 --prior smooth"
    )
    table = pd.read_csv("input.csv")
    assert result.exit_code == 0 and (tmp_path / "input.png").exists() and table["u1"].min() >= 0
    assert np.mean(np.abs(table["u1"] - PULSE[:-1]) <= table["u1_margin"]) > 0.9
