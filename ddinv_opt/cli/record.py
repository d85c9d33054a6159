"""The command `ddinv-opt record`, which plays a signal on a plant, and logs it."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from ..arrays import Array
from ..atomic import write_files
from ..errors import DataError
from ..files.formats import read_tables
from ..files.names import matches
from ..files.signals import read_signal
from ..text import by_name
from . import options as opt
from .console import show
from .targets import Results
from .view import live_view


def record(
    signal: Annotated[Path, typer.Argument(help="The inputs to play: an excitation or a plan.")],
    rig: opt.Rig,
    out: opt.Out = Path("log.csv"),
    write: opt.Write = False,
    plot: opt.Plot = None,
) -> None:
    """Play a signal on the plant, and log its inputs and outputs."""
    from ..live.link import Link
    from ..live.logbook import Logbook
    from ..live.recording import play
    from ..live.station import Station
    from ..live.wiring import read_wiring

    results, wiring = Results(out, plot, [signal, rig]), read_wiring(rig)
    if out.exists() and out.stat().st_size:
        raise DataError(f"Will not overwrite the log {out}. Choose another name with --out.")
    inputs, outputs, columns = wiring.inputs, wiring.outputs, read_tables(signal)[0].names
    if not outputs:
        raise DataError(f"{rig} has no outputs, so there is nothing to record.")
    driven = [name for name in inputs if matches(name, columns)]
    if not driven:
        raise DataError(f"{signal} has no column for any of the wiring's inputs, {list(inputs)}.")
    played = read_signal(signal, driven, wiring.period, "SIGNAL", timed=True).values
    values = np.zeros((len(played), len(inputs)))
    values[:, [inputs.index(name) for name in driven]] = played
    rows: list[Array] = []

    with Link(wiring) as link, live_view() as view:
        station = Station(link, inputs, outputs, driven, write)
        station.survey(values.min(axis=0), values.max(axis=0))

        def shown(k: int, y: Array) -> None:
            rows.append(np.r_[station.u, y])
            progress = f"{k + 1:,} of {len(values):,}, {station.lost:,} lost"
            view(lambda: {"Sample": progress, "Values": by_name((*inputs, *outputs), rows[-1])})

        with closing(Logbook(out, ["time", *inputs, *outputs])) as log:
            play(station, values, log, shown)

    lines = {
        "Played": ", ".join(driven) if write else "nothing: without --write, it only listens",
        "Samples": f"{len(rows):,} of {len(values):,}; {station.lost:,} lost",
        "Wrote": str(out),
    }
    if results.plot is not None and rows:
        from ..plots import canvas, signals

        times = wiring.period * np.arange(len(rows))
        figure = signals.excitation_figure([*inputs, *outputs], times, np.array(rows), "Recorded")
        write_files({results.plot: canvas.image_writer(figure, results.plot)})
        lines["Wrote"] += f" and {results.plot}"
    show(lines)
