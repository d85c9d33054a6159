"""The FMU as FMPy sees it, and python-control plants in `simulate`."""

import zipfile
from pathlib import Path

import control
import fmpy
import numpy as np
import pandas as pd
import pytest
from fmpy.validation import validate_fmu
from typer.testing import CliRunner

import ddinv_opt as dd
from building import STRICT, needs_gcc, run
from ddinv_opt.cli import app
from plants import PLANTS

pytestmark = needs_gcc
PLANT, INPUTS, OUTPUTS = PLANTS["four_tank"], ["pump <1> & %s", "b"], ['l\u00e9vel "a"', "status"]


def tanks(**options):
    log = dd.Experiment(*PLANT.log(300), dt=0.5, input_names=INPUTS, output_names=OUTPUTS)
    tracker = dd.Tracker(dd.Behavior(log), 12, input_set=dd.Box(-2, 2), input_weight=0.01)
    return dd.Controller(tracker, offset_free=True, **options)


def opened(path, count):
    described, units = fmpy.read_model_description(path), []
    folder = fmpy.extract(path, path.with_suffix(""))
    for _ in range(count):
        units.append(unit := fmpy.instantiate_fmu(folder, described))
        unit.setupExperiment(startTime=3.0)
        unit.enterInitializationMode()
        unit.exitInitializationMode()
    return units, {own.name: own.valueReference for own in described.modelVariables}


@pytest.mark.parametrize("late", [False, True])
def test_instances_run_side_by_side_as_python_does(late, tmp_path):
    path = dd.export_fmu(tanks(feedthrough=late), tmp_path / "2 tanks.fmu")
    assert not validate_fmu(str(path))
    units, number = opened(path, 2)
    sources, states = [tanks(feedthrough=late) for _ in units], np.zeros((2, 4))
    given = [number[name + end] for end in ("", "_reference") for name in OUTPUTS]
    earlier = np.zeros((2, 2))
    for k in range(30):
        for j, (unit, source) in enumerate(zip(units, sources, strict=True)):
            y, wanted = PLANT.C @ states[j], [0.6, 0.4 - j]
            unit.setReal(given, [*y, *wanted])
            # The second takes each sample in two steps.
            for part in range(1 + j):
                unit.doStep(3 + 0.5 * k + 0.25 * part, 0.5 / (1 + j))
            u = unit.getReal([number[name] for name in INPUTS])
            assert u == pytest.approx(source.step(earlier[j] if late else y, wanted), abs=1e-5)
            states[j], earlier[j] = PLANT.A @ states[j] + PLANT.B @ u, y
    unit.setReal(given[:1], [np.nan])
    saved = unit.getFMUstate()
    unit.doStep(18.0, 1.0)
    assert unit.getInteger([number["controller_status"]]) == [5]
    unit.setFMUstate(saved)
    assert unit.getReal([number[name] for name in INPUTS]) == u


def test_the_command_writes_an_fmu_whose_source_builds_strictly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u, y = PLANTS["flexible_transmission"].log(400, snr_db=40)
    pd.DataFrame({"u": u[:, 0], "y": y[:, 0]}).to_csv("log.csv", index=False)
    line = "export log.csv --inputs u --outputs y --min -1 --max 1 --horizon 30 --offset-free"
    assert "Give --out DIR" in str(CliRunner().invoke(app, line.split()).output)
    result = CliRunner().invoke(app, f"{line} --fmu loop.fmu".split())
    assert result.exit_code == 0, result.output
    rows = fmpy.simulate_fmu("loop.fmu", stop_time=5, start_values={"y_reference": 0.5})
    assert rows["u"][-1] > 0 and not rows["status"].any()
    zipfile.ZipFile("loop.fmu").extractall("unit")
    headers = Path(fmpy.__file__).with_name("c-code")
    run("gcc", "-std=c99", *STRICT, "-isystem", headers, "-fsyntax-only", "unit/sources/all.c")


