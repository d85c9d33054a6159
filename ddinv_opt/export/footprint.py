"""The flash and the RAM that an export takes on a Cortex-M4."""

from __future__ import annotations

from .tables import Tables

# Bytes of code in float and in double, with the library routines that it needs, as gcc -Os builds
# it. `make test-embedded` holds these against the linker's. Only a polytope needs the solver.
CODE = {
    "solver": {"float": 17050, "double": 25150},
    "law": {"float": 10200, "double": 16600},
    "passes": {"float": 24350, "double": 36450},
    "observer with a polytope": {"float": 6550, "double": 11750},
    "observer": {"float": 1750, "double": 5250},
    "estimator": {"float": 1200, "double": 4600},
}
FRAMES = {"float": 800, "double": 1150}


def flash_bytes(kind: str, tables: Tables) -> int:
    if kind == "observer" and tables.sizes["MOST_ROWS"] > tables.sizes["INPUTS"]:
        kind += " with a polytope"
    return int(
        tables.bytes + tables.index[1] + CODE[tables.algorithm or kind][tables.precision.name]
    )


def ram_bytes(kind: str, tables: Tables) -> int:
    """Return the size of the state, which the header's structs lay out."""
    size = {key.lower(): value for key, value in tables.sizes.items()}
    n, m = size.get("most_variables", 0), size["inputs"]
    reals = size["memory"] + n * (n + 13) // 2 + size.get("most_signals", 0)
    reals += size.get("most_giving", 0)
    others = 20 * bool(n) + size["outputs"] + 4 * n + 2 * size.get("most_rows", 0)
    if kind == "controller":
        reals += size["samples"] * (m - size["known"]) + n + size["signals"] + 2 * size["rows"]
        p, chosen = size["outputs"], m - size["known"]
        reals += 3 + 2 * p * (1 + size["spans"]) + size["known"] + 3 * chosen
        reals += (2 * size["fading"] + 5) * p
        reals += size["memory"] + 7 * p
        others += 4 * n + 60 + 20 * chosen + 28 * p
        if tables.algorithm == "passes":
            reals += 3 * size["path"] + size["gains"] + size["effects"] + size["rows"] + n + 2 * p
            reals, others = reals + size["residuals"] + 2 * size["signals"], others + 4
    else:
        reals += size["memory"] + m * (1 + (kind == "observer"))
        others += 8 * (kind == "observer")
    return -(-(reals * tables.precision.size + others) // 8) * 8


def stack_bytes(tables: Tables) -> int:
    """Return a bound on the stack of a step: its arrays, and FRAMES for the rest."""
    size, rows = tables.sizes, tables.entries.get("setLimits", 0)
    m, channels = size["INPUTS"], size["INPUTS"] + size["OUTPUTS"]
    reals = (
        size.get("SAMPLES", 0) * m
        + size.get("MOST_VARIABLES", 0)
        + 3 * rows
        + m * m
        + 16 * channels
    )
    reals += tables.entries.get("toEstimateStarts", 0) + 2 * tables.entries.get(
        "steadyByRowStarts", 0
    )
    if tables.constants.get("WRAPS") or tables.constants.get("RECENTRES"):
        reals += 3 * size["SAMPLES"] * size["OUTPUTS"]
    if tables.algorithm == "passes":
        counts = tables.constants
        window = (counts["LAGS"] + 1) * (channels + counts["HIDDEN"])
        reals += 3 * (window + counts["ARGUMENTS"] + counts["HIDDEN"]) + 64
    return FRAMES[tables.precision.name] + reals * tables.precision.size
