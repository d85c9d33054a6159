import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, lfilter
from typer.testing import CliRunner

import ddinv_opt as dd
from ddinv_opt.cli import app

PLANT = [0, 0.05], [1, -1.7, 0.75]
REFERENCE = np.repeat([0, 0.5], 40)
COMMON = "log.csv --inputs u --outputs y --reference ref.csv --min -1 --max 1"


def write_log(u):
    y = lfilter(*PLANT, u) + np.random.default_rng(1).normal(0, 0.005, len(u))
    pd.DataFrame({"u": u, "y": y}).to_csv("log.csv", index=False)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log(dd.excitation(dd.Box(-1, 1), samples=600, hold=4)[:, 0])
    pd.DataFrame({"y": REFERENCE}).to_csv("ref.csv", index=False)


def run(line, status=0):
    result = CliRunner().invoke(app, line.split())
    assert result.exit_code == status, result.output
    return result.output


def test_simulate_sums_up_the_loop_and_rejects_a_load(tmp_path):
    said = run(f"simulate {COMMON} --horizon 15 --offset-free --load 0.1 --start reference")
    assert all(word in said for word in ("Tracking error", "Travel", "Margins", "Step time"))
    table = pd.read_csv("run.csv")
    assert table["y_simulated"][-10:].mean() == pytest.approx(0.5, abs=0.02)
    assert (
        table["u"][-10:].mean() == pytest.approx(0.4, abs=0.04) and (tmp_path / "run.png").exists()
    )


def test_refine_gives_the_plan_of_the_refiner():
    behavior = dd.Behavior(dd.read_experiment("log.csv", inputs="u", outputs="y"))
    refiner = dd.Refiner(behavior, REFERENCE, input_set=dd.Box(-1, 1))
    for k in range(2):
        y = 1.2 * lfilter(*PLANT, u := refiner.plan.u[:, 0])
        pd.DataFrame({"u": u, "y": y}).to_csv(f"t{k}.csv", index=False)
        refiner.update(y)
    assert "Trial 2" in run(f"refine {COMMON} --trial t0.csv --trial t1.csv --margins")
    table = pd.read_csv("plan.csv")
    assert list(table) == ["sample", "u", "y_reference", "y_predicted", "y_margin"]
    assert table["u"].to_numpy() == pytest.approx(refiner.plan.u[:, 0], abs=1e-6)
    assert "600 rows" in run(f"refine {COMMON} --trial log.csv --plot none", 2)
    assert "no column 'y'" in run(f"refine {COMMON} --trial plan.csv --out next.csv", 2)


def test_plan_warns_of_a_band_that_crosses_a_limit_and_says_what_to_record():
    assert "Warning" not in run(f"plan {COMMON} --plot none")
    write_log(3 * lfilter(*butter(4, 0.03), np.random.default_rng(0).normal(size=900)))
    said = run(f"plan {COMMON} --output-max 0.5 --plot none")
    assert "crosses the output upper limit" in said and "To narrow it" in said and " to " in said


@pytest.mark.parametrize("name", ["bounds.csv", "timed.csv", "bounds.xlsx"])
def test_bounds_come_from_a_file_in_which_an_empty_cell_is_none(name):
    table = pd.DataFrame(np.nan, range(80), ["U_max (V)", "y_max", "u_rate_min"])
    table.iloc[5:10, 0], table.iloc[50:70, 1], table.iloc[79, 2] = -0.2, 0.3, -0.5
    table["note"] = "text"
    table.to_csv("bounds.csv", index=False)
    table.to_csv("timed.csv", index_label="time")
    table.to_excel("bounds.xlsx", index=False)
    said = run(f"plan {COMMON} --bounds {name} --plot none")
    assert "--bounds upper limit on 'u' binds at 5 samples" in said
    plan = pd.read_csv("plan.csv")
    assert (plan["u"][5:10] <= -0.2).all() and plan["u"][4] > -0.2 < plan["u"][10]
    assert plan["y_predicted"][50:70].max() < 0.3001 < plan["y_predicted"][71]


def test_empty_rows_at_the_end_release_a_bound_and_emphasis_frees_the_output():
    pd.DataFrame({"y_max": np.where(np.arange(80) < 50, 0.3, np.nan)}).to_csv("b.csv", index=False)
    run(f"simulate {COMMON} --bounds b.csv --horizon 30 --moves 1,2,4,8 --terminal steady")
    y = pd.read_csv("run.csv")["y_simulated"]
    assert y[:50].max() < 0.33 and y[79] == pytest.approx(0.5, abs=0.03)
    pd.DataFrame({"y_emphasis": 1.0 * (np.arange(80) % 60 == 19)}).to_csv("b.csv", index=False)
    run(f"plan {COMMON} --bounds b.csv")
    assert 0.05 < pd.read_csv("plan.csv")["y_predicted"][39] < 0.45
    assert "only plan and refine" in run(f"simulate {COMMON} --bounds b.csv --horizon 9", 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("v_max\n1\n", "fits no channel"),
        ("u_emphasis\n1\n", "fits no channel"),
        ("u_min,u_max\n1-,2-\n0,1\n0,1\n", "below its header"),
        ("u\n1\n", "no column of bounds"),
        ("u_max,U max\n1,2\n", "twice"),
        ("u_min,u_max\n0,1\n2,1\n", "crossed on 'u' at row 1"),
    ],
)
def test_a_bad_file_of_bounds_is_refused(text, message, tmp_path):
    (tmp_path / "b.csv").write_text(text)
    assert message in " ".join(run(f"plan {COMMON} --bounds b.csv", 2).split())
