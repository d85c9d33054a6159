"""What the package is measured against. Each function turns a case into a policy."""

from __future__ import annotations

import warnings

import cvxpy as cp
import daqp
import numpy as np
import osqp
import scipy.sparse as sp
from scipy.linalg import null_space, orth

from loop import Case, Now, Policy
from plants import Plant


def hankel(signal: np.ndarray, depth: int) -> np.ndarray:
    return np.vstack([signal[k : len(signal) - depth + k + 1].T for k in range(depth)])


def literal(case: Case, delay: int = 1) -> Policy:
    """Example 3, typed straight into CVXPY on the raw Hankel matrices."""
    (u, y), past, m, p = case.log(), case.past, case.plant.m, case.plant.p
    rows = case.horizon + delay
    U_p, U_f, _ = np.split(hankel(u, past + rows), [past * m, (past + case.horizon) * m])
    Y_p, Y_f = np.split(hankel(y, past + rows), [past * p])
    g = cp.Variable(U_p.shape[1])
    u_past, y_past, reference = (cp.Parameter(len(block)) for block in (U_p, Y_p, Y_f))
    cost = cp.sum_squares(Y_f @ g - reference)
    if case.input_weight:
        cost += case.input_weight * cp.sum_squares(U_f @ g)
    limits = [U_f @ g <= case.limit, U_f @ g >= -case.limit]
    problem = cp.Problem(cp.Minimize(cost), [U_p @ g == u_past, Y_p @ g == y_past, *limits])

    def policy(now: Now) -> np.ndarray:
        u_past.value, y_past.value = now.u_past[-past:].ravel(), now.y_past[-past:].ravel()
        reference.value = now.reference[:rows].ravel()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver="OSQP", warm_start=True)
        return np.zeros(m) if g.value is None else U_f[:m] @ g.value

    return policy


def true_mpc(case: Case, solver: str, delay: int = 1) -> Policy:
    """MPC with the true model and state, condensed by hand and sent straight to the solver."""
    rows = case.horizon + delay
    solve = _box_least_squares(*condensed(case.plant, rows), case, solver)
    return lambda now: solve(np.concatenate((now.x, now.reference[:rows]), None))


def condensed(plant: Plant, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return G and T such that the tracking error is G u - T [x, reference]."""
    free = np.column_stack(
        [plant.run(np.zeros((rows, plant.m)), x)[0].ravel() for x in np.eye(plant.n)]
    )
    forced = np.column_stack(
        [plant.run(u.reshape(rows, -1))[0].ravel() for u in np.eye(rows * plant.m)]
    )
    return forced, np.hstack([-free, np.eye(len(free))])


def deepc(case: Case, past: int, on_g: float, on_y: float, projected: bool, delay: int) -> Policy:
    """Regularised DeePC (Coulson et al.; with `projected`, Dörfler et al.), given y(k) as well.

    It adds on_g |g|^2, or only the part of g that the given signals do not fix, and
    on_y |Y_p g - y_past|^2. All but the inputs are eliminated beforehand.
    """
    (u, y), m, p, rows = case.log(), case.plant.m, case.plant.p, case.horizon + delay
    both = np.linalg.qr(np.vstack([hankel(u, past + rows), hankel(y, past + rows)]).T, mode="r").T
    U, Y_p, Y_f = np.split(both, [(past + rows) * m, (past + rows) * m + (past + 1) * p])
    spared = orth(np.vstack([U, Y_p]).T) * projected
    size = np.eye(U.shape[1]) - spared @ spared.T
    E = np.vstack([np.sqrt(on_y) * Y_p, Y_f, np.sqrt(on_g) * size])
    targets = np.eye(len(E), len(Y_p) + len(Y_f))
    targets[: len(Y_p)] *= np.sqrt(on_y)
    absorbed = np.linalg.qr(E @ null_space(U))[0]
    terms = np.hstack([E @ np.linalg.pinv(U), targets])
    earlier, forced, targets = np.split(
        terms - absorbed @ (absorbed.T @ terms), [past * m, len(U)], axis=1
    )
    solve = _box_least_squares(forced, np.hstack([-earlier, targets]), case, "daqp")
    return lambda now: solve(
        np.concatenate((now.u_past[-past:], now.y_past[-past:], now.y, now.reference[1:rows]), None)
    )


def _box_least_squares(forced: np.ndarray, target: np.ndarray, case: Case, solver: str):
    """Return v -> the first input that minimises |forced u - target v|^2 + input_weight |u|^2."""
    size, m = forced.shape[1], case.plant.m
    H = forced.T @ forced + max(case.input_weight, 1e-10) * np.eye(size)
    F, bound = -forced.T @ target, np.full(size, case.limit)
    if solver == "osqp":
        workspace = osqp.OSQP()
        settings = {"eps_abs": 1e-5, "eps_rel": 1e-5, "verbose": False}
        workspace.setup(
            sp.csc_matrix(np.triu(H)),
            0 * bound,
            sp.eye(size, format="csc"),
            -bound,
            bound,
            **settings,
        )

        def by_osqp(v: np.ndarray) -> np.ndarray:
            workspace.update(q=F.dot(v))
            return workspace.solve(raise_error=False).x[:m]

        return by_osqp
    model, data = daqp.Model(), (H, np.zeros(size), np.zeros((0, size)), bound, -bound)
    model.setup(*data)

    def by_daqp(v: np.ndarray) -> np.ndarray:
        model.update(None, F.dot(v, out=data[1]))
        return model.solve()[0][:m]

    return by_daqp