@pytest.mark.parametrize("kind", ["state space", "transfer function", "nonlinear"])
def test_simulate_wires_a_plant_by_its_names(kind):
    names = {"inputs": INPUTS[::-1], "outputs": OUTPUTS[::-1]}
    plant, times = control.ss(PLANT.A, PLANT.B[:, ::-1], PLANT.C[::-1], 0, 0.5, **names), []
    A, B, C = plant.A, plant.B, plant.C
    if kind == "transfer function":
        plant = control.tf(plant, **names)
    if kind == "nonlinear":
        move = lambda t, x, u, _: times.append(t) or A @ x + B @ u
        plant = control.nlsys(move, lambda t, x, u, _: C @ x, states=4, dt=0.5, **names)
    reference = np.tile([0.6, 0.2], (20, 1))
    own, other = (dd.simulate(tanks(), reference, plant=one) for one in (None, plant))
    assert other.y == pytest.approx(own.y, abs=1e-5)
    assert times == (0.5 * np.arange(20 * (kind == "nonlinear"))).tolist()


def test_preview_manual_and_a_start_that_the_master_sets(tmp_path):
    path, source = dd.export_fmu(tanks(), tmp_path / "loop.fmu", preview=2), tanks()
    assert not validate_fmu(str(path))
    (unit,), number = opened(path, 1)
    unit.reset()
    unit.setReal([number["b"]], [0.5])
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    ends, wanted = ("", "_1", "_2"), np.array([[0.1, 0.2], [0.3, 0.1], [0.5, 0.6]])
    unit.setReal(
        [number[f"{name}_reference{end}"] for end in ends for name in OUTPUTS], wanted.flat
    )
    unit.doStep(0.0, 0.5)
    first = source.step([0, 0], wanted, applied=[0, 0.5])
    assert unit.getReal([number[name] for name in INPUTS]) == pytest.approx(first, abs=1e-5)
    unit.setReal([number["b_manual"], number["b_manual_value"]], [1, 1.25])
    unit.doStep(0.5, 1.5)
    assert unit.getReal([number["b"]]) == pytest.approx([1.25])
    states = [number[name] for name in ("controller_status", "health", "status_sensor")]
    assert unit.getInteger(states) == [5, 0, 1]


def test_two_fmus_link_together_and_arm_has_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr("ddinv_opt.export.fmu.platform.machine", lambda: "aarch64")
    for name in ("left", "right"):
        with zipfile.ZipFile(dd.export_fmu(tanks(), tmp_path / f"{name}.fmu")) as archive:
            archive.extractall(tmp_path / name)
    assert [own.name[:8] for own in (tmp_path / "left/binaries").iterdir()] == ["aarch64-"]
    headers, sources = Path(fmpy.__file__).with_name("c-code"), tmp_path.glob("*/sources/all.c")
    run("gcc", "-shared", "-fPIC", f"-I{headers}", *sources, "-o", tmp_path / "both.so")
    names = [
        line.split()[-1]
        for line in run("nm", "-gD", "--defined-only", tmp_path / "both.so").splitlines()
    ]
    assert names and all(name.startswith(("left_fmi2", "right_fmi2")) for name in names)


def test_a_nonlinear_system_starts_where_the_controller_was_reset_to():
    controller, names = tanks(), {"inputs": INPUTS, "outputs": OUTPUTS, "dt": 0.5}
    controller.reset(*(past := controller.behavior.settled(u=[1, 0.5])))
    laws = lambda t, x, u, _: PLANT.A @ x + PLANT.B @ u, lambda t, x, u, _: PLANT.C @ x
    run = dd.simulate(controller, past[1][-1:], plant=control.nlsys(*laws, states=4, **names))
    assert run.y[0] == pytest.approx(past[1][-1], abs=1e-4)
    with pytest.raises(dd.DataError, match="states="):
        dd.simulate(controller, [0, 0], plant=control.nlsys(*laws, **names))
