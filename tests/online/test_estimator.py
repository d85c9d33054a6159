import pickle

import numpy as np
import pytest

import ddinv_opt as dd
from oracle import exact, fit, learnt_on_60_percent, noisy
from plants import PLANTS, Plant, random_plant


def errors(estimator, u, y):
    found = np.array([estimator.update(row) for row in y])
    return np.abs(found[estimator.delay :] - u[: len(u) - estimator.delay]).max(axis=1)


def test_example_2_stays_exact_for_5000_samples():
    plant = PLANTS["example2"]
    estimator = dd.InputEstimator(dd.Behavior(dd.Experiment(*plant.log(100)), past=2, delay=1))
    u, y = plant.stabilised(np.random.default_rng(1).uniform(-1, 1, (5000, 2)))
    assert estimator.spectral_radius < 1
    assert errors(estimator, u, y).max() < 1e-6


@pytest.mark.parametrize("name", ["example1", "mixed_delay", "wood_berry"])
def test_reset_continues_from_a_past(name):
    u, y = PLANTS[name].log(200, 4)
    estimator = dd.InputEstimator(exact(name))
    estimator.reset(u[:50], y[:50])
    found = [estimator.update(row) for row in y[50:]]
    assert np.abs(found - u[50 - estimator.delay : -estimator.delay]).max() < 1e-7


def test_the_radius_is_the_slowest_zero():
    plant = Plant.of([[0.5, 1], [0, 0.2]], [[-0.6], [-0.18]], [[1, 0]], [[1]])
    zeros = np.linalg.eigvals(plant.A - plant.B @ plant.C)
    estimator = dd.InputEstimator(dd.Behavior(dd.Experiment(*plant.log(100))), delay=400)
    assert estimator.spectral_radius == pytest.approx(np.minimum(abs(zeros), 1 / abs(zeros)).max())


@pytest.mark.sweep(every=7)
@pytest.mark.parametrize("seed", range(100))
def test_tall_plants_forget_an_unknown_start(seed):
    m = 1 + seed % 3
    plant = random_plant(seed, 3 + m + seed % 4, m, m + 1 + seed % 2, direct=seed % 5 == 0)
    estimator = dd.InputEstimator(dd.Behavior(dd.Experiment(*plant.log(200))))
    u = plant.log(400, 1)[0]
    error = errors(estimator, u, plant.run(u, np.full(plant.n, 3.0))[0])
    assert estimator.spectral_radius < 1
    assert error[-20:].max() < 1e-6 < error[0]


@pytest.mark.parametrize("name", ["flexible_transmission", "four_tank"])
def test_unstable_zeros_name_a_delay_that_works(name):
    with pytest.raises(dd.UnstableInverseError, match="Pass delay=") as caught:
        dd.InputEstimator(exact(name))
    error = pickle.loads(pickle.dumps(caught.value))
    assert min(map(abs, error.zeros)) > 1
    estimator = dd.InputEstimator(exact(name), delay=error.delay)
    assert errors(estimator, *PLANTS[name].log(1500, 2)).max() < 1e-4


def test_more_delay_is_more_accurate():
    name = "flexible_transmission"
    u, y = PLANTS[name].log(1500, 2)
    assert errors(dd.InputEstimator(exact(name), delay=30), u, y).max() < 1e-3
    with pytest.warns(dd.DdinvWarning, match="misjudged"):
        assert 0.1 < errors(dd.InputEstimator(exact(name), delay=4), u, y).max() < 2


def test_a_zero_on_the_circle_is_exact_with_a_warning():
    plant = Plant.of([[0.5]], [[1]], [[1.5]], [[1]])
    with pytest.warns(dd.DdinvWarning, match="never forgets"):
        estimator = dd.InputEstimator(dd.Behavior(dd.Experiment(*plant.log(100))))
    assert errors(estimator, *plant.log(300, 1)).max() < 1e-4


@pytest.mark.parametrize(
    ("key", "least"),
    [("dryer", 55), ("laser", 28), pytest.param("cd", 32, marks=pytest.mark.sweep)],
)
def test_recorded_inputs_are_recovered(key, least):
    behavior, log, cut = learnt_on_60_percent(key)
    estimator = dd.InputEstimator(behavior, delay=20)
    estimator.reset(log.u[:cut], log.y[:cut])
    found = np.array([estimator.update(row) for row in log.y[cut:]])
    assert fit(log.u[cut:-20], found[20:]).min() >= least


def test_a_bad_sample_changes_nothing_and_a_copy_continues():
    y = PLANTS["example1"].log(20, 3, 20)[1]
    estimator = dd.InputEstimator(noisy("example1", 20))
    estimator.update(y[0])
    twin = pickle.loads(pickle.dumps(estimator))
    for bad in ([np.nan, 0], [1, 2, 3], [1e31, 0]):
        with pytest.raises(dd.DataError):
            estimator.update(bad)
    assert np.array_equal(estimator.update(y[1]), twin.update(y[1]))


def test_no_inverse_is_an_error():
    with pytest.raises(dd.NotInvertibleError, match="inherent delay"):
        dd.InputEstimator(exact("mixed_delay"), delay=1)
    with pytest.raises(dd.NotInvertibleError, match="more inputs"):
        dd.InputEstimator(dd.Behavior(dd.Experiment(*random_plant(0, 3, 3, 2).log(200))))
