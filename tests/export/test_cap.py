"""A step that is cut short still helps, and an export says what its worst step is."""

import subprocess

import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

import ddinv_opt as dd
from agreement import FEATURES, NO_CAP, Loop, delayed
from building import STRICT, built, needs_gcc, run
from caps import rig
from ddinv_opt.export.compiler import find_compiler
from oracle import exact, tolerates, upset
from plants import PLANTS, random_plant

pytestmark = needs_gcc


def tanks(**options):
    tracker = dd.Tracker(
        exact("four_tank"), 12, input_set=dd.Box(-2, 2), **{"input_weight": 0.01, **options}
    )
    return dd.Controller(tracker, on_failure="fallback")


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("seed", [1, 4, 13])
def test_the_default_cap_costs_little(seed, tmp_path):
    source = (loop := rig(seed)).controller()
    board = dd.export_c(source, tmp_path, precision="float").load()
    assert loop.run(board, 150)[1] == pytest.approx(loop.run(source, 150)[1], rel=0.02)


def test_a_cap_that_starves_the_loop_is_named(tmp_path):
    with pytest.warns(dd.DdinvWarning, match="starves the loop.*Raise max_iterations"):
        dd.export_c(rig(14).controller(), tmp_path, max_iterations=2)


def test_one_iteration_a_step_still_gets_there_within_the_limits(tmp_path):
    source = tanks(rate_set=dd.Box(-0.2, 0.2), output_set=dd.Box(-0.05, 0.5))
    board = dd.export_c(source, tmp_path, max_iterations=1).load()
    plant, ends = PLANTS["four_tank"], []
    for controller in (source, board):
        x, u = np.zeros(4), [np.zeros(2)]
        for _ in range(150):
            u.append(controller.step(plant.C @ x, 0.4))
            x = plant.A @ x + plant.B @ u[-1]
        ends.append(plant.C @ x)
    assert np.abs(u).max() <= 2 and np.abs(np.diff(u, axis=0)).max() < 0.2 + 1e-9
    assert ends[1] == pytest.approx(ends[0], abs=0.02) and ends[1].min() > 0.25


@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.filterwarnings("ignore:Single precision")
def test_a_motor_that_saturates_for_long_is_solved(precision, tmp_path):
    (b,), a, _ = cont2discrete(([0.3], [1, 0.05, 0]), 1)
    u = dd.excitation(dd.Box(-1, 1), samples=400)[:, 0]
    behavior = dd.Behavior(dd.Experiment(u, lfilter(b, a, u)))
    source = dd.Controller(dd.Tracker(behavior, 35, input_set=dd.Box(-1, 1)))
    board = dd.export_c(source, tmp_path, precision=precision, max_iterations=NO_CAP).load()
    state = np.zeros(2)
    for _ in range(120):
        state = lfilter(b, a, board.step(state[:1], 300.0), zi=state)[1]
        assert board.reason == "optimal"
    assert state[0] == pytest.approx(300, rel=1e-4)


@pytest.mark.sweep
def test_a_delay_line_that_would_drop_felt_limits_is_not_used(tmp_path):
    loop = Loop(random_plant(19, 6, 2, 1, direct=True), FEATURES["dead time"])
    board = dd.export_c(source := loop.controller(), tmp_path, max_iterations=NO_CAP).load()
    assert loop.run(board, 150)[0] == pytest.approx(loop.run(source, 150)[0], abs=1e-5)


@upset
# The readings are those of another run, so they do not answer these inputs.
@tolerates("The sensor of")
def test_dead_time_takes_little_flash_and_changes_no_input(tmp_path):
    sizes = []
    for plant in (first := random_plant(3, 2, 1, 1), delayed(first, 25)):
        behavior = dd.Behavior(dd.Experiment(*plant.log(900, snr_db=50)))
        source = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)), offset_free=True)
        sizes.append((exported := dd.export_c(source, tmp_path)).flash_bytes)
    board, (u, y) = exported.load(), plant.log(behavior.past, seed=2)
    for controller in (source, board):
        controller.reset(u, y)
    for row in plant.log(40, seed=3)[1]:
        assert board.step(row, 0.5) == pytest.approx(source.step(row, 0.5), abs=1e-7)
    assert sizes[1] < 1.5 * sizes[0]


def test_the_header_states_the_worst_step_and_a_macro_overrides_the_cap(tmp_path):
    exported = dd.export_c(tanks(input_weight=[0.25, 0.5]), tmp_path, max_iterations=40)
    text = exported.files[0].read_text()
    assert "input_weight: 0.25, 0.5" in text and f"{exported.worst_operations:,}" in text
    (main := tmp_path / "main.c").write_text(
        '#include "controller.h"\n#include <stdio.h>\n'
        'int main(void) { return !printf("%ld", (long)CONTROLLER_WORST_OPERATIONS); }\n'
    )
    assert int(built(tmp_path, [main])) == exported.worst_operations
    assert int(built(tmp_path, [main], "-DCONTROLLER_MAX_ITERATIONS=5")) < exported.worst_operations


@pytest.mark.parametrize(
    "source",
    [
        tanks,
        lambda: dd.InputEstimator(exact("example1")),
        lambda: dd.DisturbanceObserver(exact("example1")),
    ],
)
def test_the_selftest_passes_until_a_table_is_changed(source, tmp_path):
    exported = dd.export_c(source(), tmp_path, precision="float")
    code = exported.files[1]
    assert built(tmp_path, [code, exported.selftest], "-O2").startswith("Passed")
    code.write_text(code.read_text().replace("real unit[4] = {", "real unit[4] = {1e-3f + ", 1))
    run("gcc", *STRICT, code, exported.selftest, "-o", tmp_path / "changed")
    done = subprocess.run(tmp_path / "changed", capture_output=True, text=True)
    assert done.returncode == 1 and done.stdout.startswith("FAILED")


def test_a_compiler_may_have_a_windows_path(monkeypatch):
    path = r"C:\Program Files\LLVM\clang.exe"
    monkeypatch.setattr("shutil.which", lambda name: name if name == path else None)
    for text, words in ((path, [path]), (f'"{path}" -O1', [path, "-O1"])):
        monkeypatch.setenv("CC", text)
        assert find_compiler() == words
