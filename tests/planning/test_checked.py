"""Every way in, crossed with every option: the status is held against limits recomputed here."""

from functools import cache

import cvxpy as cp
import numpy as np
import osqp
import pytest
from scipy.signal import lfilter

import ddinv_opt as dd
from building import needs_gcc
from oracle import all_inputs, exact, optimum, steps, tolerates
from plants import PLANTS

WAYS = ["short", "long", "periodic", "list", "fastest", "loop"]
ORDERS = {"input": 0, "rate": 1, "acceleration": 2, "jerk": 3, "output": 0, "output_rate": 1}


def rig(u, curve=0.0, gain=1.0):
    y = [0.0]
    for v in u[:-1, 0]:
        y.append(0.75 * y[-1] + 0.3 * gain * (v + curve * v**2) - 0.2 * curve * y[-1] ** 3)
    return np.array(y)


def sandwich(u, gain):
    """A curve between two lags, which needs latent states."""
    inner = np.tanh(2 * lfilter([0, 0.25], [1, -0.75], u, axis=0))
    return lfilter([0, 0.3 * gain], [1, -0.7], inner, axis=0)


def batch(feed, gain):
    return gain * np.cumsum(np.append(0, feed[:-1]) * np.linspace(0.5, 2, len(feed))) / len(feed)


@cache
def learnt(kind, gain=1.0):
    random = np.random.default_rng(0)
    if kind == "batch":
        feeds = random.uniform(-1, 1, (10, 10)).repeat(3, 1) * (np.arange(30) > 0)
        logs = [dd.Experiment(f, batch(f, gain) + random.normal(0, 0.002, 30)) for f in feeds]
        return dd.Behavior(logs, batch=True), 1.0
    if kind in ("latent", "gaps"):
        u = dd.excitation(dd.Box(-1, 1), kind="levels", hold=5, samples=1000)
        y = sandwich(u, gain)[:, 0] if kind == "latent" else rig(u, 0.0, gain)
        y = y + random.normal(0, 0.003, len(u))
        y[(np.arange(len(u)) % 3 > 0) & (kind == "gaps")] = np.nan
        return dd.Behavior(dd.Experiment(u, y), nonlinear=kind == "latent"), 1.0
    unit, curve = {"linear": (1.0, 0.0), "tiny": (1e-8, 0.0), "terms": (1.0, 0.35)}[kind]
    u = dd.excitation(dd.Box(-1, 1), kind="levels", hold=5, samples=400)
    y = rig(u, curve, gain) + np.random.default_rng(0).normal(0, 2e-3 * bool(curve), len(u))
    behavior = dd.Behavior(dd.Experiment(unit * u, unit * y), nonlinear=bool(curve))
    assert bool(behavior.terms) == bool(curve)
    return behavior, unit


def drawn_limits(random, unit):
    """Return some boxes by name. Some cannot hold: the plant starts outside, or is too quick."""
    sizes = {
        "input": 1,
        "rate": 0.3,
        "acceleration": 0.1,
        "jerk": 0.05,
        "output": 0.6,
        "output_rate": 0.08,
    }
    boxes = {
        name: unit * size * random.uniform(0.5, 1, 2) * [-1, 1]
        for name, size in sizes.items()
        if name == "input" or random.random() < 0.4
    }
    if "output" in boxes and random.random() < 0.3:
        boxes["output"][0] = 0.1 * unit
    return boxes


def excesses(boxes, u, y, u_past, y_past):
    found = {}
    for name, (lower, upper) in boxes.items():
        now, past = (y, y_past) if name.startswith("output") else (u, u_past)
        signal = np.diff(np.append(np.append([past[0]] * 3, past), now), ORDERS[name])[-len(now) :]
        found[name] = max((signal - upper).max(), (lower - signal).max())
    return found


