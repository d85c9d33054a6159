"""Sharing, copying and pickling."""

import copy
import pickle
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import ddinv_opt as dd
from oracle import exact, noisy, steps
from plants import PLANTS

LIMITS = {"input_set": dd.Box(-1, 1), "rate_set": dd.Box(-0.3, 0.3), "input_weight": 1e-3}


def test_threads_that_share_trackers_get_their_own_plans_and_leave_the_process_alone():
    references = [3 * steps(25, 2, seed, 3) for seed in range(120)]
    alone = dd.Tracker(exact("four_tank"), 24, **LIMITS)
    expected, filters = [alone.solve(r).u for r in references], list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        trackers = list(pool.map(lambda _: dd.Tracker(alone.behavior, 24, **LIMITS), range(4)))
        found = list(pool.map(lambda k: trackers[k // 2 % 4].solve(references[k]).u, range(120)))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    assert warnings.filters == filters
    before = signal.getsignal(signal.SIGINT)
    if before is signal.default_int_handler:
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(
    ("make", "step"),
    [
        (lambda b: dd.Controller(dd.Tracker(b, 8)), lambda own, y: own.step(y, 0.2)),
        (dd.DisturbanceObserver, lambda own, y: own.step(y, [0.1, 0.1])),
        (dd.InputEstimator, lambda own, y: own.update(y)),
    ],
)
def test_stepping_a_copy_leaves_the_original_alone(make, step):
    original, other = (make(exact("example1")) for _ in range(2))
    for own in (original, other):
        step(own, [0.1, 0.2])
    step(copy.copy(original), [5.0, -5.0])
    np.testing.assert_allclose(step(original, [0.3, 0.1]), step(other, [0.3, 0.1]), atol=1e-12)


def test_a_refiner_with_lambdas_pickles():
    terms = {"extra_cost": lambda u, y: 0.01 * cp.norm1(u), "progress": lambda _: None}
    refiner = dd.Refiner(noisy("example1", 40), steps(30, 2), **terms)
    other, y = pickle.loads(pickle.dumps(refiner)), PLANTS["example1"].run(refiner.plan.u)[0]
    np.testing.assert_allclose(other.update(0.9 * y).u, refiner.update(0.9 * y).u, atol=1e-7)


def test_a_huge_budget_is_no_budget():
    tracker = dd.Tracker(exact("example1"), 5, solver="daqp", max_iterations=10**12, **LIMITS)
    assert tracker.solve(1.0).status == "optimal"
