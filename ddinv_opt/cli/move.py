"""The command `ddinv-opt move`, which plans the fastest move to a target."""

from pathlib import Path
from typing import Annotated

import numpy as np

from ..errors import DataError
from ..files.writing import time_column
from ..planning.plan import draw_plan
from . import options as opt
from .console import show, working
from .options import LIMITS, option, values
from .plan import binding_lines
from .problem import LimitFlags
from .sources import Also, Source, checked_summary, find_start
from .targets import Results, beside_reference

START_HELP = "rest (default); input values to settle at; log, for its end; or a log file."


def move(
    source: Source,
    limits: LimitFlags,
    to: Annotated[str, values("--to", "The target: one value, or one per output.", None)],
    tolerance: Annotated[str, values("--tolerance", "How near to it the outputs stay.", LIMITS)],
    also: Also = None,
    start: Annotated[str, option(help=START_HELP, value="FROM")] = "rest",
    out: opt.Out = Path("move.csv"),
    plot: opt.Plot = None,
) -> None:
    """Plan the fastest move to a target, after which the last input is held."""
    from ..planning.fastest import fastest_move

    if start == "reference":
        raise DataError(f"--start is reference, but a move has none. Give {START_HELP}")
    results = Results(out, plot, [*source.logs, *(also or ()), start, *limits.files])
    behavior, *others = behaviors = source.with_others(also)
    lines, p = checked_summary(behavior), len(behavior.output_names)
    target, within = opt.numbers(to, "--to", p), opt.numbers(tolerance, "--tolerance", p)
    u, y, lines["Start"] = find_start(behaviors, start, "log", np.zeros(0), source)
    with working("Planning"):
        sets = limits.sets(behavior.input_names, behavior.output_names)
        found = fastest_move(behaviors, target, u, y, tolerance=within, **sets)
    rows, dt = len(found.u), behavior.dt
    name, column = time_column(rows, dt)
    labels, pairs = beside_reference(
        behavior.output_names, found.reference[:rows], found.y[:rows], "predicted"
    )
    written = results.write(
        [name, *behavior.input_names, *labels], [column, found.u, pairs], lambda _: draw_plan(found)
    )
    assert found.arrival is not None
    lines["Arrival"] = f"after {found.arrival:,} samples" + (
        f", or {found.arrival * dt:.6g}" if dt else ""
    )
    show(lines | ({"Behaviors": f"{len(behaviors)}, under one input"} if others else {}))
    for index, line in enumerate(binding_lines(found, with_bounds=False) or ["none given"]):
        show({"" if index else "Limits": line})
    show({"Wrote": written})
