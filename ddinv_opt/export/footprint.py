"""The flash and the RAM that an export takes on a Cortex-M4."""

from __future__ import annotations

from .tables import Tables

# Bytes of code in float and in double, with the library routines that it needs, as gcc -Os builds
# it. `make test-embedded` holds these against the linker's. Only a polytope needs the solver.
CODE = {
    "controller": {"float": 9300, "double": 14400},
    "observer with a polytope": {"float": 5700, "double": 10700},
    "observer": {"float": 1200, "double": 4500},
    "estimator": {"float": 1000, "double": 4300},
}


def flash_bytes(kind: str, tables: Tables) -> int:
    if kind == "observer" and tables.sizes["MOST_ROWS"] > tables.sizes["INPUTS"]:
        kind += " with a polytope"
    return int(tables.bytes + tables.index[1] + CODE[kind][tables.precision.name])


def ram_bytes(kind: str, tables: Tables) -> int:
    """Return the size of the state, which the header's structs lay out."""
    size = {key.lower(): value for key, value in tables.sizes.items()}
    n, m = size.get("most_variables", 0), size["inputs"]
    reals = size["memory"] + n * (n + 13) // 2 + size.get("most_signals", 0)
    reals += size.get("most_giving", 0)
    others = size["outputs"] + 4 * n + 2 * size.get("most_rows", 0)
    if kind == "controller":
        reals += size["samples"] * (m - size["known"]) + n + size["signals"] + 2 * size["rows"]
        others += 4 * n + 24
    else:
        reals += size["memory"] + m * (1 + (kind == "observer"))
        others += 8 * (kind == "observer")
    return -(-(reals * tables.precision.size + others) // 8) * 8
