"""Channels with times of their own keep their delay, in every format."""

import time
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import ddinv_opt as dd
import writers as w

TICK, DELAY = 0.002, 36
WRITERS = [w.tdms, w.mdf, w.mdf3, w.timetables, w.timeseries, w.structs, w.pairs, w.twincat]
WRITERS += [w.hdf5, w.ulog, w.bag, w.mcap, w.sqlite, w.separate]
U = np.random.default_rng(0).uniform(-1, 1, 100).repeat(12)
T, Y = TICK * np.arange(len(U)), np.roll(U, DELAY)
pytestmark = pytest.mark.filterwarnings("ignore:.*_to_mat")


def log(u=slice(None), y=slice(None)):
    return {"u": (T[u], U[u]), "y": (T[y], Y[y])}


def delay_of(found):
    u, y = found.u[:, 0], found.y[:, 0]
    return found.dt * np.argmin([np.std(y[k : k - 60] - u[:-60]) for k in range(60)])


@pytest.mark.parametrize("write", WRITERS)
@settings(max_examples=4)
@given(
    starts=st.tuples(*[st.integers(0, 12)] * 2),
    steps=st.tuples(*[st.sampled_from([1, 2, 3, 4])] * 2),
)
def test_the_delay_is_the_same_whatever_the_starts_and_rates(
    tmp_path_factory, write, starts, steps
):
    rows = [slice(start * step, None, step) for start, step in zip(starts, steps, strict=True)]
    path = write(tmp_path_factory.mktemp("log"), log(*rows))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dd.DdinvWarning)
        found = dd.read_experiment(path, **w.names(write))
    assert found.dt == pytest.approx(TICK * steps[1])
    assert delay_of(found) == pytest.approx(TICK * DELAY)
    said = " ".join(str(own.message) for own in caught)
    assert ("resampled" in said) == (steps[0] != steps[1])
    assert "trimmed" in said or abs(rows[0].start - rows[1].start) <= 2 * max(steps)


@pytest.mark.parametrize("write", WRITERS)
@settings(max_examples=4)
@given(
    origins=st.tuples(*[st.integers(0, 9)] * 2),
    units=st.tuples(*[st.sampled_from(list(w.SECONDS))] * 2),
    epoch=st.sampled_from([0, 2, 1_699_999_997, 1_700_000_000, 1_700_000_004]),
    zone=st.sampled_from(["UTC0", "CET-1CEST", "EST5"]),
    bad=st.tuples(st.sampled_from("uy"), st.integers(20, 200), st.integers(0, 40)),
)
def test_the_delay_is_the_same_whatever_the_clocks_joints_and_bad_values(
    tmp_path_factory, write, origins, units, epoch, zone, bad
):
    (name, first, count), given, names = bad, log(y=slice(5, None)), w.names(write)
    rows = np.arange(len(given[name][0])) - first
    given[name] = given[name][0], np.where((rows >= 0) & (rows < count), np.nan, given[name][1])
    options = {
        w.tdms: {"zero": np.datetime64("1904-01-01", "us") + np.timedelta64(epoch, "s")},
        w.timeseries: {"units": units},
        w.hdf5: {"units": units, "origins": origins},
        w.bag: {"epoch": epoch, "lag": 0.0, "shuffled": True},
        w.separate: {"origins": origins},
    }.get(write, {})
    names |= {"outputs": "/y/position[joint 0]"} if write is w.bag else {}
    path = write(tmp_path_factory.mktemp("log"), given, **options)
    with warnings.catch_warnings(record=True) as caught, pytest.MonkeyPatch.context() as patch:
        warnings.simplefilter("always", dd.DdinvWarning)
        patch.setenv("TZ", zone)
        time.tzset()
        *others, found = dd.read_experiments(path, **names)
    time.tzset()
    said = " ".join(str(own.message) for own in caught)
    seconds = w.SECONDS[units[0]] if "units" in options and len(set(units)) == 1 else 1
    assert seconds * delay_of(found) == pytest.approx(TICK * DELAY, rel=1e-4)
    assert len(others) == bool(count) and max(np.abs(own.y).max() for own in (*others, found)) <= 1
    if write in (w.mdf, w.hdf5, w.separate):
        assert (f"has {count} value(s) that the file marks as bad" in said) == bool(count)
    assert ("different clocks" in said) == (write is w.bag and epoch != 1_700_000_000)


