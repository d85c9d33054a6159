"""`ddinv-opt invert`."""

from pathlib import Path
from typing import Annotated

from ..files.signals import read_signal
from . import options as opt
from .console import show, working
from .options import option
from .sources import Source, checked_summary, find_start, warn_outside
from .targets import Results, first_column

START_HELP = "rest (default); input values to settle at; measured; log, for its end; or a log file."


def invert(
    source: Source,
    measured: Annotated[
        Path, option(help="The outputs to explain, one row per sample.", value="FILE")
    ],
    start: Annotated[str, option(help=START_HELP, value="FROM")] = "rest",
    out: opt.Out = Path("input.csv"),
    plot: opt.Plot = None,
    block: Annotated[int | None, option(help="Use the paper's Algorithm 1 with this T_f.")] = None,
) -> None:
    """Recover the input that produced a measured output."""
    from ..planning import inversion

    results = Results(out, plot, [*source.logs, measured, start])
    behavior = source.behavior()
    u_names, y_names = behavior.input_names, behavior.output_names
    record = read_signal(
        measured, y_names, behavior.dt, "--measured", timed=source.timed, like_log=True
    )
    lines = checked_summary(behavior)
    undetermined = inversion.undetermined_samples(behavior)
    u_past, y_past, lines["Start"] = find_start(
        [behavior], start, "measured", record.values[0], source
    )
    with working("Inverting") as progress:
        u = inversion.invert(
            behavior, record.values, u_past, y_past, block=block, progress=progress
        )
    warn_outside(behavior, "The record", u.mean(axis=0, keepdims=True), record.values)

    name, column, times = first_column(record, behavior.dt)
    undetermined = min(undetermined, len(u)) * (block is None)
    lines["Recovered"] = f"{len(u):,} samples of input from {len(record.values):,} of output"
    if undetermined:
        lines["Recovered"] += f"; the last {undetermined} are undetermined"
    lines["Wrote"] = results.write(
        [name, *u_names],
        [column[: len(u)], u],
        lambda plots: plots.inversion_figure(
            y_names + u_names, times, record.values, u, undetermined
        ),
    )
    show(lines)
