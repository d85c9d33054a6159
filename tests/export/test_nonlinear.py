"""Nonlinear controllers in C, beside Python, on the true plants."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import ddinv_opt as dd
from building import built, needs_gcc
from oracle import tolerates
from rigs import Fermenter

pytestmark = needs_gcc
BOX = dd.Box(-0.9, 1.1)
OPTIONS = {
    "box": {},
    "moves and a weight": {"moves": [1, 1, 2, 4], "input_weight": 0.01},
    "smooth": {"rate_set": dd.Box(-0.3, 0.3), "acceleration_set": dd.Box(-0.1, 0.1)},
    "outputs": {"output_set": dd.Box(-0.3, 0.5), "output_rate_set": dd.Box(-0.1, 0.1)},
    "known": {"known_inputs": 1},
}


def valves(u):
    """Two curved valves feed two coupled lags."""
    flows = np.column_stack([u[:, 0] + 0.4 * u[:, 0] ** 2, np.tanh(1.5 * u[:, 1])])
    return lfilter([0, 0.2], [1, -0.8], flows @ [[1, 0.2], [-0.3, 0.8]], axis=0)


@cache
def behavior():
    u = dd.excitation(BOX, inputs=2, kind="levels", hold=4, samples=800)
    noise = np.random.default_rng(0).normal(0, 0.002, u.shape)
    return dd.Behavior(dd.Experiment(u, valves(u) + noise), nonlinear=True)


def loop(controller, known):
    reference = np.repeat([[0.6, 0.2], [-0.4, -0.5], [0.2, 0.4]], 25, axis=0)
    u = np.zeros((1, 2))
    for k in range(len(reference)):
        y = valves(u + 0.05)[-1] * [1, np.nan if k % 11 == 5 else 1]
        u = np.vstack([u[:-1], controller.step(y, reference[k:], known=known), u[-1]])
    return u[:-1], np.sum((valves(u + 0.05)[:-1] - reference) ** 2)


@pytest.mark.parametrize("name", OPTIONS)
@tolerates("A measurement is missing")
def test_the_closed_loop_is_that_of_python(name, tmp_path):
    tracker = dd.Tracker(behavior(), 10, input_set=BOX, **OPTIONS[name])
    source, known = dd.Controller(tracker, offset_free=True), 0.1 if name == "known" else None
    board = dd.export_c(source, tmp_path, precision="float").load()
    (u, cost), (own, ours) = (loop(controller, known) for controller in (source, board))
    assert behavior().terms and ours == pytest.approx(cost, rel=0.02)
    assert np.median(np.abs(u - own)) < 0.01 and own.min() >= -0.9 and own.max() <= 1.1


@tolerates("A measurement is missing")
@pytest.mark.sweep
def test_a_budget_takes_fewer_moves(tmp_path):
    source = dd.Controller(dd.Tracker(behavior(), 16, input_set=BOX), offset_free=True)
    budget = dd.export_c(source, tmp_path).worst_operations // 4
    exported = dd.export_c(source, tmp_path, max_operations=budget)
    assert exported.worst_operations <= budget and "moves" in exported.form
    assert loop(exported.load(), None)[1] < 1.2 * loop(source, None)[1]


def test_it_builds_strictly_passes_its_selftest_and_bears_nonsense(tmp_path):
    sets = {"input_set": BOX & dd.Polytope([[1, 1]], [0.8]), "rate_set": dd.Box(-0.5, 0.5)}
    source = dd.Controller(dd.Tracker(behavior(), 4, input_weight=0.01, **sets), offset_free=True)
    exported = dd.export_c(source, tmp_path, name="rig", precision="float")
    code = exported.files[1]
    assert built(tmp_path, [code, exported.selftest], compiler=("g++", "-x", "c++")).startswith(
        "Pass"
    )
    flags = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    flags += ["-Wno-double-promotion", "-DSLACK=2e-5", "-DSTEPS=20000"]
    counts = built(tmp_path, [code, Path(__file__).with_name("abuse.c")], *flags).split()
    assert sum(map(int, counts)) == 20_000 and int(counts[0]) > 1000
    (tmp_path / "size.c").write_text(
        '#include "rig.h"\n#include <stdio.h>\n'
        'int main(void) { return !printf("%d", (int)sizeof(rig_state)); }\n'
    )
    assert int(built(tmp_path, [tmp_path / "size.c"])) == pytest.approx(exported.ram_bytes, abs=16)


def test_a_batch_runs_from_its_start(tmp_path):
    rig, random = Fermenter(), np.random.default_rng(3)
    recipes = [rig.recipe(random) for _ in range(12)]
    logs = [dd.Experiment(u, rig.run(u) + random.normal(0, 0.01, u.shape)) for u in recipes]
    source = dd.Controller(dd.Tracker(dd.Behavior(logs, batch=True), 10, input_set=dd.Box(0, 1)))
    with warnings.catch_warnings(action="error"):
        board = dd.export_c(source, tmp_path).load()
    reference, runs = rig.run(rig.recipe(random)), []
    for controller in (source, board, board):
        controller.reset()
        u = np.zeros((0, 1))
        for k in range(40):
            u = np.vstack([u, controller.step(rig.run(np.vstack([u, 0]))[-1], reference[k:])])
        runs.append(u)
    assert np.array_equal(runs[1], runs[2]) and runs[1] == pytest.approx(runs[0], abs=0.01)
