import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ddinv_opt as dd
from oracle import SOLVERS, all_inputs, exact, logs, moving_start, noisy, optimum, steps, within
from plants import PLANTS, random_plant


def diamond(m, size):
    signs = np.array(np.meshgrid(*[[1, -1]] * m)).reshape(m, -1).T
    return signs * np.linspace(1, 1.5, m), np.full(len(signs), size)


@pytest.mark.sweep(every=2)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["box", "polytope", "rate"])
@pytest.mark.parametrize("name", PLANTS)
def test_plan_is_the_true_optimum(name, kind, solver):
    plant, behavior = PLANTS[name], exact(name)
    u_past, y_past, x = moving_start(plant)
    reference = 3 * steps(20 + behavior.delay, plant.p)
    A, b = diamond(plant.m, 0.9)
    options, limits = {
        "box": ({"input_set": dd.Box(-0.7, 0.7)}, within(0.7)),
        "polytope": (
            {"input_set": dd.Box(-0.7, 0.7) & dd.Polytope(A, b)},
            lambda u, du, y: [cp.abs(u) <= 0.7, u @ A.T <= 0.9],
        ),
        "rate": (
            {"input_set": dd.Box(-0.7, 0.7), "rate_set": dd.Box(-0.35, 0.35)},
            lambda u, du, y: [cp.abs(u) <= 0.7, cp.abs(du) <= 0.35],
        ),
    }[kind]
    plan = dd.Tracker(behavior, 20, solver=solver, **options).solve(reference, u_past, y_past)
    u = all_inputs(plan)
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(
        optimum(plant, x, reference, last=u_past[-1], limits=limits)[0], rel=1e-6
    )
    np.testing.assert_allclose(plan.y, plant.run(u, x)[0], atol=1e-6)
    assert np.abs(u).max() <= 0.7
    if kind == "polytope":
        assert (u @ A.T - b).max() <= 1e-9
    if kind == "rate":
        assert np.abs(np.diff(u, axis=0, prepend=u_past[-1:])).max() <= 0.35 + 1e-9


@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 6), st.integers(1, 3), st.integers(1, 3)),
    radius=st.sampled_from([0.5, 0.95, 1.05]),
    direct=st.booleans(),
    weight=st.sampled_from([0.0, 0.1]),
    solver=st.sampled_from(SOLVERS),
)
def test_random_plants_of_every_shape_get_the_true_optimum(
    seed, shape, radius, direct, weight, solver
):
    plant = random_plant(seed, *shape, radius, direct)
    behavior = dd.Behavior(dd.Experiment(*plant.log(120, seed)))
    u_past, y_past, x = moving_start(plant, seed=seed)
    reference = 4 * steps(12 + behavior.delay, plant.p, seed, hold=4)
    A, b = diamond(plant.m, 0.5)
    tracker = dd.Tracker(
        behavior, 12, input_set=dd.Polytope(A, b), rate_weight=weight, solver=solver
    )
    plan = tracker.solve(reference, u_past, y_past)
    best = optimum(
        plant, x, reference, S=weight, last=u_past[-1], limits=lambda u, du, y: [u @ A.T <= 0.5]
    )
    assert plan.cost == pytest.approx(best[0], rel=1e-6, abs=1e-8)
    np.testing.assert_allclose(plan.y, plant.run(all_inputs(plan), x)[0], atol=1e-6)


@pytest.mark.parametrize("name", ["mixed_delay", "four_tank", "flexible_transmission"])
def test_free_tail_matches_the_literal_example_3(name):
    plant, behavior = PLANTS[name], exact(name)
    past, delay, horizon = behavior.past, behavior.delay, 8
    depth = past + horizon + delay
    U, Y = (np.array([s[k : k + depth].ravel() for k in range(80)]).T for s in logs(name)[0])
    reference = np.tile([5.0, 1.0][: plant.p], horizon + delay)
    g = cp.Variable(80)
    literal = cp.Problem(
        cp.Minimize(cp.sum_squares(Y[past * plant.p :] @ g - reference)),
        [
            U[: past * plant.m] @ g == 0,
            Y[: past * plant.p] @ g == 0,
            cp.abs(U[past * plant.m : (past + horizon) * plant.m] @ g) <= 1,
        ],
    )
    literal.solve(solver="CLARABEL")
    tracker = dd.Tracker(behavior, horizon, input_set=dd.Box(-1, 1), constrain_tail=False)
    assert tracker.solve(reference.reshape(-1, plant.p)).cost == pytest.approx(
        literal.value, rel=1e-6
    )


def test_the_tail_cannot_hide_an_input():
    free, held = (
        dd.Tracker(exact("mixed_delay"), 8, input_set=dd.Box(-1, 1), constrain_tail=tail).solve(
            [5, 1]
        )
        for tail in (False, True)
    )
    assert np.abs(free.u_tail).max() > 4
    assert np.abs(held.u_tail).max() <= 1


