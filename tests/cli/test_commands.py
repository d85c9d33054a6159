import json
import shlex
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from ddinv_opt.cli import app
from oracle import optimum, shared, steps
from plants import PLANTS

PLANT, REFERENCE = PLANTS["example1"], steps(40, 2)
LOG = "log.csv --inputs a,b --outputs c,d"
PLAN = f"plan {LOG} --reference ref.csv --plot none"


def save(path, names, *columns):
    pd.DataFrame(np.column_stack(columns), columns=list(names)).to_csv(path, index=False)


def run(line, status=0):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def planned(names="ab"):
    return pd.read_csv("plan.csv")[list(names)].to_numpy()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("log.csv", ["time", *"abcd"], 0.5 * np.arange(200), *PLANT.log(200))
    save("ref.csv", "dc", REFERENCE[:, ::-1])


def test_the_demo_beats_clipping_and_prints_its_command():
    output = run("demo --out 'my demo'")
    errors = output.split("True RMS error")[1].split("\n")[0].replace(",", "").split()
    assert float(errors[1]) < 0.5 * float(errors[-1]) and "Warning" not in output
    first = Path("my demo/plan.csv").read_text()
    Path("my demo/plan.csv").unlink()
    run(output.splitlines()[-1].removeprefix("ddinv-opt"))
    assert Path("my demo/plan.csv").read_text() == first


def test_plan_writes_the_optimum_under_every_flag():
    Path("poly.csv").write_text("label,b,a,bound\npower,1,2,0.4\n")
    flags = "--min -0.3,-0.2 --max 0.3 --rate 0.2 --polytope poly.csv --output-max 0.5,inf"
    weights = "--output-weight 1,2 --input-weight 0.1 --rate-weight 0.2 --settle 0"
    output = run(f"plan {LOG} --reference ref.csv {flags} {weights}")

    def limits(u, du, y):
        return [u >= [-0.3, -0.2], u <= 0.3, cp.abs(du) <= 0.2, u @ [2, 1] <= 0.4, y[:, 0] <= 0.5]

    held = np.vstack([REFERENCE, REFERENCE[-1:]])
    _, u, y = optimum(PLANT, np.zeros(2), held, Q=np.diag([1, 2]), R=0.1, S=0.2, limits=limits)
    table = pd.read_csv("plan.csv")
    assert list(table) == [
        "time",
        "a",
        "b",
        "c_reference",
        "c_predicted",
        "d_reference",
        "d_predicted",
    ]
    assert planned() == pytest.approx(u[:-1], abs=1e-5) and table.time[3] == 1.5
    assert planned(["c_predicted", "d_predicted"]) == pytest.approx(y[:-1], abs=1e-5)
    assert f"-0.2 on 'b' binds at {np.sum(u[:-1, 1] < -0.2 + 1e-6)} samples" in output
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG") and "Warning" not in output


@pytest.mark.parametrize("start", ["rest", "0.2,0.1", "reference", "log", "earlier.csv"])
def test_each_start_is_the_plants_true_state(start):
    save("earlier.csv", "abcd", *PLANT.log(9, 3))
    steady = np.linalg.solve(PLANT.C, REFERENCE[0])
    before = {
        "0.2,0.1": np.tile([0.2, 0.1], (99, 1)),
        "log": PLANT.log(200)[0],
        "earlier.csv": PLANT.log(9, 3)[0],
    }
    x = steady if start == "reference" else PLANT.run(before.get(start, np.zeros((1, 2))))[1]
    run(f"{PLAN} --start {start}")
    assert planned(["c_predicted", "d_predicted"]) == pytest.approx(
        PLANT.run(planned(), x)[0], abs=1e-7
    )


def test_known_inputs_follow_their_file():
    save("known.csv", "b", np.linspace(0, 0.5, 40))
    run(f"{PLAN} --known-inputs B --known known.csv --min -0.5 --max 0.1")
    assert (
        planned("b")[:, 0] == pytest.approx(np.linspace(0, 0.5, 40)) and planned("a").min() == -0.5
    )


def test_doubts_are_warnings():
    save("ref.csv", "cd", 30 * REFERENCE)
    assert "outside the range that the log covers" in run(PLAN)
    assert "gave way" in run(f"{PLAN} --max 0.1 --min 0 --output-min 3")
    u = np.repeat([0.0, 1.0], 100)
    save(
        "step.csv",
        "uy",
        u,
        1 - 0.9 ** np.cumsum(u) + 0.01 * np.random.default_rng(0).normal(size=200),
    )
    save("y.csv", "y", np.full(20, 0.5))
    for command in ("plan --reference", "invert --measured"):
        assert (
            run(f"{command} y.csv step.csv --inputs u --outputs y --plot none").count("single step")
            == 1
        )


def test_a_log_with_a_gap_is_split():
    run(PLAN)
    whole = planned()
    pd.read_csv("log.csv").drop(range(90, 95)).to_csv("log.csv", index=False)
    assert "split into 2" in run(PLAN) and planned() == pytest.approx(whole, abs=1e-7)


