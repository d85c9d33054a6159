"""The C does what its source does."""

import copy
import pickle

import numpy as np
import pytest

import ddinv_opt as dd
from agreement import FEATURES, NO_CAP, Loop, is_stable, plants
from building import needs_gcc
from oracle import exact, moving_start, noisy, optimum, steps, upset, within
from plants import PLANTS, random_plant

pytestmark = needs_gcc
RIGS = dict(plants(11))
# Each plant and each feature occurs; the benchmark "agreement" runs every pair.
PAIRS = [(name, list(FEATURES)[k % len(FEATURES)]) for k, name in enumerate(RIGS)]


@pytest.mark.parametrize(
    ("name", "feature"), [*PAIRS, pytest.param("four_tank", "all", marks=pytest.mark.sweep)]
)
def test_the_closed_loop_is_that_of_python(name, feature):
    loop = Loop(RIGS[name], FEATURES[feature])
    (u, cost, statuses), double, single = loop.runs(250, ("double", "float"))
    assert np.abs(u - double[0]).max() < 1e-6
    assert [s == "fallback" for s in statuses] == [s == "fallback" for s in double[2]]
    assert single[1] == pytest.approx(cost, rel=1e-3 if is_stable(loop.plant) else 1e-2)
    chosen = single[0][:, : loop.plant.m - loop.known]
    assert chosen.min() >= -0.9 and chosen.max() <= 1.1


@pytest.mark.parametrize("feature", ["box", "polytope and rate", "output rate and price"])
def test_the_default_cap_costs_next_to_nothing(feature):
    (_, cost, _), (_, capped, statuses) = Loop(RIGS["wood_berry"], FEATURES[feature]).runs(
        250, ("double",), None
    )
    assert capped < 1.02 * cost and statuses.count("fallback") < 25


def test_an_output_rate_behind_a_dead_time_is_that_of_python():
    loop = Loop(RIGS["flexible_transmission"], ("dead", "output rate"))
    (u, _, _), (board, _, _) = loop.runs(150, ("double",))
    assert np.abs(u - board).max() < 1e-6


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("name", PLANTS)
def test_the_first_input_is_the_true_optimum(name, tmp_path):
    plant, behavior = PLANTS[name], exact(name)
    u_past, y_past, x = moving_start(plant, 20, size=1e-3)
    reference = steps(12 + behavior.delay, plant.p)
    tracker = dd.Tracker(behavior, 12, input_set=dd.Box(-1, 1), input_weight=0.1)
    board = dd.export_c(dd.Controller(tracker), tmp_path).load()
    board.reset(u_past, y_past)
    best = optimum(plant, x, reference, R=0.1, limits=within(1))[1][0]
    assert board.step(plant.C @ x, reference) == pytest.approx(best, abs=1e-5)


def tank_controller(**options):
    tracker = dd.Tracker(noisy("four_tank", 40), 15, input_set=dd.Box(-2, 2), **options)
    return dd.Controller(tracker, offset_free=True, on_failure="fallback")


def test_it_goes_on_from_where_its_source_stood_and_can_be_copied(tmp_path):
    source, y = tank_controller(), 0.1 * np.random.default_rng(0).normal(size=(30, 2))
    for row in y[:10]:
        source.step(row, 0.5)
    exported = dd.export_c(source, tmp_path)
    boards = [exported.load(), pickle.loads(pickle.dumps(exported)).load()]
    for k, row in enumerate(y[10:]):
        if k == 5:
            boards += [copy.deepcopy(boards[0]), pickle.loads(pickle.dumps(boards[0]))]
        bounds = {"input_bounds": (3, 4)} if k in (0, 1) else {}
        wanted = source.step(row, 0.5, **bounds)
        for board in boards:
            assert board.step(row, 0.5, **bounds) == pytest.approx(wanted, abs=1e-7)


@pytest.mark.parametrize("kind", ["rest", "still", "moving", "long"])
@pytest.mark.filterwarnings(
    "ignore:The loop is far outside its log", "ignore:The first measurement"
)
def test_a_reset_finds_the_same_disturbance(kind, tmp_path):
    source = tank_controller()
    board, past = dd.export_c(source, tmp_path).load(), noisy("four_tank", 40).past
    u, y = PLANTS["four_tank"].log(past + 50 * (kind == "long"), seed=5)
    given = {"rest": (), "still": (0 * u + 0.3, 0 * y + 0.4)}.get(kind, (u + 0.2, y))
    for controller in (source, board):
        controller.step([1, 1], 0.0)
        controller.reset(*given)
    for _ in range(5):
        assert board.step([0.4, 0.4], 0.4) == pytest.approx(source.step([0.4, 0.4], 0.4), abs=1e-7)