def test_a_late_start_is_trimmed_and_changes_no_value(tmp_path):
    with pytest.warns(dd.DdinvWarning, match="trimmed.*'u' by 0.016 at its start"):
        found = dd.read_experiment(w.tdms(tmp_path, log(y=slice(8, None))), inputs="u", outputs="y")
    assert np.array_equal(found.u[:, 0], U[8:]) and np.array_equal(found.y[:, 0], Y[8:])


def test_stamps_that_jitter_give_one_run(tmp_path):
    jitter = 0.2 * TICK * np.random.default_rng(1).uniform(-1, 1, (2, len(T)))
    path = w.hdf5(tmp_path, {"u": (T + jitter[0], U), "y": (T + jitter[1], Y)})
    with pytest.warns(dd.DdinvWarning, match="resampled to dt=0.002,"):
        assert delay_of(dd.read_experiment(path, inputs="u", outputs="y")) == pytest.approx(
            TICK * DELAY
        )


def test_channels_that_share_no_time_are_refused(tmp_path):
    with pytest.raises(dd.DataError, match="share no span"):
        dd.read_experiment(
            w.mdf(tmp_path, log(slice(500), slice(600, None))), inputs="u", outputs="y"
        )


def test_a_bag_in_simulated_time_goes_by_arrival(tmp_path):
    path = w.bag(tmp_path, log(), lag=0.0, epoch=50)
    with pytest.warns(dd.DdinvWarning, match="times of arrival"):
        assert delay_of(dd.read_experiment(path, **w.names(w.bag))) == pytest.approx(TICK * DELAY)


@pytest.mark.parametrize("separator", "\t :;,")
def test_twincat_with_each_separator(tmp_path, separator):
    found = dd.read_experiment(w.twincat(tmp_path, log(), separator), inputs="u", outputs="y")
    assert found.y[:, 0] == pytest.approx(Y) and found.dt == pytest.approx(TICK)


@pytest.mark.parametrize("rate", [2.5, 10])
@pytest.mark.parametrize("dated", [False, True])
def test_stamps_in_whole_seconds_on_faster_rows(tmp_path, rate, dated):
    seconds = np.floor(0.3 + np.arange(len(U)) / rate)
    stamps = pd.Timestamp("2024-05-01 02:00") + pd.to_timedelta(seconds, "s") if dated else seconds
    pd.DataFrame({"time": stamps, "u": U, "y": Y}).to_csv(tmp_path / "log.csv", index=False)
    with pytest.warns(dd.DdinvWarning, match="evenly spaced"):
        found = dd.read_experiment(tmp_path / "log.csv", inputs="u", outputs="y", time="time")
    assert len(found) == len(U) and found.dt == pytest.approx(1 / rate, rel=2e-3)


@pytest.mark.parametrize("name", ["Tempo_s", "Czas [ms]", "aika (s)"])
def test_a_rising_column_in_seconds_is_the_time(tmp_path, name):
    y = lfilter([0, 1], [1, -0.5], U)
    frame = pd.DataFrame({"lag_s": U**2, name: T, "u": U, "y": y})
    frame.to_csv(tmp_path / "log.csv", index=False)
    assert (
        len(dd.read_experiment(tmp_path / "log.csv", inputs="u", outputs="y", dt=2 * TICK)) == 600
    )


@pytest.mark.parametrize(
    ("header", "order"),
    [("t1,u,t2,y", [0, 1, 2, 3]), ("y,Time y,u,Time u", [3, 2, 1, 0]), ("X,u,X,y", [0, 1, 2, 3])],
)
def test_a_time_column_for_each_channel_is_found(tmp_path, header, order):
    rows = np.c_[T[:-8], U[:-8], T[8:], Y[8:]][:, order]
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=header, comments="")
    with pytest.warns(dd.DdinvWarning, match="trimmed"):
        found = dd.read_experiment(tmp_path / "log.csv", inputs="u", outputs="y")
    assert delay_of(found) == pytest.approx(TICK * DELAY)