def hold_to_its_status(plan, boxes, runs, unit, cap, options):
    """`runs` has u, y and their pasts for each behavior."""
    each = [excesses(boxes, *run) for run in runs]
    worst = {name: max(found[name] for found in each) / unit for name in boxes}
    for name, excess in worst.items():
        if excess > 3e-5:
            assert name.startswith("output") and options.get("soft_outputs", True)
            assert plan.status == "softened"
            assert plan.violations[name] / unit == pytest.approx(excess, abs=3e-5)
        elif excess < 1e-9:
            assert name not in plan.violations
    assert (plan.status == "softened") == bool(plan.violations)
    assert plan.violation == plan.violations.get("output", 0.0)
    assert max(y.max() for _, y, *_ in runs) <= cap + 3e-5 * unit


CROSSED = [(kind, way) for kind in ("linear", "tiny", "terms") for way in WAYS]
CROSSED += [(kind, way) for kind in ("latent", "gaps", "batch") for way in ("short", "whole")]
CROSSED += [("gaps", "loop")]


def must_answer(way, boxes, cap, options):
    """Say whether standing still at rest keeps every hard limit, so that there is an answer."""
    inside = "output" not in boxes or boxes["output"][0] < 0
    if way == "fastest":
        return inside and "output" not in boxes
    # A loop may run into a hard limit on its outputs that lay beyond its horizon.
    if way == "loop":
        return options["soft_outputs"] and cap == np.inf
    return inside or options["soft_outputs"]


@pytest.mark.parametrize(("kind", "way"), CROSSED)
def test_no_status_is_wrong_and_no_error_is_foreign(kind, way, request):
    (behavior, unit), answered = learnt(kind), 0
    behaviors = [behavior, learnt(kind, 1.2)[0]] if way == "list" else [behavior]
    past = tuple(np.zeros((30, 1)) for _ in "uy")
    count = 60 if request.config.getoption("sweeps") else 5
    for seed in range(count):
        random = np.random.default_rng([seed, [*WAYS, "whole"].index(way)])
        boxes, cap = drawn_limits(random, unit), np.inf
        options = {f"{name}_set": dd.Box(*box) for name, box in boxes.items()}
        reference = unit * steps(450 if way == "long" else 24, 1, seed, 12)
        call = {"input_price": 0.1 * unit * random.normal(size=(9, 1))} if seed % 2 else {}
        if way != "fastest":
            options["soft_outputs"] = random.random() < 0.8
            if random.random() < 0.3:
                cap = unit * random.uniform(0.2, 0.5)
                options["extra_constraints"] = lambda u, y, cap=cap: [y <= cap]
        try:
            if way == "loop":
                plans = looped(
                    dd.Controller(dd.Tracker(behavior, 12, **options)), behavior, reference, call
                )
            else:
                given = [signal.tolist() for signal in past] if seed % 3 == 1 else past
                given = () if kind == "batch" else given
                plans = [(planned(way, behaviors, reference, given, options, call), past)]
        except dd.InfeasibleError:
            assert not must_answer(way, boxes, cap, options)
            continue
        answered += 1
        for plan, (u_past, y_past) in plans:
            u = all_inputs(plan)
            if way != "fastest" and way != "loop":
                assert np.allclose(plan.reference[:20], reference[:20])
            if way == "periodic":
                u_past, y_past = u, plan.y
                repeated = behavior.predict(np.tile(u, (8, 1)), *past)[-len(u) :]
                assert np.abs(repeated - plan.y).max() < 1e-4 * unit
            outputs = [own.predict(u, *past) for own in behaviors] if way == "list" else [plan.y]
            runs = [(u, y, u_past, y_past) for y in outputs]
            hold_to_its_status(plan, boxes, runs, unit, cap, options)
    assert answered >= count // 3


def planned(way, behaviors, reference, past, options, call):
    if way == "short":
        return dd.Tracker(behaviors[0], 20, **options).solve(reference, *past, **call)
    if way == "fastest":
        size = np.abs(reference).max()
        return dd.fastest_move(behaviors, 0.3 * size, *past, tolerance=0.05 * size, **options)
    if way == "periodic":
        return dd.feedforward(behaviors, reference, periodic=True, **options, **call)
    return dd.feedforward(behaviors, reference, *past, **options, **call)


