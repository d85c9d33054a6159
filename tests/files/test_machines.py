"""The files of robots, drones, loggers and simulators."""

import datetime
import logging
import struct
import subprocess
import sys
import warnings

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from asammdf import MDF, Signal
from nptdms import ChannelObject, TdmsWriter
from openpyxl.utils.datetime import MAC_EPOCH
from scipy.signal import lfilter
from typer.testing import CliRunner

import ddinv_opt as dd
import writers as w
from ddinv_opt.cli import app

U = np.random.default_rng(0).uniform(-1, 1, 300)
T, Y = 0.01 * np.arange(300), lfilter([0, 0, 0.3], [1, -0.7], U)
LOG, NEW = {"u": (T, U), "y": (T, Y)}, [w.hdf5, w.ulog, w.bag, w.sqlite]
BOTH = {"inputs": "u", "outputs": "y"}


def check(found, rows=300, u=U, dt=0.01):
    assert found.u[:, 0] == pytest.approx(u[:rows]) and found.y[:, 0] == pytest.approx(Y[:rows])
    assert found.dt == (dt and pytest.approx(dt))


@pytest.mark.parametrize("write", NEW)
def test_the_commands_list_the_channels_and_plan(write, tmp_path):
    path, names = write(tmp_path, LOG), w.names(write)
    listed = CliRunner().invoke(app, ["inspect", str(path)]).output
    assert all(f"{name}'" in listed for name in names.values())
    np.savetxt(tmp_path / "step.csv", np.repeat([0.0, 0.5], 20))
    line = f"plan {path} --inputs {names['inputs']} --outputs {names['outputs']} --plot none"
    line += f" --reference {tmp_path / 'step.csv'} --out {tmp_path / 'plan.csv'}"
    assert (done := CliRunner().invoke(app, line.split())).exit_code == 0, done.output
    plan = pd.read_csv(tmp_path / "plan.csv")
    u = plan[next(name for name in plan if name.endswith(("u", "data")))]
    assert lfilter([0, 0, 0.3], [1, -0.7], u)[20:40] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("write", "library"), [(w.hdf5, "h5py"), (w.ulog, "pyulog"), (w.bag, "rosbags.highlevel")]
)
def test_a_missing_library_gives_its_install_command(write, library, tmp_path, monkeypatch):
    path = write(tmp_path, LOG)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(dd.DataError, match=f"pip install {library.split('.')[0]}"):
        dd.read_experiment(path, **BOTH)


@pytest.mark.parametrize("write", [w.hdf5, w.ulog, w.mcap, w.sqlite, w.tdms, w.twincat])
@pytest.mark.parametrize("share", [0.01, 0.4, 0.83])
def test_a_truncated_file_gives_an_error_or_its_good_part(write, share, tmp_path):
    path = write(tmp_path, LOG)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size) | 1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = dd.read_experiment(path, **w.names(write))
        except dd.DataError as error:
            assert "truncated" in str(error) or share < 0.1
        else:
            check(found, len(found))
            assert any("truncated" in str(own.message) for own in caught)


def parquet(path, log):
    pd.DataFrame({"t": T, "u": U, "y": list(log["y"][1])}).to_parquet(path / "log.parquet")
    return path / "log.parquet"


@pytest.mark.parametrize("write", [*NEW, parquet])
def test_a_channel_with_several_values_is_chosen_whole_or_in_part(write, tmp_path):
    path, names = write(tmp_path, {"u": (T, U), "y": (T, np.outer(Y, [1, 2, 3]))}), w.names(write)
    u, y = names["inputs"], "position" if "/" in names["outputs"] else "y"
    assert dd.read_experiment(path, inputs=u, outputs=y).y == pytest.approx(np.outer(Y, [1, 2, 3]))
    assert dd.read_experiment(path, inputs=u, outputs=f"{y}[2]").y[:, 0] == pytest.approx(3 * Y)
    with pytest.raises(dd.DataError, match="count from 0"):
        dd.read_experiment(path, inputs=u, outputs=f"{y}[3]")


