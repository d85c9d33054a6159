"""Problems that have an answer, and that the libraries below us would turn away."""

import itertools
import os
import select
import signal
import subprocess
import sys
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.signal import lfilter

import ddinv_opt as dd
from ddinv_opt.solvers import piqp_adapter, products
from oracle import SOLVERS, all_inputs, exact, optimum, steps, within
from plants import PLANTS

TANK, BOX, W = PLANTS["four_tank"], dd.Box(-1, 1), np.array([[4.0, 2], [2, 2]])
COSTS = {
    "quad_form": lambda u, y: cp.quad_form(y[-1] - 0.3, W) + cp.quad_form(u[0], W),
    "kron": lambda u, y: cp.sum_squares(cp.kron(W, u[:2])) / 100,
    "quad_over_lin": lambda u, y: cp.quad_over_lin(y[5], 2 - u[0, 0]),
    "matrix_frac": lambda u, y: cp.matrix_frac(y[5], W),
}


@pytest.mark.parametrize("rows", [10, 250])
@pytest.mark.parametrize("name", COSTS)
def test_any_convex_term_works(name, rows):
    reference, term = steps(rows + 1, 2), COSTS[name]
    reference[-1] = reference[-2]
    options = {"input_set": BOX, "input_weight": 0.01, "extra_cost": term}
    if rows > 100:
        plan = dd.feedforward(exact("four_tank"), reference[:-1], settle=0, **options)
    else:
        plan = dd.Tracker(exact("four_tank"), rows, solver="clarabel", **options).solve(reference)
    best = optimum(TANK, np.zeros(4), reference, R=0.01, limits=within(1), extra=term)
    assert plan.cost == pytest.approx(best[0], rel=1e-6)


def test_a_quadratic_constraint_is_compiled_once(monkeypatch):
    small = lambda u, y: [cp.quad_form(u[0], W) <= 0.5]
    tracker = dd.Tracker(
        exact("four_tank"), 10, input_set=BOX, extra_constraints=small, solver="clarabel"
    )
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    u = tracker.solve([1, 1]).u[0]
    assert u @ W @ u == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("far", [1e5, 1e7, 1e10, 1e14])
@pytest.mark.parametrize("rows", [20, 400])
def test_a_far_bound_changes_nothing(far, rows):
    def plan(top):
        sets = {
            "input_set": dd.Box(-0.3, top),
            "rate_set": dd.Box(-top, 0.5),
            "output_set": dd.Box(-top, top),
        }
        return dd.feedforward(
            exact("four_tank"), steps(rows, 2), input_weight=0.01, solver="clarabel", **sets
        )

    np.testing.assert_allclose(plan(far).u, plan(np.inf).u, atol=1e-7)


def test_a_far_bound_holds_where_it_does_bind():
    plan = dd.feedforward(
        exact("example1"), np.full((400, 2), 1e6), input_set=dd.Box(-1e5, 1e5), settle=0
    )
    unit = dd.feedforward(exact("example1"), np.full((400, 2), 10.0), input_set=BOX, settle=0)
    assert plan.cost == pytest.approx(1e10 * unit.cost, rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_infinite_bound_in_the_extra_constraints_stays_on_the_fast_route(solver, monkeypatch):
    limits = lambda u, y: [u <= np.tile([0.5, np.inf], (11, 1)), y >= -np.inf]
    tracker = dd.Tracker(
        exact("four_tank"), 10, input_weight=0.01, extra_constraints=limits, solver=solver
    )
    best = optimum(
        TANK, np.zeros(4), np.ones((11, 2)), R=0.01, limits=lambda u, du, y: [u[:, 0] <= 0.5]
    )
    monkeypatch.delattr(cp.Problem, "solve")
    assert tracker.solve([1, 1]).cost == pytest.approx(best[0], rel=1e-7)


def unstable(poles):
    runs = np.random.default_rng(0).uniform(-1, 1, (10, 14))
    return dd.Behavior([dd.Experiment(u, lfilter([0, 1], np.poly(poles), u)) for u in runs])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("pole", "start", "horizon"), [(1.3, 4, 80), (1.3, -4, 10), (1.05, 30, 400), (-2, 1e6, 40)]
)
def test_a_plant_past_recovery_gets_the_best_input_and_a_warning(solver, pole, start, horizon):
    tracker = dd.Tracker(unstable([pole]), horizon, input_set=BOX, solver=solver)
    with pytest.warns(dd.DdinvWarning, match="cannot be held"):
        plan = tracker.solve(0.0, [0.0], [start])
    assert plan.u[0, 0] == pytest.approx(-np.sign(start), abs=1e-9) and np.abs(plan.u).max() <= 1
    assert abs(tracker.solve(0.0, [0.0], [0.1]).y[-1, 0]) < 1e-6


