import numpy as np
import pytest
from scipy.signal import lfilter

import ddinv_opt as dd
from oracle import exact, noisy
from plants import PLANTS, Plant, random_plant


def loop(plant, observer, command, d, noise=0.0, late=False):
    random, x, y = np.random.default_rng(8), np.zeros(plant.n), np.zeros(plant.p)
    inputs, outputs = [], []
    for wanted, disturbance in zip(command, d, strict=True):
        measured = (y if late else plant.C @ x) + noise * random.standard_normal(plant.p)
        u = observer.step(measured, wanted)
        (y,), x = plant.run([u + disturbance], x)
        inputs.append(u)
        outputs.append(y)
    return np.array(inputs), np.array(outputs)


def delayed(signal, samples):
    return np.vstack([np.zeros((samples, signal.shape[1])), signal[:-samples]])


@pytest.mark.parametrize("smoothing", [0.0, 0.8])
@pytest.mark.parametrize("name", ["example1", "mixed_delay"])
def test_example_4_leaves_only_the_change_in_the_disturbance(name, smoothing):
    plant, (command, d) = PLANTS[name], np.random.default_rng(0).uniform(-1, 1, (2, 200, 2))
    observer = dd.DisturbanceObserver(exact(name), smoothing=smoothing)
    y = loop(plant, observer, command, d)[1]
    removed = lfilter([1 - smoothing], [1, -smoothing], delayed(d, observer.delay), axis=0)
    assert np.abs(y - plant.run(command + d - removed)[0]).max() < 1e-7
    assert observer.disturbance == pytest.approx(removed[-1], abs=1e-7)


def test_feedthrough_needs_its_flag_and_costs_one_sample():
    plant = random_plant(3, 3, 2, 3, direct=True)
    behavior = dd.Behavior(dd.Experiment(*plant.log(200)))
    with pytest.raises(dd.DataError, match="feedthrough=True"):
        dd.DisturbanceObserver(behavior)
    command, d = np.random.default_rng(0).uniform(-1, 1, (2, 100, 2))
    y = loop(plant, dd.DisturbanceObserver(behavior, feedthrough=True), command, d, late=True)[1]
    assert np.abs(y - plant.run(command + d - delayed(d, 1))[0]).max() < 1e-7


@pytest.mark.sweep(every=4)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("name", "delay"), [("example1", None), ("flexible_transmission", 12)])
def test_most_of_a_constant_disturbance_is_removed_under_noise(name, delay, seed):
    plant = PLANTS[name]
    d, noise = np.full((600, plant.m), 0.5), 0.01 * plant.log(400)[1].std(axis=0)
    observer = dd.DisturbanceObserver(noisy(name, 40, seed), delay=delay)
    y = loop(plant, observer, 0 * d, d, noise)[1]
    assert np.linalg.norm(y[300:]) < 0.1 * np.linalg.norm(plant.run(d)[0][300:])


@pytest.mark.parametrize("limits", [dd.Box(-1, 1), dd.Polytope([[-1, -1], [1, 1]], [2, 2])])
def test_saturation_does_not_wind_up(limits):
    d = np.repeat([[5.0, 5.0], [0.3, 0.3]], 200, axis=0)
    observer = dd.DisturbanceObserver(exact("example1"), input_set=limits)
    u = loop(PLANTS["example1"], observer, 0 * d, d)[0]
    assert u[1:200].sum(axis=1) == pytest.approx(-2, abs=1e-9)
    assert u[201:] == pytest.approx(-0.3, abs=1e-7)


def test_reset_at_an_operating_point_and_the_applied_input():
    plant = Plant.of([[0.8]], [[0.2]], [[1]])
    u, y = plant.log(100)
    behavior = dd.Behavior(dd.Experiment(u + 50, y + 293))
    observer = dd.DisturbanceObserver(behavior)
    observer.reset(*behavior.settled(u=50))
    assert observer.step(293, 50) == pytest.approx([50])
    assert observer.step(293.2, 50, applied=51) == pytest.approx([50])


@pytest.mark.parametrize("smoothing", [1, -0.1, np.nan, "0.5"])
def test_smoothing_must_be_a_stable_pole(smoothing):
    with pytest.raises(dd.DataError, match="smoothing"):
        dd.DisturbanceObserver(exact("example1"), smoothing=smoothing)