HARD_DATA = {
    "horizon 80 from 50 samples": ("four_tank", 80, [PLANTS["four_tank"].log(50)], 1e-5),
    "runaway log": ("example2", 30, [PLANTS["example2"].log(600)], 1e-5),
    "short unstable runs": ("afti16", 30, logs("afti16"), 1e-5),
    "long unstable horizon": ("afti16", 80, logs("afti16"), 1e-5),
    **{
        f"{name} {form}": (name, 20, [(save(u), save(y)) for u, y in logs(name)], 1e-3)
        for name in PLANTS
        for form, save in (("6 decimals", lambda a: a.round(6)), ("float32", np.float32))
    },
}


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("case", HARD_DATA)
def test_awkward_logs_still_give_the_optimum(case):
    name, horizon, runs, tolerance = HARD_DATA[case]
    plant, behavior = PLANTS[name], dd.Behavior([dd.Experiment(*run) for run in runs])
    reference = 2 * steps(horizon + behavior.delay, plant.p)
    plan = dd.Tracker(behavior, horizon, input_set=dd.Box(-2, 2)).solve(reference)
    best = optimum(plant, np.zeros(plant.n), reference, limits=within(2))
    assert plan.cost == pytest.approx(best[0], rel=tolerance)


@pytest.mark.parametrize("name", ["example1", "four_tank", "example2"])
@pytest.mark.parametrize(("unit", "level"), [([1e-6, 1e6, 1.0], 0.0), ([1.0] * 3, 293.0)])
def test_units_and_operating_point_do_not_matter(name, unit, level):
    plant = PLANTS[name]
    su, sy = np.array(unit[: plant.m]), np.array(unit[::-1][: plant.p])
    u, y = logs(name)[0]
    behavior = dd.Behavior(dd.Experiment(u * su + level, y * sy + level))
    u_past, y_past, x = moving_start(plant)
    reference = 2 * steps(21, plant.p)
    tracker = dd.Tracker(
        behavior, 20, input_set=dd.Box(level - su, level + su), output_weight=sy**-2
    )
    plan = tracker.solve(reference * sy + level, u_past * su + level, y_past * sy + level)
    assert behavior.offset == bool(level)
    assert plan.cost == pytest.approx(optimum(plant, x, reference, limits=within(1))[0], rel=1e-5)


def test_every_weight_enters_as_documented():
    plant = PLANTS["four_tank"]
    u_past, y_past, x = moving_start(plant)
    Q, last, wanted = np.array([[2, 0.5], [0.5, 1]]), np.array([30.0, 0.0]), np.array([0.3, -0.2])
    reference = steps(16, 2)
    tracker = dd.Tracker(
        exact("four_tank"),
        15,
        output_weight=Q,
        input_weight=0.01,
        rate_weight=[0.1, 0.2],
        terminal_weight=last,
    )
    plan = tracker.solve(reference, u_past, y_past, input_reference=wanted)

    def rest(u, y):
        error = y - reference
        stage = cp.sum_squares(error[:-1] @ np.linalg.cholesky(Q))
        return stage + 30 * error[-1, 0] ** 2 + 0.01 * cp.sum_squares(u - wanted[None])

    cost, u, _ = optimum(
        plant, x, reference, Q=0, S=np.array([0.1, 0.2]), last=u_past[-1], extra=rest
    )
    assert plan.cost == pytest.approx(cost, rel=1e-8)
    np.testing.assert_allclose(all_inputs(plan), u, atol=1e-6)


