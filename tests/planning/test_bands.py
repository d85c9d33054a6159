"""Drives with a band, judged on the true rig."""

import numpy as np
import pytest
from scipy.signal import freqz, lfilter

import ddinv_opt as dd
from shakers import BAND, LOGGED, Shaker, divider, missed


def test_a_plan_stays_in_its_band_and_beats_a_clipped_drive():
    rig = Shaker(3, 1, 2)
    u = rig.drive(3000, LOGGED)
    y, road = rig.run(u), rig.road(2048)
    behavior = dd.Behavior(dd.Experiment(u, y))
    assert behavior.report().band[1] == pytest.approx(LOGGED[1], abs=0.03)
    free = dd.feedforward(behavior, road, band=BAND)
    power = np.abs(np.fft.rfft(free.u[:, 0])) ** 2
    assert missed(rig.run(free.u), road) < 0.03 and power[450:].sum() < 0.005 * power.sum()
    plan = dd.feedforward(behavior, road, input_set=dd.Box(-1.5, 1.5), band=BAND)
    clipped = missed(rig.run(divider(u, y)(road).clip(-1.5, 1.5)), road)
    assert np.abs(plan.u).max() <= 1.5 and missed(rig.run(plan.u), road) < 0.9 * clipped


def test_an_excitation_has_next_to_nothing_outside_its_band():
    u = dd.excitation(dd.Box(-1, 1), samples=2000, band=(5, 20), dt=0.01)
    power, hertz = np.abs(np.fft.rfft(u[:, 0])) ** 2, np.fft.rfftfreq(2000, 0.01)
    assert power[(hertz < 4) | (hertz > 21)].sum() < 1e-3 * power.sum() and np.abs(u).max() <= 1


def test_a_response_with_the_other_sign_of_phase_is_doubted():
    lines = np.linspace(0.004, 0.45, 150)
    response = freqz([0, 0.2], [1, -0.8], 2 * np.pi * lines)[1].conj()
    with pytest.warns(dd.DdinvWarning, match="phase"):
        dd.Behavior.from_frequency_response(lines, response, dt=1)


def test_a_feedthrough_is_found_in_a_log_of_pulses():
    u = np.tile(np.repeat([0.0, 3, 0, -2], [70, 15, 90, 15]), 5)
    y = 0.05 * u + lfilter([0, 0.001], [1, -0.95], u)
    behavior = dd.Behavior(dd.Experiment(u, y + np.random.default_rng(4).normal(0, 1e-4, len(u))))
    assert behavior.feedthrough and missed(behavior.predict(u)[:, 0], y) < 0.02
