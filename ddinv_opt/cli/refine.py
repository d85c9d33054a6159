"""The command `ddinv-opt refine`, which improves a plan from recorded trials."""

from pathlib import Path
from typing import Annotated

from ..behavior.behavior import record_of
from ..errors import DataError
from ..files.saved import saver
from ..files.signals import read_signal
from ..text import by_name
from . import options as opt
from .console import working
from .options import option
from .plan import Margins, Periodic, Settle, deliver
from .problem import ProblemFlags, TaskFlags
from .sources import Source, checked_summary
from .targets import Results

SAVE_HELP = "Save the behavior as learnt again with the trials, as npz, for other moves."
TRIAL_HELP = "The inputs applied and the outputs measured. Repeat it, oldest first."


def refine(
    source: Source,
    task: TaskFlags,
    problem: ProblemFlags,
    trial: Annotated[list[Path], option(help=TRIAL_HELP, value="FILE")],
    out: opt.Out = Path("plan.csv"),
    plot: opt.Plot = None,
    settle: Settle = None,
    margins: Margins = False,
    periodic: Periodic = False,
    band: opt.Band = None,
    save: Annotated[Path | None, option(help=SAVE_HELP, value="FILE")] = None,
) -> None:
    """Improve a plan from the trials so far. Give all of them each time."""
    from ..ilc.refiner import Refiner, draw_trials, fates_of

    results = Results(out, plot, [*source.logs, *task.files, *problem.files, *trial], save)
    behavior = source.behavior()
    options = problem.options(behavior, source)
    given = task.read([behavior], source, options["known_inputs"], periodic)
    names, m = behavior.input_names + behavior.output_names, len(behavior.input_names)
    trials = [
        read_signal(path, names, behavior.dt, "--trial", timed=source.timed, measured=True)
        for path in trial
    ]
    lines = checked_summary(behavior)
    with working("Refining") as progress:
        options.update(given.signals, settle=settle, band=opt.band(band))
        refiner = Refiner(behavior, given.wanted.values, *given.past, **options)
        for done, (path, signals) in enumerate(zip(trial, trials, strict=True)):
            try:
                refiner.update(signals.values[:, m:], signals.values[:, :m])
            except DataError as error:
                raise DataError(f"--trial {path}: {error}") from None
            progress((done + 1) / len(trial))
    for k, (path, fate) in enumerate(zip(trial, fates_of(refiner), strict=True)):
        errors = by_name(names[m:], refiner.errors[k], "{:.3g}")
        lines[f"Trial {k + 1}"] = f"RMS error {errors} ({path}): {fate}"
    if refiner.converged:
        lines["Next"] = "The error has reached the sensor noise. You can stop."
    if save is not None:
        results.further[save] = saver(record_of(refiner.behavior).saved)
    deliver(refiner.plan, behavior, given, results, lines, margins, lambda: draw_trials(refiner))
