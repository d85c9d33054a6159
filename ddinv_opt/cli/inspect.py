"""The command `ddinv-opt inspect`, which reports what a log shows."""

import json
from pathlib import Path
from typing import Annotated

from ..atomic import PathLike, Writer, write_files
from ..behavior.behavior import record_of
from ..behavior.report import draw_report, summary
from ..files.saved import saver
from .console import show
from .options import option
from .sources import Source
from .targets import require_free


def inspect(
    source: Source,
    plot: Annotated[Path | None, option(help="Draw the diagnostics.", value="FILE")] = None,
    save: Annotated[Path | None, option(help="Save the behavior as npz.", value="FILE")] = None,
    as_json: Annotated[bool, option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Say what a log shows, and whether it is good enough to plan from."""
    require_free([plot, save], source.logs)
    if plot is not None:
        from ..plots import canvas

        canvas.image_format(plot)
    behavior = source.behavior()
    report = behavior.report()
    writers: dict[PathLike, Writer] = {}
    if save is not None:
        writers[save] = saver(record_of(behavior).saved)
    if plot is not None:
        writers[plot] = canvas.image_writer(draw_report(report), plot)
    write_files(writers)
    if as_json:
        print(json.dumps(report.to_dict(), indent=2))
    else:
        show({"Wrote": " and ".join(map(str, writers))} if writers else {})
        show(summary(report))
