import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddinv_opt as dd
from oracle import exact, fit, learnt_on_60_percent, moving_start, noisy
from plants import PLANTS, Plant, random_plant


def record(plant, samples, seed=5):
    return plant.log(samples, seed)


def test_example_1_in_blocks_and_as_tracking():
    plant = PLANTS["example1"]
    behavior = dd.Behavior(dd.Experiment(*plant.log(30)), past=2, delay=1)
    u, y = record(plant, 101)
    assert np.abs(dd.invert(behavior, y, block=3) - u[:100]).max() < 1e-8
    assert np.abs(dd.invert(behavior, y) - u[:100]).max() < 1e-8
    plan = dd.Tracker(behavior, 3).solve(y[2:6], u[:2], y[:2])
    assert np.abs(plan.u - u[2:5]).max() < 1e-8


@pytest.mark.parametrize("block", [None, 1, 7])
def test_example_2_under_feedback_stays_exact(block):
    plant = PLANTS["example2"]
    behavior = dd.Behavior(dd.Experiment(*plant.log(100)), past=2, delay=1)
    u, y = plant.stabilised(np.random.default_rng(1).uniform(-1, 1, (5001, 2)))
    assert np.abs(dd.invert(behavior, y, block=block) - u[:-1]).max() < 1e-6


@pytest.mark.parametrize("name", ["flexible_transmission", "four_tank", "wood_berry"])
def test_whole_record_is_exact_but_for_the_samples_it_names(name):
    behavior, (u, y) = exact(name), record(PLANTS[name], 1500)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = dd.invert(behavior, y)
    count = dd.undetermined_samples(behavior)
    error = np.abs(found - u[: len(found)])
    assert found.shape == (1500 - behavior.delay, u.shape[1])
    assert error[:1100].max() < 1e-5 and error[: len(found) - count].max() < 1e-4
    assert np.abs(found).max() < 5
    assert [f"last {count} " in str(w.message) for w in caught] == [True] * (count > 0)
    assert count == 0 or error[-count // 2 :].max() > 1e-4


def test_a_record_solved_in_pieces_is_exact():
    u, y = record(PLANTS["four_tank"], 45_000)
    with pytest.warns(dd.DdinvWarning, match="undetermined"):
        found = dd.invert(exact("four_tank"), y)
    assert np.abs(found[:-500] - u[:-501]).max() < 1e-6


@given(st.integers(0, 10_000), st.sampled_from([None, 1, 4]), st.booleans())
def test_tall_plants_are_inverted_from_a_moving_start(seed, block, direct):
    plant = random_plant(seed, 4, 2, 3, direct=direct)
    behavior = dd.Behavior(dd.Experiment(*plant.log(150)))
    u_past, y_past, x = moving_start(plant, size=1.0)
    u = record(plant, 203)[0]
    found = dd.invert(behavior, plant.run(u, x)[0], u_past, y_past, block=block)
    assert np.abs(found - u[: len(found)]).max() < 1e-6


@pytest.mark.parametrize("block", [None, 5])
def test_units_and_an_operating_point_do_not_matter(block):
    plant, unit = PLANTS["mixed_delay"], np.array([1e6, 1e-6])
    u, y = plant.log(200)
    behavior = dd.Behavior(dd.Experiment(u / unit, (y + 293) * unit))
    u, y = record(plant, 60)
    found = dd.invert(behavior, (y + 293) * unit, block=block)
    assert np.abs(found * unit - u[:58]).max() < 1e-7


def test_block_mode_says_when_it_diverges():
    with pytest.raises(dd.UnstableInverseError, match="Leave block out") as caught:
        dd.invert(
            exact("flexible_transmission"), record(PLANTS["flexible_transmission"], 200)[1], block=5
        )
    assert caught.value.zeros == pytest.approx([-0.50666 / 0.28261])
    u, y = record(PLANTS["four_tank"], 100)
    with pytest.warns(dd.DdinvWarning, match="diverges"):
        assert np.abs(dd.invert(exact("four_tank"), y, block=5) - u[:99]).max() < 1e-7


@pytest.mark.parametrize("block", [None, 10])
def test_noise_is_not_amplified(block):
    u, y = PLANTS["example1"].log(500, 9, 20)
    assert fit(u[:-1], dd.invert(noisy("example1", 20), y, block=block)).min() > 75


@pytest.mark.parametrize(
    ("key", "least"),
    [("dryer", 55), ("laser", 28), pytest.param("cd", 32, marks=pytest.mark.sweep)],
)
def test_recorded_inputs_are_recovered(key, least):
    behavior, log, cut = learnt_on_60_percent(key)
    found = dd.invert(behavior, log.y[cut:], log.u[:cut], log.y[:cut])
    rows = len(log) - cut - 20
    assert fit(log.u[cut:][:rows], found[:rows]).min() >= least


def test_plants_without_an_inverse_give_the_reason():
    wide = dd.Behavior(dd.Experiment(*random_plant(0, 3, 2, 1).log(100)))
    with pytest.raises(dd.NotInvertibleError, match="more inputs"):
        dd.invert(wide, np.zeros(10))
    twins = Plant.of(np.diag([0.5, 0.2]), [[1, 2], [1, 2]], np.eye(2))
    for snr in (None, 30):
        with pytest.raises(dd.NotInvertibleError, match="rank 1"):
            dd.invert(dd.Behavior(dd.Experiment(*twins.log(300, 0, snr))), np.zeros((10, 2)))
    early = dd.Behavior(dd.Experiment(*PLANTS["mixed_delay"].log(100)), delay=1)
    with pytest.raises(dd.NotInvertibleError, match="inherent delay of 2"):
        dd.invert(early, np.zeros((10, 2)))


@pytest.mark.parametrize(
    ("y", "block", "words"),
    [
        (np.zeros((1, 2)), None, "too short"),
        (np.zeros((2, 9)), None, "channels-first"),
        (np.full((9, 2), np.nan), None, "NaN"),
        (np.zeros((9, 2)), 0, "block"),
    ],
)
def test_bad_records_are_refused(y, block, words):
    with pytest.raises(dd.DataError, match=words):
        dd.invert(exact("example1"), y, block=block)
