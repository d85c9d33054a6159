"""Bounds that change from call to call, against the true plant."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddinv_opt as dd
from oracle import SOLVERS, all_inputs, exact, moving_start, noisy, optimum, steps
from plants import PLANTS

KINDS = ("input_bounds", "rate_bounds", "output_bounds")


def around(signals, kinds, random):
    """Return random bounds, some missing, that a trajectory's u, du and y satisfy."""
    bounds = {}
    for kind, signal in zip(KINDS, signals, strict=True):
        room = random.uniform(0.01, 0.4, (2, *signal.shape))
        room[random.random(room.shape) < 0.3] = np.inf
        if kind in kinds:
            bounds[kind] = (signal - room[0], signal + room[1])
    return bounds


def constraints(bounds, held=()):
    def limits(u, du, y):
        found = [u <= 1, u >= -1] + ([du[held] == 0] if len(held) else [])
        for kind, signal in zip(KINDS, (u, du, y), strict=True):
            for side, sign in zip(bounds.get(kind, ()), (-1, 1), strict=False):
                finite = np.isfinite(side)
                found.append(sign * signal[finite] <= sign * side[finite])
        return found

    return limits


def case(name, rows, kinds, seed, starts=None):
    plant, random = PLANTS[name], np.random.default_rng(seed)
    u_past, y_past, x = moving_start(plant, 20, size=1e-3)
    u = random.uniform(-0.3, 0.3, (rows, plant.m))
    if starts is not None:
        u = u[np.searchsorted(starts, np.arange(rows), "right")]
    signals = u, np.diff(u, axis=0, prepend=u_past[-1:]), plant.run(u, x)[0]
    return (u_past, y_past), x, steps(rows, plant.p, seed), around(signals, kinds, random)


def assert_inputs_within(plan, bounds):
    lower, upper = bounds.get("input_bounds", (-1, 1))
    assert (np.maximum(lower, -1) <= all_inputs(plan)).all()
    assert (all_inputs(plan) <= np.minimum(upper, 1)).all()


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("moves", [None, [1, 2, 4, 2]])
@pytest.mark.parametrize("name", PLANTS)
def test_a_tracker_gives_the_true_optimum_under_any_bounds(name, moves):
    behavior, starts = exact(name), moves and [0, 1, 3, 7]
    rows, options = 12 + behavior.delay, {"input_set": dd.Box(-1, 1), "input_weight": 1e-3}
    trackers = [dd.Tracker(behavior, 12, moves=moves, solver=s, **options) for s in SOLVERS]
    held = np.setdiff1d(np.arange(rows), starts) if moves else ()
    for seed, kinds in enumerate([KINDS[:1], KINDS[2:], KINDS[1:2], KINDS, ()]):
        past, x, reference, bounds = case(name, rows, kinds, seed, starts)
        limits = constraints(bounds, held)
        best = optimum(PLANTS[name], x, reference, R=1e-3, last=past[0][-1], limits=limits)[0]
        for tracker in trackers:
            plan = tracker.solve(reference, *past, **bounds)
            assert plan.cost == pytest.approx(best, rel=1e-6) and plan.status == "optimal"
            assert_inputs_within(plan, bounds)


@pytest.mark.parametrize("extra", [None, lambda u, y: 0 * cp.sum(u)])
@pytest.mark.parametrize(
    ("name", "rows"), [("afti16", 15), ("four_tank", 250), ("flexible_transmission", 450)]
)
def test_so_does_feedforward(name, rows, extra):
    behavior = exact(name)
    past, x, reference, bounds = case(name, rows + behavior.delay, KINDS, 0)
    reference[rows:] = reference[rows - 1]
    options = {"input_set": dd.Box(-1, 1), "input_weight": 1e-3, "settle": 0, "extra_cost": extra}
    plan = dd.feedforward(behavior, reference[:rows], *past, **options, **bounds)
    best = optimum(PLANTS[name], x, reference, R=1e-3, last=past[0][-1], limits=constraints(bounds))
    assert plan.cost == pytest.approx(best[0], rel=1e-6)
    assert_inputs_within(plan, bounds)


@pytest.mark.sweep
def test_a_long_plan_prepares_for_a_bound_beyond_its_first_piece():
    rows = 22_500
    upper = np.where(np.arange(rows) < 21_500, np.inf, 0.0)
    plan = dd.feedforward(
        exact("flexible_transmission"),
        np.ones(rows),
        rate_set=dd.Box(-5e-4, 5e-4),
        input_bounds=(None, upper),
    )
    assert plan.u[15_000] > 0.9 and plan.u[21_500:].max() <= 0
    assert np.abs(np.diff(plan.u[:, 0])).max() <= 5e-4 + 1e-9


def test_new_bounds_compile_nothing(monkeypatch):
    tracker = dd.Tracker(exact("four_tank"), 10, input_weight=1.0)
    controller = dd.Controller(tracker)
    tracker.solve(0.5, **dict.fromkeys(KINDS, (None, None)))
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    for limit in (0.1, 0.2):
        bounds = dict.fromkeys(KINDS, (-limit, limit))
        assert tracker.solve(5.0, **bounds).u.max() == pytest.approx(limit)
        assert controller.step([0, 0], 5.0, input_bounds=(None, limit)).max() == pytest.approx(
            limit
        )
    assert tracker.solve(5.0).u.max() > 1


