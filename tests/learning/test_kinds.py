"""The logs that real rigs give: slow sensors, batches, known inputs, hits and thermostats."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

import ddinv_opt as dd
from ddinv_opt.cli import app
from families import rms
from rigs import Fermenter

pytestmark = pytest.mark.filterwarnings("ignore:The plan leaves")
BOX = dd.Box(-1, 1)


def two_lags(u):
    fast = lfilter([0, 0.3], [1, -0.7], u[:, 0])
    return np.column_stack([lfilter([0, 0.1], [1, -0.9], fast), fast])


@cache
def gapped(kind):
    random, u = np.random.default_rng(3), dd.excitation(BOX, samples=700, hold=4, seed=3)
    y = two_lags(u) + random.normal(0, 0.01, (700, 2))
    lost = {"regular": np.arange(700) % 7 > 0, "irregular": random.random(700) < 0.8}
    y[lost.get(kind, random.random(700) < 0.05), 0] = np.nan
    y[np.flatnonzero(~np.isnan(y[:, 0]))[40], 0] += 1.5
    log = dd.Experiment(u, y[:, : 1 + (kind != "irregular")])
    with pytest.warns(dd.DdinvWarning, match="set aside"):
        return dd.Behavior(log), log


@pytest.mark.parametrize(
    "kind", ["regular", pytest.param("irregular", marks=pytest.mark.sweep), "few"]
)
def test_a_log_with_gaps_gives_a_true_plan_and_band(kind):
    behavior, log = gapped(kind)
    p, reference = log.y.shape[1], np.repeat([[0.0], [0.5]], [10, 60], axis=0)
    plan = dd.feedforward(behavior, np.tile(reference, p), input_set=BOX, output_weight=[1, 0][:p])
    y = two_lags(plan.u)[:, :p]
    assert abs(y[-1, 0] - 0.5) < 0.015 and not behavior.feedthrough and behavior.report().usable
    assert (
        np.abs(y - plan.y[:70]) <= 1.5 * plan.y_margin[:70]
    ).all() and plan.y_margin.max() < 0.02
    predicted = behavior.predict(log.u[500:], log.u[:500], log.y[:500])
    assert rms(predicted[:, 0] - two_lags(log.u)[500:, 0]) < 0.01
    assert np.isfinite(behavior.validate(log).fit).all()


@pytest.mark.parametrize("offset_free", [False, True])
def test_a_loop_takes_the_samples_that_arrive(offset_free):
    tracker = dd.Tracker(gapped("irregular")[0], 20, input_set=BOX)
    controller, u = dd.Controller(tracker, offset_free=offset_free), np.zeros((1, 1))
    for k in range(250):
        y = two_lags(np.vstack([u + 0.2 * offset_free, 0]))[-1, :1]
        u = np.vstack([u, controller.step(y if k % 5 == 0 else np.nan, 0.4)])
        if k == 102:
            controller = pickle.loads(pickle.dumps(controller))
    assert abs(y[0] - 0.4) < (0.002 if offset_free else 0.02) and np.ptp(u[-30:]) < 0.02


def test_gaps_are_filled_by_their_expectation():
    behavior = gapped("irregular")[0]
    dyn, random = behavior._model.nominal, np.random.default_rng(0)
    u, y = random.normal(size=(40, 1)), random.normal(size=(40, 1))
    y[(seen := random.random(40) < 0.6) == 0] = np.nan
    from ddinv_opt.model.dynamics import powers, toeplitz
    from ddinv_opt.model.gaps import smoothed
    from ddinv_opt.model.window import state_prior

    start, noise = (
        powers(dyn.C, dyn.A, 40)[:, 0] @ state_prior(dyn),
        toeplitz(dyn.noise_filter().markov(40)),
    )
    spread, mean = start @ start.T + dyn.noise * noise @ noise.T, dyn.simulate(np.zeros(dyn.n), u)
    expected = mean + spread[:, seen] @ np.linalg.solve(spread[seen][:, seen], (y - mean)[seen])
    assert smoothed(dyn, u, y) == pytest.approx(expected, abs=1e-3)


def test_too_few_samples_and_a_gap_in_an_input_are_named():
    u = dd.excitation(BOX, samples=300)
    y = np.where(np.arange(300)[:, None] % 50, np.nan, two_lags(u)[:, :1])
    with pytest.raises(dd.DataError, match="'y1' has too few samples: 6 of 300"):
        dd.Behavior(dd.Experiment(u, y))
    with pytest.raises(dd.DataError, match="u has NaN at row 1"):
        dd.Experiment(y, u)


def test_a_smooth_input_gets_no_gain_that_its_log_cannot_show():
    random, slow = np.random.default_rng(3), np.sin(np.arange(1500) / 90) ** 3
    u = np.column_stack([random.uniform(-1, 1, 1500), slow])
    y = lfilter([0, 0.2], [1, -0.8], u @ [1, 0.5]) + random.normal(0, 0.01, 1500)
    behavior = dd.Behavior(dd.Experiment(u, y), known_inputs=1)
    ramp = np.column_stack([np.zeros(60), np.linspace(0, 0.6, 60)])
    true = lfilter([0, 0.2], [1, -0.8], ramp @ [1, 0.5])
    assert np.abs(behavior.predict(ramp)[:, 0] - true).max() < 0.02


def test_a_transient_at_the_start_is_no_outlier():
    u = 1 + 0.03 * np.random.default_rng(0).uniform(-1, 1, 300)
    behavior = dd.Behavior(dd.Experiment(u, lfilter([0, 0.4], [1, -0.6], u)))
    assert behavior.order == 1 and not behavior.report().outliers


@cache
def batches():
    rig, random = Fermenter(), np.random.default_rng(8)
    recipes = [rig.recipe(random)[: random.integers(32, 41)] for _ in range(12)] + [
        rig.recipe(random)
    ]
    logs = [dd.Experiment(u, rig.run(u) + random.normal(0, 0.01, (len(u), 1))) for u in recipes]
    return dd.Behavior(logs, batch=True), logs, rig.run(rig.recipe(random))


@pytest.mark.filterwarnings("ignore:Trial 1. It looks shifted")  # Slower growth does come late.
def test_a_batch_is_planned_controlled_and_refined_from_its_start():
    (behavior, logs, reference), rig, box = batches(), Fermenter(), dd.Box(0, 1)
    plan = dd.feedforward(behavior, reference, input_set=box)
    replayed = rms(rig.run(logs[-1].u) - reference)
    assert rms(rig.run(plan.u) - reference) < 0.6 * replayed
    assert np.mean(np.abs(rig.run(plan.u) - plan.y[:40]) <= plan.y_margin[:40]) > 0.85
    controller, runs = dd.Controller(dd.Tracker(behavior, 10, input_set=box)), []
    for _ in range(2):
        u = np.zeros((0, 1))
        for k in range(40):
            u = np.vstack([u, controller.step(rig.run(np.vstack([u, 0]))[-1], reference[k:])])
        runs.append(u)
        controller.reset()
    assert runs[0] == pytest.approx(runs[1], abs=1e-6)
    assert rms(rig.run(u) - reference) < 0.6 * replayed
    assert rms(dd.simulate(controller, reference, noise=0).y - reference) < 0.6 * replayed
    refiner, other = (
        dd.Refiner(behavior, reference, input_set=box),
        Fermenter(growth=0.9 * rig.growth),
    )
    for _ in range(6):
        refiner.update(other.run(refiner.plan.u))
    assert refiner.errors[-1] < 0.4 * refiner.errors[0]


def test_a_batch_refuses_a_past_and_a_longer_plan():
    behavior, logs, reference = batches()
    for call, words in (
        (lambda: dd.feedforward(behavior, np.ones(41)), "longest batch has 40"),
        (lambda: dd.feedforward(behavior, reference, logs[0].u, logs[0].y), "takes no past"),
        (lambda: dd.Behavior(logs[:2], batch=True), "at least 3 batches"),
    ):
        with pytest.raises(dd.DataError, match=words):
            call()


@cache
def with_weather():
    u, weather = dd.excitation(BOX, samples=900, seed=2)[:, 0], np.sin(np.arange(900) / 70)
    y = lfilter([0, 0.2], [1, -0.8], u + 0.5 * weather) + np.random.default_rng(2).normal(
        0, 0.01, 900
    )
    return dd.Behavior(dd.Experiment(np.c_[u, weather], y), known_inputs="u2"), weather


def test_a_known_input_needs_no_excitation_and_is_every_plans_default():
    behavior, weather = with_weather()
    assert behavior.report().usable and behavior.known_inputs == ("u2",)
    plan = dd.Tracker(behavior, 60).solve(0.2, known=weather[:, None])
    assert abs(lfilter([0, 0.2], [1, -0.8], plan.u @ [1, 0.5])[-1] - 0.2) < 0.01


@pytest.mark.parametrize("kind", ["gaps", "batch", "known"])
def test_each_kind_is_saved_whole(kind, tmp_path):
    behavior = {"gaps": lambda: gapped("regular"), "batch": batches, "known": with_weather}[kind]()[
        0
    ]
    behavior.save(tmp_path / "b.npz")
    again, u = dd.Behavior.load(tmp_path / "b.npz"), np.full((30, len(behavior.input_names)), 0.4)
    assert np.array_equal(again.predict(u), copy.deepcopy(behavior).predict(u))
    assert str(again.report()) == str(behavior.report())
    arrays = dict(np.load(tmp_path / "b.npz"))
    assert arrays["ddinv_opt_behavior"] == 3
    for change in (
        {"ddinv_opt_behavior": 1},
        {"A": arrays["A"] + np.inf},
        {"unit": -arrays["unit"]},
    ):
        if kind == "known" and "ddinv_opt_behavior" in change:
            continue
        np.savez(tmp_path / "c.npz", **arrays | change)
        with pytest.raises(dd.DataError):
            dd.Behavior.load(tmp_path / "c.npz")


def test_hits_are_kept_and_a_glitch_among_them_is_not():
    random, u, plant = np.random.default_rng(5), np.zeros(2400), ([0, 0.3, -0.3], [1, -1.85, 0.97])
    for k in 100 + 400 * np.arange(6):
        u[k : k + 4] = random.uniform(1, 3)
    y = lfilter(*plant, u) + random.normal(0, 0.005, 2400)
    y[350] = 999
    with pytest.warns(dd.DdinvWarning, match="1 bad sample"):
        behavior = dd.Behavior(dd.Experiment(u + random.normal(0, 0.002, 2400), y))
    assert rms(behavior.predict(u[:400])[:, 0] - lfilter(*plant, u[:400])) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_relay_that_answers_at_once_is_no_feedthrough(seed):
    random, x, on, rows = np.random.default_rng(seed), np.zeros(2), 0.0, []
    for k in range(1500):
        y = x[1] + random.normal(0, 0.02)
        on = (
            float(y < 0.4 + 0.2 * (k // 200 % 2))
            if abs(y - 0.4 - 0.2 * (k // 200 % 2)) > 0.04
            else on
        )
        rows.append((on, y))
        x += [0.2 * (on - x[0]), 0.05 * (x[0] - x[1]) + random.normal(0, 0.002)]
    assert not dd.Behavior(dd.Experiment(*np.transpose(rows))).feedthrough


def test_the_stated_fit_is_that_of_the_log_as_given_and_a_start_up_is_named():
    u = dd.excitation(dd.Box(495, 505), samples=600, hold=3)[:, 0]
    u[:5] = 0
    y = lfilter([0, 0.2], [1, -0.8], u - 500) + np.random.default_rng(0).normal(0, 0.05, 600)
    report = dd.Behavior(dd.Experiment(u, y)).report()
    assert report.usable and report.fit > 95 and "rows 0 to 4" in report.advice
    y[500] = 9999
    with pytest.warns(dd.DdinvWarning, match="set aside"):
        report = dd.Behavior(dd.Experiment(u[20:], y[20:])).report()
    assert report.usable and report.fit < 10 and "without the values set aside" in str(report)


def test_the_commands_take_batch_files_and_a_slow_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, header, *columns):
        np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")
        return name

    _, logs, reference = batches()
    files = [write(f"batch{k}.csv", "u,y", log.u, log.y) for k, log in enumerate(logs[:8])]
    common = [
        "--inputs",
        "u",
        "--outputs",
        "y",
        "--reference",
        write("ref.csv", "y", reference[:30]),
        "--plot",
        "p.png",
    ]
    result = CliRunner().invoke(
        app, ["plan", *files, "--batch", "--min", "0", "--max", "1", *common]
    )
    assert result.exit_code == 0 and "the start of a batch" in result.output, result.output
    log = gapped("regular")[1]
    write("ref.csv", "y", np.full(60, 0.4))
    slow = write("slow.csv", "time,u,y", np.arange(700), log.u, log.y[:, 0])
    result = CliRunner().invoke(
        app, ["simulate", slow, "--resample", "1", "--horizon", "15", *common]
    )
    assert result.exit_code == 0 and "not measured" in " ".join(result.output.split()), (
        result.output
    )
