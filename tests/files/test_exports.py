"""The exports of historians, panels and robots: each must pair u and y as they were."""

import struct
from datetime import datetime, timedelta

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from asammdf import MDF, Signal
from nptdms import ChannelObject, TdmsWriter
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore
from scipy.signal import lfilter
from typer.testing import CliRunner

import ddinv_opt as dd
import writers as w
from ddinv_opt.cli import app
from oracle import tolerates, tolerating

U = np.random.default_rng(1).choice([0.0, 1.0], 75).repeat(4)
T, Y = 0.02 * np.arange(300), lfilter([0, 0.3], [1, -0.7], U)
WHEN = [datetime(2025, 10, 13, 22) + timedelta(minutes=k) for k in range(300)]
ROWS = list(zip(WHEN, U, Y, strict=True))
ROS = get_typestore(Stores.LATEST)
# What a reader says of a file that it has read rightly.
NOTICES = (
    ".* has gaps or missing values at row",
    ".* that the file marks as",
    ".*: The channels (have times of their own|were trimmed)",
)


def in_step(path, inputs="u", outputs="y", rows=280, parts=1, step=None, **options):
    with tolerating(*NOTICES):
        logs = dd.read_experiments(path, inputs=inputs, outputs=outputs, **options)
    missed = np.concatenate([log.y[1:] - 0.7 * log.y[:-1] - 0.3 * log.u[:-1] for log in logs])
    assert np.nanmax(np.abs(missed)) < 1e-5 and np.isfinite(missed).sum() >= rows
    assert len(logs) == parts and (step is None or logs[0].dt == pytest.approx(step, rel=1e-4))
    return logs


def text(folder, *lines, name="log.csv"):
    (folder / name).write_text("\n".join(lines) + "\n", "utf8")
    return folder / name


@pytest.mark.parametrize("word", ["Bad Data", "I/O Timeout", "unavailable", "Comm Fail"])
def test_a_historians_word_is_missing_and_counted(word, tmp_path):
    lines = [f"{t},{u},{word if k in (0, 1, 90) else y}" for k, (t, u, y) in enumerate(ROWS)]
    path, counted = (
        text(tmp_path, "time,u,y", *lines),
        r"'y' has 3 value\(s\) that the file marks as bad",
    )
    with pytest.warns(dd.DdinvWarning, match=counted), tolerating(NOTICES[0]):
        dd.read_experiments(path, inputs="u", outputs="y")
    in_step(path, time="time", parts=2)


@pytest.mark.parametrize("cell", ["Manual", "3 W", "about 3"])
def test_ambiguous_text_stays_an_error(cell, tmp_path):
    lines = [f"{t},{cell if k == 90 else f'{u} kW'},{y}" for k, (t, u, y) in enumerate(ROWS)]
    with pytest.raises(dd.DataError, match=r"row 92.*not a number"):
        in_step(text(tmp_path, "time,u,y", *lines), time="time")


@pytest.mark.parametrize(
    "date", ["%d. Okt. %Y", "lun. %d octobre %Y", "%d de octubre de %Y", "%d-ott-%y"]
)
def test_months_in_other_languages_and_units_in_cells(date, tmp_path):
    lines = [
        f"{t:{date} %H:%M};{u} %;{y:.8f} \u00b0C".replace("0.", "0,").replace("1.0", "1,0")
        for t, u, y in ROWS
    ]
    in_step(text(tmp_path, "date;u;y", *lines), time="date", step=60)


def test_a_row_of_units_and_repeated_stamps(tmp_path):
    lines = [f"{60 * (k - (k == 50))},{u},4,{y}" for k, (_, u, y) in enumerate(ROWS)]
    path = text(tmp_path, "time,u,feed,y", "s,t/h,t/h,Nm3/h", *lines[:91], *lines[90:])
    with pytest.warns(dd.DdinvWarning, match="repeat the time of the row before"):
        in_step(path, time="time", rows=299, step=60)


@pytest.mark.parametrize("seconds", [60, 0.5])
def test_a_wincc_panel(seconds, tmp_path):
    lines = ['"VarName";"TimeString";"VarValue";"Validity";"Time_ms"']
    for k, (_, u, y) in enumerate(ROWS):
        when = WHEN[0] + timedelta(seconds=k * seconds)
        count = 1e6 * ((when - datetime(1899, 12, 30)) / timedelta(days=1))
        for tag, value, valid in (("u", u, 1), ("y", y * (k != 40), int(k != 40))):
            numbers = f"{value:.8f};{valid};{count:.4f}".replace(".", ",")
            lines.append(f'"{tag}";"{when:%d.%m.%Y %H:%M:%S}";{numbers}')
    lines += ['"$RT_OFF$";"14.10.2025 09:00:00";0;2;45944375000', '"$RT_COUNT$";601;;;']
    in_step(text(tmp_path, *lines), parts=2, step=seconds)


