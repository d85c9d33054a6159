"""The command `ddinv-opt simulate`, which tries a controller on the learnt plant."""

from pathlib import Path
from typing import Annotated

import numpy as np

from ..errors import DataError, warn
from ..text import by_name
from . import options as opt
from .console import show, working
from .loop import LOOP, LoopFlags, loop_lines
from .options import values
from .plan import spoken
from .problem import ProblemFlags, TaskFlags
from .sources import Source, checked_summary, warn_outside
from .targets import Results, beside_reference, first_column


def simulate(
    source: Source,
    task: TaskFlags,
    problem: ProblemFlags,
    loop: LoopFlags,
    load: Annotated[str, values("--load", "Added to the inputs from half time on.", LOOP)] = "0",
    out: opt.Out = Path("run.csv"),
    plot: opt.Plot = None,
) -> None:
    """Try the controller in a closed loop with the learnt plant and the log's noise."""
    from ..online import simulation

    results = Results(out, plot, [*source.logs, *task.files, *problem.files])
    behavior = source.behavior()
    options = problem.options(behavior, source)
    given = task.read([behavior], source, options["known_inputs"])
    if "emphasis" in given.signals:
        raise DataError("--bounds has an _emphasis column, which only plan and refine take.")
    u_names, y_names, wanted = behavior.input_names, behavior.output_names, given.wanted.values
    chosen = [j for j, name in enumerate(u_names) if name not in options["known_inputs"]]
    loads = np.outer(
        np.arange(len(wanted)) >= len(wanted) // 2, opt.numbers(load, "--load", len(chosen))
    )
    lines = checked_summary(behavior)
    with working("Simulating"):
        controller = loop.controller(behavior, options)
        controller.reset(*given.past)
        run = simulation.simulate(controller, wanted, load=loads, **given.signals)
    warn_outside(behavior, "The run", run.u, run.y, " The real plant may behave differently there.")
    if count := np.sum(run.status == "fallback"):
        warn(f"The solve failed at {count:,} of {len(wanted):,} steps.")

    name, column, times = first_column(given.wanted, behavior.dt)
    labels, pairs = beside_reference(y_names, wanted, run.y, "simulated")
    written = results.write(
        [name, *u_names, *labels], [column, run.u, pairs], lambda _: simulation.draw_run(run, times)
    )
    error = np.sqrt(np.mean((run.y - wanted) ** 2, axis=0))
    travel = np.abs(np.diff(run.u[:, chosen], axis=0)).sum(axis=0)
    width = np.subtract(
        *opt.box(problem.lower, problem.upper, "--", len(chosen)).bounds(len(chosen))[::-1]
    )
    boxed = bool(np.isfinite(width).all() and width.all())
    travelled = by_name([u_names[j] for j in chosen], travel / width if boxed else travel, "{:.3g}")
    median, slow = 1e6 * np.percentile(run.seconds, [50, 99])
    lines["Start"] = given.began
    if len(tracked := np.flatnonzero(np.broadcast_to(options["output_weight"], len(y_names)))):
        errors = by_name([y_names[j] for j in tracked], error[tracked], "{:.3g}")
        lines["Tracking error"] = f"{errors} (RMS over {len(wanted):,} samples)"
    lines["Travel"] = travelled + " (in widths of the limits)" * boxed
    states = {state: np.flatnonzero(run.health == state) for state in np.unique(run.health)}
    lines["Health"] = "; ".join(
        f"{state} at {len(rows):,} steps" + f", from row {rows[0]}" * (state != "ok")
        for state, rows in states.items()
    )
    lines |= loop_lines(controller)
    lines["Step time"] = f"median {median:,.0f} us, 99% within {slow:,.0f} us"
    show(lines)
    for index, (limit, (share, most)) in enumerate(simulation.excesses(run).items()):
        passed = f"is passed on {share:.1%} of the samples, by at most {most:.3g}"
        show({"" if index else "Limits": f"{spoken(limit)} {passed if share else 'holds'}"})
    show({"Wrote": written})
