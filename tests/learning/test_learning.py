import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, lfilter

import ddinv_opt as dd
from oracle import exact, fit, learnt_on_60_percent, moving_start, noisy, shared
from plants import PLANTS, Plant, random_plant


def learn(u, y, **options):
    return dd.Behavior(dd.Experiment(u, y), **options)


@pytest.mark.parametrize("name", PLANTS)
def test_structure_matches_the_published_plant(name):
    published, behavior = json.loads(shared("plants.json").read_text())[name], exact(name)
    true = Plant.of(*(published[key] for key in "ABCD"))
    u = true.log(15)[0]
    assert behavior.predict(u) == pytest.approx(true.run(u)[0], rel=1e-5, abs=1e-7)
    assert (behavior.past, behavior.delay) == (published["lag"], published["delay"])
    assert behavior.exact and behavior.invertible and not behavior.offset


@given(
    st.integers(0, 10_000), st.integers(1, 6), st.integers(1, 3), st.integers(1, 3), st.booleans()
)
def test_exact_data_predict_exactly(seed, n, m, p, direct):
    plant = random_plant(seed, n, m, p, direct=direct)
    behavior = learn(*plant.log(200))
    u_past, y_past, x = moving_start(plant, size=1.0)
    u = plant.log(30, 1)[0]
    assert behavior.predict(u, u_past, y_past) == pytest.approx(plant.run(u, x)[0], abs=1e-6)
    assert (behavior.order, behavior.feedthrough) == (n, direct)
    assert behavior.invertible == (m <= p and (direct or m <= n))


@pytest.mark.parametrize(
    ("name", "zero"), [("four_tank", 1.0605), ("flexible_transmission", -1.7928)]
)
def test_unstable_zeros_are_found(name, zero):
    assert exact(name).zeros[0] == pytest.approx(zero, abs=1e-4)
    assert noisy(name, 40).zeros[0] == pytest.approx(zero, abs=0.05)


def test_the_basis_spans_true_trajectories():
    plant, behavior = PLANTS["four_tank"], exact("four_tank")
    blocks, (u, y), past = np.vstack(behavior.basis(6)), plant.log(40, 3), behavior.past
    wanted = np.concatenate([u[20 - past : 20], y[20 - past : 20], u[20:26], y[20:27]], axis=None)
    assert blocks @ np.linalg.lstsq(blocks, wanted)[0] == pytest.approx(wanted, abs=1e-9)
    assert np.linalg.matrix_rank(blocks) == plant.n + plant.m * (past + 6)


@pytest.mark.sweep(every=4)
@pytest.mark.parametrize("method", ["auto", "causal", "subspace"])
@pytest.mark.parametrize("name", ["four_tank", "flexible_transmission", "wood_berry"])
def test_noisy_logs_predict_the_true_plant(name, method):
    behavior = learn(*PLANTS[name].log(1000, 0, 30), method=method)
    u, y = PLANTS[name].log(300, 1)
    assert not behavior.exact and fit(y, behavior.predict(u)).min() > 90


def test_a_noisy_log_under_feedback_is_not_biased():
    plant, random = PLANTS["four_tank"], np.random.default_rng(0)
    x, u, y = (
        np.zeros(4),
        random.uniform(-1, 1, (3000, 2)),
        0.02 * random.standard_normal((3000, 2)),
    )
    for k in range(3000):
        y[k] += plant.C @ x
        u[k] -= 3 * y[k, ::-1]
        x = plant.A @ x + plant.B @ u[k]
    behavior, (u, y) = learn(u, y), plant.log(300, 1)
    assert not behavior.feedthrough and fit(y, behavior.predict(u)).min() > 90


def test_a_filtered_log_gives_a_stable_relation():
    plant, random = PLANTS["flexible_transmission"], np.random.default_rng(0)
    u = random.uniform(-1, 1, (2500, 1))
    y = plant.run(u)[0] + 0.1 * random.standard_normal(u.shape)
    u, y = (lfilter(*butter(8, 0.7), signal, axis=0).round(4) for signal in (u, y))
    assert fit(y, learn(u[:1500], y[:1500]).predict(u)).min() > 85