@pytest.mark.parametrize("behavior", [exact("afti16"), exact("wood_berry"), noisy("four_tank", 20)])
def test_g_lives_in_the_basis_and_solves_the_cvxpy_problem(behavior):
    tracker = dd.Tracker(behavior, 10, input_set=dd.Box(-1, 1), input_weight=0.1)
    u_past, y_past = behavior.settled(u=[1e-4, 2e-4])
    plan = tracker.solve([0.3, 0.5], u_past, y_past)
    for block, signal in zip(behavior.basis(10), (u_past, y_past, plan.u, plan.y), strict=True):
        np.testing.assert_allclose(block @ plan.g, signal.ravel(), atol=1e-8)
    assert tracker.problem.is_dpp()
    tracker.problem.solve(solver="CLARABEL")
    (g,) = tracker.problem.variables()
    np.testing.assert_allclose(g.value, plan.g, atol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_used_tracker_can_be_copied(solver, clone):
    tracker = dd.Tracker(
        exact("four_tank"),
        10,
        input_set=dd.Box(-1, 1),
        solver=solver,
        extra_cost=lambda u, y: cp.sum_squares(u) / 100,
    )
    first = tracker.solve([1, 1])
    tracker.problem.solve(solver="OSQP")
    twin = clone(tracker)
    np.testing.assert_allclose(twin.solve([0.2, -0.1]).u, tracker.solve([0.2, -0.1]).u, atol=1e-9)
    assert twin.problem.solve(solver="CLARABEL") == pytest.approx(
        tracker.solve([0.2, -0.1]).cost, rel=1e-5
    )
    assert clone(first).cost == first.cost


def test_a_plan_is_frozen_and_keeps_none_of_the_callers_arrays():
    tracker = dd.Tracker(exact("example1"), 5, input_set=dd.Box(-0.1, 0.1))
    reference, past = np.ones((6, 2)), np.zeros((3, 2))
    plan = tracker.solve(reference, past, past)
    reference += 5
    tracker.solve(reference, past, past)
    assert plan.cost == pytest.approx(np.sum((plan.y - 1) ** 2))
    with pytest.raises(AttributeError):
        plan.cost = 0
    with pytest.raises(ValueError, match="read-only"):
        plan.u[0] = 0
    assert "optimal" in repr(plan)


def test_every_form_of_reference_means_the_same():
    tracker, past = dd.Tracker(exact("example1"), 4, input_weight=0.1), np.zeros((2, 2))
    plans = [
        tracker.solve(reference, past, past).u
        for reference in (
            [1, 2],
            np.array([1, 2]),
            np.array([[1, 2]], "f4"),
            np.tile([1.0, 2], (50, 1)),
        )
    ]
    np.testing.assert_allclose(plans[1:], [plans[0]] * 3, atol=1e-12)


def test_a_window_that_the_plant_cannot_produce_is_projected_and_reported():
    plant = PLANTS["example1"]
    tracker = dd.Tracker(dd.Behavior(dd.Experiment(*plant.log(100)), past=4), 5)
    u_past, y_past, _ = moving_start(plant, size=1)
    clean = tracker.solve([1, 1], u_past, y_past)
    rough = tracker.solve([1, 1], u_past, y_past + 1e-3 * steps(12, 2, hold=1))
    assert clean.past_residual < 1e-12 < 1e-4 < rough.past_residual < 1e-2
    np.testing.assert_allclose(rough.u, clean.u, atol=5e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: dd.Box(1, 0), "crossed"),
        (lambda b: dd.Box(0, 1) & dd.Box(2, 3), "crossed"),
        (lambda b: dd.Box(np.nan, 1), "NaN"),
        (lambda b: dd.Polytope([[1, 0], [-1, 0]], [0, -1]), "empty"),
        (lambda b: dd.Polytope([[1], [-1]], [1e-9, -2e-9]), "empty"),
        (lambda b: dd.Box(0, 1) & dd.Polytope([[1, 1]], [-1]), "empty"),
        (lambda b: dd.Tracker(b, 2001), "feedforward"),
        (lambda b: dd.Tracker(b, 0), "horizon"),
        (lambda b: dd.Tracker(b, 5, solver="gurobi"), "clarabel"),
        (lambda b: dd.Tracker(b, 5, input_set=(0, 1)), "Box"),
        (lambda b: dd.Tracker(b, 5, input_set=dd.Box([0] * 3, 1)), "3 channels"),
        (lambda b: dd.Tracker(b, 5, input_weight=-1), "input_weight"),
        (lambda b: dd.Tracker(b, 5, output_weight=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda b: dd.Tracker(b, 5).solve(np.ones((2, 9))), "transpose"),
        (lambda b: dd.Tracker(b, 5).solve([1, np.nan]), "NaN"),
        (lambda b: dd.Tracker(b, 5).solve([1, 1], np.zeros((1, 2)), np.zeros((1, 2))), "past=2"),
        (lambda b: dd.Tracker(b, 5).solve([1, 1], np.zeros((2, 2))), "both"),
        (lambda b: dd.feedforward(b, np.zeros((2_500_001, 2))), "5 million"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(dd.DataError, match=message):
        call(exact("four_tank"))


@pytest.mark.parametrize(("level", "status"), [(0.0, "optimal"), (0.9, "softened")])
def test_the_problem_is_the_one_that_the_latest_plan_solved(level, status):
    limits = {"input_set": dd.Box(-1, 1), "output_set": dd.Box(-0.5, 0.5), "input_weight": 0.01}
    tracker = dd.Tracker(exact("four_tank"), 10, **limits)
    plan = tracker.solve([0.3, 0.2], *tracker.behavior.settled(y=level))
    tracker.problem.solve(solver="CLARABEL")
    assert plan.status == status
    np.testing.assert_allclose(tracker.problem.var_dict["g"].value, plan.g, atol=1e-3)
