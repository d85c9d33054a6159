"""A loop names a changed plant and an oscillation, lets loads pass, and learns again."""

import copy
import pickle
import re
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

import ddinv_opt as dd
from adaptation import CHANGED, LIMIT, Process, controller_for, run
from oracle import tolerates, tolerating

PROCESS = Process(lag=5.0, speed=0.6, damping=0.5, dead=1, noise=0.005)


@cache
def behavior():
    return PROCESS.behavior(0)


def test_loads_spikes_dropouts_and_set_points_are_no_alarm():
    with pytest.warns(dd.DdinvWarning) as caught:
        healthy = run(controller_for(behavior()), PROCESS, "", 1, 1500, faults=True)[2]
    assert healthy.all() and all(
        re.search("missing|rejected", str(item.message)) for item in caught
    )


@pytest.mark.parametrize("how", ["gain 0.3", "gain 3", "dead time", "resonance"])
def test_a_change_is_named_once_and_soon(how):
    with pytest.warns(dd.DdinvWarning) as caught:
        healthy = run(controller_for(behavior()), PROCESS, how, 1, 700)[2]
    assert healthy[:CHANGED].all() and not healthy[CHANGED + 100 :].any()
    assert sum("has changed" in str(item.message) for item in caught) == 1


@pytest.mark.parametrize("how", ["gain 3", "dead time"])
def test_adapt_comes_near_a_fresh_log_within_the_limits(how):
    with tolerating("The plant has changed", "The loop oscillates"):
        fresh = run(controller_for(PROCESS.changed(how).behavior(1)), PROCESS, how, 1, 1100)[0]
    controller = controller_for(behavior(), adapt=True)
    with pytest.warns(dd.DdinvWarning, match="learnt again"):
        errors, u, healthy = run(controller, PROCESS, how, 1, 1100)
    assert (
        healthy[-200:].all() and controller.behavior is not behavior() and np.abs(u).max() <= LIMIT
    )
    assert np.mean(errors[800:] ** 2) < 2 * np.mean(fresh[800:] ** 2)


def test_adapt_changes_nothing_on_an_unchanged_plant():
    fixed, adapting = (
        run(controller_for(behavior(), adapt), PROCESS, "", 2, 500)[1] for adapt in (False, True)
    )
    assert np.array_equal(fixed, adapting)


@tolerates("The loop is far outside", "The loop oscillates", "The plant has changed")
def test_a_copy_carries_on_alike_while_it_learns_and_keeps_a_rate_limit():
    tracker = dd.Tracker(behavior(), 20, input_set=dd.Box(-2, 2), rate_set=dd.Box(-0.3, 0.3))
    loops, u = [dd.Controller(tracker, offset_free=True, adapt=True)], np.zeros(1)
    noise = np.random.default_rng(0).normal(0, 0.005, 400)
    for k in range(400):
        y = 4 * lfilter(*PROCESS.filter(), np.append(u, 0))[-1] + noise[k]
        sent = [loop.step(y, 0.5)[0] for loop in loops]
        assert np.ptp(sent) < 1e-7
        u = np.append(u, sent[0])
        if len(loops) == 1 and loops[0].health == "learning":
            loops += [copy.deepcopy(loops[0]), pickle.loads(pickle.dumps(loops[0]))]
    assert len(loops) == 3 and loops[2].health == "ok" and abs(y - 0.5) < 0.03
    assert np.abs(np.diff(u)).max() < 0.3 + 1e-9


@pytest.mark.parametrize("feedthrough", [False, True])
def test_the_log_has_what_was_applied_and_measured_across_a_switch(feedthrough):
    controller = dd.Controller(dd.Tracker(behavior(), 10, rate_weight=1.0), feedthrough=feedthrough)
    y, u = 0.001 * np.random.default_rng(0).normal(size=(40, 1)), []
    y[12] = np.nan
    with pytest.warns(dd.DdinvWarning, match="A measurement is missing"):
        for k, row in enumerate(y):
            u.append(controller.step(row, 0.01, applied=u[-1] / 2 if k == 6 else None))
            if k == 20:
                controller.switch(dd.Tracker(PROCESS.behavior(1), 10, rate_weight=1.0))
    u[5], log = u[5] / 2, controller.log()
    assert np.allclose(log.u, u[: 40 - feedthrough]) and np.allclose(
        log.y, y[feedthrough:], equal_nan=True
    )


def test_a_simulation_records_and_shades_its_health():
    with pytest.warns(dd.DdinvWarning):
        found = dd.simulate(
            controller_for(behavior()),
            np.full(200, 0.3),
            plant=PROCESS.changed("gain 3").behavior(0),
        )
    assert found.health[0] == "ok" and found.health[-1] != "ok"
    labels = found.plot().axes[0].get_legend_handles_labels()[1]
    assert str(found.health[-1]) in labels


def test_a_log_of_a_limit_cycle_is_poor_and_says_why():
    u = np.sign(np.sin(np.arange(600) * 2 * np.pi / 13.3))
    y = lfilter(*PROCESS.filter(), u) + np.random.default_rng(0).normal(0, 0.005, 600)
    assert "cannot tell the steady gain" in " ".join(
        dd.Behavior(dd.Experiment(u, y)).report().reasons
    )


def test_thin_margins_are_stated_and_a_users_weight_is_kept():
    tracker = dd.Tracker(behavior(), 25, rate_weight=1e-7)
    with pytest.warns(dd.DdinvWarning, match="thin margins: it stands a gain"):
        controller = dd.Controller(tracker, offset_free=True, bandwidth=1.0)
    assert controller.rate_weight == pytest.approx(1e-7)
    margins = dd.Controller(dd.Tracker(behavior(), 25)).margins
    assert margins.gain[0] < 0.45 and margins.gain[1] > 1.7 and margins.delay >= 1