@pytest.mark.sweep(every=4)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["ramp", "walk", "hum"])
def test_a_disturbance_in_the_log_is_no_mode_of_the_plant(kind, seed):
    plant, random = PLANTS["mixed_delay"], np.random.default_rng(seed)
    (u, y), k = plant.log(1000, seed, 40), np.arange(1000)[:, None]
    y += {
        "ramp": k * [2e-4, -1e-4],
        "walk": np.cumsum(0.005 * random.standard_normal(y.shape), axis=0),
        "hum": 0.1 * np.sin(0.7 * k + [0, 1]) * (1 + k / 2000),
    }[kind]
    behavior, step = learn(u, y), np.ones((5000, 2))
    response = behavior.predict(step) - behavior.predict(0 * step)
    assert response[-1] == pytest.approx(plant.run(step)[0][-1], rel=0.03)
    controller = dd.Controller(dd.Tracker(behavior, 15, input_set=dd.Box(-2, 2)), offset_free=True)
    x = np.zeros(3)
    for _ in range(600):
        x = plant.A @ x + plant.B @ (controller.step(plant.C @ x, [1, 1]) + 0.1)
    assert plant.C @ x == pytest.approx([1, 1], abs=0.01)


@pytest.mark.parametrize("A", [[[1, 0.1], [0, 1]], [[1, 0.1], [0, 0.5]], [[0.999, 0.03], [0, 0]]])
def test_true_slow_modes_are_kept(A):
    plant = Plant.of(A, [[0], [1]], [[1, 0.2]])
    step = np.ones((100, 1))
    found = learn(*plant.log(600, 0, 50), offset=False).predict(step)
    assert found[-1] == pytest.approx(plant.run(step)[0][-1], rel=0.05)


def test_a_long_dead_time_is_found():
    u, y = Plant.of([[0.8]], [[0.2]], [[1]]).log(2000, 0, 30)
    assert learn(u[70:], y[:-70]).delay == 71


@pytest.mark.parametrize(
    ("key", "least"), [("dryer", 82), ("laser", 85), ("cd", 58), ("tclab", 90)]
)
def test_recordings_are_predicted(key, least):
    behavior, log, cut = learnt_on_60_percent(key)
    assert fit(log.y[cut:], behavior.predict(log.u[cut:], log.u[:cut], log.y[:cut])).min() >= least


def test_settled_is_the_true_steady_state():
    plant = PLANTS["four_tank"]
    u, y = plant.log(200)
    behavior, level = learn(u + 5, y + 293), plant.run(np.ones((900, 2)))[0][-1] + 293
    assert behavior.offset
    assert behavior.settled(u=[6, 6])[1][-1] == pytest.approx(level, abs=1e-7)
    assert behavior.settled(y=level)[0][-1] == pytest.approx([6, 6], abs=1e-6)


def test_an_experiment_copies_and_freezes_its_data():
    frame = pd.DataFrame({"a": np.arange(5), "b": np.ones(5, np.float32)})
    experiment = dd.Experiment(frame[["a"]], frame["b"])
    frame.loc[0, "a"] = 9
    for item in (experiment, copy.deepcopy(experiment), pickle.loads(pickle.dumps(experiment))):
        assert item.u[0, 0] == 0 and item.output_names == ("b",) and item.y.shape == (5, 1)
        with pytest.raises(ValueError, match="read-only"):
            item.u[0] = 1


U, Y = PLANTS["four_tank"].log(200)
SINE = np.sin(0.3 * np.arange(200))[:, None]


@pytest.mark.parametrize(
    ("u", "y", "options", "words"),
    [
        (np.where(U > 0.99, np.nan, U), Y, {}, "NaN at row.*Split the log"),
        (U[1:], Y, {}, "lengths must be equal. Trim"),
        (U.T, Y.T, {}, "transpose"),
        (np.ones_like(U), Y, {}, "constant.*Log again"),
        (SINE, PLANTS["flexible_transmission"].run(SINE)[0], {}, "single sine.*Log again"),
        (U[:, [0, 0]], Y, {}, "combination of the others"),
        (U[:8], Y[:8], {}, "too short.*Log for longer"),
        (U, Y, {"past": 1}, "past=1 is too short.*past=2"),
        (U, Y, {"past": 501}, "limit of 500"),
        (U, Y, {"method": "magic"}, "choose one of"),
        (U, Y.round(2), {"method": "exact"}, "noise-free"),
    ],
)
def test_bad_logs_name_the_cause_and_the_remedy(u, y, options, words):
    with pytest.raises(dd.DataError, match=words):
        learn(u, y, **options)
