"""Sensors that fail, operators who take over and angles that wrap, in Python and in C."""

import copy
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import ddinv_opt as dd
import shakedown
from oracle import tolerates, tolerating
from processes import Process

PROCESS = Process.drawn(3, inputs=2, snr_db=40.0)
BOX, RATE = dd.Box(-1, 1), dd.Box(-0.2, 0.2)
both = pytest.mark.parametrize("in_c", [False, True], ids=["python", "c"])
behavior = cache(PROCESS.behavior)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    tracker = dd.Tracker(
        behavior(), 20, input_set=BOX & dd.Polytope([[1, 1]], [1.4]), rate_set=RATE
    )
    controller = dd.Controller(tracker, offset_free=True, valid=dd.Box(-50, 50))
    controller.reset()
    loops = [controller, dd.export_c(controller, tmp_path_factory.mktemp("c")).load()]
    return lambda in_c: copy.deepcopy(loops[in_c])


def warns(in_c, text):
    return tolerating() if in_c else pytest.warns(dd.DdinvWarning, match=text)


@both
def test_a_frozen_sensor_is_found_and_taken_back_without_a_bump(made, in_c):
    controller, states, last = made(in_c), [], np.zeros(1)

    def each(k, y, options):
        last[:] = y[:] = last if 50 <= k < 200 else y
        states.append(controller.sensors)
        return lambda u: u + 0.1 * (k > 120)

    with warns(in_c, "sensor of 'y1' is frozen"):
        u, y, health = PROCESS.drive(controller, lambda k: 0.5 * (k > 70), 320, each)
    assert set(health[100:200]) == {"blind"} and states[150] == ("frozen",) and health[-1] == "ok"
    assert abs(y[115:125] - 0.5).max() < 0.1 and abs(y[-20:] - 0.5).max() < 0.03
    assert np.abs(np.diff(u[195:240], axis=0)).max() < 0.15


@both
@pytest.mark.parametrize("value", [-9999.0, 20.0], ids=["out of range", "leap"])
def test_a_fault_code_moves_nothing(made, in_c, value):
    def each(k, y, options):
        y[:] = value if 40 <= k < 45 else y

    with warns(in_c, f"sensor of 'y1' read {value:g}"):
        _, y, health = PROCESS.drive(made(in_c), 0.0, 90, each)
    assert np.abs(y).max() < 0.04 and set(health) == {"ok"}


@both
def test_a_coarse_sensor_and_a_real_step_are_no_faults(made, in_c):
    def each(k, y, options):
        y[:] = np.round((y + 0.8 * (k > 150)) / 0.05) * 0.05

    _, y, health = PROCESS.drive(made(in_c), 0.2, 300, each)
    assert set(health) == {"ok"} and y[-1] == pytest.approx(-0.6, abs=0.06)


@both
def test_a_long_outage_is_blind_and_a_dropout_is_not(made, in_c):
    def each(k, y, options):
        y[:] = np.nan if 10 < k < 25 or k > 60 else y

    with tolerating("A measurement is missing"), warns(in_c, "The loop is blind: 'y1'"):
        health = PROCESS.drive(made(in_c), 0.2, 110, each)[2]
    assert set(health[:80]) == {"ok"} and health[-1] == "blind"


@both
@tolerates("The loop is far outside")
def test_a_plant_that_no_input_brings_back_is_lost(made, in_c):
    with warns(in_c, "lost its plant"):
        health = PROCESS.drive(made(in_c), 0.0, 270, lambda k, *_: lambda u: u + 1.5 * (k > 20))[2]
    assert health[-1] == "lost"


@both
def test_a_held_input_is_kept_the_others_do_their_best_and_it_comes_back_smoothly(made, in_c):
    def each(k, y, options):
        options["manual"] = [np.nan, 1.5] if 10 <= k < 120 else None

    u, y, health = PROCESS.drive(made(in_c), 0.0, 220, each)
    assert (u[10:120, 1] == 1.5).all() and np.abs(np.diff(u[119:], axis=0)).max() < 0.2 + 1e-9
    assert (
        np.abs(y[100:120]).max() < 0.03 and np.abs(y[-20:]).max() < 0.03 and set(health) == {"ok"}
    )
    assert np.abs(u[125:]).max() <= 1


@both
def test_every_input_may_be_held_even_against_a_polytope(made, in_c):
    controller = made(in_c)
    assert (PROCESS.drive(controller, 0.0, 5, manual=[0.9, 0.8])[0] == [0.9, 0.8]).all()


def test_an_input_that_does_not_follow_is_named(made):
    def each(k, y, options):
        options["applied"] = [0.0, 0.0]
        return lambda u: 0 * u

    with pytest.warns(dd.DdinvWarning, match="input 'u[12]' does not follow"):
        PROCESS.drive(made(False), 0.5, 40, each)


