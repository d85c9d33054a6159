"""The command `ddinv-opt excite`, which writes a signal with which to record a log."""

from pathlib import Path
from typing import Annotated

import typer

from ..arrays import as_positive
from ..errors import DataError
from ..files.writing import time_column
from ..planning.excitation import excitation
from . import options as opt
from .console import show
from .options import option, values
from .targets import Results


def excite(
    lower: Annotated[str, values("--min", "Lowest input: one value, or one per input.")],
    upper: Annotated[str, values("--max", "Highest input.")],
    rate: opt.Rate = None,
    inputs: Annotated[str | None, option(help="Names of the inputs.", value="A,B")] = None,
    past: Annotated[int, typer.Option(help="The longest window that the log should support.")] = 20,
    samples: Annotated[int | None, option(help="Length. Default: enough for that window.")] = None,
    kind: Annotated[
        str, typer.Option(metavar="NAME", help="binary, multisine, levels or moves.")
    ] = "binary",
    hold: Annotated[int, typer.Option(help="Samples per level: a fifth of the rise time.")] = 1,
    start: Annotated[
        str | None, values("--start", "The input before it. Default: the middle.", None)
    ] = None,
    dt: Annotated[float | None, option(help="Sample time, for a time column.")] = None,
    seed: Annotated[int, typer.Option(help="Another seed gives another signal.")] = 0,
    band: opt.Band = None,
    levels: opt.Levels = None,
    dwell: opt.Dwell = None,
    out: opt.Out = Path("excitation.csv"),
    plot: opt.Plot = None,
) -> None:
    """Write an input signal with which to record a good log."""
    results = Results(out, plot, [])
    count = max(len(text.split(",")) for text in (lower, upper, rate or ""))
    names = [f"u{j + 1}" for j in range(count)] if inputs is None else opt.split_names(inputs)
    if not names or len(set(names)) < len(names):
        raise DataError(f"--inputs is {inputs!r}; give each input a name of its own.")
    m = len(names)
    u = excitation(
        opt.box(lower, upper, "--", m),
        past=past,
        inputs=m,
        samples=samples,
        rate_set=opt.rate_box(rate, m),
        kind=kind,
        hold=hold,
        start=None if start is None else opt.numbers(start, "--start", m),
        seed=seed,
        band=opt.band(band),
        dt=dt,
        input_names=names,
        **opt.switches(levels, dwell, names),
    )
    name, column = time_column(len(u), None if dt is None else as_positive(dt, "--dt"))
    times = column if dt else None
    written = results.write(
        [name, *names], [column, u], lambda plots: plots.excitation_figure(names, times, u)
    )
    show(
        {
            "Signal": f"{'multisine' if band else kind}, {len(u):,} samples, enough for a window "
            f"of {past}",
            "Wrote": written,
            "Next": "Apply it, log the outputs beside it, and run ddinv-opt inspect.",
        }
    )