@given(
    st.sampled_from(
        [
            (None, 0.5),
            [-np.inf, [0.5, 0.5]],
            ([None, -9], np.full((3, 2), 0.5, np.float32)),
            np.array([[-9, -9], [0.5, 0.5]]),
            dd.Box(-9, 0.5),
            (-1e300, np.full((40, 2), 0.5)),
        ]
    )
)
def test_every_spelling_of_a_bound_acts_like_the_set(bounds):
    behavior = exact("mixed_delay")
    wanted = dd.Tracker(behavior, 6, input_set=dd.Box(-np.inf, 0.5)).solve(2.0)
    assert dd.Tracker(behavior, 6).solve(2.0, input_bounds=bounds).y == pytest.approx(wanted.y)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((np.array([[0, 0], [0, 0], [0, 2.0]]), 1.0), "crossed on 'u2' at row 2"),
        ((np.nan, 1.0), "NaN on 'u1' at row 0"),
        ((np.inf, None), "too far"),
        ((np.zeros(3), None), r"\(lower\) has shape"),
        (1.0, "must be a pair"),
        ((0, 1, 2), "must be a pair"),
    ],
)
def test_bad_bounds_are_named_and_change_nothing(bounds, message):
    controller = dd.Controller(dd.Tracker(exact("example1"), 5), on_failure="fallback")
    with pytest.raises(dd.DataError, match=f"input_bounds.*{message}"):
        controller.step([0, 0], 1.0, input_bounds=bounds)
    assert controller.plan is None


@pytest.mark.parametrize("rows", [10, 300])
def test_a_conflict_names_the_bound_and_the_set(rows):
    lower = np.full((rows, 2), -np.inf)
    lower[4, 1] = 3
    message = "sample 4, input_bounds lower limit on 'u2' and input_set upper limit 2 on 'u2' conf"
    with pytest.raises(dd.InfeasibleError, match=message):
        dd.feedforward(
            exact("four_tank"),
            np.ones((rows, 2)),
            input_set=dd.Box(-2, 2),
            input_bounds=(lower, None),
        )


def test_output_bounds_give_way_as_soft_outputs_says():
    behavior, bounds = exact("four_tank"), {"output_bounds": (0.25, None)}
    plan = dd.Tracker(behavior, 10, input_set=dd.Box(-1, 1)).solve(0.0, **bounds)
    assert plan.status == "softened" and plan.violation == pytest.approx(0.25)
    assert pickle.loads(pickle.dumps(plan)).violation == plan.violation
    with pytest.raises(dd.InfeasibleError, match="sample 0, output_bounds lower limit"):
        dd.Tracker(behavior, 10, soft_outputs=False).solve(0.0, **bounds)


def test_a_block_cannot_be_made_to_move():
    tracker = dd.Tracker(exact("four_tank"), 10, moves=2)
    with pytest.raises(dd.InfeasibleError, match="sample 2, rate_bounds"):
        tracker.solve(1.0, rate_bounds=(0.1, 1))


def test_known_inputs_and_a_free_tail_take_no_bounds():
    tracker = dd.Tracker(exact("mixed_delay"), 5, known_inputs=[1], constrain_tail=False)
    plan = tracker.solve([5, 1], known=3.0, input_bounds=(-1, 1))
    assert np.allclose(plan.u, [1, 3]) and plan.u_tail[0, 0] > 2


def test_the_problem_shows_the_latest_bounds():
    tracker = dd.Tracker(exact("example1"), 5, input_weight=0.1)
    plan = tracker.solve([1, 2], input_bounds=(-0.2, 0.2))
    assert tracker.problem.solve("CLARABEL") == pytest.approx(plan.cost, rel=1e-6)


def test_a_fallback_keeps_a_derated_bound_before_the_rate_and_the_set_before_both():
    tracker = dd.Tracker(exact("example1"), 10, input_set=dd.Box(-2, 2), rate_set=dd.Box(-0.1, 0.1))
    controller = dd.Controller(tracker, on_failure="fallback")
    for bounds, wanted in (((None, 1), [1, 1]), (([3, None], None), [2, 1.5])):
        controller.reset(*exact("example1").settled(u=[1.5, 1.5]))
        assert controller.step([0, 0], 1.0, input_bounds=bounds) == pytest.approx(wanted)
        assert controller.plan.status == "fallback"


@pytest.mark.parametrize(
    ("limit", "settled"),
    [
        ({"input_bounds": (None, [0.5, np.inf])}, None),
        ({"output_bounds": (None, [0.4, np.inf])}, 0.4),
    ],
)
def test_the_offset_free_target_is_the_best_steady_state_within_the_bounds(limit, settled):
    plant = PLANTS["mixed_delay"] if settled is None else PLANTS["example1"]
    behavior = exact("mixed_delay" if settled is None else "example1")
    controller = dd.Controller(dd.Tracker(behavior, 10, input_weight=1.0), offset_free=True)
    run = dd.simulate(controller, np.full((200, plant.p), 2.0), load=0.1, **limit)
    assert run.y[-1] == pytest.approx([settled or 1.2, 2.0], abs=1e-5)


def test_plots_and_trials_follow_the_bounds():
    upper, plant = np.repeat([1.0, 0.3], 20), PLANTS["flexible_transmission"]
    behavior, bounds = noisy("flexible_transmission", 40), {"input_bounds": (None, upper)}
    refiner = dd.Refiner(behavior, np.ones(40), **bounds)
    plan = refiner.update(0.8 * plant.run(refiner.plan.u)[0])
    run = dd.simulate(dd.Controller(dd.Tracker(behavior, 10)), np.ones(40), **bounds)
    for result in (plan, run):
        assert (result.u[:, 0] <= upper).all() and result.u[25] == pytest.approx(0.3, abs=1e-3)
        lines = {line.get_label(): line.get_ydata() for line in result.plot().axes[1].lines}
        assert np.array_equal(lines["limit"], upper)
