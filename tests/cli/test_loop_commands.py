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