def looped(controller, behavior, reference, call):
    u, y, plans = np.zeros((30, 1)), np.zeros((30, 1)), []
    controller.reset(u, y)
    for k in range(len(reference)):
        now = behavior.predict(u[-1:], u, y)
        sent = controller.step(now[0], reference[k:], **call)
        plans.append((controller.plan, (u, y)))
        u, y = np.vstack([u, sent]), np.vstack([y, now])
    return plans


@needs_gcc
@pytest.mark.parametrize("seed", range(4))
def test_the_c_keeps_the_limits_that_it_says_it_does(seed, tmp_path):
    random, behavior = np.random.default_rng([seed, 9]), learnt("linear")[0]
    boxes = drawn_limits(random, 1.0) | {"output_rate": np.array([-0.05, 0.06])}
    sets = {f"{name}_set": dd.Box(*box) for name, box in boxes.items()}
    board = dd.export_c(dd.Controller(dd.Tracker(behavior, 20, **sets)), tmp_path).load()
    u, reference, kept = np.zeros((4, 1)), steps(80, 1, seed, 20), 0
    for k in range(len(reference)):
        u = np.vstack([u, board.step(rig(np.vstack([u, 0]))[-1:], reference[k], input_price=0.01)])
        y = rig(np.vstack([u, 0]))
        found = excesses(boxes, u[-1:], y[-2:], u[:-1], y[:-2])
        soft = max(excess for name, excess in found.items() if name.startswith("output"))
        assert max(excess for name, excess in found.items() if name[:3] != "out") < 1e-7
        assert soft < 1e-6 or board.status != "optimal"
        kept += board.status == "optimal"
    assert kept > 40


@pytest.mark.parametrize("samples", [25, 450])
def test_an_output_rate_and_a_price_give_the_true_optimum(samples):
    plant, behavior = PLANTS["flexible_transmission"], exact("flexible_transmission")
    rows = samples + behavior.delay
    reference, price = steps(rows, 1), 0.05 * steps(rows, 1, seed=5)
    reference[samples:] = reference[samples - 1]
    options = {
        "input_set": dd.Box(-1, 1),
        "output_rate_set": dd.Box(-0.1, 0.07),
        "input_weight": 0.1,
    }
    plan = dd.feedforward(behavior, reference[:samples], settle=0, input_price=price, **options)
    best = optimum(
        plant,
        np.zeros(plant.n),
        reference,
        R=0.1,
        limits=lambda u, du, y: [cp.abs(u) <= 1, cp.diff(y) <= 0.07, cp.diff(y) >= -0.1],
        extra=lambda u, y: cp.sum(cp.multiply(price, u)),
    )
    assert plan.status == "optimal" and plan.cost == pytest.approx(best[0], rel=1e-6)


@tolerates("Trial 10. .y1. is clipped")
def test_trials_keep_an_output_rate_and_pay_the_price():
    behavior, reference = learnt("linear")[0], np.repeat([0.0, 0.6], 20)
    ends = []
    for price in (0.0, 0.4):
        refiner = dd.Refiner(
            behavior,
            reference,
            input_set=dd.Box(-1, 1),
            output_rate_set=dd.Box(-0.05, 0.05),
            input_price=price,
        )
        for _ in range(10):
            refiner.update(y := rig(refiner.plan.u, gain=1.3))
        assert np.diff(y).max() < 0.052
        ends.append(y[-1])
    # At the optimum, the error's slope equals the price over the gain.
    assert ends == pytest.approx([0.6, 0.6 - 0.4 / 2 / 1.56], abs=0.02)


