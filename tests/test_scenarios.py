import runpy
import sys
from pathlib import Path

import pytest

SCENARIOS = Path(__file__).parents[1] / "scenarios"
LARGEST_ERROR = {
    "example1": 1e-8,
    "example2": 1e-6,
    "example3": 1e-6,
    "example4": 1e-7,
    "four_tank": 3e-3,
    "afti16": 1e-3,
    "known_disturbance": 1.0,
    "comfort_band": 0.05,
    "pick_and_place": 0.01,
    "trials": 5e-5,
    "stage": 0.002,
    "reactor": 2.0,
    "piezo": 0.004,
    "under_pid": 1.0,
    "cleaned_exchanger": 0.3,
    "zones": 0.03,
    "thermometer": 0.4,
    "heat_pump": 0.95,
    "four_poster": 0.7,
    "own_link": 1.0,
    "python_control": 1e-3,
}
# Other tests cover these kinds in less time.
LONG = ("piezo", "under_pid", "reactor", "four_poster", "heat_pump", "own_link")


@pytest.mark.filterwarnings("ignore:The loop is far outside its log")
@pytest.mark.filterwarnings("ignore:This loop has thin margins")
@pytest.mark.filterwarnings("ignore:A measurement is missing")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.sweep] * (name in LONG)) for name in LARGEST_ERROR],
)
def test_a_scenario_meets_its_figure_and_draws(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
    assert runpy.run_path(str(SCENARIOS / f"{name}.py"))["error"] < LARGEST_ERROR[name]
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
