"""Places where a shortcut or a second description could disagree with the first."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.signal import lfilter

import ddinv_opt as dd
from ddinv_opt.model.dynamics import integrates, observer_form
from ddinv_opt.problem import design as designs
from ddinv_opt.problem.terms import Signal
from oracle import exact


def test_a_limit_on_the_tracking_error_is_checked_as_it_is_solved(monkeypatch):
    def terms_of(design, usual=designs.terms_of):
        error = replace(Signal("y", design.model.p), target="reference")
        return [*usual(design), design.limit("error", error, dd.Box(-0.3, 0.3))]

    monkeypatch.setattr(designs, "terms_of", terms_of)
    reference = np.outer(np.minimum(np.arange(30) / 10, 1), [0.8, 0.8])
    plan = dd.Tracker(exact("four_tank"), 25, input_weight=10.0).solve(reference)
    assert plan.status == "optimal" and plan.y.max() > 0.4
    assert np.abs(plan.y - plan.reference).max() == pytest.approx(0.3)


@pytest.mark.parametrize(("share", "expected"), [(1e-3, False), (1.0, True)])
def test_a_pole_near_one_integrates_only_if_it_carries_the_response(share, expected):
    b = np.polyadd(0.3 * np.array([1, -0.9995]), share * 5e-4 * np.array([1, -0.7]))
    a = np.poly([0.7, 0.9995])
    theta = np.array([[0, b[0], -a[1], b[1], -a[2]]])
    assert integrates(observer_form(theta, np.zeros((1, 1)), np.eye(1))[0]) == expected


def test_a_finite_set_is_refused():
    with pytest.raises(dd.DataError, match="FiniteSet"):
        dd.Tracker(exact("four_tank"), 5, extra_constraints=lambda u, y: [cp.FiniteSet(u, [0, 1])])


def test_trials_take_a_slow_sensor():
    u, wanted = dd.excitation(dd.Box(-1, 1), hold=5)[:, 0], 0.5 * np.sin(np.arange(120) / 15)
    refiner = dd.Refiner(dd.Behavior(dd.Experiment(u, lfilter([0, 0.1], [1, -0.9], u))), wanted)
    for _ in range(6):
        y = lfilter([0, 0.13], [1, -0.9], refiner.plan.u[:, 0])
        refiner.update(np.where(np.arange(120) % 3, np.nan, y))
    assert np.std(y - wanted) < 0.01
    with pytest.raises(dd.DataError, match="no measurement"):
        refiner.update(np.full(120, np.nan))


def test_the_compiled_loops_need_no_folder_for_a_cache():
    code = (
        "import numba.core.caching as c; c.CacheImpl._locator_classes.clear();"
        "import ddinv_opt.model.kernels as k, numpy as np;"
        "k.propagate(np.ones((1, 2, 1, 1)), np.ones((1, 1, 1, 1, 1)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, env=os.environ)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "damage",
    [{"restart": "x"}, {"restart": -3}, {"fit_as_given": [1.0] * 9}, {"log_gaps": True}],
    ids=str,
)
def test_a_malformed_fact_is_refused_on_loading(damage, tmp_path):
    arrays = dict(np.load(Path(__file__).parents[1] / "files" / "behavior_v3_gaps.npz"))
    arrays["facts"] = json.dumps(json.loads(str(arrays["facts"])) | damage)
    arrays["log_gaps"] |= "log_gaps" in damage
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(dd.DataError, match="damaged"):
        dd.Behavior.load(tmp_path / "bad.npz")
