import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import ddinv_opt as dd
from oracle import SOLVERS, exact, moving_start, noisy, optimum, steps, upset, within
from plants import PLANTS, Plant, random_plant

TANK, LEVEL = PLANTS["four_tank"], np.array([0.65, 0.77])

# The four tanks without an input weight make an unstable loop, which the limits then hold.
held_by_limits = pytest.mark.filterwarnings("ignore:Apart from its limits")


def tank(behavior=None, horizon=20, **options):
    options = {"input_set": dd.Box(-2, 2), "input_weight": 1e-3, **options}
    return dd.Tracker(behavior or exact("four_tank"), horizon, **options)


def loop(plant, controller, reference, count, *, x=None, d=0.0, gain=1.0, spoil=None, late=False):
    """Run the loop. Return the inputs, the outputs, the statuses and the last state."""
    x, y = np.zeros(plant.n) if x is None else x, np.zeros(plant.p)
    rows = []
    for k in range(count):
        measured = y if late else plant.C @ x
        wanted = reference[k:] if np.ndim(reference) == 2 else reference
        u = controller.step(spoil(k, measured) if spoil else measured, wanted)
        (y,), x = plant.run([gain * u + d], x)
        rows.append((u, y, controller.plan.status))
    return *map(np.array, zip(*rows, strict=True)), x


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["four_tank", "flexible_transmission", "direct"])
@held_by_limits
def test_closed_loop_equals_true_model_mpc(name, solver, monkeypatch):
    plant = PLANTS.get(name) or random_plant(1, 3, 2, 2, direct=True)
    behavior = dd.Behavior(dd.Experiment(*plant.log(200)))
    tracker = dd.Tracker(behavior, 10, input_set=dd.Box(-1, 1), input_weight=0.01, solver=solver)
    controller = dd.Controller(tracker, feedthrough=name == "direct")
    reference = steps(40, plant.p)
    with monkeypatch.context() as patch:
        patch.delattr(cp.Problem, "get_problem_data")
        inputs = loop(plant, controller, reference, 20, late=name == "direct")[0]
    for k in range(0, 20, 3):
        ahead = reference[k : k + 10 + behavior.delay]
        best = optimum(plant, plant.run(inputs[:k])[1], ahead, R=0.01, limits=within(1))[1]
        assert np.abs(inputs[k] - best[0]).max() < 1e-5


@pytest.mark.parametrize("offset_free", [False, True])
@held_by_limits
def test_the_newest_measurement_acts_at_once(offset_free):
    for behavior in (exact("four_tank"), noisy("four_tank", 30)):
        controller = dd.Controller(tank(behavior), offset_free=offset_free)
        controller.reset()
        low, high = (copy.copy(controller).step([y, y], [0, 0]) for y in (-0.05, 0.05))
        assert low.sum() > high.sum() + 1e-3


@held_by_limits
def test_the_applied_input_replaces_the_returned_one():
    controller, x, applied = dd.Controller(tank()), np.zeros(4), None
    for _ in range(6):
        u = controller.step(TANK.C @ x, LEVEL, applied=applied)
        best = optimum(TANK, x, np.tile(LEVEL, (21, 1)), R=1e-3, limits=within(2))
        assert np.abs(controller.plan.y - best[2]).max() < 1e-6
        applied = 0.5 * u
        x = TANK.run([applied], x)[1]


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("rows", [2, 30])
def test_reset_under_a_disturbance_has_no_bump(rows, late):
    u = np.array([0.4, 0.6])
    y = TANK.run(np.tile(u + 0.3, (900, 1)))[0][-1]
    controller = dd.Controller(tank(), offset_free=True, feedthrough=late)
    controller.reset(np.tile(u, (rows, 1)), np.tile(y, (rows, 1)))
    for _ in range(5):
        assert controller.step(y, y) == pytest.approx(u, abs=1e-6)


@pytest.mark.parametrize("samples", [2, 12])
def test_reset_in_motion_finds_no_false_disturbance(samples):
    u_past, y_past, x = moving_start(TANK, samples, size=1.0)
    tracker = tank(horizon=120, input_weight=0, rate_weight=0.01)
    controller = dd.Controller(tracker, offset_free=True)
    controller.reset(u_past, y_past)
    controller.step(TANK.C @ x, LEVEL)
    assert controller.plan.u == pytest.approx(tracker.solve(LEVEL, u_past, y_past).u, abs=1e-6)


