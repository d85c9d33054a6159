"""Ordinary plants and logs on which a default can go wrong."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

import ddinv_opt as dd
from families import rig, rms
from oracle import noisy
from rigs import tanks
from trust import replay

U = dd.excitation(dd.Box(-1, 1), samples=1200, hold=8, seed=5)[:, 0]
NOISE = np.random.default_rng(5).normal(0, 0.003, len(U))
LAG = lfilter([0, 0.15], [1, -0.85], U)


@pytest.mark.parametrize("family", ["no gain at DC", "inverse response", "slow tail"])
def test_the_plan_is_near_the_true_optimum_where_lazy_ones_are_not(family):
    outcome = replay(rig(family, 43))
    assert outcome.excess < 1 and not outcome.warned and not outcome.lazy[0]


def test_the_samples_of_a_nonlinear_plant_are_kept_but_a_spike_is_not():
    y = np.minimum(LAG, 0.8) ** 3 + LAG / 3 + NOISE / 10
    assert dd.Behavior(dd.Experiment(U, y)).report().outliers == ()
    y[400] = 50
    with pytest.warns(dd.DdinvWarning, match="at row 400"):
        assert len(dd.Behavior(dd.Experiment(U, y)).report().outliers) == 1


def test_an_integrator_with_a_curved_sensor_is_not_learnt_as_unstable():
    level = np.cumsum(np.append(0, U[:-1] + 0.1)) / 200
    behavior = dd.Behavior(dd.Experiment(U, 3 + level + 0.3 * level**2 + NOISE / 3))
    assert np.abs(behavior.as_statespace().poles()).max() <= 1 + 1e-6


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (np.clip(LAG + NOISE, -0.3, 0.5), "clipped at -0.3 and 0.5.*Widen"),
        ((np.cumsum(LAG + 0.2) / 9 + NOISE + np.pi) % (2 * np.pi) - np.pi, "wraps.*Unwrap"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*set aside")
def test_a_fault_of_the_sensor_is_named_with_its_remedy(y, words):
    report = dd.Behavior(dd.Experiment(U, y)).report()
    assert not report.usable and re.search(words, str(report), re.S)


def test_a_sound_sensor_is_not_blamed():
    text = str(dd.Behavior(dd.Experiment(U, np.round(LAG + NOISE, 2))).report())
    assert "clip" not in text and "wrap" not in text


def test_a_measured_operating_point_mends_the_steady_state(tmp_path):
    u, random = (
        dd.excitation(dd.Box(1, 5), inputs=2, samples=600, hold=30),
        np.random.default_rng(0),
    )
    learnt, steady = dd.Behavior(dd.Experiment(u, tanks(u, random))), np.full((300, 2), 3.0)
    y = tanks(steady, random).mean(axis=0)
    learnt.with_operating_point([3, 3], y).save(tmp_path / "trimmed.npz")
    behavior = dd.Behavior.load(tmp_path / "trimmed.npz")
    assert rms(behavior.predict(steady, *behavior.settled(u=3)) - y) < 1e-8
    assert rms(learnt.settled(u=3)[1] - y) > 0.05
    moves = [own.predict(u) - own.predict(steady[:1].repeat(600, 0)) for own in (learnt, behavior)]
    np.testing.assert_allclose(*moves, atol=1e-8)


def test_a_bad_operating_point_is_refused():
    with pytest.raises(dd.DataError, match="u"):
        noisy("example1", 40).with_operating_point([1, 2, 3], 0)