def test_each_group_or_episode_is_an_experiment(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file, TdmsWriter(tmp_path / "log.tdms") as writer:
        for k in range(11):
            file[f"data/demo_{k}/u"], file[f"data/demo_{k}/obs/y"] = U + k, np.c_[Y, Y]
            writer.write_segment(
                [ChannelObject(f"demo_{k}", "u", U + k), ChannelObject(f"demo_{k}", "y", Y)]
            )
    episodes = [
        pd.DataFrame({"u": U + k, "y": Y, "timestamp": T, "episode_index": k}) for k in range(11)
    ]
    pd.concat(episodes, ignore_index=True).to_parquet(tmp_path / "log.parquet")
    for path in tmp_path.iterdir():
        runs = dd.read_experiments(path, **BOTH)
        assert [run.u[0, 0] for run in runs] == pytest.approx(U[0] + np.arange(11))
        assert len({(run.input_names, run.output_names) for run in runs}) == 1
        with pytest.raises(dd.DataError, match="several experiments"):
            dd.read_experiment(path, **BOTH)
    check(
        dd.read_experiment(tmp_path / "log.h5", inputs="demo_0/u", outputs="demo_0/obs/y"), dt=None
    )


def test_hdf5_records_and_stated_steps(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["table"], file["camera"] = (
            np.rec.fromarrays([U, Y], names="u,y"),
            np.zeros((300, 4, 4)),
        )
        file.attrs["dt"] = 0.01
    check(dd.read_experiment(tmp_path / "log.h5", **BOTH))


def test_a_tdms_whose_logger_crashed_and_a_scale_that_is_unknown(tmp_path):
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Reciprocal"}
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        channels = [ChannelObject("g", "u", U), ChannelObject("g", "raw", Y, scale)]
        writer.write_segment([*channels, ChannelObject("g", "y", Y)])
    level = logging.getLogger("nptdms.scaling").level
    with pytest.warns(dd.DdinvWarning, match="'g/raw' has a scale of the type 'Reciprocal'"):
        dd.read_experiment(path, inputs="u", outputs="raw")
    path.write_bytes(path.read_bytes()[:12] + b"\xff" * 8 + path.read_bytes()[20:-80])
    with pytest.warns(dd.DdinvWarning, match="never closed"):
        check(dd.read_experiment(path, **BOTH), 290, dt=None)
    assert logging.getLogger("nptdms.scaling").level == level


def test_mdf_words_invalid_channels_and_an_unfinished_file(tmp_path):
    words = {"val_0": 0, "text_0": b"Off", "val_1": 1, "text_1": b"On"}
    with MDF(version="4.10") as file:
        switch = Signal((U > 0).astype("u1"), T, name="u", conversion=words)
        file.append([switch, Signal(Y, T, name="y"), Signal(Y, T, name="dead")])
        file.groups[0].channels[-1].flags |= 1
        path = file.save(tmp_path / "log.mf4")
    check(dd.read_experiment(path, **BOTH), u=1.0 * (U > 0))
    with pytest.raises(dd.DataError, match="dead' is flagged as invalid throughout"):
        dd.read_experiment(path, inputs="u", outputs="dead")
    # Neither the count of records nor the length of their block has been written.
    content = bytearray(path.read_bytes())
    content[:8], content[60:62] = b"UnFinMF ", struct.pack("<H", 5)
    struct.pack_into("<Q", content, content.find(b"##CG") + 80, 0)
    struct.pack_into("<Q", content, content.find(b"##DT") + 8, 24)
    path.write_bytes(content)
    with pytest.warns(dd.DdinvWarning, match="never closed"):
        check(dd.read_experiment(path, **BOTH), u=1.0 * (U > 0))
    assert path.read_bytes() == content


@pytest.mark.parametrize("turned", [False, True])
def test_a_modelica_result_has_its_names(tmp_path, turned):
    def letters(*words):
        return np.array([list(word.ljust(12)) for word in words])

    parts = {
        "name": letters("Time", "gain.k", "plant.u", "sensor.y"),
        "dataInfo": np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, -3, 0, -1]]),
        "data_1": np.array([[0.0, 2.0], [3.0, 2.0]]),
        "data_2": np.c_[T, U, -Y][[*range(300), 299]],
    }
    kind = letters("Atrajectory", "1.1", "", "binTrans" if turned else "binNormal")
    parts = {name: np.ascontiguousarray(own.T if turned else own) for name, own in parts.items()}
    scipy.io.savemat(tmp_path / "dsres.mat", {"Aclass": kind, **parts}, format="4")
    check(dd.read_experiment(tmp_path / "dsres.mat", inputs="plant.u", outputs="sensor.y"))


def test_dspace_lists_each_signal_once(tmp_path):
    rows = [("Model Root/Gain", "In1", U), *[("Model Root/Gain", "Model Root/Gain/Out1", Y)] * 2]
    signals = np.array(rows, [(name, object) for name in ("Path", "Name", "Data")])
    scipy.io.savemat(path := tmp_path / "log.mat", {"c": {"X": {"Data": T}, "Y": signals}})
    check(dd.read_experiment(path, inputs="Gain/In1", outputs="Gain/Out1"))
    with pytest.raises(dd.DataError, match=r"are 'c.X.Data', 'Gain/In1', 'Gain/Out1'\."):
        dd.read_experiment(path, **BOTH)


def test_durations_in_a_workbook_that_counts_from_1904(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = MAC_EPOCH
    book.active.append(["time", "u", "y"])
    for k in range(60):
        book.active.append([datetime.timedelta(hours=k), U[k], Y[k]])
        book.active.cell(k + 2, 1).number_format = "hh:mm:ss"
    book.save(tmp_path / "log.xlsx")
    check(dd.read_experiment(tmp_path / "log.xlsx", **BOTH, time="time"), 60, dt=3600)


def test_a_universal_file_is_named(tmp_path):
    (tmp_path / "log.uff").write_text("    -1\n    58\nforce\n 1.0 2.0\n    -1\n")
    with pytest.raises(dd.DataError, match="UFF"):
        dd.read_experiment(tmp_path / "log.uff", **BOTH)


@pytest.mark.filterwarnings("ignore:.*_to_mat")
def test_reading_a_timetable_leaves_the_options_of_pandas(tmp_path):
    code = "import sys, pandas as pd, ddinv_opt as dd; pd.options.future.infer_string = False; "
    code += "dd.read_experiment(sys.argv[1], inputs='u', outputs='y'); "
    code += "print(pd.options.future.infer_string)"
    command = [sys.executable, "-W", "ignore", "-c", code, w.timetables(tmp_path, LOG)]
    assert subprocess.check_output(command, text=True).strip() == "False"
