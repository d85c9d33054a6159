from pathlib import Path

import numpy as np
import pytest

import ddinv_opt as dd
from oracle import exact, noisy, steps
from plants import PLANTS

# Written by the first release from PLANTS["example1"].log(60, 0, 40). Never rewrite it.
VERSION_1 = Path(__file__).with_name("behavior_v1.npz")
# What that release predicted from it, at the third sample of a unit step.
PREDICTED = [2.0858990123215126, 2.104394438264204]


@pytest.mark.parametrize("make", [lambda: exact("afti16"), lambda: noisy("four_tank", 20)])
def test_a_loaded_behavior_gives_the_same_plans_and_report(tmp_path, make):
    original = make()
    original.save(tmp_path / "plant")
    loaded = dd.Behavior.load(tmp_path / "plant")
    first, second = (
        dd.Tracker(b, 15, input_set=dd.Box(-1, 1)).solve(steps(16, 2)) for b in (original, loaded)
    )
    assert np.abs(first.u - second.u).max() < 1e-9
    assert str(loaded.report()) == str(original.report()) and repr(loaded) == repr(original)


def test_version_1_opens_whole():
    behavior, plant = dd.Behavior.load(VERSION_1), PLANTS["example1"]
    assert (behavior.input_names, behavior.output_names) == (("a", "b"), ("c", "d"))
    assert (behavior.dt, behavior.order, behavior.delay, behavior.exact) == (0.1, 2, 1, False)
    plan = dd.feedforward(behavior, np.ones((20, 2)))
    assert plant.run(plan.u)[0][-1] == pytest.approx([1, 1], abs=0.03)
    assert behavior.report().samples == 60 and 0 < plan.y_margin[-1].min() < 0.05
    assert behavior.predict(np.ones((3, 2)))[-1] == pytest.approx(PREDICTED, rel=1e-12)


# Written when format 3 was new, and never to be rewritten. Each number is what it then predicted at
# the twelfth sample of a step of 0.5.
@pytest.mark.parametrize(
    ("kind", "predicted"),
    [
        ("hysteresis", 0.5402125156778749),
        ("gaps", 0.8430849812148512),
        ("batch", 0.5806521911851006),
    ],
)
def test_version_3_opens_whole(kind, predicted):
    behavior = dd.Behavior.load(VERSION_1.with_name(f"behavior_v3_{kind}.npz"))
    u = np.full((12, len(behavior.input_names)), 0.5)
    assert behavior.predict(u)[-1, 0] == pytest.approx(predicted, rel=1e-8)
    assert behavior.batch == (kind == "batch") and bool(behavior.terms) == (kind != "gaps")
    assert behavior.known_inputs == ("u2",) * (kind == "gaps") and behavior.report().fit[0] > 80


def test_truncated_foreign_and_newer_files_are_refused(tmp_path):
    with np.load(VERSION_1) as archive:
        arrays, path = dict(archive), tmp_path / "file.npz"
    for contents, words in (
        ({**arrays, "ddinv_opt_behavior": 5}, "newer.*Upgrade"),
        ({**arrays, "A": np.ones((2, 3))}, "damaged"),
        ({"u": np.ones(3)}, "not a saved behavior"),
    ):
        np.savez(path, **contents)
        with pytest.raises(dd.DataError, match=words):
            dd.Behavior.load(path)
    path.write_bytes(VERSION_1.read_bytes()[:-200])
    with pytest.raises(dd.DataError, match="truncated"):
        dd.Behavior.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(stream, **_):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "plant.npz").write_text("old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(dd.DataError, match="No space"):
        exact("example1").save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
