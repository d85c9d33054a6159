"""Each form, written here by its own library where it has one."""

import datetime as dt
import sys
import zlib

import matio
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from matio.utils.matclass import MatlabOpaque

import ddinv_opt as dd
from oracle import shared

U, Y = np.random.default_rng(0).uniform(-1, 1, (2, 60)).round(6)
T = 0.25 * np.arange(60)
COLUMN = (60, 1)


def check(path, inputs="u", outputs="y", step=0.25, **options):
    log = dd.read_experiment(path, inputs=inputs, outputs=outputs, **options)
    assert log.u[:, 0] == pytest.approx(U, abs=1e-12) and log.y[:, 0] == pytest.approx(Y, abs=1e-12)
    assert log.dt == (step and pytest.approx(step, rel=1e-9))


def structs(*rows):
    array = np.empty((1, len(rows)), [(name, object) for name in rows[0]])
    for k, row in enumerate(rows):
        array[0, k] = tuple(
            np.array([v]) if isinstance(v, str) else np.atleast_2d(v) for v in row.values()
        )
    return array


def cell(*items):
    array = np.empty((1, len(items)), object)
    array[0] = [None] * len(items)
    for k, item in enumerate(items):
        array[0, k] = item
    return array


def series(name, values):
    info = MatlabOpaque({"Increment_": np.array([[0.25]])}, "tsdata.timemetadata")
    return MatlabOpaque(
        {"Name": np.array([name]), "Data_": values.reshape(1, 1, -1), "TimeInfo": info},
        "timeseries",
    )


LOGSOUT = MatlabOpaque({"Name": np.array(["logs"])}, "Simulink.SimulationData.Dataset")
MATLAB = {
    "table": ({"data": pd.DataFrame({"t": T, "u": U, "y": Y})}, {"time": "t"}),
    "timetable": (
        {
            "data": pd.DataFrame(
                {"u": U, "y": Y}, pd.to_timedelta(T, "s").as_unit("ms").rename("Time")
            )
        },
        {},
    ),
    "timeseries": ({"a": series("u", U), "y": series("unnamed", Y)}, {}),
    "iddata": (
        {
            "z": MatlabOpaque(
                {
                    "InputData": cell(U[:, None]),
                    "OutputData": cell(Y[:, None]),
                    "Ts": cell(np.array([[0.25]])),
                    "InputName": cell(np.array(["volts"])),
                },
                "iddata",
            )
        },
        {"inputs": "volts"},
    ),
    "scope": (
        {
            "s": structs(
                {
                    "time": T,
                    "signals": structs({"values": U, "label": "u"}, {"values": Y, "label": "y"}),
                }
            )
        },
        {},
    ),
    "dspace": (
        {
            "c": structs(
                {
                    "X": structs({"Data": T}),
                    "Y": structs(
                        *(
                            {"Name": f'"Model Root"/"{n}"/"Out1"', "Data": v}
                            for n, v in (("u", U), ("y", Y))
                        )
                    ),
                }
            )
        },
        {},
    ),
    "cells": (
        {"c": cell(U[:, None], Y[:, None]), "Ts": np.array([[0.25]])},
        {"inputs": "c{1}", "outputs": "c{2}"},
    ),
    "beside an object": ({"logsout": LOGSOUT, "u": U, "y": Y, "dt": np.array([[0.25]])}, {}),
}


@pytest.mark.filterwarnings("ignore:duration_to_mat")
@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("form", MATLAB)
def test_matlab_containers(tmp_path, form, version):
    matio.save_to_mat(path := tmp_path / "log.mat", MATLAB[form][0], version=version)
    check(path, **MATLAB[form][1])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(dd.DataError, match="truncated"):
        check(path, **MATLAB[form][1])


def test_an_unread_object_is_named_with_its_conversion(tmp_path):
    for others in ({}, {"x": U}):
        matio.save_to_mat(tmp_path / "log.mat", {"logsout": LOGSOUT, **others}, version="v7")
        with pytest.raises(
            dd.DataError, match=r"'logsout' is a Simulink.*extractTimetable\(logsout"
        ):
            check(tmp_path / "log.mat")


def test_the_size_guard_counts_what_is_unpacked(tmp_path):
    sparse = scipy.sparse.eye_array(50_000, format="csc")
    scipy.io.savemat(
        path := tmp_path / "log.mat", {"u": U, "y": Y, "Ts": 0.25, "K": sparse}, do_compression=True
    )
    check(path)
    packed = zlib.compress(np.array([14, 2**30 + 8], "<u4").tobytes() + bytes(4096))
    path.write_bytes(path.read_bytes() + np.array([15, len(packed)], "<u4").tobytes() + packed)
    with pytest.raises(dd.DataError, match="1 GiB"):
        check(path)


