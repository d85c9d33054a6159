"""Output sets, known inputs and the user's own terms, in short plans and in long ones."""

import cvxpy as cp
import numpy as np
import pytest

import ddinv_opt as dd
from oracle import SOLVERS, all_inputs, exact, optimum, steps, within
from plants import PLANTS

TANK, REST = PLANTS["four_tank"], np.zeros(4)
ROUTES = [*SOLVERS, "long"]


def plan_by(route, reference, *past, known=None, **options):
    """Plan all but the reference's last row, which belongs to the tail."""
    if route == "long":
        return dd.feedforward(
            exact("four_tank"), reference[:-1], *past, settle=0, known=known, **options
        )
    tracker = dd.Tracker(exact("four_tank"), len(reference) - 1, solver=route, **options)
    return tracker.solve(reference, *past, known=known)


def reference_for(route):
    return steps(240 if route == "long" else 24, 2, hold=12)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("soft", [True, False])
def test_output_limits_hold_exactly_when_they_can(route, soft):
    reference = 1000 * reference_for(route)
    plan = plan_by(
        route, reference, input_set=dd.Box(-2, 2), output_set=dd.Box(-0.2, 0.1), soft_outputs=soft
    )
    best = optimum(
        TANK,
        REST,
        reference / 1000,
        Q=0,
        limits=lambda u, du, y: [cp.abs(u) <= 2, y <= 0.1, y >= -0.2],
        extra=lambda u, y: cp.sum_squares(y) / 1000 - 2 * cp.sum(cp.multiply(y, reference / 1000)),
    )
    assert (plan.status, plan.violation) == ("optimal", 0)
    assert -0.2 - 1e-9 <= plan.y.min() <= plan.y.max() <= 0.1 + 1e-9
    assert (plan.cost - np.sum(reference**2)) / 1000 == pytest.approx(best[0], rel=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_soft_limits_give_way_no_longer_than_they_must(route):
    past = exact("four_tank").settled(y=[0.5, 0.5])
    options = {"input_set": dd.Box(-2, 2), "output_set": dd.Box(-np.inf, [0.3, np.inf])}
    reference = np.ones_like(reference_for(route))
    plan = plan_by(route, reference, *past, **options)
    assert plan.status == "softened"
    assert plan.violation == pytest.approx(0.2)
    assert plan.y[6:, 0].max() <= 0.3 + 1e-7
    with pytest.raises(dd.InfeasibleError, match=r"sample 0, output_set upper limit 0\.3 on 'y1'"):
        plan_by(route, reference, *past, soft_outputs=False, **options)


@pytest.mark.parametrize("route", ROUTES)
def test_an_infeasible_plan_names_the_limits_their_channel_and_the_sample(route):
    past = exact("four_tank").settled(u=[0, 3])
    with pytest.raises(dd.InfeasibleError) as error:
        plan_by(
            route, reference_for(route), *past, input_set=dd.Box(-1, 1), rate_set=dd.Box(-0.5, 0.5)
        )
    for part in (
        "sample 0",
        "input_set upper limit 1 on 'u2'",
        "rate_set lower limit -0.5 on 'u2'",
    ):
        assert part in str(error.value)
    assert "u1" not in str(error.value)


def test_a_conflict_later_in_the_horizon_is_placed_there():
    tracker = dd.Tracker(
        exact("four_tank"), 20, input_set=dd.Box(-1, 1), rate_set=dd.Box([0.3, -1], 1)
    )
    with pytest.raises(dd.InfeasibleError, match=r"sample 3, .*'u1'"):
        tracker.solve([0, 0])


@pytest.mark.parametrize("route", ROUTES)
def test_known_inputs_are_followed_and_not_limited(route):
    reference = reference_for(route)
    known = 3 * steps(len(reference), 1, seed=5, hold=6)
    plan = plan_by(
        route,
        reference,
        known=known,
        known_inputs=["u1"],
        input_set=dd.Box(-1, 1),
        input_weight=0.1,
    )
    best = optimum(
        TANK,
        REST,
        reference,
        limits=lambda u, du, y: [u[:, :1] == known, cp.abs(u[:, 1]) <= 1],
        extra=lambda u, y: 0.1 * cp.sum_squares(u[:, 1]),
    )
    assert np.array_equal(all_inputs(plan)[:, :1], known)
    assert plan.cost == pytest.approx(best[0], rel=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_extra_terms_that_keep_a_qp(route):
    reference = reference_for(route)

    def cost(u, y):
        return 0.02 * cp.sum(cp.abs(u)) + cp.max(y[:, 0])

    def constraints(u, y):
        return [cp.sum(u[:, 0]) == 1, y[-1, 1] >= 0.1]

    plan = plan_by(
        route, reference, input_set=dd.Box(-2, 2), extra_cost=cost, extra_constraints=constraints
    )
    best = optimum(
        TANK,
        REST,
        reference,
        extra=cost,
        limits=lambda u, du, y: [cp.abs(u) <= 2, *constraints(u, y)],
    )
    assert plan.cost == pytest.approx(best[0], rel=1e-6)
    assert all_inputs(plan)[:, 0].sum() == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("route", ["clarabel", "long"])
def test_cones_are_solved_by_clarabel(route):
    reference = reference_for(route)

    def disc(u, y):
        return [cp.norm(u, axis=1) <= 1]

    plan = plan_by(route, reference, extra_constraints=disc, input_set=dd.Box(-0.9, 0.9))
    best = optimum(TANK, REST, reference, limits=lambda u, du, y: [*disc(u, y), cp.abs(u) <= 0.9])
    assert plan.cost == pytest.approx(best[0], rel=1e-6)
    assert np.abs(plan.u).max() <= 0.9


def test_a_term_with_its_own_parameter_follows_that_parameter():
    price = cp.Parameter(nonneg=True)
    with pytest.warns(dd.DdinvWarning, match="50 times slower.*Parameter"):
        tracker = dd.Tracker(
            exact("four_tank"),
            9,
            input_set=dd.Box(-2, 2),
            extra_cost=lambda u, y: price * cp.sum_squares(u),
        )
    for price.value in (0.01, 1.0):
        best = optimum(TANK, REST, np.ones((10, 2)), R=price.value, limits=within(2))
        assert tracker.solve([1, 1]).cost == pytest.approx(best[0], rel=1e-6)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"extra_cost": lambda u, y: cp.norm(u[0])}, dd.DataError, 'solver="clarabel"'),
        ({"extra_cost": lambda u, y: -cp.sum_squares(u)}, dd.DataError, "not convex"),
        ({"extra_cost": lambda u, y: u}, dd.DataError, "scalar"),
        ({"extra_constraints": lambda u, y: [cp.abs(u) >= 1]}, dd.DataError, "convex"),
        (
            {"extra_constraints": lambda u, y: [y[0, 0] == 1]},
            dd.InfeasibleError,
            "extra_constraints",
        ),
        ({"extra_cost": lambda u, y: u[-1, 0]}, dd.SolverError, "no lower bound"),
        ({"known_inputs": ["u9"]}, dd.DataError, "u9"),
        ({"known_inputs": [0]}, dd.DataError, "known is missing"),
    ],
)
def test_terms_that_cannot_work_say_why(options, error, message):
    with pytest.raises(error, match=message):
        dd.Tracker(exact("four_tank"), 5, **options).solve([1, 1])
