import sys
import time

import numpy as np
import pandas as pd
import pytest

import ddinv_opt as dd
from ddinv_opt.live.logbook import Logbook
from ddinv_opt.live.outlook import Outlook
from oracle import tolerates
from oven import Oven, oven_controller

# A busy machine loses samples.
pytestmark = tolerates("A measurement is missing", "The loop is blind")
WIRING = """url = "modbus://127.0.0.1:1"
period = 0.5
[outputs.temp]
address = "holding:0:float32"
[inputs.valve]
address = "holding:10:float32"
"""


def test_nothing_is_written_unless_that_is_asked_for():
    run = dd.operate(oven_controller(), oven := Oven(), 60, steps=5)
    assert oven.writes == [] and (run.u == 50).all() and run.u.shape == (5, 1)


def test_a_restart_appends_to_the_journal_and_drops_a_torn_row(tmp_path):
    oven, journal = Oven(lambda k: {"temp_reference": 55.0}), tmp_path / "journal.csv"
    for _ in range(2):
        dd.operate(oven_controller(), oven, 0, steps=25, journal=journal, write=True)
        with journal.open("a") as stream:
            stream.write("17,4")
        assert oven.writes[-1] == 20
    rows = pd.read_csv(journal)[:-1]
    assert len(rows) == 50 and (rows["temp_reference"] == 55).all()
    periods = np.diff(rows["time"]) / oven.period
    assert periods.min() > 0.99 and periods == pytest.approx(periods.round(), abs=1e-3)
    assert abs(oven.writes[0] - 50) < 5.001 and 0 <= min(oven.writes) <= max(oven.writes) <= 100


def test_it_gives_up_without_a_sensor_and_leaves_the_plant_safe():
    oven = Oven(lambda k: {"temp": np.nan} if k > 4 else {})
    with pytest.raises(dd.DdinvError, match="Gave up after 20 samples"):
        dd.operate(oven_controller(), oven, 60, steps=500, write=True)
    assert oven.valve == 20 and np.isfinite(oven.writes).all()


def test_any_exception_leaves_the_plant_safe():
    oven = Oven(lambda k: {"temp": 50 / (k < 6)})
    with pytest.raises(ZeroDivisionError):
        dd.operate(oven_controller(), oven, 60, write=True)
    assert oven.valve == 20


def test_an_input_in_manual_is_never_written():
    dd.operate(
        oven_controller(), oven := Oven(lambda k: {"valve_manual": 1}), 60, steps=6, write=True
    )
    assert oven.writes == []


def test_samples_that_a_slow_reading_costs_are_skipped():
    oven = Oven(lambda k: time.sleep(0.07 * (k == 5)) or {})
    run = dd.operate(oven_controller(), oven, 60, steps=15, write=True)
    skipped = run.status == "skipped"
    assert len(run.u) == 15 and skipped.any() and np.isnan(run.y[skipped]).all()
    assert len(oven.writes) <= 15 - skipped.sum() + 1


def test_a_journal_takes_one_run_and_no_other_file(tmp_path):
    book, oven = Logbook(journal := tmp_path / "journal.csv", ["time"]), Oven()
    book.append([1.0])
    with pytest.raises(dd.DataError, match="Another run"):
        dd.operate(oven_controller(), oven, 60, journal=journal, write=True)
    book.close()
    with pytest.raises(dd.DataError, match="other columns"):
        dd.operate(oven_controller(), oven, 60, journal=journal, write=True)
    assert oven.writes == [] and journal.read_text() == "time\n1.0\n"


def test_a_full_disk_is_reported_once_and_leaves_whole_rows(tmp_path, monkeypatch):
    book = Logbook(path := tmp_path / "journal.csv", ["a", "b"])
    book.append([1, 2])
    write = book._file.write
    monkeypatch.setattr(book._file, "write", lambda row: write(row[:3]))
    with pytest.warns(dd.DdinvWarning, match="disk is full"):
        book.append([3, 4])
    book.append([5, 6])
    monkeypatch.undo()
    book.append([7, np.nan])
    book.close()
    assert path.read_text() == "a,b\n1.0,2.0\n7.0,\n"


def test_a_rewritten_file_starts_at_its_first_row_and_a_bad_one_is_passed_over(tmp_path):
    def read():
        if "x" in (text := path.read_text()):
            raise dd.DataError("It is torn.")
        return {"input_price": np.array(text.split(), float)}

    (path := tmp_path / "prices").write_text("1 2 3")
    outlook = Outlook(path, read, 2)
    assert outlook.at(1)["input_price"].tolist() == [2, 3]
    path.write_text("4 5 6 7")
    assert outlook.at(9)["input_price"].tolist() == [4, 5]
    path.write_text("x")
    with pytest.warns(dd.DdinvWarning, match="last version"):
        assert outlook.at(10)["input_price"].tolist() == [5, 6]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("period = 0.5", "perod = 0.5", "perod is not a key. Did you mean period"),
        ("period = 0.5", "period = nan", "period must be a finite number"),
        ("holding:10:float32", "holding:1:int16", "overlaps outputs.temp.address"),
        ("holding:0:float32", "40001", "outputs.temp.address is '40001'"),
        ("//127", "//me:secret@127", "^(?!.*secret).*url holds a login"),
        ("[inputs.valve]", "[inputs.temp]", "'temp' is taken"),
        ("period = 0.5", "period 0.5", "line 2"),
    ],
)
def test_a_wrong_wiring_file_names_its_fault(old, new, words, tmp_path):
    (path := tmp_path / "rig.toml").write_text(WIRING.replace(old, new))
    with pytest.raises(dd.DataError, match=words):
        dd.connect(path)


@pytest.mark.parametrize(
    ("scheme", "module", "extra"),
    [("modbus", "pymodbus", "modbus"), ("opc.tcp", "asyncua", "opcua"), ("mqtt", "paho", "mqtt")],
)
def test_a_missing_library_is_named_with_its_extra(scheme, module, extra, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    (path := tmp_path / "rig.toml").write_text(WIRING.replace("modbus", scheme))
    with pytest.raises(dd.DataError, match=rf"ddinv-opt\[{extra}\]"):
        dd.connect(path)
