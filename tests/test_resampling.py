import numpy as np
import pandas as pd
import pytest
from scipy.signal import cont2discrete, lfilter

import ddinv_opt as dd

PLANTS = [[0.5, 1], [0.2, 0.9, 1], [0.06, 0.15, 1]]


def fine_log(lags, hold, dt=0.01):
    (b,), a, _ = cont2discrete(([1], lags), dt)
    random = np.random.default_rng(hold)
    u = np.repeat(random.choice([-1.0, 1.0], 20_000), hold)[: round(100 / dt)]
    return u, lfilter(b, a, u) + 0.005 * random.standard_normal(len(u))


def assert_true_step_response(log, lags):
    behavior, (b, a, _) = dd.Behavior(log), cont2discrete(([1], lags), 0.1)
    assert behavior.dt == 0.1 and behavior.delay == 1 and not behavior.feedthrough
    assert behavior.predict(np.ones(80))[:, 0] == pytest.approx(
        lfilter(b[0], a, np.ones(80)), abs=0.03
    )


@pytest.mark.sweep(every=4)
@pytest.mark.parametrize("hold", [3, 10, 37])
@pytest.mark.parametrize("lags", PLANTS)
def test_an_oversampled_log_gives_the_true_plant(lags, hold):
    assert_true_step_response(dd.Experiment(*fine_log(lags, hold), dt=0.01).resampled(10), lags)


def test_a_tone_does_not_alias():
    u, y = fine_log(PLANTS[0], 20)
    clean, hummed = (
        dd.Experiment(u, y + a * np.sin(0.9 * np.arange(len(u)))).resampled(10) for a in (0, 1)
    )
    assert len(clean) == 1000 and np.abs(clean.y - hummed.y)[2:-2].max() < 0.02


@pytest.mark.parametrize("lags", PLANTS)
def test_uneven_rates_give_the_true_plant_and_a_gap_splits(tmp_path, lags):
    (u, y), random = fine_log(lags, 230, 0.001), np.random.default_rng(0)
    rows = [
        np.cumsum(random.integers(low, high, 100_000 // high)) for low, high in ((4, 12), (15, 45))
    ]
    frame = pd.concat(
        [pd.Series(s[r], r / 1000, name=n) for s, r, n in zip((u, y), rows, "uy", strict=True)],
        axis=1,
        sort=True,
    )
    frame.to_csv(path := tmp_path / "log.csv", index_label="time")
    assert_true_step_response(dd.read_experiment(path, inputs="u", outputs="y", dt=0.1), lags)
    frame.drop(frame.index[(frame.index > 30) & (frame.index < 32)]).to_csv(
        path, index_label="time"
    )
    with pytest.warns(dd.DdinvWarning, match="split into 2"):
        first, _ = dd.read_experiments(path, inputs="u", outputs="y", dt=0.1)
    assert len(first) == pytest.approx(300, abs=2)


def test_the_report_suggests_a_factor_for_an_oversampled_log():
    log = dd.Experiment(*fine_log(PLANTS[1], 40), dt=0.01)
    assert "oversampled" in dd.Behavior(log).report().advice
    assert "oversampled" not in dd.Behavior(log.resampled(10)).report().advice