@pytest.mark.sweep(every=5)
@pytest.mark.parametrize("fault", [{"d": 0.2}, {"gain": 1.2}, {"gain": 0.8}])
@pytest.mark.parametrize("weight", [0.0, 0.01])
@pytest.mark.parametrize(
    "name",
    [
        "four_tank",
        "flexible_transmission",
        "wood_berry",
        "example1",
        "mixed_delay",
        "wide",
        "integrator",
        "direct",
    ],
)
def test_offset_free_leaves_no_steady_error(name, weight, fault):
    plant = (
        PLANTS.get(name)
        or {
            "wide": random_plant(2, 3, 2, 1),
            "integrator": Plant.of([[1, 0.1], [0, 0.7]], [[0], [0.3]], [[1, 0]]),
            "direct": Plant.of([[0.7]], [[0.3]], [[1]], [[0.5]]),
        }[name]
    )
    behavior, late = dd.Behavior(dd.Experiment(*plant.log(300))), name == "direct"
    tracker = dd.Tracker(behavior, 25, input_set=dd.Box(-2, 2), input_weight=weight)
    controller = dd.Controller(tracker, offset_free=True, feedthrough=late)
    y = loop(plant, controller, np.full(plant.p, 0.5), 300, late=late, **fault)[1]
    assert np.abs(y[-20:] - 0.5).max() < 1e-4


@pytest.mark.parametrize("name", ["four_tank", "flexible_transmission"])
@held_by_limits
@pytest.mark.filterwarnings("ignore:The loop is far outside its log")
def test_offset_free_is_within_the_noise(name):
    plant, random = PLANTS[name], np.random.default_rng(0)
    noise = 0.1 * plant.log(400)[1].std(axis=0)

    def steady_error(offset_free):
        controller = dd.Controller(tank(noisy(name, 20)), offset_free=offset_free)
        spoil = lambda k, y: y + noise * random.standard_normal(plant.p)
        y = loop(plant, controller, np.full(plant.p, 0.5), 500, d=0.3, spoil=spoil)[1]
        return np.abs(y[200:].mean(axis=0) - 0.5) / noise

    assert steady_error(True).max() < 0.3 < 1 < steady_error(False).max()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("under_feedback", [False, True])
def test_afti16_makes_its_pitch_step(under_feedback, solver):
    plant, behavior = PLANTS["afti16"], exact("afti16")
    if under_feedback:
        dither = np.random.default_rng(0).uniform(-1, 1, (400, 2))
        behavior = dd.Behavior(dd.Experiment(*plant.stabilised(dither)))
    attack = dd.Box([-0.5, -np.inf], [0.5, np.inf])
    tracker = dd.Tracker(
        behavior, 20, input_set=dd.Box(-25, 25), output_set=attack, rate_weight=0.01, solver=solver
    )
    u, y, status, _ = loop(plant, dd.Controller(tracker), [0, 10], 120)
    assert np.abs(u).max() <= 25 and np.abs(y[:, 0]).max() <= 0.5 + 1e-6
    assert y[-1, 1] == pytest.approx(10, abs=0.05) and set(status) == {"optimal"}


@held_by_limits
def test_the_spectral_radius_is_the_loops_own():
    controller = dd.Controller(tracker := dd.Tracker(exact("four_tank"), 20, input_weight=1e-4))
    controller.reset()
    u = loop(TANK, controller, np.zeros(2), 200, spoil=lambda k, y: y + (k == 0))[0]
    assert controller.spectral_radius > 1
    assert np.abs(u[-1] / u[-2]) == pytest.approx([controller.spectral_radius] * 2, abs=1e-5)
    assert dd.Controller(tracker, offset_free=True).spectral_radius < 0.96


@held_by_limits
def test_dropouts_are_bridged_exactly_and_reported():
    reference, lost = steps(90, 2), np.random.default_rng(1).random((60, 2)) < 0.3
    clean = loop(TANK, dd.Controller(tank()), reference, 60)[0]
    controller = dd.Controller(tank())
    with pytest.warns(dd.DdinvWarning, match="missing") as caught:
        u = loop(TANK, controller, reference, 60, spoil=lambda k, y: np.where(lost[k], np.nan, y))[
            0
        ]
    assert len(caught) == 1 and np.abs(u - clean).max() < 1e-7
    controller.step([controller.plan.y[1, 0], np.nan], LEVEL)
    assert controller.missing.tolist() == [False, True]
    controller.step(controller.plan.y[1], LEVEL)
    assert not controller.missing.any()


@pytest.mark.filterwarnings("ignore:A measurement is missing")
@pytest.mark.parametrize("solver", SOLVERS)
@held_by_limits
@pytest.mark.filterwarnings("ignore:The loop is far outside its log")
@pytest.mark.filterwarnings("ignore:The sensor of", "ignore:The loop is blind")
@upset
def test_rate_limits_hold_through_dropouts_and_fallbacks(solver):
    rate, random = np.array([0.05, 0.2]), np.random.default_rng(2)
    limits = {"rate_set": dd.Box(-rate, rate), "output_set": dd.Box(-3, 3), "soft_outputs": False}
    tracker = tank(noisy("four_tank", 30), solver=solver, **limits)

    def spoil(k, y):
        return np.where(random.random(2) < 0.05, np.nan, y + 0.3 * max(20 - abs(k % 100 - 50), 0))

    controller = dd.Controller(tracker, on_failure="fallback")
    u, _, status, _ = loop(TANK, controller, steps(330, 2, hold=30), 300, spoil=spoil)
    assert set(status) == {"optimal", "fallback"} and status[-1] == "optimal"
    assert (np.abs(np.diff(u, axis=0, prepend=0)) <= rate + 1e-9).all() and np.abs(u).max() <= 2