def parquet(path):
    pd.DataFrame(
        {"u": U, "y": Y}, pd.date_range("2024-01-01", periods=60, freq="250ms", name="time")
    ).to_parquet(path)


def tdms(path):
    import nptdms

    with nptdms.TdmsWriter(path) as writer:
        for rows in (slice(30), slice(30, 60)):
            pairs = (("u", U[rows]), ("y", Y[rows]))
            writer.write_segment(
                [nptdms.ChannelObject("rig", *pair, {"wf_increment": 0.25}) for pair in pairs]
            )


def mdf(path):
    import asammdf

    with asammdf.MDF(version="4.10") as file:
        file.append([asammdf.Signal(U, T, name="u"), asammdf.Signal(Y, T, name="y")])
        file.save(path, compression=2)


@pytest.mark.parametrize(
    ("write", "library", "options"),
    [(parquet, "pyarrow.parquet", {"time": "time"}), (tdms, "nptdms", {}), (mdf, "asammdf", {})],
)
def test_binary_forms(tmp_path, monkeypatch, write, library, options):
    write(path := tmp_path / "log.mf4")
    check(path, **options)
    with monkeypatch.context() as patch, pytest.raises(dd.DataError, match="pip install"):
        patch.setitem(sys.modules, library, None)
        check(path)
    whole = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(dd.DataError, match="too large"):
        patch.setattr(f"ddinv_opt.files.readers.{write.__name__}.require_small", too_large)
        check(path)
    for share in (0.3, 0.6, 0.97) if write is not tdms else (0.02,):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(dd.DataError, match="truncated"):
            check(path, **options)


def too_large(_, size):
    assert size >= U.nbytes
    raise dd.DataError("too large")


def lvm(x_columns, segments=1, mark=".", late=0.0, header=True):
    lines = [
        "LabVIEW Measurement\t",
        "Separator\tTab",
        f"X_Columns\t{x_columns}",
        "***End_of_Header***\t",
        "",
    ] * header
    several = x_columns == "Multi"
    for part in np.split(np.arange(60), segments):
        begun = f"10:00:{T[part[0]] * (1 + late):09.6f}"
        facts = {
            "Samples": len(part),
            "Date": "2024/01/31",
            "Time": begun,
            "X0": 0.0,
            "Delta_X": 0.25,
        }
        lines += [key + f"\t{value}{chr(9) * several}" * 2 for key, value in facts.items()] * header
        lines += ["***End_of_Header***"] * header + [
            "X_Value\tu\t" + "X_Value\t" * several + "y\tComment"
        ]
        for k in part:
            x = "" if x_columns == "No" else T[k - part[0]]
            lines.append(
                f"{x}\t{U[k]}\t" + f"{x}\t" * several + f"{Y[k]}" + "\tvalve open" * int(k == 3)
            )
    return "\r\n".join([*lines, ""]).replace(".", mark)


@pytest.mark.parametrize("options", [{}, {"segments": 3}, {"mark": ","}])
@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
def test_labview_text(tmp_path, x_columns, options):
    (path := tmp_path / "log.lvm").write_text(text := lvm(x_columns, **options))
    check(path)
    path.write_text(text[:-100])
    with pytest.raises(dd.DataError, match="truncated"):
        check(path)


def test_labview_bursts_are_not_joined(tmp_path):
    (path := tmp_path / "log.lvm").write_text(lvm("One", header=False))
    check(path)
    for x_columns in ("No", "One"):
        path.write_text(lvm(x_columns, 3, late=1.0))
        with pytest.warns(dd.DdinvWarning, match="split into 3"):
            assert dd.read_experiments(path, inputs="u", outputs="y")[2].u[:, 0] == pytest.approx(
                U[40:]
            )