def test_home_assistant_in_one_file_or_two(tmp_path):
    head, changes = "entity_id,state,last_changed", np.flatnonzero(np.diff(U, prepend=2))
    switch = [f"switch.u,{'on' if U[k] else 'off'},{WHEN[k].isoformat()}Z" for k in changes]
    sensor = [
        f"sensor.y,{'unknown' if k == 9 else y},{t.isoformat()}Z"
        for k, (t, _, y) in enumerate(ROWS)
    ]
    two = [
        text(tmp_path, head, *switch, name="a.csv"),
        text(tmp_path, head, *sensor[3:], name="b.csv"),
    ]
    for path in (text(tmp_path, head, *switch, *sensor), two):
        assert np.isnan(in_step(path, "switch.u", "sensor.y", dt=60)[0].y).sum() == 1


def test_the_files_of_rostopic_are_joined_and_whole_logs_stay_apart(tmp_path):
    def topic(name, values, rows):
        lines = [f"{1_700_000_000 * 10**9 + 2 * 10**7 * k},{values[k]}" for k in rows]
        return text(tmp_path, "%time,field.data", *lines, name=f"{name}.csv")

    files = [topic("cmd", U, range(295)), topic("speed", Y, range(4, 300))]
    in_step(files, "cmd/field.data", "speed", step=2e7)
    with pytest.raises(dd.DataError, match=r"in both.*as in '(cmd|speed)/field.data'"):
        in_step(files, "field.data", "speed")
    whole = [
        text(tmp_path, "u,y", *(f"{u},{y}" for _, u, y in ROWS), name=f"{k}.csv") for k in "ab"
    ]
    in_step(whole, parts=2)
    with pytest.raises(dd.DataError, match="separate experiments"):
        dd.read_experiment(whole, inputs="u", outputs="y")
    with pytest.raises(dd.DataError, match="no time by which to join"):
        in_step([text(tmp_path, "u", *map(str, U), name="bare.csv"), files[1]], "u", "speed")


def test_the_command_plans_from_a_file_for_each_signal(tmp_path):
    u, y = w.separate(tmp_path, {"u": (T, U), "y": (T[9:], Y[9:])})
    np.savetxt(tmp_path / "step.csv", np.repeat([0.0, 0.5], 20))
    line = f"plan {u} {y} --inputs u --outputs y --reference {tmp_path / 'step.csv'} --plot none"
    done = CliRunner().invoke(app, [*line.split(), "--out", str(tmp_path / "plan.csv")])
    assert done.exit_code == 0, done.output
    planned = pd.read_csv(tmp_path / "plan.csv")["u"]
    assert lfilter([0, 0.3], [1, -0.7], planned)[20:40] == pytest.approx(0.5, abs=1e-4)


def made(kind, *fields):
    return ROS.types[kind.replace("/", "/msg/")](*fields)


def header(t):
    return made(
        "std_msgs/Header", made("builtin_interfaces/Time", *divmod(round(1e9 * t), 10**9)), ""
    )


def joints(t, **places):
    values = np.array([*places.values()], float)
    return made("sensor_msgs/JointState", header(t), [*places], values, values[:0], values[:0])


def bag(folder, topics, compressed=False):
    """Write the commands, and each topic's messages a microsecond later at each of the times."""
    writer = Writer(folder, version=9, storage_plugin=StoragePlugin.MCAP)
    if compressed:
        writer.set_compression(CompressionMode.MESSAGE, CompressionFormat.ZSTD)
    topics, lines = {"/u": lambda k: [made("std_msgs/Float64", U[k])], **topics}, {}
    with writer:
        for k, (name, of) in ((k, own) for k in range(300) for own in topics.items()):
            for message in of(k):
                kind = message.__msgtype__
                lines[name] = lines.get(name) or writer.add_connection(name, kind, typestore=ROS)
                writer.write(lines[name], 10**18 + 2 * 10**7 * k, ROS.serialize_cdr(message, kind))
    return folder


