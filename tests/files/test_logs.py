import os
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

import ddinv_opt as dd
from oracle import shared

VALUES = np.random.default_rng(0).uniform(-1500, 1500, (30, 2)).round(4)
FRAME = pd.DataFrame(
    {"Time (s)": 0.5 * np.arange(30), "Heater 1 (%)": VALUES[:, 0], "Température": VALUES[:, 1]}
)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEAD, BODY = CLEAN.split("\n", 1)
COLUMNS = {"inputs": ["heater 1"], "outputs": ["TEMPÉRATURE"], "time": "time"}


def read(folder, content, reader=dd.read_experiment, **columns):
    path = folder / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return reader(path, **{**COLUMNS, **columns})


def is_clean(log, dt=0.5):
    return np.allclose(np.hstack([log.u, log.y]), VALUES, 1e-15, 0) and log.dt == pytest.approx(dt)


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850"]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n", "{0}\n"]),
    st.sampled_from(["", "Rig 4, run 2\n\n", "# logged 2024-03-01\n"]),
    st.sampled_from(["", "s{0}%{0}degC\n"]),
)
def test_every_ordinary_saving_reads_alike(tmp_path_factory, encoding, marks, end, title, units):
    head, body = FRAME.to_csv(
        index=False, sep=marks[0], decimal=marks[1], lineterminator="\n"
    ).split("\n", 1)
    text = title + f"{head}\n{units}{body}".replace("\n", end).format(marks[0])
    assert is_clean(read(tmp_path_factory.mktemp("log"), text.encode(encoding)))


@pytest.mark.parametrize(
    "text",
    [
        FRAME.assign(note="ok, fine", spare=np.nan).to_csv(),
        FRAME.assign(note="ok\0").to_csv(index=False, escapechar="\\").replace("\\", ""),
        FRAME.to_string(index=False).replace(" Heater", "  Heater").replace(" Temp", "  Temp"),
        CLEAN.replace("(%)", "\uff08%\uff09"),
        f"# {HEAD}\n{BODY}",
    ],
)
def test_other_layouts_read_alike(tmp_path, text):
    assert is_clean(read(tmp_path, text))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d %b %Y %H:%M:%S",
        "%H:%M:%S",
    ],
)
def test_timestamps_give_seconds_across_midnight(tmp_path, form):
    stamps = pd.date_range("2024-03-01 23:55", periods=30, freq="30s").strftime(form)
    assert is_clean(read(tmp_path, FRAME.assign(**{"Time (s)": stamps}).to_csv(index=False)), 30)


def test_binary_forms_read_alike(tmp_path):
    FRAME.to_excel(tmp_path / "log.xlsx", startrow=2, index=False)
    assert is_clean(dd.read_experiment(tmp_path / "log.xlsx", **COLUMNS))
    variables = {"t": FRAME["Time (s)"].to_numpy(), "u": VALUES[:, 0], "y": VALUES[:, 1]}
    savemat(tmp_path / "log.mat", variables)
    np.savez(tmp_path / "log.npz", **variables)
    for name in ("log.mat", "log.npz"):
        assert is_clean(dd.read_experiment(tmp_path / name, inputs="u", outputs="y", time="t"))


def test_columns_by_position_and_without_a_header(tmp_path):
    log = read(tmp_path, BODY, inputs=[1], outputs=["col3"], time=0)
    assert is_clean(log) and log.input_names == ("col2",)


@pytest.mark.parametrize("fault", ["gap", "empty", "NaN"])
def test_a_break_is_named_or_split_at(tmp_path, fault):
    lines = CLEAN.splitlines()
    lines[11:12] = [] if fault == "gap" else [f"5.0,{fault.replace('empty', '')},1.5"]
    with pytest.raises(dd.DataError, match="row 12 "):
        read(tmp_path, "\n".join(lines))
    with pytest.warns(dd.DdinvWarning, match="split into 2"):
        first, second = read(tmp_path, "\n".join(lines), dd.read_experiments)
    assert np.array_equal(first.u[:, 0], VALUES[:10, 0]) and np.array_equal(
        second.u[:, 0], VALUES[11:, 0]
    )


