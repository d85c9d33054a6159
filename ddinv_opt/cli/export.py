"""The command `ddinv-opt export`, which writes a controller as C or as an FMU."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np

from ..errors import DataError
from .console import show, working
from .loop import LoopFlags, loop_lines
from .options import option
from .problem import ProblemFlags
from .sources import Source, checked_summary, find_start
from .targets import require_free

if TYPE_CHECKING:
    from ..export.exported import Exported

START_HELP = "rest (default); input values to settle at; log, for its end; or a log file."


def export(
    source: Source,
    problem: ProblemFlags,
    loop: LoopFlags,
    out: Annotated[Path | None, option(help="The folder to write the C to.", value="DIR")] = None,
    fmu: Annotated[Path | None, option(help="The FMU to write.", value="FILE")] = None,
    single: Annotated[bool, option("--float", help="Use single precision.")] = False,
    name: Annotated[
        str, option(help="Starts each name in the C. Default: controller.")
    ] = "controller",
    max_iterations: Annotated[
        int | None, option(help="Cap per step. Default: chosen.", value="N")
    ] = None,
    max_operations: Annotated[
        int | None, option(help="Most operations per step. Takes the best form.", value="N")
    ] = None,
    preview: Annotated[
        int, option(help="Samples of the reference that an FMU sees ahead.", value="N")
    ] = 0,
    start: Annotated[str, option(help=START_HELP, value="FROM")] = "rest",
) -> None:
    """Write the controller as plain C for a board, or as an FMU for a simulator."""
    from ..export.exported import export_c
    from ..export.fmu import export_fmu

    if out is None and fmu is None:
        raise DataError("Give --out DIR for the C, or --fmu FILE for an FMU.")
    if out is None and (single or max_iterations or max_operations):
        raise DataError("--float and the caps shape the C for a board. Give --out DIR with them.")
    if preview and fmu is None:
        raise DataError(
            "--preview is for an FMU, as the C takes any rows. Give --fmu FILE with it."
        )
    if fmu is not None:
        require_free([fmu], [*source.logs, *problem.files])
    if out is not None and out.is_dir():
        ends = (".h", ".c", "_example.c")
        require_free(
            [out / f"{Path(name).name}{end}" for end in ends], [*source.logs, *problem.files]
        )
    behavior = source.behavior()
    options, lines = problem.options(behavior, source), checked_summary(behavior)
    u, y, lines["Start"] = find_start([behavior], start, "log", np.zeros(0), source)
    with working("Exporting"):
        controller = loop.controller(behavior, options)
        controller.reset(u, y)
        lines |= loop_lines(controller)
        if out is not None:
            written = export_c(
                controller,
                out,
                name=name,
                precision="float" if single else "double",
                max_iterations=max_iterations,
                max_operations=max_operations,
            )
            lines |= _c_lines(written, bool(behavior.terms))
        if fmu is not None:
            lines["FMU"] = str(
                export_fmu(
                    controller, fmu, name=None if name == "controller" else name, preview=preview
                )
            )
    show(lines)


def _c_lines(written: "Exported", needs_maths: bool) -> dict[str, str]:
    flash, ram, ratio = written.flash_bytes / 1000, written.ram_bytes / 1000, written.cost_ratio
    sources = f"{written.files[1]} {written.files[2]}{' -lm' * needs_maths}"
    return {
        "Form": written.form + (f", at {ratio:.3f} times Python's cost" if ratio else ""),
        "Size": f"about {flash:,.1f} kB of flash and {ram:,.1f} kB of RAM on a Cortex-M4",
        "Worst step": f"{written.worst_operations:,} floating-point operations, and "
        f"{written.stack_bytes:,} bytes of stack",
        "Wrote": ", ".join(map(str, (*written.files, written.selftest))),
        "Try it": f"cc {sources} -o example && ./example",
    }