def test_a_nonlinear_tracker_runs_the_solver_that_it_was_given(monkeypatch):
    calls, solve = [], osqp.OSQP.solve
    monkeypatch.setattr(osqp.OSQP, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    plans = []
    for solver in ("daqp", "clarabel", "osqp"):
        assert not calls
        tracker = dd.Tracker(learnt("terms")[0], 20, rate_set=dd.Box(-0.1, 0.1), solver=solver)
        plans.append(tracker.solve(0.7).u)
    assert calls and np.ptp(plans, axis=0).max() < 1e-6


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("ddinv_opt.planning.sequential.PASSES", 1)
    with pytest.warns(dd.DdinvWarning, match="not converged"):
        plan = dd.feedforward(learnt("terms")[0], np.full(30, 0.9), input_set=dd.Box(-1, 1))
    assert plan.status == dd.Status.UNFINISHED and not plan.violations


def test_a_constraint_with_a_variable_of_its_own_is_checked_too():
    def constraints(u, y):
        peak = cp.Variable()
        return [y <= peak, peak <= 0.4]

    behaviors = [learnt("terms")[0], learnt("terms", 1.2)[0]]
    plan = dd.feedforward(behaviors, np.ones(20), extra_constraints=constraints)
    assert behaviors[1].predict(plan.u).max() == pytest.approx(0.4, abs=1e-4)


@pytest.mark.parametrize(("solver", "dt"), [("osqp", 0.025), ("daqp", 0.008)])
def test_an_axis_rides_its_jerk_limit_and_brakes_within_it(solver, dt):
    u = dd.excitation(dd.Box(-2, 2), samples=300)
    behavior = dd.Behavior(dd.Experiment(u, lfilter([0, 0.4], [1, -0.6], u, axis=0)))
    limits = {"rate": 0.7 * dt, "acceleration": 2 * dt**2, "jerk": 9 * dt**3}
    sets = {f"{name}_set": dd.Box(-size, size) for name, size in limits.items()}
    tracker = dd.Tracker(behavior, round(0.7 / dt), solver=solver, rate_weight=1e-3, **sets)
    controller, y, u = dd.Controller(tracker, on_failure="fallback"), 0.0, [0.0] * 3
    for k in range(round(1.8 / dt)):
        slow = (-0.2 * dt, 0.2 * dt) if k * dt > 0.9 else None
        u.append(controller.step(y, 2.0, rate_bounds=slow)[0])
        assert slow or controller.plan.status == "optimal"
        y = 0.6 * y + 0.4 * u[-1]
    for name, size in limits.items():
        assert 0.99 < np.abs(np.diff(u, ORDERS[name])).max() / size < 1.001
    assert u[-1] - u[-2] == pytest.approx(0.2 * dt, rel=1e-3)


def test_cranes_whose_fitted_integrators_differ_share_a_fastest_move():
    def crane(u, pole):
        return lfilter([0, 0.05 * (1 - pole)], np.poly([1, pole]), u, axis=0)

    u, random = dd.excitation(dd.Box(-1, 1), samples=600), np.random.default_rng(1)
    logs = [
        dd.Experiment(u, crane(u, pole) + random.normal(0, 1e-3, u.shape))
        for pole in (0.5, 0.6, 0.7)
    ]
    still = np.zeros((100, 1))
    plan = dd.fastest_move(
        list(map(dd.Behavior, logs)), 1.0, still, still, tolerance=0.05, input_set=dd.Box(-1, 1)
    )
    assert plan.arrival < 30
    for pole in (0.5, 0.6, 0.7):
        assert np.abs(crane(plan.u, pole)[plan.arrival :] - 1).max() < 0.05


def test_a_start_outside_the_limits_and_a_loops_option_are_named():
    behavior = learnt("linear")[0]
    with pytest.raises(dd.InfeasibleError, match="starts outside"):
        dd.fastest_move(
            behavior, 0, *behavior.settled(0.8), tolerance=0.1, output_set=dd.Box(-1, 0.5)
        )
    with pytest.raises(dd.DataError, match="moves is no option"):
        dd.Refiner(behavior, np.ones(9), moves=3)
