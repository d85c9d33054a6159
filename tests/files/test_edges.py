"""Files that were once misread or turned away."""

import time
from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
import pyuff
from asammdf import MDF, Signal
from nptdms import ChannelObject, TdmsWriter
from scipy.signal import lfilter

import ddinv_opt as dd
from ddinv_opt.files.readers.bag import _picked, _signals
from oracle import tolerating

U = np.random.default_rng(2).choice([0.0, 1.0], 60).repeat(2)
Y, NOON = lfilter([0, 0.3], [1, -0.7], U), datetime(2025, 7, 1, 12)
WHEN = [NOON + timedelta(minutes=k) for k in range(len(U))]
BOTH = {"inputs": "u", "outputs": "y"}


def text(path, header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows]) + "\n", "utf8")
    return path


def whole(log, rows=len(U)):  # noqa: B008
    return np.allclose(np.c_[log.u, log.y], np.c_[U, Y][:rows], atol=1e-3)


@pytest.mark.parametrize("zone", ["UTC0", "CET-1CEST", "EST5"])
def test_wall_clocks_are_joined_alike_in_any_zone(zone, tmp_path, monkeypatch):
    with MDF(version="4.10") as file:
        file.header.start_time = NOON
        file.append([Signal(U, 60.0 * np.arange(len(U)), name="u")])
        file.save(tmp_path / "u.mf4")
    paths = [tmp_path / "u.mf4", text(tmp_path / "y.csv", "time,y", WHEN, Y)]
    with monkeypatch.context() as patch:
        patch.setenv("TZ", zone)
        time.tzset()
        log = dd.read_experiment(paths, **BOTH)
    time.tzset()
    assert whole(log)


def test_a_time_without_a_zone_beside_one_with_is_named_and_can_be_stated(tmp_path):
    zoned = [f"{own:%a %b %d %Y %H:%M:%S} GMT+0200 (Summer Time)" for own in WHEN]
    paths = [
        text(tmp_path / "u.csv", "time,u", zoned, U),
        text(tmp_path / "y.csv", "time,y", WHEN, Y),
    ]
    assert whole(dd.read_experiment(paths, **BOTH, time_zone="Europe/Berlin"))
    with pytest.warns(dd.DdinvWarning, match="state no zone"), pytest.raises(dd.DataError):
        dd.read_experiment(paths, **BOTH)
    with pytest.raises(dd.DataError, match="time_zone is"):
        dd.read_experiment(paths, **BOTH, time_zone="Mars")


def test_tdms_bursts_at_two_rates_are_refused(tmp_path):
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        for step in (0.5, 0.2):
            pairs = (("u", U), ("y", Y))
            writer.write_segment(
                [ChannelObject("g", *own, {"wf_increment": step}) for own in pairs]
            )
    with pytest.raises(dd.DataError, match=r"sample times \[0.2, 0.5\]"):
        dd.read_experiments(path, **BOTH)


@pytest.mark.parametrize("code", [2156593152, -2138374144, "0x808B0000", "BadSensorFailure"])
def test_a_bad_status_of_opc_ua_is_a_missing_value(code, tmp_path):
    codes = [0] * (2 * len(U) - 1) + [code]
    tags, values = ["u"] * len(U) + ["y"] * len(U), [*U, *Y[:-1], -99]
    path = text(tmp_path / "tags.csv", "time,tag,value,StatusCode", WHEN * 2, tags, values, codes)
    with pytest.warns(dd.DdinvWarning, match="marks as bad"), tolerating(".* (gaps|trimmed)"):
        assert np.nanmin(dd.read_experiments(path, **BOTH)[0].y) >= 0


