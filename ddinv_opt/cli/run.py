"""The command `ddinv-opt run`, which runs a controller on a plant."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from ..arrays import Array, as_count
from ..atomic import write_files
from ..behavior.behavior import Behavior
from ..errors import DataError
from ..files.schedule import read_schedule
from ..files.signals import read_signal
from . import options as opt
from .console import show, working
from .loop import LoopFlags, loop_lines
from .options import LIMITS, WEIGHTS, option, values
from .problem import BOUNDS_HELP, ProblemFlags
from .sources import Source, checked_summary
from .targets import Results
from .view import live_view

if TYPE_CHECKING:
    from ..live.operating import Operation, Sample
    from ..live.outlook import Outlook
    from ..live.wiring import Wiring

KNOWN_HELP = "A forecast of the known inputs. It is read again when it changes."


@dataclass(frozen=True)
class GoalFlags:
    """What the running loop is to follow."""

    set_point: Annotated[str | None, values("--set-point", "The outputs wanted.", None)] = None
    reference: Annotated[
        Path | None, option(help="The outputs wanted, one row per sample.", value="FILE")
    ] = None
    known: Annotated[Path | None, option(help=KNOWN_HELP, value="FILE")] = None
    bounds: Annotated[Path | None, option(help=BOUNDS_HELP, value="FILE", panel=LIMITS)] = None
    input_reference: Annotated[
        str, values("--input-reference", "What that weight pulls towards.", WEIGHTS)
    ] = "0"

    def wanted(self, behavior: Behavior, wiring: "Wiring", timed: bool) -> Array:
        from ..live.wiring import set_point_name

        names = behavior.output_names
        if self.set_point is not None and self.reference is None:
            return opt.numbers(self.set_point, "--set-point", len(names))[None]
        if self.reference is not None and self.set_point is None:
            return read_signal(
                self.reference, names, behavior.dt, "--reference", timed=timed
            ).values
        if self.reference is None and all(set_point_name(name) in wiring.reads for name in names):
            return np.full((1, len(names)), np.nan)
        raise DataError("Give either --set-point or --reference, or wire each output's set_point.")

    def outlooks(
        self, behavior: Behavior, known: list[str], timed: bool, reach: int
    ) -> list["Outlook"]:
        from ..live.outlook import Outlook

        chosen, dt = [name for name in behavior.input_names if name not in known], behavior.dt
        if self.known is not None and not known:
            raise DataError(
                "--known is given, but no input is known. Name them with --known-inputs."
            )

        def schedule() -> dict[str, Any]:
            signals = read_schedule(str(self.bounds), chosen, behavior.output_names, dt, 1, timed)
            if "emphasis" in signals:
                raise DataError(
                    "--bounds has an _emphasis column, which only plan and refine take."
                )
            for name, pair in signals.items():
                if isinstance(pair, tuple) and (pair[0] > pair[1]).any():
                    raise DataError(f"--bounds has a minimum above its maximum, in {name}.")
            return signals

        def forecast() -> dict[str, Any]:
            return {"known": read_signal(str(self.known), known, dt, "--known", timed=timed).values}

        files = ((self.bounds, schedule), (self.known, forecast))
        return [Outlook(path, read, reach) for path, read in files if path is not None]


def run(
    source: Source,
    rig: opt.Rig,
    goal: GoalFlags,
    problem: ProblemFlags,
    loop: LoopFlags,
    journal: Annotated[
        Path, option(help="The CSV file that gets each sample. Default: journal.csv.", value="FILE")
    ] = Path("journal.csv"),
    steps: Annotated[int | None, option(help="Stop after this many samples.", value="N")] = None,
    write: opt.Write = False,
    plot: opt.Plot = None,
) -> None:
    """Run the controller on the plant, until it is stopped."""
    from ..live.link import Link
    from ..live.operating import Operation, require_period
    from ..live.wiring import read_wiring, set_point_name
    from ..online.controller import parts_of

    files = [*source.logs, *problem.files, rig, goal.reference, goal.known, goal.bounds]
    results, wiring = Results(journal, plot, files), read_wiring(rig)
    steps = None if steps is None else as_count(steps, "--steps", 1)
    behavior = source.behavior()
    lines = checked_summary(behavior)
    if loop.adapt and (learnt := _adapted(journal, behavior, source)):
        behavior, lines["Adapted"] = learnt, "goes on with what the last run had learnt"
    require_period(wiring.period, behavior.dt)
    options, wanted = problem.options(behavior, source), goal.wanted(behavior, wiring, source.timed)
    known = options["known_inputs"]
    pull = opt.numbers(
        goal.input_reference, "--input-reference", len(behavior.input_names) - len(known)
    )
    with working("Tuning the loop"):
        controller = loop.controller(behavior, options, live=True)
    outlooks = goal.outlooks(behavior, known, source.timed, parts_of(controller).core.samples)
    mode = "writes to the plant" if write else "only advises: nothing is written without --write"
    show({**lines, **loop_lines(controller), "Mode": mode})

    def ahead(k: int) -> dict[str, Any]:
        signals = {name: signal for file in outlooks for name, signal in file.at(k).items()}
        return {"input_reference": pull, **signals}

    def shown(k: int, sample: "Sample") -> None:
        view(lambda: _rows(operation, k, sample))

    with Link(wiring) as link, live_view() as view:
        if np.isnan(wanted).any():
            found = link.read()
            wanted = np.array([[found[set_point_name(name)] for name in behavior.output_names]])
            if np.isnan(wanted).any():
                raise DataError("A set_point cannot be read. Give --set-point to start from.")
        operation = Operation(controller, link, wanted, write, ahead, shown)
        try:
            operation.run(steps, journal)
        finally:
            _conclude(operation, results)


def _adapted(journal: Path, behavior: Behavior, source: Source) -> Behavior | None:
    """Return what an earlier run has learnt of this plant, unless the log is newer."""
    from ..live.operating import adapted_path

    path = adapted_path(journal)
    if not path.is_file() or any(log.stat().st_mtime > path.stat().st_mtime for log in source.logs):
        return None
    learnt = Behavior.load(path)
    same = (learnt.input_names, learnt.output_names) == (
        behavior.input_names,
        behavior.output_names,
    )
    return learnt if same else None


def _counts(operation: "Operation") -> str:
    return f"{operation.station.lost:,} lost, {operation.station.late:,} overrun"


def _rows(operation: "Operation", k: int, sample: "Sample") -> dict[str, str]:
    controller, held = operation.controller, operation.station.held
    behavior, rows = controller.behavior, {"Sample": f"{k + 1:,} ({_counts(operation)})"}
    for j, name in enumerate(behavior.output_names):
        state = f", {controller.sensors[j]}" * (controller.sensors[j] != "ok")
        rows[name] = f"{sample.y[j]:.5g}, wanted {sample.reference[j]:.5g}{state}"
    for j, name in enumerate(behavior.input_names):
        rows[name] = f"{sample.u[j]:.5g}, advised {sample.advised[j]:.5g}" + ", manual" * int(
            held[j]
        )
    binding = {} if controller.plan is None else controller.plan.binding
    limits = [f"{limit} limit on {', '.join(names)}" for limit, names in binding.items()]
    return {**rows, "Binding": "; ".join(limits) or "no limit", "Health": sample.health}


def _conclude(operation: "Operation", results: Results) -> None:
    """Say how the run went, and plot its latest samples."""
    if not operation.count:
        return
    latest, written = operation.latest(), str(results.out)
    if results.plot is not None:
        from ..online.simulation import draw_run
        from ..plots.canvas import image_writer

        try:
            write_files({results.plot: image_writer(draw_run(latest), results.plot)})
            written += f" and {results.plot}"
        except DataError as error:
            written += f". {error}"
    median, slow = 1e3 * np.percentile(latest.seconds, [50, 99])
    show(
        {
            "Samples": f"{operation.count:,} ({_counts(operation)})",
            "Step time": f"median {median:.2f} ms, 99% within {slow:.2f} ms",
            "Wrote": written,
        }
    )
