"""Move blocking, against the true plant."""

import numpy as np
import pytest

import ddinv_opt as dd
from ddinv_opt.planning.tracker import compiled
from oracle import SOLVERS, all_inputs, exact, moving_start, noisy, optimum, steps, tolerates, upset
from plants import PLANTS


@pytest.mark.sweep(every=5)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("moves", "starts"), [(3, [0, 1, 2]), ([1, 2, 4, 1], [0, 1, 3, 7])])
@pytest.mark.parametrize("name", PLANTS)
def test_a_blocked_plan_is_the_true_optimum(name, moves, starts, solver):
    plant, behavior = PLANTS[name], exact(name)
    u_past, y_past, x = moving_start(plant, 20, size=1e-3)
    rows = 14 + behavior.delay
    reference, held = steps(rows, plant.p), np.setdiff1d(np.arange(rows), starts)
    sets = {"input_set": dd.Box(-1, 1), "rate_set": dd.Box(-0.4, 0.4)}
    tracker = dd.Tracker(behavior, 14, input_weight=0.01, moves=moves, solver=solver, **sets)
    plan = tracker.solve(reference, u_past, y_past)
    limits = lambda u, du, y: [u <= 1, u >= -1, du <= 0.4, du >= -0.4, du[held] == 0]
    best = optimum(plant, x, reference, R=0.01, last=u_past[-1], limits=limits)[0]
    assert plan.cost == pytest.approx(best, rel=1e-6)
    assert not np.diff(all_inputs(plan), axis=0)[held - 1].any()


def test_the_problem_shrinks_and_known_inputs_still_vary():
    known = np.sin(np.arange(201.0))[:, None]
    tracker = dd.Tracker(
        exact("four_tank"), 200, input_set=dd.Box(-2, 2), known_inputs=[1], moves=[2, 4, 8]
    )
    plan = tracker.solve([0.5, 0.5], known=known)
    assert compiled(tracker).engine.hard.program.qp.G.shape == (6, 3)
    assert len(np.unique(plan.u[:, 0])) <= 3 and np.array_equal(plan.u[:, 1:], known[:200])
    assert np.allclose(PLANTS["four_tank"].run(all_inputs(plan))[0], plan.y, atol=1e-9)


@pytest.mark.parametrize("moves", [1, [1, 3, 9]])
@pytest.mark.filterwarnings("ignore:The loop is far outside its log")
@upset
@tolerates("The loop oscillates")
def test_the_margins_are_those_of_the_blocked_loop(moves):
    plant = PLANTS["flexible_transmission"]
    tracker = dd.Tracker(noisy("flexible_transmission", 40), 40, moves=moves)
    limit = dd.Controller(tracker, offset_free=True).margins.gain[1]

    def swing(gain):
        controller, x, y = dd.Controller(tracker, offset_free=True), np.zeros(4), []
        while len(y) < 1500 and np.abs(x).max() < 1e4:
            y.append(plant.C @ x)
            x = plant.A @ x + gain * plant.B @ controller.step(y[-1], 1.0)
        return np.ptp(y[-50:])

    assert swing(0.9 * limit) < 0.01 and swing(1.1 * limit) > 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": 0}, "at least 1"),
        ({"moves": 2.5}, "whole number"),
        ({"moves": []}, "empty"),
        ({"moves": [1, 0]}, "A block"),
        ({"moves": 11}, "horizon=10 ends"),
        ({"moves": [5, 5, 1]}, "sample 10"),
        ({"moves": 2, "rate_set": dd.Box(0.1, 1)}, "contain zero"),
    ],
)
def test_bad_moves_are_refused(options, message):
    with pytest.raises(dd.DataError, match=message):
        dd.Tracker(exact("four_tank"), 10, **options)
