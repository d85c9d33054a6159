"""Exports on an emulated Cortex-M4. `make test-embedded` runs this, and the usual tests do not."""

import io
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import cortex
import ddinv_opt as dd
from agreement import FEATURES, Loop
from budgets import current_loop
from building import STRICT, built, run
from loop import FOUR_TANK
from oracle import exact, noisy
from ours import make_tracker
from plants import PLANTS
from rigs import reactor_log

HERE = Path(__file__).parent
GCC, QEMU = [*cortex.GCC, "-mfloat-abi=hard"], [*cortex.QEMU, "-kernel"]
pytestmark = pytest.mark.filterwarnings("ignore:Apart from its limits")
SOURCES = {
    "four tanks": lambda: dd.Controller(make_tracker(FOUR_TANK)),
    "small": lambda: dd.Controller(dd.Tracker(noisy("flexible_transmission", 40), 5)),
    "everything": Loop(PLANTS["wood_berry"], FEATURES["all"]).controller,
    "observer": lambda: dd.DisturbanceObserver(exact("example1"), input_set=dd.Box(-1, 1)),
    "polytope": lambda: dd.DisturbanceObserver(exact("example1"), input_set=dd.Polytope([1, 1], 1)),
    "estimator": lambda: dd.InputEstimator(exact("example1")),
}


def linked_size(folder, level):
    """Return the flash and the RAM of the export, one state, and the library routines they need."""
    (folder / "state.c").write_text('#include "controller.h"\ncontroller_state state;\n')
    sources, image = [folder / "controller.c", folder / "state.c"], folder / "alone.elf"
    flags = ["-nostartfiles", "--specs=nano.specs", "-Wl,-e,controller_init"]
    run(*GCC, *STRICT, level, *flags, *sources, "-o", image, "-lm")
    text, data, zeroed = map(int, run("arm-none-eabi-size", image).split("\n")[1].split()[:3])
    return text + data, data + zeroed


@pytest.mark.parametrize("precision", ["float", "double"])
@pytest.mark.parametrize("kind", SOURCES)
def test_the_stated_sizes_are_the_linkers(kind, precision, tmp_path):
    exported = dd.export_c(SOURCES[kind](), tmp_path, precision=precision)
    sizes = linked_size(tmp_path, "-Os")
    print(f"{kind}, {precision}: {sizes}, stated {exported.flash_bytes, exported.ram_bytes}")
    assert (exported.flash_bytes, exported.ram_bytes) == pytest.approx(sizes, rel=0.2)


@pytest.mark.parametrize("precision", ["float", "double"])
@pytest.mark.parametrize("kind", ["law", "passes"])
@pytest.mark.filterwarnings(
    "ignore:This loop has thin margins", "ignore:Single precision", "ignore:The cap on iterations"
)
def test_so_are_those_of_a_law_and_of_a_nonlinear_plant(kind, precision, tmp_path):
    source, budget = current_loop(0)[0], 4000
    if kind == "passes":
        behavior = dd.Behavior(dd.Experiment(*reactor_log(0)), nonlinear=True)
        source, budget = dd.Controller(dd.Tracker(behavior, 25)), None
    exported = dd.export_c(source, tmp_path, precision=precision, max_operations=budget)
    sizes = linked_size(tmp_path, "-Os")
    print(f"{kind}, {precision}: {sizes}, stated {exported.flash_bytes, exported.ram_bytes}")
    assert (exported.flash_bytes, exported.ram_bytes) == pytest.approx(sizes, rel=0.2)


@pytest.mark.parametrize("level", ["-Os", "-O2"])
def test_the_four_tanks_fit_and_run_as_on_the_host(level, tmp_path):
    files = dd.export_c(SOURCES["four tanks"](), tmp_path, precision="float").files
    flash, ram = linked_size(tmp_path, level)
    assert flash <= 64_000 and ram <= 24_000
    arrays = {"A": FOUR_TANK.plant.A, "B": FOUR_TANK.plant.B, "reference": FOUR_TANK.reference(340)}
    lines = [
        f"static const real {k}[] = {{{str(v.ravel().tolist())[1:-1]}}};" for k, v in arrays.items()
    ]
    (tmp_path / "plant.h").write_text("\n".join(["#define STEPS 300", *lines, ""]))
    sources, image = [files[1], HERE / "closed_loop.c"], tmp_path / "loop.elf"
    run(*GCC, *STRICT, level, f"-I{tmp_path}", *sources, *cortex.LINKED, "-o", image)
    board, host = (
        np.loadtxt(io.StringIO(text))
        for text in (run(*QEMU, image, timeout=120, input=""), built(tmp_path, sources, "-O2"))
    )
    print(f"{level}: {flash} B of flash, {ram} B of RAM, {np.abs(board - host).max():.1e} apart")
    assert host.shape == (300, 2) and np.abs(host).max() == 2
    assert np.abs(board - host).max() < 1e-4


@pytest.mark.parametrize("kind", SOURCES)
def test_the_selftest_passes_on_the_board_until_a_table_is_changed(kind, tmp_path):
    exported, image = dd.export_c(SOURCES[kind](), tmp_path, precision="float"), tmp_path / "a.elf"
    code, printed = exported.files[1], []
    for text in (
        code.read_text(),
        re.sub(r"(real \w+Values\[\d\d+\] = {)", r"\1 1e-3f + ", code.read_text(), count=1),
    ):
        code.write_text(text)
        run(*GCC, *STRICT, "-O2", code, exported.selftest, *cortex.LINKED, "-o", image)
        printed.append(subprocess.run([*QEMU, image], capture_output=True, input=b"").stdout[:6])
    assert printed == [b"Passed", b"FAILED"]


@pytest.mark.parametrize("precision", ["float", "double"])
@pytest.mark.parametrize("kind", SOURCES)
def test_the_stated_stack_holds_the_deepest_calls(kind, precision, tmp_path):
    exported = dd.export_c(SOURCES[kind](), tmp_path, precision=precision)
    run(*GCC, "-Os", "-fcallgraph-info=su", "-c", exported.files[1], "-o", tmp_path / "a.o")
    graph = (tmp_path / "a.ci").read_text()
    frames = dict(re.findall(r'node: { title: "([^"]+)"[^}]*?(\d+) bytes', graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    def depth(name):
        return int(frames.get(name, 0)) + max(
            (depth(b) for a, b in set(calls) if a == name), default=0
        )

    deepest = max(map(depth, frames))
    print(f"{kind}, {precision}: {deepest} bytes of stack, stated {exported.stack_bytes}")
    assert 0 < deepest <= exported.stack_bytes
