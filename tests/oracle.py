"""Answers worked out from the true plant, apart from the package, and logs to learn from."""

import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import ddinv_opt as dd
from plants import PLANTS

SHARED = Path(__file__).resolve().parents[2] / "shared"
SOLVERS = ["osqp", "daqp", "clarabel"]
GOOD = {
    "dryer": ("daisy_dryer.dat", [0], [1], None),
    "cd": ("daisy_CD_player_arm.dat", [0, 1], [2, 3], None),
    "laser": ("epfl_laserbeam.mat", ["u"], ["y"], None),
    "tclab": ("tclab_step.xlsx", [1], [2], 0),
}


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is not here")
    return SHARED / name


def recording(key):
    name, inputs, outputs, time = GOOD[key]
    return dd.read_experiment(
        shared(f"recordings/{name}"), inputs=inputs, outputs=outputs, time=time
    )


@cache
def learnt_on_60_percent(key):
    log = recording(key)
    cut = int(0.6 * len(log.u))
    return dd.Behavior(dd.Experiment(log.u[:cut], log.y[:cut])), log, cut


def logs(name):
    plant = PLANTS[name]
    if name == "afti16":
        return [plant.log(20, seed) for seed in range(12)]
    return [plant.log(100 if name == "example2" else 300)]


@cache
def exact(name):
    return dd.Behavior([dd.Experiment(u, y) for u, y in logs(name)])


@cache
def noisy(name, snr_db, seed=0):
    return dd.Behavior(dd.Experiment(*PLANTS[name].log(400, seed, snr_db)))


def fit(y, estimate):
    return 100 * (1 - np.linalg.norm(y - estimate, axis=0) / np.linalg.norm(y - y.mean(0), axis=0))


def moving_start(plant, samples=12, seed=7, size=0.02):
    """Return a past in which the plant is not at rest, and the state after it."""
    u = size * np.random.default_rng(seed).uniform(-1, 1, (samples, plant.m))
    return u, *plant.run(u)


def optimum(plant, x0, reference, *, Q=1.0, R=0.0, S=0.0, last=0.0, limits=None, extra=None):
    """Solve the tracking problem on the true plant. Return its cost, inputs and outputs."""
    steps = len(reference)
    x, u = cp.Variable((steps + 1, plant.n)), cp.Variable((steps, plant.m))
    y = x[:-1] @ plant.C.T + u @ plant.D.T
    du = u - cp.vstack([np.ones((1, plant.m)) * last, u])[:-1]
    cost = sum(
        cp.sum_squares(e @ np.linalg.cholesky(W if np.ndim(W) == 2 else W * np.eye(e.shape[1])))
        for e, W in ((y - reference, Q), (u, R), (du, S))
        if np.any(W)
    )
    constraints = [x[0] == x0, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T]
    constraints += limits(u, du, y) if limits else []
    problem = cp.Problem(cp.Minimize(cost + (extra(u, y) if extra else 0)), constraints)
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
    problem.solve(solver="CLARABEL", canon_backend="SCIPY", **tight)
    assert problem.status == "optimal"
    return problem.value, u.value, y.value


def within(bound):
    return lambda u, du, y: [u <= bound, u >= -bound]


def all_inputs(plan):
    return np.vstack([plan.u, plan.u_tail])


def steps(rows, p, seed=3, hold=8):
    """Return a reference of random steps."""
    levels = np.random.default_rng(seed).uniform(-1, 1, (rows // hold + 1, p))
    return np.repeat(levels, hold, axis=0)[:rows]


# For loops that are run, on purpose, on another plant or sensor than the logged one.
upset = pytest.mark.filterwarnings("ignore:The plant has changed")


def tolerates(*texts):
    """Mark a test in which the warnings may come that start with one of these texts."""
    return pytest.mark.filterwarnings(*(f"ignore:{text}" for text in texts))


@contextmanager
def tolerating(*texts):
    """Let the warnings pass that start with one of these texts. Any other is still an error."""
    with warnings.catch_warnings():
        for text in texts:
            warnings.filterwarnings("ignore", text, dd.DdinvWarning)
        yield
