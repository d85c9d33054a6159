"""An export built for Windows. `make test-embedded` runs this, and the usual tests do not."""

import sys

import ddinv_opt as dd
from building import run
from ddinv_opt.export.source import bridge
from oracle import exact


def test_a_library_for_windows_exports_its_symbols(tmp_path):
    source = dd.Controller(dd.Tracker(exact("example1"), 8, input_weight=0.01))
    code, library = dd.export_c(source, tmp_path).files[1], tmp_path / "export.dll"
    (tmp_path / "bridge.c").write_text(bridge("controller"))
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu", "-shared"]
    run(*zig, "-Wall", "-Werror", code, tmp_path / "bridge.c", "-o", library)
    exports = run("objdump", "-p", library).split("[Ordinal/Name Pointer] Table")[1]
    assert "bridgeStep" in exports and "bridgePlace" in exports