@tolerates(".* are on ")
def test_a_simulation_at_half_speed_and_a_gripper_that_publishes_first(tmp_path):
    path = bag(
        tmp_path / "bag", {"/j": lambda k: [joints(T[k] / 2, tip=7), joints(T[k] / 2, a=3, b=Y[k])]}
    )
    with pytest.warns(dd.DdinvWarning, match=r"different clocks.*shifted '/u/data' by"):
        in_step(path, "/u/data", "/j/position[b]", step=0.01)
    with pytest.warns(dd.DdinvWarning, match=r"is 'tip'.*also has \['a', 'b'\]"):
        assert (dd.read_experiment(path, inputs="/u/data", outputs="position[0]").y == 7).all()
    with pytest.raises(dd.DataError, match=r"no column.*position\[b\]"):
        in_step(path, "/u/data", "/j/position[c]")


def test_two_bags_that_order_their_joints_otherwise(tmp_path):
    paths = [
        bag(tmp_path / "one", {"/j": lambda k: [joints(1e9 + T[k], a=Y[k], b=0)]}),
        bag(tmp_path / "two", {"/j": lambda k: [joints(1e9 + T[k], b=0, a=Y[k])]}),
    ]
    in_step(paths, "/u/data", "position[a]", parts=2)
    with pytest.raises(dd.DataError, match=r"is 'a' in .*one, but 'b' in"):
        in_step(paths, "/u/data", "position[0]")


@tolerates(".*/tf/transforms")
def test_frames_records_and_fields_that_start_empty(tmp_path):
    def turned(k):
        return made("geometry_msgs/Quaternion", Y[k], 2.0, 3.0, 4.0)

    def frames(k):
        def frame(name, x):
            place = made(
                "geometry_msgs/Transform", made("geometry_msgs/Vector3", x, 0.0, 0.0), turned(k)
            )
            return made("geometry_msgs/TransformStamped", header(1e9 + T[k]), name, place)

        return [
            made("tf2_msgs/TFMessage", [frame(*own)]) for own in (("base", 9.0), ("tool", Y[k]))
        ]

    def later(k):
        layout = made("std_msgs/MultiArrayLayout", [], 0)
        return [made("std_msgs/Float64MultiArray", layout, Y[k : k + (k > 2)])]

    path = bag(tmp_path / "bag", {"/tf": frames, "/pose": lambda k: [turned(k)], "/later": later})
    in_step(path, "/u/data", "/tf/transforms[tool]/transform/translation/x")
    in_step(path, "/u/data", "/later/data[0]")
    read = lambda name: dd.read_experiment(path, inputs="/u/data", outputs=name).y
    assert (read("transforms[0]/transform/translation/x") == 9).all()
    assert read("/pose")[5] == pytest.approx([Y[5], 2, 3, 4]) and (read("/pose/w") == 4).all()


def test_an_mcap_that_was_never_closed_or_has_compressed_messages(tmp_path):
    folder = bag(tmp_path / "bag", {"/y": lambda k: [made("std_msgs/Float64", Y[k])]}, True)
    in_step(path := next(folder.glob("*.mcap")), "/u/data", "/y/data")
    content = path.read_bytes()
    path.write_bytes(content[: struct.unpack("<Q", content[-28:-20])[0] - 20])
    for given in (path, folder):
        with pytest.warns(dd.DdinvWarning, match="never closed"):
            in_step(given, "/u/data", "/y/data")