def test_jitter_is_fine(tmp_path):
    times = FRAME["Time (s)"] + 0.04 * np.sin(np.arange(30) * np.pi * 20 / 29)
    assert is_clean(read(tmp_path, FRAME.assign(**{"Time (s)": times}).to_csv(index=False)))


def test_a_spoilt_first_row_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(dd.DdinvWarning, match="row 1 has a number"):
        read(tmp_path, "about " + BODY, inputs=[1], outputs=[2], time=None)


@pytest.mark.parametrize(
    ("content", "columns", "words"),
    [
        (CLEAN, {"inputs": ["pump"]}, "no column 'pump'.*'Heater 1 \\(%\\)'"),
        (FRAME.assign(**{"Heater 1 (W)": 1}).to_csv(), {}, "ambiguous.*\\(W\\)"),
        (pd.concat([FRAME, FRAME]).to_csv(), {}, "backwards"),
        (CLEAN.replace(str(VALUES[20, 0]), "broken"), {}, "row 22.*'broken'"),
        (CLEAN.replace(".", ","), {}, "decimal comma"),
        (CLEAN, {"outputs": [1]}, "chosen twice"),
        ("", {}, "empty"),
        (pickle.dumps(VALUES), {}, "pickle"),
        (b"\x89HDF\r\n", {}, "Export it as CSV"),
        (b"PK\x03\x04 cut short", {}, "truncated"),
        (np.random.default_rng(0).bytes(3000), {}, "Save it as CSV"),
    ],
    ids=range(11),
)
def test_bad_files_name_the_cause(tmp_path, content, columns, words):
    with pytest.raises(dd.DataError, match=words):
        read(tmp_path, content, **columns)


def test_an_oversized_file_is_refused_unread(tmp_path, monkeypatch):
    (path := tmp_path / "huge.csv").touch()
    os.truncate(path, 2**30)
    with monkeypatch.context() as patch, pytest.raises(dd.DataError, match="1 GiB"):
        patch.setattr("builtins.open", None)
        dd.read_experiment(path, **COLUMNS)


def test_an_npz_of_objects_is_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.savez(tmp_path / "log.npz", u=np.array([Trap()] * 9), y=np.ones(9))
    with pytest.raises(dd.DataError):
        dd.read_experiment(tmp_path / "log.npz", inputs="u", outputs="y")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("name", "columns", "plainly"),
    [
        ("daisy_dryer.dat", [0, 1], np.loadtxt),
        ("daisy_CD_player_arm.dat", [0, 1, 2, 3], np.loadtxt),
        (
            "epfl_laserbeam.mat",
            ["u", "y"],
            lambda p: pd.DataFrame({k: loadmat(p)[k].ravel() for k in "uy"}),
        ),
        ("tclab_step.xlsx", [1, 2], lambda p: pd.read_excel(p, header=None)),
        ("tclab_mimo.txt", [1, 2, 3, 4], lambda p: np.loadtxt(p, delimiter=",", skiprows=1)),
        (
            "flow_step_semicolon.csv",
            [1, 2],
            lambda p: pd.read_csv(p, sep=";", decimal=",", header=None),
        ),
        ("scope_opamp_sine.csv", [2, 1], lambda p: np.loadtxt(p, delimiter=",", skiprows=2)),
        ("building_hourly.csv", ["Ph", "Ta", "Ti"], pd.read_csv),
    ],
)
def test_recordings_load_with_the_right_numbers(name, columns, plainly):
    path = shared(f"recordings/{name}")
    log = dd.read_experiment(path, inputs=columns[:-1], outputs=columns[-1:])
    assert np.hstack([log.u, log.y]) == pytest.approx(
        pd.DataFrame(plainly(path))[columns].to_numpy(), rel=1e-12
    )