def test_a_lost_oscillation_is_opposed_as_the_true_optimum_does():
    poles = 1.25 * np.exp([0.6j, -0.6j])
    behavior, a = unstable(poles), np.poly(poles)
    past = np.zeros(8)
    past[0] = 50.0
    y = lfilter([0, 1], a, np.append(past, np.zeros(31)))
    with pytest.warns(dd.DdinvWarning, match="cannot be held"):
        plan = dd.Tracker(behavior, 70, input_set=BOX).solve(0.0, past, y[:8])
    best = lsq_linear(lfilter([0, 1], a, np.eye(31), axis=0), -y[8:], (-1, 1), method="bvls").x
    assert np.mean(np.sign(plan.u[:10, 0]) == np.sign(best[:10])) >= 0.8


def test_a_long_plan_past_recovery_is_returned():
    with pytest.warns(dd.DdinvWarning, match="cannot be held"):
        plan = dd.feedforward(unstable([1.3]), np.zeros(3000), [0.0], [4.0], input_set=BOX)
    assert (plan.u[:50] < -1 + 1e-9).all()


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX signals")
@pytest.mark.parametrize("solver", SOLVERS)
# Its readings never answer the inputs.
@pytest.mark.filterwarnings("ignore:The sensor of", "ignore:The loop (is blind|has lost)")
def test_no_interrupt_is_lost(solver):
    tracker = dd.Tracker(
        exact("four_tank"),
        30,
        input_set=BOX,
        input_weight=0.01,
        rate_set=dd.Box(-0.2, 0.2),
        solver=solver,
    )
    controller, references = dd.Controller(tracker), [3 * steps(31, 2, seed) for seed in range(8)]
    # Another process sends each signal, since a thread would wait for the solver to return.
    code = "import os, sys, time\nfor line in sys.stdin:"
    code += f" time.sleep(float(line)); os.kill({os.getpid()}, 2); print(flush=True)"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    caught, changing = 0, itertools.cycle(references)
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as sender:
        for delay in np.random.default_rng(0).uniform(1e-3, 4e-3, 200):
            sent = None
            try:
                sender.stdin.write(b"%f\n" % delay)
                while not sent:
                    # Only look: an interrupt just after a read would lose what was read.
                    sent = select.select([sender.stdout], [], [], 0)[0]
                    for _ in range(2):
                        controller.step([0.0, 0.0], next(changing))
            except KeyboardInterrupt:
                caught += 1
            sender.stdout.read(1)
    signal.signal(signal.SIGINT, before)
    controller.reset()
    assert caught == 200
    assert controller.step([0, 0], references[0]) == pytest.approx(
        tracker.solve(references[0]).u[0]
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_route_of_large_problems_gives_the_optimum(solver, monkeypatch):
    monkeypatch.setattr(products, "LARGE", 10)
    reference = steps(41, 2)
    plan = dd.Tracker(exact("four_tank"), 40, input_set=BOX, solver=solver).solve(reference)
    assert plan.cost == pytest.approx(
        optimum(TANK, np.zeros(4), reference, limits=within(1))[0], rel=1e-7
    )
    np.testing.assert_allclose(plan.y, TANK.run(all_inputs(plan))[0], atol=1e-8)


@pytest.mark.parametrize("lies", [False, True])
def test_a_long_plan_is_solved_by_piqp_unless_its_answer_fails_the_check(lies, monkeypatch):
    if lies:
        monkeypatch.setattr(piqp_adapter, "MAX_ITERATIONS", 2)
    else:
        monkeypatch.setattr("ddinv_opt.solvers.sparse.solve_conic", None)
    reference = np.vstack([steps(300, 2, hold=40), np.zeros((2, 2))])
    sets = {"input_set": BOX, "rate_set": dd.Box(-0.3, 0.2), "output_set": dd.Box(-0.4, 0.5)}
    plan = dd.feedforward(exact("four_tank"), reference[:-1], settle=0, **sets)
    limits = lambda u, du, y: [cp.abs(u) <= 1, du >= -0.3, du <= 0.2, y >= -0.4, y <= 0.5]
    assert plan.cost == pytest.approx(
        optimum(TANK, np.zeros(4), reference, limits=limits)[0], rel=1e-8
    )


def test_commands_plot_whatever_back_end_is_named(tmp_path):
    command = [
        sys.executable,
        "-m",
        "ddinv_opt",
        "excite",
        "--samples",
        "200",
        "--min",
        "0",
        "--max",
        "1",
    ]
    subprocess.run(
        [*command, "--out", "u.csv"],
        cwd=tmp_path,
        env={**os.environ, "MPLBACKEND": "inline"},
        check=True,
    )
    assert {path.name for path in tmp_path.iterdir()} == {"u.csv", "u.png"}


def test_solves_go_on_when_cvxpy_lacks_its_private_methods():
    import cvxpy as cp

    from ddinv_opt.solvers.conic import problem_data

    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [x >= [1, 2]])
    public = SimpleNamespace(is_dpp=problem.is_dpp, get_problem_data=problem.get_problem_data)
    data = problem_data(public, enforce_dpp=True)[0]
    assert data["c"].tolist() == [1, 1] and data["b"].tolist() == [-1, -2]