@tolerates(".*The channels have times of their own")
def test_hdf5_steps_axes_links_and_array_fields(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file["fast/u"], file["slow/y"], file["camera/gain"] = U.repeat(2), Y, np.ones(9)
        for group, step in (("fast", 0.01), ("slow", 0.02), ("camera", 0.5)):
            file[group].attrs["dt"] = step
        file["wide/time"], file["wide/both"] = T, np.vstack([U, Y])
        file["wide/time"].make_scale()
        file["wide/both"].dims[1].attach_scale(file["wide/time"])
        file["wide/rows"] = np.array(list(zip(np.c_[U, Y], strict=True)), [("pair", float, 2)])
        file["latest"], file["loop"] = h5py.SoftLink("/slow"), h5py.SoftLink("/")
    found = dd.read_experiment(path, inputs="u", outputs="latest/y")
    assert found.dt == 0.02 and len(found) == 299
    in_step(path, "both[0]", "both[1]", step=0.02)
    in_step(path, "wide/rows/pair[0]", "wide/rows/pair[1]", step=0.02)


@tolerates(".*The channels have times of their own")
def test_times_in_unknown_units_and_undated_starts_are_named(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file["a/timestamps"], file["a/u"], file["b/timestamps"], file["b/y"] = 1e3 * T, U, T, Y
    with pytest.warns(dd.DdinvWarning, match=r"1e.03 times those of 'b/y'.*another unit"):
        dd.read_experiments(path, inputs="u", outputs="y")
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        dated = {"wf_increment": 0.02, "wf_start_time": w.NOON}
        writer.write_segment(
            [ChannelObject("g", "u", U, dated), ChannelObject("g", "y", Y, {"wf_increment": 0.02})]
        )
    with pytest.warns(dd.DdinvWarning, match="taken to start together"):
        in_step(path)


def test_tdms_blocks_that_follow_on_are_one_and_bursts_are_apart(tmp_path):
    with TdmsWriter(path := tmp_path / "log.tdms") as writer:
        for first, seconds in ((0, 0), (100, 2), (200, 60)):
            facts = {"wf_increment": 0.02, "wf_start_time": w.NOON + np.timedelta64(seconds, "s")}
            writer.write_segment(
                [ChannelObject("g", n, v[first:][:100], facts) for n, v in (("u", U), ("y", Y))]
            )
    assert [len(log) for log in in_step(path, parts=2)] == [200, 100]


@tolerates(".*The channels have times of their own", ".* that the file marks as")
def test_mdf_words_on_a_scale_an_angle_and_a_slow_input_that_is_invalid(tmp_path):
    words = {"val_0": 0, "text_0": b"Off", "val_1": 65535, "text_1": b"SNA"}
    words |= {"default_addr": {"a": 0.005, "b": 0.0}}
    codes = np.where(np.arange(300) == 70, 65535, 200 * U).astype("u2")
    with MDF(version="4.10") as file:
        raw = (("u", codes), ("dead", 0 * codes + 65535))
        file.append(
            [
                *(Signal(v, T, name=n, conversion=dict(words)) for n, v in raw),
                Signal(Y, T, name="y"),
            ]
        )
        file.append([Signal(U, T, name="crank", master_metadata=("angle", 2))])
        file.append(
            [Signal(U[::25], T[::25], name="slow", invalidation_bits=np.abs(T[::25] - 3) < 1)]
        )
        path = file.save(tmp_path / "log.mf4")
    in_step(path, parts=2)
    for name, message in (("dead", "invalid throughout"), ("crank", "by angle.*by time")):
        with pytest.raises(dd.DataError, match=message):
            in_step(path, name)
    with pytest.warns(dd.DdinvWarning, match=r"the first in '3/slow' at time 2.5 .*1.5 long"):
        assert len(dd.read_experiments(path, inputs="slow", outputs="y")) == 2


def test_ulog_takes_a_named_time_in_seconds_and_appended_data(tmp_path):
    path = w.ulog(tmp_path, {"u": (T, U), "y": (T, Y)})
    in_step(path, time="of_y/timestamp", step=0.02)
    content = bytearray(path.read_bytes())
    restart = len(content) - 200 * 21
    content[restart:restart] = content[restart : restart + 9]
    struct.pack_into("<QQ", content, 16 + 3 + 8, 1, restart + 9)
    path.write_bytes(content)
    in_step(path, rows=299)


def test_a_named_time_counts_where_lengths_differ(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        file["a/time"], file["a/taken"], file["a/u"] = T, T, U
        file["b/time"], file["b/taken"], file["b/y"] = T[:-6], T[6:], Y[6:]
    in_step(path, time="b/taken")


def test_modelica_events_between_grid_points_and_a_third_block(tmp_path):
    letters = lambda *words: np.array([list(word.ljust(12)) for word in words])
    events = np.insert(np.c_[T, U], [100, 100], [[1.987, 0], [1.987, 1]], axis=0)
    parts = {
        "Aclass": letters("Atrajectory", "1.1", "", "binNormal"),
        "name": letters("Time", "u", "y"),
    }
    parts |= {"dataInfo": np.array([[0, 1], [2, 2], [3, 2]]), "data_1": np.zeros((2, 2))}
    scipy.io.savemat(
        tmp_path / "a.mat", parts | {"data_2": events, "data_3": np.c_[T, Y][5:]}, format="4"
    )
    in_step(tmp_path / "a.mat", step=0.02)


def test_twincat_repeats_and_parquet_structs(tmp_path):
    padded = {"u": (20.0 * np.arange(300) // 80 * 80, U), "y": (20.0 * np.arange(300), Y)}
    in_step(w.twincat(tmp_path, padded), step=20)
    state = pa.array([{"y": y, "arm": {"q": [u, y]}} for _, u, y in ROWS])
    pq.write_table(pa.table({"t": T, "u": U, "state": state}), path := tmp_path / "log.parquet")
    for inputs, outputs in (("u", "state/y"), ("q[0]", "state.y"), ("u", "state/arm/q[1]")):
        in_step(path, inputs, outputs)