def test_netcdf_unsigned_integers_and_a_variable_that_ends_early(tmp_path):
    with h5py.File(path := tmp_path / "log.nc", "w") as file:
        file["time"], counts = np.arange(len(U)), np.round(5e4 * Y[:100]).astype("u2").view("i2")
        file["time"].make_scale()
        file["u"], file["y"] = U, counts
        file["y"].attrs.update({"scale_factor": 2e-5, "_Unsigned": "true"})
        for name in "uy":
            file[name].dims[0].attach_scale(file["time"])
    with tolerating(".* (gaps|trimmed)"):
        assert whole(dd.read_experiments(path, **BOTH)[0], 100)


def test_ros_interfaces_go_by_joint_and_name_and_capitals_are_kept():
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg("string[] interface_names\nfloat64[] values", "a/msg/V"))
    fields = "int8 MOST=3\nfloat64 Kp\nstring[] joint_names\na/V[] interface_values"
    store.register(get_types_from_msg(fields, "a/msg/S"))
    each = [store.types["a/msg/V"](["effort", "position"], np.array([k, k + 0.5])) for k in (1, 2)]
    message = store.types["a/msg/S"](Kp=7.0, joint_names=["hip", "knee"], interface_values=each)
    found = {}
    for own in _signals(message, (), ()):
        keys, _, values = next(_picked(message, own.field, 0, ()))
        found["/".join(own.named or own.spelled)] = list(values)[keys.index(own.key)]
    assert len(found) == 5 and found["Kp"] == 7
    assert found["interface_values[knee]/values[effort]"] == 2


def test_files_without_times_are_joined_by_row_and_a_spare_one_is_left_out(tmp_path):
    u, y = text(tmp_path / "a.txt", "u", U), text(tmp_path / "b.txt", "y", Y)
    with pytest.warns(dd.DdinvWarning, match="row by row"):
        assert whole(dd.read_experiment([u, y], **BOTH))
    with pytest.warns(dd.DdinvWarning, match="left out"):
        assert whole(dd.read_experiment([u, text(tmp_path / "c.csv", "u,y", U, Y)], **BOTH))
    with pytest.raises(dd.DataError, match="unequal lengths"):
        dd.read_experiment([u, text(y, "y", Y[1:])], **BOTH)


def test_names_in_a_comment_with_a_soft_hyphen_and_from_halscope(tmp_path):
    path = text(tmp_path / "log.dat", "# u | le\xadvel", U, Y, separator=" ")
    assert whole(dd.read_experiment(path, inputs="u", outputs="level"))
    names = [[name] * len(U) for name in "uy"]
    text(path, "Sampling period is 250000 nSec", names[0], U, names[1], Y, separator=" ")
    assert whole(log := dd.read_experiment(path, **BOTH)) and log.dt == 0.00025


def test_a_universal_file_gives_its_time_records(tmp_path):
    about = {"type": 58, "func_type": 1, "rsp_dir": 3, "ref_node": 0, "ref_dir": 0}
    about |= {"abscissa_spacing": 1, "abscissa_spec_data_type": 17, "binary": 0}
    about |= {
        "ordinate_spec_data_type": 0,
        "orddenom_spec_data_type": 0,
        "x": np.arange(len(U)) / 8,
    }
    records = [{**about, "id1": "u", "rsp_node": 1, "data": U}, {**about, "rsp_node": 2, "data": Y}]
    pyuff.UFF(str(path := tmp_path / "log.uff")).write_sets(records, "add")
    assert whole(log := dd.read_experiment(path, inputs="u", outputs="2+Z")) and log.dt == 0.125


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (b"FORMAT".ljust(32, b"\0") + b"BINARY_IEEE_LITTLE_END", "RPC III"),
        (b"(1700000000.123456) can0 123#DEADBEEF\n", "needs decoding"),
        (b"date Tue Jul 1 12:00:00 2025\nbase hex timestamps absolute\n", "needs decoding"),
    ],
)
def test_a_form_that_is_not_read_is_named_with_a_remedy(start, words, tmp_path):
    (path := tmp_path / "log").write_bytes(start)
    with pytest.raises(dd.DataError, match=words):
        dd.read_experiment(path, **BOTH)
