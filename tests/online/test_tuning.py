"""The default loop: its margins, its calm, and changes while it runs."""

import copy

import control
import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

import ddinv_opt as dd
from loops import drive, stable_plants, try_loop
from oracle import exact, noisy, tolerates, upset
from plants import PLANTS, Plant


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize(
    ("name", "snr_db"), [("flexible_transmission", 60), ("wood_berry", 40), ("random 45", 40)]
)
@upset
def test_the_default_loop_is_calm_and_stands_a_changed_plant(name, snr_db):
    lasting, idle, _ = try_loop(stable_plants()[name], snr_db)
    assert lasting < 0.02 and idle < 0.03


def grows(controller, plant, gain=1.0, late=0):
    try:
        errors = drive(controller, plant, np.full(plant.p, 1e-3), 1200, gain, late)[1]
    except dd.DataError:  # The output has left all scale.
        return True
    return (
        np.abs(np.diff(errors[-100:], axis=0)).max()
        > np.abs(np.diff(errors[500:600], axis=0)).max() * 0.9 + 1e-8
    )


@pytest.mark.parametrize(
    ("name", "snr_db", "options"),
    [
        ("example1", 40, {"offset_free": True, "bandwidth": 0.3}),
        ("flexible_transmission", 40, {"offset_free": True}),
        ("mixed_delay", None, {}),
        ("afti16", None, {"offset_free": True}),
    ],
)
@pytest.mark.filterwarnings("ignore:The loop is far outside its log")
@upset
@tolerates("The loop oscillates")
@pytest.mark.filterwarnings("ignore:The sensor of", "ignore:The loop (is blind|has lost)")
def test_the_margins_are_where_the_loop_goes_unstable(name, snr_db, options):
    behavior, plant = noisy(name, snr_db) if snr_db else exact(name), PLANTS[name]
    tracker = dd.Tracker(behavior, 15, input_weight=0.05, solver="daqp")
    controller = dd.Controller(tracker, **options)
    (low, high), delay = controller.margins.gain, controller.margins.delay

    def unstable(factor, late=0):
        changes = [np.full(plant.m, factor), *(1 + (factor - 1) * np.eye(plant.m))]
        plants = [Plant(plant.A, plant.B * change, plant.C, plant.D) for change in changes]
        return any(grows(controller, other, 1.0, late) for other in plants[: 1 if late else None])

    assert not unstable(0.9 * high) and unstable(1.1 * high)
    assert low < 0.01 or (unstable(0.9 * low) and not unstable(1.1 * low))
    assert not unstable(1, int(min(0.9 * delay, 50)))
    assert plant.m > 1 or unstable(1, int(1.1 * delay) + 1)


def test_an_unstable_loop_warns_and_has_no_margins():
    with pytest.warns(dd.DdinvWarning, match="unstable"):
        controller = dd.Controller(dd.Tracker(exact("four_tank"), 30))
    assert controller.margins == dd.Margins((1, 1), 0)


def test_what_the_user_gives_is_obeyed_and_units_do_not_matter():
    u, y = PLANTS["four_tank"].log(400, 0, 30)
    loops = [
        dd.Controller(
            dd.Tracker(dd.Behavior(dd.Experiment(a * u, b * y)), 20, input_set=dd.Box(-a, a)),
            offset_free=True,
        )
        for a, b in ((1, 1), (1e3, 1e-2))
    ]
    assert loops[0].bandwidth == loops[1].bandwidth and loops[0].rate_weight.min() > 0
    assert loops[1].rate_weight == pytest.approx(1e-10 * loops[0].rate_weight, rel=1e-3)
    tracker = dd.Tracker(noisy("four_tank", 20), 20, rate_weight=1e-4)
    with pytest.warns(dd.DdinvWarning, match="thin margins.*Your weights are kept"):
        own = dd.Controller(tracker, offset_free=True, bandwidth=0.4)
    assert own.bandwidth == 0.4 and own.rate_weight == pytest.approx([1e-4, 1e-4])
    with pytest.raises(dd.DataError, match="offset_free=True"):
        dd.Controller(tracker, bandwidth=0.1)