@upset
def test_simulate_takes_it_and_leaves_it_as_it_was(tmp_path):
    source = tank_controller(output_set=dd.Box(-1, 0.3))
    board = dd.export_c(source, tmp_path, max_iterations=NO_CAP).load()
    runs = [
        dd.simulate(c, steps(80, 2, hold=30), load=0.2, noise=0.01) for c in (source, board, board)
    ]
    assert np.abs(runs[0].u - runs[1].u).max() < 1e-6 and np.array_equal(runs[1].u, runs[2].u)
    assert list(runs[0].status) == list(runs[1].status) and board.status is None


@pytest.mark.filterwarnings("ignore:The cap on iterations starves")
def test_each_fault_has_its_status_and_an_allowed_input(tmp_path):
    board = dd.export_c(tank_controller(max_iterations=3), tmp_path).load()
    for arguments, bounds, reason in (
        (([np.nan, 0], 0.0), None, "optimal"),
        (([0, 0], [9.0, -9.0]), None, "unfinished"),
        (([0, 0], np.nan), None, "bad_argument"),
        (([0, 0], 0.0), (1, -1), "bad_argument"),
    ):
        assert np.abs(board.step(*arguments, input_bounds=bounds)).max() <= 2
        assert board.reason == reason and board.missing[0] == (reason == "optimal")
    with pytest.raises(dd.DataError, match="one per channel"):
        board.step([0, 0, 0], 0.0)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("float", 2e-4)])
@pytest.mark.parametrize(("name", "delay"), [("example1", None), ("flexible_transmission", 25)])
def test_the_estimator_recovers_the_true_input(name, delay, precision, tolerance, tmp_path):
    (u, y), source = PLANTS[name].log(120, seed=4), dd.InputEstimator(exact(name), delay=delay)
    board = dd.export_c(source, tmp_path, precision=precision).load()
    for estimator in (source, board):
        estimator.reset(u[:40], y[:40])
    found = np.array([[source.update(row), board.update(row)] for row in y[40:]])
    assert np.abs(found[:, 0] - found[:, 1]).max() < tolerance
    assert found[:, 1] == pytest.approx(u[40 - board.delay : 120 - board.delay], abs=1e-3)


@pytest.mark.parametrize("direct", [False, True])
def test_the_observer_is_that_of_python(direct, tmp_path):
    plant = PLANTS["example1"]
    plant = type(plant)(plant.A, plant.B, plant.C, plant.D + direct * 9 * np.eye(2))
    behavior = dd.Behavior(dd.Experiment(*plant.log(300, snr_db=60)))
    limits = dd.Box(-1, 1) & dd.Polytope([[1, 1]], [0.5])
    source = dd.DisturbanceObserver(behavior, smoothing=0.5, input_set=limits, feedthrough=direct)
    board, x, y = dd.export_c(source, tmp_path).load(), np.zeros(2), np.zeros(2)
    for k, command in enumerate(steps(100, 2)):
        applied = {"applied": [0.1, 0.1]} if k % 9 == 4 else {}
        u = source.step(y, command, **applied)
        assert board.step(y, command, **applied) == pytest.approx(u, abs=1e-9)
        y, x = plant.C @ x + plant.D @ (u + 0.3), plant.A @ x + plant.B @ (u + 0.3)
        y = y if direct else plant.C @ x
    assert board.disturbance == pytest.approx(source.disturbance)


def test_float_warns_with_the_figure_where_it_is_not_enough(tmp_path):
    u, y = random_plant(0, 2, 1, 1).log(300)
    tracker = dd.Tracker(dd.Behavior(dd.Experiment(u, y + 3e6)), 10, input_weight=0.01)
    with pytest.warns(dd.DdinvWarning, match=r"not enough.*cost by \d.*large offsets"):
        dd.export_c(dd.Controller(tracker), tmp_path, precision="float")
