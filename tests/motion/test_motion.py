"""Cycles, fleets, fastest moves, open loops and ripple, against the true models."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from typer.testing import CliRunner

import ddinv_opt as dd
from ddinv_opt.cli import app
from ddinv_opt.planning.fastest import _Move
from learning_control import lifted
from oracle import exact, noisy, steps, tolerates, upset
from plants import PLANTS, Plant

RIGS = {
    "coupled": PLANTS["example1"],
    "integrator": Plant.of([[1, 0.1], [0, 0.8]], [[0.01], [0.2]], [[1, 0]]),
    "unstable zero": PLANTS["flexible_transmission"],
    "dead time": PLANTS["wood_berry"],
}
LIMITS = {"input_set": dd.Box(-1, 1), "rate_set": dd.Box(-0.2, 0.2)}


@cache
def learnt(name, gain=1.0):
    u, y = RIGS[name].log(300)
    return dd.Behavior(dd.Experiment(u / gain, y))


@pytest.mark.parametrize("name", RIGS)
@pytest.mark.parametrize("rows", [5, 40])
def test_a_cycle_is_the_true_optimum_across_its_seam(name, rows):
    plant, reference = RIGS[name], 0.5 * steps(rows, RIGS[name].p, hold=4)
    x, u = cp.Variable((rows, plant.n)), cp.Variable((rows, plant.m))
    later = np.roll(np.eye(rows), 1, axis=1)
    cost = cp.sum_squares(x @ plant.C.T - reference) + 0.01 * cp.sum_squares(later @ u - u)
    limits = [
        later @ x == x @ plant.A.T + u @ plant.B.T,
        cp.abs(u) <= 1,
        cp.abs(later @ u - u) <= 0.2,
    ]
    best = cp.Problem(cp.Minimize(cost), limits).solve(solver="CLARABEL", canon_backend="SCIPY")
    plan = dd.feedforward(learnt(name), reference, periodic=True, rate_weight=0.01, **LIMITS)
    assert plan.cost == pytest.approx(best, rel=1e-5) and plan.y.shape == reference.shape
    assert np.abs(plan.u - np.roll(plan.u, 1, axis=0)).max() <= 0.2 + 1e-9
    assert plan.arrival is None and not len(plan.u_tail)


def test_periodic_trials_average_whole_periods():
    plant, reference = PLANTS["example1"], np.sin(np.outer(np.arange(30), [1, 2]) * np.pi / 15)
    refiner = dd.Refiner(noisy("example1", 50), reference, periodic=True)
    for _ in range(6):
        refiner.update(0.7 * plant.run(np.tile(refiner.plan.u, (5, 1)))[0][60:])
    assert refiner.errors[-1].max() < 0.02 < refiner.errors[0].max() / 10
    with pytest.raises(dd.DataError, match="whole periods"):
        refiner.update(np.zeros((45, 2)))
    with pytest.raises(dd.DataError, match="own past"):
        dd.feedforward(exact("example1"), reference, *exact("example1").settled(), periodic=True)


@pytest.mark.parametrize("name", RIGS)
def test_one_input_is_the_optimum_of_the_mean_cost(name):
    plant, gains = RIGS[name], (1.0, 0.7, 1.2)
    options = {"output_set": dd.Box(-0.35, 0.35), "input_weight": 0.01, "settle": 0}
    behaviors = [learnt(name, gain) for gain in gains]
    plan = dd.feedforward(behaviors, 0.5 * steps(30, plant.p), input_set=dd.Box(-1, 1), **options)
    G, u = lifted(plant, len(plan.y)), cp.Variable(len(plan.y) * plant.m)
    cost = sum(cp.sum_squares(gain * G @ u - plan.reference.ravel()) for gain in gains) / 3
    limits = [cp.abs(u) <= 1, cp.abs(1.2 * G @ u) <= 0.35]
    best = cp.Problem(cp.Minimize(cost + 0.01 * cp.sum_squares(u)), limits).solve(solver="CLARABEL")
    assert plan.cost == pytest.approx(best, rel=1e-5)
    y = plant.run(np.vstack([plan.u, plan.u_tail]))[0]
    np.testing.assert_allclose(plan.y, np.mean(gains) * y, atol=1e-7)
    assert (np.abs(0.7 * y - plan.y) <= plan.y_margin + 1e-7).all()


def test_behaviors_that_differ_are_refused_with_the_cause():
    slow, fast = (dd.Behavior(dd.Experiment(*RIGS["coupled"].log(100), dt=dt)) for dt in (1, 2))
    for pair, cause in (
        ([slow, fast], "sample time|dt"),
        ([slow, learnt("integrator")], "inputs"),
        ([], "empty"),
    ):
        with pytest.raises(dd.DataError, match=cause):
            dd.feedforward(pair, 1.0)


@pytest.mark.parametrize("name", ["coupled", "integrator", "unstable zero"])
def test_no_input_arrives_sooner_than_the_fastest_move(name):
    plant = RIGS[name]
    plan = dd.fastest_move(learnt(name), 0.6, tolerance=0.01, **LIMITS)
    y = plant.run(np.pad(plan.u, ((0, 3000), (0, 0)), "edge"))[0]
    assert np.abs(y[plan.arrival :] - 0.6).max() <= 0.01 + 1e-8
    u, rows = cp.Variable((120, plant.m)), slice((plan.arrival - 1) * plant.p, None)
    missed = cp.max(cp.abs(lifted(plant, 120)[rows] @ cp.vec(u, order="C") - 0.6))
    limits = [cp.abs(u) <= 1, cp.abs(cp.diff(u)) <= 0.2, cp.abs(u[0]) <= 0.2]
    assert cp.Problem(cp.Minimize(missed), limits).solve(solver="CLARABEL") > 0.0099


def test_a_move_keeps_room_for_five_deviations_of_its_band():
    plan = dd.fastest_move(noisy("example1", 40), 0.5, tolerance=0.05, **LIMITS)
    furthest = np.abs(plan.y - 0.5) + 5 / 2 * plan.y_margin
    assert 0.045 < furthest[plan.arrival :].max() <= 0.05 + 1e-8


def test_a_solver_that_fails_on_a_sooner_move_does_not_lose_the_one_in_hand(monkeypatch):
    problem = (learnt("integrator"), 1.0)
    arrival, attempt = dd.fastest_move(*problem, tolerance=0.01, **LIMITS).arrival, _Move.attempt

    def failing(move, row):
        if row == arrival:
            raise dd.SolverError("no answer")
        return attempt(move, row)

    monkeypatch.setattr(_Move, "attempt", failing)
    monkeypatch.setattr(_Move, "estimate", lambda _: 2 * arrival)
    with pytest.warns(dd.DdinvWarning, match="could not tell whether a sooner one exists"):
        plan = dd.fastest_move(*problem, tolerance=0.01, **LIMITS)
    assert plan.arrival == arrival + 1 and np.abs(plan.y[plan.arrival :] - 1).max() <= 0.01


def test_a_move_says_what_stops_it():
    with pytest.raises(dd.InfeasibleError, match=r"out of reach.*input_set upper"):
        dd.fastest_move(learnt("unstable zero"), 5.0, tolerance=0.01, **LIMITS)
    with pytest.warns(dd.DdinvWarning, match="finer than the log supports.*It supports y1 = "):
        dd.fastest_move(noisy("example1", 20), 0.5, tolerance=1e-4, **LIMITS)
    with pytest.raises(dd.DataError, match="tolerance"):
        dd.fastest_move(learnt("coupled"), 0.5, tolerance=0)


@pytest.mark.parametrize("name", ["coupled", "integrator", "unstable zero"])
def test_an_open_loop_is_the_closed_one_on_exact_data(name):
    tracker, reference = (
        dd.Tracker(learnt(name), 25, input_weight=1e-3, **LIMITS),
        0.5 * steps(200, RIGS[name].p, hold=40),
    )
    blind = dd.Controller(tracker, open_loop=True)
    u = [blind.step(None, reference[k:]) for k in range(200)]
    np.testing.assert_allclose(u, dd.simulate(dd.Controller(tracker), reference).u, atol=1e-7)


def test_what_an_open_loop_or_a_period_cannot_do_is_refused():
    notch = Plant.of(np.eye(3, k=-1), np.eye(3, 1), [[1, -2 * np.cos(np.pi / 4), 1]])
    for behavior, options, cause in (
        (exact("afti16"), {"open_loop": True}, "unstable"),
        (learnt("coupled"), {"open_loop": True, "offset_free": True}, "nothing is measured"),
        (learnt("coupled"), {"periods": [2]}, "longer than 2"),
        (
            dd.Behavior(dd.Experiment(*notch.log(100))),
            {"periods": [20, 8]},
            "cannot act on the period 8",
        ),
    ):
        with pytest.raises(dd.DataError, match=cause):
            dd.Controller(dd.Tracker(behavior, 10), **options)


def rippled(controller, plant, gain=1.0, rows=1500):
    load = 0.1 * np.sin(2 * np.pi * np.arange(rows) / 17.3) + 0.05 * np.cos(
        np.arange(rows) * np.pi / 30
    )
    x, y = np.zeros(plant.n), []
    for k in range(rows):
        y.append(plant.C @ x)
        x = plant.A @ x + gain * plant.B @ (controller.step(y[-1], 0.0) + load[k])
    return np.abs(y[-100:]).max()


@pytest.mark.parametrize("name", ["coupled", "integrator", "dead time"])
def test_a_ripple_is_cancelled_whatever_the_weights(name):
    tracker = dd.Tracker(learnt(name), 25, input_weight=0.1, rate_weight=1.0)
    plain = rippled(dd.Controller(tracker, offset_free=True), RIGS[name], rows=300)
    assert rippled(dd.Controller(tracker, periods=[17.3, 60]), RIGS[name], 1.2) < plain / 1000


@upset
@tolerates("The loop oscillates")
def test_the_margins_with_periods_are_where_the_loop_goes_unstable():
    tracker = dd.Tracker(learnt("integrator"), 25, rate_weight=0.1)
    high = dd.Controller(tracker, periods=[17.3, 60]).margins.gain[1]
    inside, outside = (
        rippled(dd.Controller(tracker, periods=[17.3, 60]), RIGS["integrator"], share * high, 800)
        for share in (0.95, 1.05)
    )
    assert inside < 0.05 and outside > 1


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u, y = RIGS["unstable zero"].log(200)
    for name, gain in (("a", 1.0), ("b", 1.01)):
        np.savetxt(
            f"{name}.csv", np.hstack([u, gain * y]), delimiter=",", header="u,y", comments=""
        )
    np.savetxt("ref.csv", 0.3 * np.sin(np.arange(40) * np.pi / 20))
    for line, words in (
        ("move --to 0.5 --tolerance 0.02 --rate 0.1 --also b.csv", "Arrival"),
        ("plan --reference ref.csv --periodic --also b.csv --rate 0.1", "settled cycle"),
        ("simulate --reference ref.csv --horizon 20 --rate-weight 1 --open-loop", "inf"),
        ("simulate --reference ref.csv --horizon 20 --rate-weight 1 --period 12.5", "Bandwidth"),
    ):
        result = CliRunner().invoke(
            app, [*line.split(), "a.csv", "--inputs", "u", "--outputs", "y"]
        )
        assert result.exit_code == 0 and words in result.output, result.output
