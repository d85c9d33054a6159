"""The C as a user's toolchain sees it."""

import io
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import ddinv_opt as dd
from agreement import FEATURES, Loop
from building import built, needs_gcc, run
from ddinv_opt.cli import app
from oracle import exact, noisy
from plants import PLANTS

pytestmark = needs_gcc
LIMITS = dd.Box(-0.9, 1.1) & dd.Polytope([[1, 1]], [0.8])


def source(kind):
    if kind == "estimator":
        return dd.InputEstimator(exact("example1"))
    if kind == "observer":
        return dd.DisturbanceObserver(exact("example1"), input_set=LIMITS)
    if kind == "plain":
        return dd.Controller(dd.Tracker(exact("flexible_transmission"), 8, input_weight=0.01))
    return Loop(PLANTS["mixed_delay"], FEATURES["all"]).controller()


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("kind", ["plain", "everything", "observer", "estimator"])
def test_the_example_builds_strictly_as_c_and_as_cpp(kind, precision, tmp_path):
    exported = dd.export_c(source(kind), tmp_path, precision=precision)
    printed = built(tmp_path, exported.files[1:], "-O2")
    assert built(tmp_path, exported.files[1:], compiler=("g++", "-x", "c++")) == printed
    rows = np.loadtxt(io.StringIO(printed), delimiter=",", skiprows=1)
    assert not rows[:, 1].any() and np.ptp(rows[-20:, 2:], axis=0).max() < 1e-3 < np.ptp(rows[:, 2])


def test_exports_link_together_and_keep_no_state_of_their_own(tmp_path):
    kinds = {"a": "plain", "From": "plain", "b_2": "observer", "work": "estimator"}
    for name, kind in kinds.items():
        exported = dd.export_c(source(kind), tmp_path, name=name)
        run("gcc", "-std=c99", "-fno-pie", "-c", exported.files[1], "-o", tmp_path / f"{name}.o")
        for kind_of_symbol, symbol in re.findall(
            r"(\w) (\S+)$", run("nm", tmp_path / f"{name}.o"), re.M
        ):
            outside = kind_of_symbol == "U" and symbol.startswith(("mem", "__stack_chk"))
            assert kind_of_symbol in "rt" or outside or symbol.startswith(f"{name}_")
        (tmp_path / "size.c").write_text(
            f'#include "{name}.h"\n#include <stdio.h>\n'
            f'int main(void) {{ return !printf("%d", (int)sizeof({name}_state)); }}\n'
        )
        assert int(built(tmp_path, [tmp_path / "size.c"])) == pytest.approx(
            exported.ram_bytes, abs=16
        )
    main = "".join(f'#include "{name}.h"\nstatic {name}_state {name}1;\n' for name in kinds)
    main += "int main(void) {" + "".join(f"{name}_init(&{name}1);" for name in kinds) + "}\n"
    (tmp_path / "main.c").write_text(main)
    assert built(tmp_path, [tmp_path / "main.c", *tmp_path.glob("*.o")], "-no-pie") == ""


@pytest.mark.parametrize(
    ("kind", "precision"),
    [
        ("soft", "double"),
        pytest.param("steady", "float", marks=pytest.mark.sweep),
        ("observer", "float"),
    ],
)
def test_nonsense_never_gives_a_finding_or_an_input_outside_the_limits(kind, precision, tmp_path):
    options = {"input_set": LIMITS, "rate_set": dd.Box(-0.5, 0.5), "input_weight": 0.01}
    if kind == "steady":
        options |= {"terminal": "steady", "moves": 4, "soft_outputs": False}
    tracker = dd.Tracker(noisy("example1", 40), 5, **options)
    own = source(kind) if kind == "observer" else dd.Controller(tracker, offset_free=True)
    files = dd.export_c(own, tmp_path, name="rig", precision=precision).files
    flags = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    flags += ["-Wno-double-promotion", f"-DSLACK={1e-9 if precision == 'double' else 2e-5}"]
    counts = built(tmp_path, [files[1], Path(__file__).with_name("abuse.c")], *flags).split()
    optimal, _, infeasible, _, _, rejected, _ = counts = list(map(int, counts))
    # A step whose reading is rejected is solved too, and has the status "missing".
    assert (
        sum(counts) == 100_000 and optimal + rejected > 15_000 and min(optimal, infeasible) > 1000
    )


@settings(max_examples=6)
@given(st.text(st.sampled_from('*/\\?\n\r"#@ x\u202e\u00b0'), min_size=1, max_size=120))
def test_a_name_stays_text(tmp_path_factory, text):
    folder, (u, y) = tmp_path_factory.mktemp("names"), PLANTS["example1"].log(40)
    names = [f"{text}*/ int bad; /* @sizes */ name_x", f"b{text}"]
    behavior = dd.Behavior(dd.Experiment(u, y, input_names=names), past=2)
    header = dd.export_c(dd.DisturbanceObserver(behavior, input_set=LIMITS), folder).files[0]
    code = run("gcc", "-std=c99", "-Wall", "-Werror", "-E", "-P", header)
    assert "bad" not in code and "name_x" in header.read_text("utf-8") and "controller_step" in code


def test_the_header_says_what_it_is_for(tmp_path):
    log = dd.Experiment(*PLANTS["example1"].log(90), dt=0.25, input_names=["heat (W)", "fan"])
    tracker = dd.Tracker(dd.Behavior(log), 5, input_set=LIMITS)
    text = dd.export_c(dd.Controller(tracker), tmp_path / "new/folder").files[0].read_text()
    for part in ("u[0] 'heat (W)'", "Sample time: 0.25", "upper limit 1.1 on 'fan'", "is yours"):
        assert part in text


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"extra_cost": lambda u, y: cp.sum_squares(u)}, {}, "extra_cost cannot"),
        ({"extra_constraints": lambda u, y: [u <= 1]}, {}, "extra_constraints cannot"),
        ({"time_limit": 1.0}, {}, "time_limit cannot"),
        ({}, {"precision": "half"}, "choose one of"),
        ({}, {"name": "../x"}, "ASCII letters"),
        ({}, {"name": "math"}, "math.h"),
        ({}, {"source": "tracker"}, "Pass a Controller"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(options, arguments, message, tmp_path):
    controller = dd.Controller(dd.Tracker(exact("example1"), 4, **options))
    with pytest.raises(dd.DataError, match=message):
        dd.export_c(**{"source": controller, "folder": tmp_path / "out", **arguments})
    assert not list(tmp_path.iterdir())


def test_exporting_needs_no_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(dd.DataError, match="No C compiler"):
        dd.export_c(source("plain"), tmp_path).load()
    with pytest.warns(dd.DdinvWarning, match="could not be checked"):
        assert (
            "float"
            in dd.export_c(source("plain"), tmp_path, precision="float").files[0].read_text()
        )


def test_the_command_writes_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u, y = PLANTS["flexible_transmission"].log(400, snr_db=40)
    pd.DataFrame({"u": 5 + u[:, 0], "y": 20 + y[:, 0]}).to_csv("log.csv", index=False)
    line = "export log.csv --inputs u --outputs y --min 4 --max 6 --horizon 30 --moves 1,2,4,8"
    result = CliRunner().invoke(app, f"{line} --offset-free --float --out fw".split())
    assert result.exit_code == 0 and "kB of flash" in result.output, result.output
    printed = built(tmp_path / "fw", sorted(tmp_path.glob("fw/*.c")))
    rows = np.loadtxt(io.StringIO(printed), delimiter=",", skiprows=1)
    assert rows[-1, 3] - rows[0, 3] == pytest.approx(0.3 * u.std() * 1.063, rel=0.05)