STAMPS = pd.date_range(
    "2024-10-26 20:00", periods=60, freq="15min", tz="Europe/Berlin"
).tz_localize(None)
WIDE = pd.DataFrame({"Timestamp": STAMPS, "u": U, "y": Y})
LONG = WIDE.melt("Timestamp", var_name="Tag", value_name="Value").assign(Quality="Good")
TEXTS = {
    "monitor": (
        "ready\n1,y:3\n"
        + "".join(f"12:00:01.123 -> u:{u},y:{y}\n" for u, y in zip(U, Y, strict=True)),
        None,
        {},
    ),
    "teleplot": ("".join(f">u:{u}\n>y:{y}\n" for u, y in zip(U, Y, strict=True)), None, {}),
    "clock put back": (WIDE.to_csv(index=False), 900, {"time": "Timestamp"}),
    "newest first": (WIDE[::-1].to_csv(index=False), 900, {}),
    "by tag": (LONG.to_csv(index=False), 900, {}),
    "by tag, newest first": (LONG[::-1].to_csv(index=False), 900, {"time": "Timestamp"}),
    "scope": (
        "u,y,Start,Increment,\nVolt,Volt,-1e-3,2.5e-1\n"
        + "".join(f"{u},{y},\n" for u, y in zip(U, Y, strict=True)),
        0.25,
        {},
    ),
    "Ts column": (
        pd.DataFrame({"u": U, "y": Y, "Ts": 0.25}).to_csv(index=False),
        0.25,
        {},
    ),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(tmp_path, form):
    text, step, options = TEXTS[form]
    (tmp_path / "log.txt").write_text(text)
    check(tmp_path / "log.txt", step=step, **options)


@pytest.mark.parametrize("spring", [False, True])
def test_an_ambiguous_clock_change_splits_the_log(tmp_path, spring):
    ahead = pd.date_range(
        "2024-03-30 20:00", periods=60, freq="15min", tz="Europe/Berlin"
    ).tz_localize(None)
    frame = WIDE.assign(Timestamp=ahead) if spring else WIDE.sort_values("Timestamp")
    frame.to_csv(tmp_path / "log.csv", index=False)
    with pytest.warns(dd.DdinvWarning) as caught:
        first, _ = dd.read_experiments(tmp_path / "log.csv", inputs="u", outputs="y", time=0)
    assert first.u[:, 0] == pytest.approx(U[:24]) and "daylight saving" in str(caught[0].message)


def test_an_npz_of_durations(tmp_path):
    np.savez(tmp_path / "log.npz", t=(1000 * T).astype("timedelta64[ms]"), u=U, y=Y)
    check(tmp_path / "log.npz", time="t")
    np.savez(tmp_path / "log.npz", dt=np.timedelta64(250, "ms"), u=U, y=Y)
    check(tmp_path / "log.npz")


def test_workbook_times_and_formulas(tmp_path):
    def write(time, y=Y):
        book = openpyxl.Workbook()
        for row in [("time", "u", "y"), *zip(map(time, range(60)), U, y, strict=True)]:
            book.active.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    check(write(lambda k: dt.timedelta(hours=k)), step=3600, time="time")
    check(
        write(lambda k: dt.datetime(2024, 1, 1) + dt.timedelta(seconds=k / 400)),
        step=0.0025,
        time="time",
    )
    with pytest.raises(dd.DataError, match=r"row 2.*formula with no stored value"):
        check(write(float, ["=1+1"] * 60))


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "step", "plainly"),
    [
        (
            "dspace_motor.mat",
            "Switch2",
            "Switch",
            0.00072,
            lambda v: [v["Y"][k]["Data"] for k in (2, 1)],
        ),
        (
            "simulink_scope.mat",
            "Azimuth Angle",
            "Pitch Position",
            0.001,
            lambda v: [s["values"] for s in v["signals"]],
        ),
        ("motor_with_table.mat", "iddata1.u", "y", None, None),
        ("labview_shaker.lvm", "F", "m_1", 0.000977, {"skiprows": 22, "usecols": (0, 1)}),
        (
            "scope_rigol.csv",
            "CH1",
            "CH2",
            2e-5,
            {"skiprows": 2, "usecols": (0, 1), "delimiter": ","},
        ),
    ],
)
def test_recordings_that_are_hard_to_read(name, inputs, outputs, step, plainly):
    path = shared(f"recordings/{name}")
    if isinstance(plainly, dict):
        wanted = np.loadtxt(path, **plainly).T
    else:
        loaded = scipy.io.loadmat(path, simplify_cells=True)
        wanted = plainly([*loaded.values()][-1]) if plainly else [loaded["u"], loaded["y"]]
    log = dd.read_experiment(path, inputs=inputs, outputs=outputs)
    assert pytest.approx(np.array(wanted), rel=1e-12) == np.hstack([log.u, log.y]).T
    assert log.dt == (step and pytest.approx(step, rel=1e-12))