def test_fallback_follows_the_last_good_plan():
    tracker = tank(output_set=dd.Box(-1, 1), soft_outputs=False, input_weight=0.1)
    controller = dd.Controller(tracker, on_failure="fallback")
    controller.step([0, 0], LEVEL)
    good = controller.plan
    for k in (1, 2, 3):
        u = controller.step(good.y[k], LEVEL, rate_bounds=([[-9, -9]] * 15 + [[9, 9]], None))
        assert u == pytest.approx(good.u[k])
        assert controller.plan.status == "fallback"


@held_by_limits
def test_an_unfinished_first_solve_holds_the_input():
    tracker = tank(rate_set=dd.Box(-0.1, 0.1), time_limit=1e-9)
    controller = dd.Controller(tracker, on_failure="fallback")
    u_past, y_past = tracker.behavior.settled(u=[0.3, 0.2])
    controller.reset(u_past, y_past)
    assert controller.step(y_past[-1], [5, -5]) == pytest.approx([0.3, 0.2])
    assert controller.plan.status == "fallback"


@pytest.mark.parametrize("sequel", ["corrected", "same", "held", "applied"])
def test_the_step_after_an_infeasible_one_is_right(sequel):
    plant = Plant.of([[0.5, 0.3], [0, 0.6]], [[1, 1], [1, 0]], [[1, 0]])
    behavior = dd.Behavior(dd.Experiment(*plant.log(100)))
    options = {"output_set": dd.Box(-3, 3), "soft_outputs": False, "input_weight": 0.1}
    tracker = dd.Tracker(behavior, 8, input_set=dd.Box(-1, 1), known_inputs=[1], **options)
    controller, inputs = dd.Controller(tracker), []

    def now():
        return plant.C @ plant.run(inputs)[1]

    for _ in range(3):
        inputs.append(controller.step(now(), 1.0, known=0.0))
    with pytest.raises(dd.InfeasibleError, match="output_set upper limit 3 on 'y1'"):
        controller.step(now() + 0.1 * (sequel == "corrected"), 1.0, known=50.0)
    assert controller.plan is None
    inputs += {"held": inputs[-1:], "applied": [np.array([-0.7, 0.2])]}.get(sequel, [])
    controller.step(now(), 1.0, known=0.0, applied=inputs[-1] if sequel == "applied" else None)
    limits = lambda u, du, y: [cp.abs(u) <= [1, 0]]
    best = optimum(plant, plant.run(inputs)[1], np.ones((9, 1)), R=0.1, limits=limits)[1]
    assert controller.plan.u == pytest.approx(best[:8], abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_copy_made_mid_run_continues_alike(clone, solver):
    tracker = tank(noisy("four_tank", 30), rate_set=dd.Box(-0.3, 0.3), solver=solver)
    controller = dd.Controller(tracker, offset_free=True)
    x = loop(TANK, controller, LEVEL, 15)[3]
    twin = clone(controller)
    first, second = (loop(TANK, c, -LEVEL, 30, x=x)[0] for c in (controller, twin))
    assert np.abs(first - second).max() < 1e-7


@held_by_limits
def test_bad_arguments_change_nothing():
    controller = dd.Controller(tank())
    x = loop(TANK, controller, LEVEL, 5)[3]
    twin, y = copy.deepcopy(controller), TANK.C @ x
    for bad in (
        {"y": [1, 2, 3]},
        {"y": np.array([1e31, 0])},
        {"reference": np.array([np.nan, 0])},
        {"applied": [np.nan, 0]},
        {"known": 1.0},
    ):
        with pytest.raises(dd.DataError, match=next(iter(bad))):
            controller.step(**{"y": y, "reference": LEVEL, **bad})
    assert controller.step(y, LEVEL) == pytest.approx(twin.step(y, LEVEL))


def test_feedthrough_needs_its_flag():
    behavior = dd.Behavior(dd.Experiment(*random_plant(1, 3, 2, 2, direct=True).log(200)))
    with pytest.raises(dd.DataError, match="feedthrough=True"):
        dd.Controller(dd.Tracker(behavior, 5))


@pytest.mark.parametrize("late", [False, True])
def test_the_python_control_block_matches_the_loop(late):
    import control

    controller = dd.Controller(tank(), offset_free=True, feedthrough=late)
    plant = control.ss(TANK.A, TANK.B, TANK.C, 0, True, inputs=["u1", "u2"], outputs=["y1", "y2"])
    system = control.interconnect(
        [plant, controller.as_iosystem()],
        inputs=["y1_reference", "y2_reference"],
        outputs=["u1", "u2"],
    )
    responses = [
        control.input_output_response(system, np.arange(40), np.tile(LEVEL, (40, 1)).T)
        for _ in range(2)
    ]
    expected = loop(TANK, controller, LEVEL, 40, late=late)[0]
    for response in responses:
        assert np.abs(response.outputs.T - expected).max() < 1e-7