def test_a_saved_behavior_stands_in_for_the_logs():
    report = json.loads(run(f"inspect {LOG} --save plant.npz --plot report.png --json"))
    assert (report["verdict"], report["order"], report["dt"]) == ("usable", 2, 0.5)
    assert json.loads(run("inspect plant.npz --json")) == report
    run(PLAN)
    direct = planned()
    run("plan plant.npz --reference ref.csv --plot none")
    assert planned() == pytest.approx(direct, abs=1e-9)
    u, y = PLANT.log(50, 1)
    np.savetxt("y.txt", y)
    run("invert plant.npz --measured y.txt")
    assert pd.read_csv("input.csv").to_numpy() == pytest.approx(
        np.c_[0.5 * np.arange(49), u[:-1]], abs=1e-8
    )


def test_excite_respects_its_flags():
    run("excite --min 0,-1 --max 5,1 --rate 0.5 --inputs heat,fan --dt 2 --kind multisine")
    table = pd.read_csv("excitation.csv")
    assert list(table) == ["time", "heat", "fan"] and table.heat.between(0, 5).all()
    assert table[["heat", "fan"]].diff().abs().max().max() <= 0.5 + 1e-12


def test_names_stay_text():
    names = ["=1+1", r"$\theta$", "[red]", "$\\bad{\x1b[31m$"]
    save("log.csv", names, *PLANT.log(200))
    np.savetxt("ref.csv", REFERENCE, delimiter=",")
    columns = f"log.csv --inputs {shlex.quote(','.join(names[:2]))} --outputs '[red],col4'"
    output = run(f"plan {columns} --reference ref.csv --max 1 --plot plan.svg")
    output += run(f"inspect {columns} --plot report.svg")
    assert all(name in output for name in names[:3]) and "\x1b" not in output
    assert list(pd.read_csv("plan.csv"))[1:4] == ["'=1+1", r"$\theta$", "[red]_reference"]
    for plot in ("plan.svg", "report.svg"):
        assert (
            r"<!-- $\theta$ -->" in Path(plot).read_text()
            and "Oblique" not in Path(plot).read_text()
        )


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        (f"{PLAN} --min 0.5 --rate 0.1", 1, "No input satisfies"),
        (f"{PLAN} --output-min 1 --hard-outputs", 1, "output_set lower limit 1"),
        (
            "invert log.csv --inputs a,b --outputs c --measured ref.csv --out plan.csv",
            1,
            "more inputs",
        ),
        (f"{PLAN} --min 1 --max 0", 2, "crossed"),
        (f"{PLAN} --max 1,2,3", 2, "--max has 3 values"),
        (f"{PLAN} --rate fast", 2, "--rate"),
        (f"{PLAN} --start sideways", 2, "--start"),
        (f"{PLAN} --plot plan.docx", 2, ".png"),
        (f"{PLAN} --plot nowhere/plan.png", 2, "folder"),
        (f"{PLAN} --out ./log.csv", 2, "Will not overwrite"),
        (f"{PLAN} --out link.csv", 2, "Will not overwrite"),
        (f"inspect {LOG} --save log.csv", 2, "Will not overwrite"),
        (f"{PLAN} --reference slow.csv", 2, "sample time of 2"),
        (f"{PLAN} slow.csv", 2, "sample time of 2"),
        (f"{PLAN} missing.csv", 2, "Cannot read"),
        ("plan log.csv --reference ref.csv", 2, "Its columns are 'time', 'a'"),
    ],
)
def test_a_failure_is_one_message_and_changes_no_file(line, status, words):
    Path("plan.csv").write_text("old")
    Path("link.csv").symlink_to("ref.csv")
    save("slow.csv", ["time", *"abcd"], 2 * np.arange(50), *PLANT.log(50))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert words in run(line, status)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_dryer_is_planned_from_its_file():
    np.savetxt("ref.csv", np.repeat([4.5, 5.5], 30))
    log = shlex.quote(str(shared("recordings/daisy_dryer.dat")))
    line = f"plan {log} --inputs col1 --outputs col2 --reference ref.csv --min 3.41 --max 6.41"
    assert "The start is outside" in run(line)
    assert "Warning" not in run(f"{line} --start reference")
    assert planned(["col2_predicted"])[-1] == pytest.approx(5.5, abs=0.01)


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "ddinv_opt", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "inspect" in done.stdout and "typer" in done.stderr
    assert not any(name in done.stderr for name in ("cvxpy", "matplotlib", "pandas"))


def test_acceleration_and_jerk_hold_and_are_reported():
    output = run(f"{PLAN} --acceleration 0.08 --jerk 0.1")
    u = np.pad(planned(), ((3, 0), (0, 0)))
    assert np.abs(np.diff(u, 2, axis=0)).max() == pytest.approx(0.08)
    assert np.abs(np.diff(u, 3, axis=0)).max() == pytest.approx(0.1)
    assert "jerk upper limit 0.1 on 'a' binds" in output


def test_an_operating_point_is_given_by_name():
    assert "a = 1, b = 2" in run(f"{PLAN} --operating-point d=4,a=1,b=2,c=3 --start 1,2")
    assert "once for each" in run(f"{PLAN} --operating-point a=1", 2)
