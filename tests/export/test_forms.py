"""Hard limits in every step, the forms that fit a budget, health, and small targets."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import ddinv_opt as dd
from adaptation import CHANGED, Process, controller_for, run
from budgets import current_loop, random_loop, worst_share
from building import STRICT, built, needs_gcc
from ddinv_opt.export.choice import whole
from ddinv_opt.export.form import AFFINE, EXPLICIT, Form
from ddinv_opt.online.controller import parts_of
from oracle import exact, noisy, upset

pytestmark = needs_gcc
LIMITS = dd.Box(-0.9, 1.1) & dd.Polytope([[1, 1]], [0.8])
FORMS = {
    "two moves": Form(moves=2),
    "explicit": Form(EXPLICIT, moves=1),
    "affine": Form(AFFINE, moves=1),
}


def draft_of(controller, form, precision="double"):
    return whole(parts_of(controller), "rig", precision, None).remade(form)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["full", "starved", *FORMS])
def test_hard_limits_hold_through_spikes_and_dropouts(form, seed):
    loop = random_loop(seed)
    form = FORMS.get(form, Form(cap=2 if form == "starved" else None, dense=True))
    board = draft_of(loop.controller(), form, ("float", "double")[seed % 2]).load()
    u = loop.run(board, 400)
    assert 0.9 < worst_share(u, loop.sets) < 1.002


def test_a_budget_gives_a_form_that_fits_and_costs_little(tmp_path):
    controller, cost = current_loop(seed=1)
    exported = dd.export_c(controller, tmp_path, precision="float", max_operations=4000)
    assert exported.worst_operations <= 4000 and "law" in exported.form
    assert exported.form in exported.files[0].read_text() and exported.cost_ratio < 1.2
    assert cost(exported.load()) < 1.1 * cost(controller)
    assert built(tmp_path, [exported.files[1], exported.selftest], "-O2").startswith("Passed")


def test_the_error_gives_the_least_budget_that_fits(tmp_path):
    controller = dd.Controller(
        dd.Tracker(exact("four_tank"), 12, input_set=dd.Box(-2, 2), input_weight=0.01)
    )
    with pytest.raises(dd.DataError, match="smallest form") as caught:
        dd.export_c(controller, tmp_path, max_operations=50)
    least = int(str(caught.value).split("takes ")[1].split(".")[0].replace(",", ""))
    assert not list(tmp_path.iterdir())
    assert dd.export_c(controller, tmp_path, max_operations=least).worst_operations == least
    assert dd.export_c(controller, tmp_path, max_operations=10**9).form.startswith("full solver")


@upset
@pytest.mark.parametrize("form", FORMS)
def test_a_reduced_form_is_python_while_no_limit_binds(form):
    options = {"input_set": dd.Box(-50, 50), "input_weight": 0.1, "rate_weight": 0.1}
    source = dd.Controller(dd.Tracker(noisy("example1", 40), 8, **options), offset_free=True)
    source.reset()
    board, random = draft_of(source, FORMS[form]).load(), np.random.default_rng(0)
    for y, reference, price in 0.1 * random.standard_normal((20, 3, 9, 2)):
        given = (y[0], reference)
        wanted = source.step(*given, input_price=price)
        assert board.step(*given, input_price=price) == pytest.approx(wanted, abs=1e-6)
        assert board.status == "optimal"


def test_the_explicit_law_is_the_optimum_of_its_one_move():
    behavior, random = exact("example1"), np.random.default_rng(1)
    source = dd.Controller(dd.Tracker(behavior, 3, input_set=LIMITS, input_weight=0.1))
    source.reset()
    board, rows = draft_of(source, FORMS["explicit"]).load(), 3 + behavior.delay
    effect = np.column_stack(
        [behavior.predict(u.reshape(rows, 2)).ravel() for u in np.eye(2 * rows)]
    )
    reasons = set()
    for wanted in random.uniform(-6, 6, (8, 2)):
        best = minimize(
            lambda u, r=wanted: np.sum((effect @ u - np.tile(r, rows)) ** 2) + 0.1 * u @ u,
            np.zeros(2 * rows),
            bounds=[(-0.9, 1.1)] * 2 + [(None, None)] * (2 * rows - 2),
            constraints={"type": "ineq", "fun": lambda u: 0.8 - u[0] - u[1]},
            tol=1e-12,
        )
        board.reset()
        assert board.step(np.zeros(2), wanted) == pytest.approx(best.x[:2], abs=1e-4)
        reasons.add((board.reason, board.status))
    assert reasons == {("optimal", "optimal"), ("approximate", "unfinished")}


@pytest.mark.parametrize("form", ["explicit", "two moves"])
def test_nonsense_never_takes_a_reduced_form_outside_the_limits(form, tmp_path):
    options = {"input_set": LIMITS, "rate_set": dd.Box(-0.5, 0.5), "input_weight": 0.01}
    source = dd.Controller(dd.Tracker(noisy("example1", 40), 5, **options), offset_free=True)
    for file, text in draft_of(source, FORMS[form], "float").texts().items():
        (tmp_path / file).write_text(text)
    flags = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    flags += ["-Wno-double-promotion", "-DSLACK=2e-5"]
    counts = built(tmp_path, [tmp_path / "rig.c", Path(__file__).with_name("abuse.c")], *flags)
    assert sum(map(int, counts.split())) == 100_000


def test_output_limits_that_a_form_drops_are_named(tmp_path):
    sets = {"input_set": dd.Box(-2, 2), "output_set": dd.Box(-9, 9), "input_weight": 0.01}
    with pytest.warns(dd.DdinvWarning) as caught:
        dd.export_c(
            dd.Controller(dd.Tracker(exact("four_tank"), 12, **sets)), tmp_path, max_operations=5000
        )
    assert any("outputs may pass them" in str(item.message) for item in caught)


@pytest.mark.parametrize("how", ["", "gain 0.3", "gain 3", "dead time"])
def test_the_state_has_the_health(how, tmp_path):
    process = Process(lag=5.0, speed=0.6, damping=0.5, dead=1, noise=0.005)
    board = dd.export_c(controller_for(process.behavior(0)), tmp_path).load()
    healthy = run(board, process, how, 1, 900, faults=not how)[2]
    assert healthy[:CHANGED].all() and healthy[CHANGED + 250 :].mean() == (not how)


def test_adapt_is_refused_with_the_reason(tmp_path):
    with pytest.raises(dd.DataError, match="adapt cannot be exported: learning needs"):
        dd.export_c(dd.Controller(dd.Tracker(exact("example1"), 4), adapt=True), tmp_path)


@pytest.mark.parametrize(
    ("command", "precision", "words"),
    [
        (["gcc", "-D_M_FP_FAST"], "float", "/fp:precise"),
        (["gcc", "-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"], "double", "--float"),
        (["avr-gcc", "-mmcu=atmega328p"], "float", "too little RAM"),
    ],
)
def test_a_target_that_cannot_run_it_fails_to_compile(command, precision, words, tmp_path):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    controller = dd.Controller(dd.Tracker(exact("four_tank"), 12, input_weight=0.01))
    source = dd.export_c(controller, tmp_path, precision=precision).files[1]
    flags = ["-std=c99", *STRICT, "-fsyntax-only", source]
    done = subprocess.run([*command, *flags], capture_output=True, text=True)
    assert done.returncode and words in done.stderr


def test_a_full_disk_is_our_error(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setenv("CC", "gcc -O0 -DUNCACHED")
    monkeypatch.setattr(Path, "write_text", full)
    exported = dd.export_c(dd.InputEstimator(exact("example1")), tmp_path)
    with pytest.raises(dd.DataError, match="disk with the temporary folder is full"):
        exported.load()