@both
def test_a_first_step_starts_from_the_applied_input(in_c, tmp_path):
    controller = dd.Controller(dd.Tracker(behavior(), 20, input_set=BOX), offset_free=True)
    controller = dd.export_c(controller, tmp_path).load() if in_c else controller
    assert controller.step(0.1, 0.1, applied=[0.6, -0.7]) == pytest.approx([0.6, -0.7], abs=0.01)


@cache
def turret():
    process = Process.drawn(1, integrators=1, snr_db=70.0)
    u, y = process._log
    y = y + process.noise * np.random.default_rng(0).standard_normal(y.shape)
    return process, dd.Behavior(dd.Experiment(u, (y + 0.5) % 1 - 0.5), wraps={"y1": 1.0})


@both
def test_a_wrapped_output_goes_the_shorter_way_for_many_turns(in_c, tmp_path):
    process, wrapped = turret()
    controller = dd.Controller(dd.Tracker(wrapped, 20, input_set=BOX), offset_free=True)
    controller.reset(np.zeros((60, 1)), np.zeros((60, 1)))
    controller = dd.export_c(controller, tmp_path, precision="float").load() if in_c else controller

    def each(k, y, options):
        y[:] = (y + 0.5) % 1 - 0.5

    _, y, health = process.drive(controller, lambda k: -0.3 * min(k // 50, 5) % 1, 350, each)
    assert y[-1] == pytest.approx(-1.5, abs=0.01) and set(health) == {"ok"}


def test_a_plan_goes_the_shorter_way_and_format_4_opens_whole(tmp_path):
    wrapped, past = turret()[1], (np.zeros((60, 1)), np.full((60, 1), 0.45))
    wrapped.save(tmp_path / "turret.npz")
    for path in (
        tmp_path / "turret.npz",
        Path(__file__).parents[1] / "files/behavior_v4_wraps.npz",
    ):
        opened = dd.Behavior.load(path)
        assert opened.wraps == {"y1": 1.0}
        for plan in (
            dd.feedforward(opened, np.full(60, -0.45), *past),
            dd.Tracker(opened, 60).solve(-0.45, *past),
        ):
            assert plan.y[-1] == pytest.approx(0.55, abs=0.01)


def test_float_holds_far_from_the_origin(tmp_path):
    process, far = Process.drawn(1, integrators=1), 3e3
    u, y = process._log
    controller = dd.Controller(
        dd.Tracker(dd.Behavior(dd.Experiment(u, y)), 20, input_set=BOX, rate_weight=0.1),
        offset_free=True,
    )
    board = dd.export_c(controller, tmp_path, precision="float").load()
    board.reset(np.zeros((60, 1)), np.full((60, 1), far))

    def each(k, y, options):
        y += far

    process.__dict__["noise"] = 0 * process.noise
    _, y, health = process.drive(board, lambda k: far + 0.5 * (k // 80 % 2), 400, each)
    assert np.abs(y[[159, 319]] - 0.5).max() < 2e-3 and set(health) == {"ok"}


@pytest.mark.parametrize(
    "make",
    [
        lambda: dd.Behavior(dd.Experiment(*PROCESS._log), wraps={"yaw": 360}),
        lambda: dd.Behavior(dd.Experiment(*PROCESS._log), wraps={"y1": 0}),
        lambda: dd.Controller(dd.Tracker(behavior(), 5), valid=(0, 1)),
        lambda: dd.Controller(dd.Tracker(behavior(), 5), adapt="later"),
        lambda: dd.Controller(dd.Tracker(behavior(), 20)).step(0, 0, manual=[1.0]),
    ],
)
@tolerates("This loop has thin margins")
def test_bad_arguments_are_named(make):
    with pytest.raises(dd.DataError, match=r"wraps|valid|adapt|manual"):
        make()


@tolerates("The plant has changed", "The loop oscillates")
def test_the_background_learns_while_the_loop_goes_on():
    process = Process.drawn(0, snr_db=45.0)
    old = process.behavior()
    controller = dd.Controller(
        dd.Tracker(old, 20, input_set=BOX), offset_free=True, adapt="background"
    )

    plant, y, healths = process.started(), np.zeros(1), set()
    for k in range(6000):
        noise = process.noise * np.random.default_rng(k).standard_normal()
        y = plant(3 * controller.step(y + noise, 0.4 * (-1) ** (k // 50)))
        healths.add(controller.health)
        if controller.behavior is not old:
            break
        time.sleep(0.02 * (k > 250))
    assert "learning" in healths and controller.health == "ok"
    assert controller.behavior.report().gains == pytest.approx(3 * process.gain, rel=0.1)


CASES = [
    (shakedown.PLANTS[k % 5], shakedown.OPTIONS[(k + 3) % 9], event)
    for k, event in enumerate(shakedown.EVENTS)
]


@pytest.mark.parametrize(("kind", "option", "event"), CASES)
def test_a_shakedown_run_does_not_fail_in_silence(kind, option, event):
    found = shakedown.judged(kind, 0, option, event)
    assert found["within"] and not found["silent"] and found["harm"] < 1.2
    assert not (found["sound"] and found["alarm"])