@pytest.mark.parametrize("weight", [0.1, 10])
def test_an_input_on_its_limit_leaves_no_offset(weight):
    plant = Plant.of(np.diag([0.9, 0.8, 0.85]), np.diag([0.1, 0.2, 0.15]), [[1, -2, 0.5]])
    behavior = dd.Behavior(dd.Experiment(*plant.log(300)))
    tracker = dd.Tracker(behavior, 20, input_set=dd.Box(0, [1, 1, 0.2]), input_weight=weight)
    run = dd.simulate(
        dd.Controller(tracker, offset_free=True), np.full(600, 0.9), load=[0, 0.05, 0]
    )
    assert abs(run.y[-1, 0] - 0.9) < 1e-5


@pytest.mark.parametrize("feedthrough", [False, True])
@pytest.mark.parametrize("relearnt", [False, True])
def test_a_switch_under_load_makes_no_bump(relearnt, feedthrough):
    plant, behavior = PLANTS["mixed_delay"], noisy("mixed_delay", 40)
    tracker = dd.Tracker(behavior, 15, input_set=dd.Box(-2, 2))
    controller = dd.Controller(tracker, offset_free=True, feedthrough=feedthrough)
    x, y, u, random = np.zeros(3), np.zeros(2), [], np.random.default_rng(0)
    for k in range(700):
        if k == 600:
            other = noisy("mixed_delay", 30, 1) if relearnt else behavior
            controller.switch(dd.Tracker(other, 10, input_set=dd.Box(-2, 2), input_weight=0.1))
        last, y = y, plant.C @ x + 0.007 * random.standard_normal(2)
        u.append(controller.step(last if feedthrough else y, [1, 1]))
        x = plant.A @ x + plant.B @ (u[-1] - 0.4)
    before, after = np.array(u[400:600]), np.array(u[600:])
    assert (np.abs(after - before.mean(axis=0)) < 4 * before.std(axis=0)).all()
    with pytest.raises(dd.DataError, match="same channels"):
        controller.switch(dd.Tracker(exact("flexible_transmission"), 5))


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize("name", ["four_tank", "flexible_transmission", "wood_berry", "example1"])
@upset
def test_surprise_shows_a_changed_plant(name, offset_free):
    plant, behavior = PLANTS[name], noisy(name, 40)
    tracker = dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1), input_weight=1e-2, solver="daqp")
    controller, spread = dd.Controller(tracker, offset_free=offset_free), plant.log(400)[1].std(0)
    x, random, seen = np.zeros(plant.n), np.random.default_rng(0), []
    for k in range(500):
        y = plant.C @ x + 0.01 * spread * random.standard_normal(plant.p)
        u = controller.step(y, 2 * spread * (-1) ** (k // 40))
        x = plant.A @ x + (1 + (k >= 400)) * plant.B @ u
        seen.append(controller.surprise.max())
    assert max(seen[:400]) < 1.5 and max(seen[400:]) > 2


@pytest.mark.parametrize("kind", ["own", "behavior", "control"])
def test_a_simulation_is_the_loop_on_that_plant(kind):
    plant, reference = PLANTS["four_tank"], np.repeat([[0.3, 0.2], [0, 0.1]], 30, axis=0)
    controller = dd.Controller(
        dd.Tracker(exact("four_tank"), 10, input_weight=0.1), offset_free=True
    )
    x = np.zeros(4)
    for _ in range(9):
        x = plant.A @ x + plant.B @ controller.step(plant.C @ x, [0.1, 0.1])
    other = {
        "own": None,
        "behavior": dd.Behavior(dd.Experiment(*plant.log(200, 5)), past=2),
        "control": control.ss(plant.A, plant.B, plant.C, plant.D, True),
    }[kind]
    run = dd.simulate(controller, reference, plant=other, load=[0.1, 0])
    for k, (u, y) in enumerate(zip(run.u, run.y, strict=True)):
        assert y == pytest.approx(plant.C @ x, abs=1e-7)
        assert controller.step(plant.C @ x, reference[k:]) == pytest.approx(u, abs=1e-6)
        x = plant.A @ x + plant.B @ (u + [0.1, 0])  # noqa: RUF005
    assert (run.status == dd.Status.OPTIMAL).all() and not run.u.flags.writeable


def test_a_simulation_has_the_noise_of_the_log():
    controller = dd.Controller(dd.Tracker(noisy("example1", 20), 5), offset_free=True)
    first, again, other = (dd.simulate(controller, np.zeros((400, 2)), seed=s) for s in (0, 0, 1))
    assert first.y.std(0) == pytest.approx(0.1 * PLANTS["example1"].log(400)[1].std(0), rel=0.25)
    assert (first.y == again.y).all() and (first.y != other.y).all()
    with pytest.raises(dd.DataError, match="continuous"):
        dd.simulate(controller, [0, 0], plant=control.rss(2, 2, 2))


@pytest.mark.parametrize("options", [{}, {"offset_free": True, "on_failure": "fallback"}])
def test_the_block_linearises_at_its_zero_state(options):
    u = np.random.default_rng(0).uniform(-1, 1, 200)
    behavior = dd.Behavior(dd.Experiment(u, lfilter([0, 0.1], [1, -0.9], u)))
    controller = dd.Controller(dd.Tracker(behavior, 10, rate_weight=1), **options)
    plant = control.ss(0.9, 0.1, 1, 0, True, inputs="u1", outputs="y1")
    loop = control.interconnect(
        [plant, controller.as_iosystem()], inputs="y1_reference", outputs="y1"
    )
    linear = control.linearize(loop, 0, 0)
    true = dd.simulate(copy.deepcopy(controller), np.ones(60), plant=plant).y[:, 0]
    assert control.step_response(linear, np.arange(60)).outputs == pytest.approx(true, abs=1e-5)
    assert np.abs(linear.poles()).max() < 0.95 and linear.dcgain() == pytest.approx(1)
    assert control.find_eqpt(loop, np.zeros(loop.nstates), 2.0)[0][0] == pytest.approx(2)


def test_a_plan_from_noisy_data_gives_up_a_sliver_to_stop_ringing():
    a = np.poly([0.97, 0.93, 0.9])
    b, u = [0, a.sum()], dd.excitation(dd.Box(-1, 1), samples=2000, hold=10)[:, 0]
    y = lfilter(b, a, u) + 1e-4 * np.random.default_rng(0).standard_normal(2000)
    behavior, reference = dd.Behavior(dd.Experiment(u, y)), np.repeat([0, 0.4, -0.2], 150)
    calm, sharp = (
        dd.feedforward(behavior, reference, input_set=dd.Box(-1, 1), rate_weight=weight).u[:, 0]
        for weight in (0, 1e-9)
    )
    errors = [np.linalg.norm(lfilter(b, a, plan) - reference) for plan in (calm, sharp)]
    assert errors[0] < 1.025 * errors[1]
    assert np.abs(np.diff(calm)).sum() < 0.5 * np.abs(np.diff(sharp)).sum()


def test_an_oversampled_loop_is_calm():
    (b,), a, _ = cont2discrete(([1], [0.8, 2, 1]), 0.01)
    random, u = np.random.default_rng(3), dd.excitation(dd.Box(-1, 1), samples=5000, hold=120)[:, 0]
    behavior = dd.Behavior(dd.Experiment(u, lfilter(b, a, u) + 0.01 * random.normal(size=len(u))))
    controller = dd.Controller(dd.Tracker(behavior, 100, input_set=dd.Box(-1, 1), solver="daqp"))
    state, u = np.zeros(2), []
    for noise in 0.01 * random.normal(size=6000):
        u.append(controller.step(state[0] + noise, 0.5))
        state = lfilter(b, a, u[-1], zi=state)[1]
    assert np.std(u[1000:]) < 0.02 * 2 and state[0] == pytest.approx(0.5, abs=0.02)
