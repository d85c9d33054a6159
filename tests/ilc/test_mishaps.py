"""Recordings that go wrong, on rigs with two channels and on the benchmark's."""

import copy
import warnings
from functools import cache

import numpy as np
import pytest

import ddinv_opt as dd
from mishaps import RIGS, one_run
from oracle import noisy
from plants import PLANTS
from rigs import smooth_step

PLANT, NOISE = PLANTS["mixed_delay"], 0.004
REFERENCE = (smooth_step(90, 10, 15) - smooth_step(90, 55, 15)) * [0.8, -0.5]


def rig(refiner, gain=0.85):
    return gain * PLANT.run(refiner.plan.u)[0]


def heard(y, seed):
    return y + np.random.default_rng(seed).normal(0, NOISE, y.shape)


@cache
def _settled():
    refiner = dd.Refiner(noisy("mixed_delay", 50), REFERENCE, input_set=dd.Box(-1, 1))
    for k in range(5):
        refiner.update(heard(rig(refiner), k))
    return refiner


def settled():
    return copy.copy(_settled())


def test_clean_trials_reach_the_noise_and_say_so():
    refiner = settled()
    assert refiner.converged and refiner.rejected == () and "noise" in repr(refiner)
    assert np.abs(0.85 * PLANT.run(refiner.best.u)[0] - REFERENCE).max() < 4 * NOISE


def test_before_any_trial_the_best_plan_is_the_first():
    refiner = dd.Refiner(noisy("mixed_delay", 50), REFERENCE)
    assert refiner.best is refiner.plan and not refiner.converged


def test_a_flat_channel_is_rejected_however_often_it_comes():
    refiner = settled()
    plan, best = refiner.plan, refiner.best
    for k in range(3):
        with pytest.warns(dd.DdinvWarning, match="rejected: 'y2' is flat.*plugged"):
            refiner.update(heard(rig(refiner) * [1, 0], k))
    assert refiner.rejected == (5, 6, 7) and len(refiner.errors) == 8
    assert refiner.plan is plan and refiner.best is best
    assert any(line.get_label() == "rejected" for line in refiner.plot().axes[0].lines)


@pytest.mark.parametrize("late", [-4, 1, 7])
def test_a_shift_is_undone(late):
    refiner = settled()
    with pytest.warns(
        dd.DdinvWarning, match=rf"{abs(late)} sample\(s\) {'late' if late > 0 else 'early'}"
    ):
        refiner.update(heard(np.roll(rig(refiner), late, axis=0), 9))
    assert refiner.rejected == () and np.abs(rig(refiner) - REFERENCE).max() < 4 * NOISE


def test_two_misfits_that_agree_are_a_changed_rig():
    refiner = settled()
    with pytest.warns(dd.DdinvWarning, match="rejected.*far from"):
        refiner.update(heard(rig(refiner, 1.2), 10))
    with pytest.warns(dd.DdinvWarning, match="the rig has changed"):
        refiner.update(heard(rig(refiner, 1.2), 11))
    for k in range(5):
        refiner.update(heard(rig(refiner, 1.2), 12 + k))
    assert refiner.rejected == (5,)
    assert np.abs(1.2 * PLANT.run(refiner.best.u)[0] - REFERENCE).max() < 5 * NOISE


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("step", [None, 0.02])
def test_a_clipping_sensor_does_not_drive_the_output_on(step):
    refiner, lowest = dd.Refiner(noisy("mixed_delay", 50), REFERENCE), 0.0
    with pytest.warns(dd.DdinvWarning, match="'y2' is clipped"):
        for k in range(8):
            y = heard(true := rig(refiner, 1.0), k)
            refiner.update(np.maximum(y if step is None else np.round(y / step) * step, -0.44))
            lowest = min(lowest, true.min())
    assert lowest > (-0.52 if step is None else -0.6)


@pytest.mark.sweep
def test_a_coarse_sensor_is_not_taken_for_a_clipping_one():
    refiner = dd.Refiner(noisy("mixed_delay", 50), REFERENCE)
    for _ in range(8):
        refiner.update(np.round(rig(refiner) / 0.02) * 0.02)
    assert np.abs(rig(refiner) - REFERENCE).max() < 0.03


def test_a_refused_call_leaves_the_refiner_as_it_was():
    refiner = settled()
    plan = refiner.plan
    with pytest.raises(dd.DdinvWarning), warnings.catch_warnings(action="error"):
        refiner.update(np.roll(rig(refiner), 3, axis=0))
    with pytest.raises(dd.DataError):
        refiner.update(rig(refiner)[1:])
    assert refiner.plan is plan and len(refiner.errors) == 5


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize(("kind", "fault"), [(RIGS[4], None), (RIGS[2], "jitter")])
def test_no_trial_hurts_in_silence(kind, fault):
    counts, errors = one_run(kind, fault, 77)
    assert not counts["hurt in silence"] and not counts["exceptions"] and not counts["rejected"]
    assert errors[-1] < errors[0] or counts["warned"]


@pytest.mark.parametrize(
    ("kind", "fault", "seed"), [("friction", "jitter", 5), ("moved resonance", "jitter", 4)]
)
def test_a_shift_in_the_first_trial_is_named_before_it_hurts(kind, fault, seed, monkeypatch):
    monkeypatch.setattr("mishaps.TRIALS", 2)
    counts = one_run(kind, fault, seed)[0]
    assert counts["hurt"] and not counts["hurt in silence"]
