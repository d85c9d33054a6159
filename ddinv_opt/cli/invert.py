"""The command `ddinv-opt invert`, which recovers the input behind a record."""

from pathlib import Path
from typing import Annotated

import numpy as np

from ..errors import DataError
from ..files.signals import read_signal
from ..text import by_name
from . import options as opt
from .console import show, working
from .options import option, values
from .sources import Source, checked_summary, find_start, warn_outside
from .targets import Results, first_column

START_HELP = (
    "rest (default); input values to settle at; measured; log, for its end; or a log file. From a "
    "noisy log, a start that is not at rest is estimated."
)
PRIOR_HELP = "auto (default), smooth, steps, hits or logged: one, or one per input."


def invert(
    source: Source,
    measured: Annotated[
        Path, option(help="The outputs to explain, one row per sample.", value="FILE")
    ],
    start: Annotated[str, option(help=START_HELP, value="FROM")] = "rest",
    out: opt.Out = Path("input.csv"),
    plot: opt.Plot = None,
    block: Annotated[int | None, option(help="Use the paper's Algorithm 1 with this T_f.")] = None,
    band: opt.Band = None,
    prior: Annotated[str | None, option(help=PRIOR_HELP, value="KIND")] = None,
    noise: Annotated[
        str | None, values("--noise", "The record's, as a standard deviation.", None)
    ] = None,
    lower: opt.Lower = None,
    upper: opt.Upper = None,
) -> None:
    """Recover the input that produced a measured output, with a band."""
    from ..inversion import inverting, reconstruction

    results = Results(out, plot, [*source.logs, measured, start])
    stated = any(flag is not None for flag in (prior, noise, lower, upper, band))
    if stated and block is not None:
        raise DataError(
            "--block is the paper's algorithm, which takes no prior, noise, band or limits."
        )
    behavior = source.behavior()
    u_names, y_names = behavior.input_names, behavior.output_names
    record = read_signal(
        measured, y_names, behavior.dt, "--measured", timed=source.timed, like_log=True, gaps=True
    )
    y, lines = record.values, checked_summary(behavior)
    name, column, times = first_column(record, behavior.dt)
    exactly = block is not None or (behavior.exact and not stated and not np.isnan(y).any())
    u_past = y_past = None
    if exactly or start != "rest":
        first = y[np.argmax(~np.isnan(y), axis=0), range(len(y_names))]
        u_past, y_past, lines["Start"] = find_start([behavior], start, "measured", first, source)
    with working("Inverting") as progress:
        if exactly:
            u = inverting.invert(behavior, y, u_past, y_past, block=block, progress=progress)
        else:
            kinds = opt.split_names(prior or "auto")
            found = reconstruction.reconstruct(
                behavior,
                y,
                u_past,
                y_past,
                band=opt.band(band),
                prior=kinds if len(kinds) != 1 else kinds[0],
                noise=None if noise is None else opt.numbers(noise, "--noise", len(y_names)),
                input_set=opt.box(lower, upper, "--", len(u_names)),
                progress=progress,
            )
            u = found.u
    warn_outside(behavior, "The record", u.mean(axis=0, keepdims=True), y if exactly else found.y)

    lines["Recovered"] = f"{len(u):,} samples of input from {len(y):,} of output"
    if exactly:
        undetermined = min(inverting.undetermined_samples(behavior), len(u)) * (block is None)
        lines["Recovered"] += f"; the last {undetermined} are undetermined" * bool(undetermined)
        lines["Wrote"] = results.write(
            [name, *u_names],
            [column[: len(u)], u],
            lambda plots: plots.inversion_figure(y_names + u_names, times, y, u, undetermined),
        )
        return show(lines)
    lines.setdefault("Start", "at rest" if found._from_rest else "estimated from the record")
    lines["Prior"] = ", ".join(map("{} = {}".format, u_names, found.prior))
    lines["Noise"] = by_name(y_names, found.noise, "{:.3g}")
    lines["Band"] = by_name(u_names, np.median(found.u_margin, axis=0), "{:.3g}") + " (95%, median)"
    if found.outliers:
        lines["Set aside"] = f"{len(found.outliers):,} row(s), from row {found.outliers[0]}"
    lines["Wrote"] = results.write(
        [name, *u_names, *(f"{own}_margin" for own in u_names)],
        [column[: len(u)], u, found.u_margin],
        lambda _: reconstruction.draw_reconstruction(found, times),
    )
    show(lines)
