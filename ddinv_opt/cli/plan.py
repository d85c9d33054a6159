"""The command `ddinv-opt plan`, which plans one input for a whole reference."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from ..behavior.behavior import Behavior
from ..errors import warn
from ..planning.plan import Plan, draw_plan, posed_as, signals_of
from ..problem.bounds import sets_of
from ..problem.design import Design
from ..problem.emphasis import tracking_rms
from ..text import by_name
from . import options as opt
from .console import show, working
from .options import WEIGHTS, option
from .problem import ProblemFlags, TaskFiles, TaskFlags
from .sources import Also, Source, checked_summary, warn_outside
from .targets import Results, beside_reference, first_column

# A limit binds when the plan is within this share of the log's spread from it.
BINDS = 1e-6
# A band is wide from this share of the reference's own movement.
WIDE = 0.2

Settle = Annotated[int | None, option(help="Samples to hold the last row.", panel=WEIGHTS)]
Periodic = Annotated[bool, option("--periodic", help="The reference is one period of a cycle.")]
Margins = Annotated[bool, option("--margins", help="Also write the half-width of the 95% band.")]


def plan(
    source: Source,
    task: TaskFlags,
    problem: ProblemFlags,
    out: opt.Out = Path("plan.csv"),
    plot: opt.Plot = None,
    settle: Settle = None,
    margins: Margins = False,
    periodic: Periodic = False,
    band: opt.Band = None,
    also: Also = None,
) -> None:
    """Plan the input that follows a reference within the limits."""
    from ..planning.feedforward import feedforward

    results = Results(out, plot, [*source.logs, *(also or ()), *task.files, *problem.files])
    behavior, *_ = behaviors = source.with_others(also)
    options = problem.options(behavior, source)
    given = task.read(behaviors, source, options["known_inputs"], periodic)
    lines = checked_summary(behavior)
    with working("Planning") as progress:
        options.update(given.signals, settle=settle, band=opt.band(band), progress=progress)
        found = feedforward(behaviors, given.wanted.values, *given.past, **options)
    deliver(found, behavior, given, results, lines, margins)


def deliver(
    found: Plan,
    behavior: Behavior,
    given: TaskFiles,
    results: Results,
    lines: dict[str, str],
    margins: bool,
    draw: Callable[[], Any] | None = None,
) -> None:
    """Warn of what is doubtful in a plan, write it, and sum it up below `lines`."""
    y, wanted, y_names = found.y[: len(found.u)], given.wanted, behavior.output_names
    warn_outside(behavior, "The plan", found.u, y, " The real plant may behave differently there.")
    for limit, excess in found.violations.items():
        warn(
            f"The {limit.replace('_', ' ')} limits cannot hold, and gave way by up to {excess:.4g}."
        )

    margin = found.y_margin[: len(y)]
    _warn_if_wide(found)

    name, column, times = first_column(wanted, behavior.dt)
    labels, pairs = beside_reference(y_names, wanted.values, y, "predicted")
    written = results.write(
        [
            name,
            *behavior.input_names,
            *labels,
            *(f"{output}_margin" for output in y_names if margins),
        ],
        [column, found.u, pairs, *[margin] * margins],
        lambda _: draw() if draw else draw_plan(found, times),
    )
    design = posed_as(found)[0]
    error, spread = (tracking_rms(e, design.emphasis) for e in (y - wanted.values, margin))
    ranges = (
        f"{name} = {e:.3g}" + f" to {e + s:.3g}" * bool(s)
        for name, e, s in zip(y_names, error, spread, strict=True)
    )
    lines["Start"] = given.began
    lines["Tracking error"] = f"{', '.join(ranges)} (predicted RMS over {len(y):,} samples)"
    lines |= rate_weight_line(design)
    show(lines)
    for index, line in enumerate(binding_lines(found) or ["none given"]):
        show({"" if index else "Limits": line})
    show({"Wrote": written})


def _warn_if_wide(found: Plan) -> None:
    (design, bounds), margin = posed_as(found), found.y_margin
    if design.uncertainty is None or design.model.masked:
        return
    emphasis, (u_past, y_past) = design.emphasis, design.model.split(found._history)
    moved = tracking_rms(found.reference - y_past[-1], emphasis)
    # An output that is to stay still is measured against the others' moves.
    unit = design.model.scaling.y_unit
    moved = np.maximum(moved, (moved / unit).max() * unit / 2)
    wide = [
        repr(name)
        for name, m, r in zip(
            design.output_names, tracking_rms(margin, emphasis), moved, strict=True
        )
        if m > WIDE * r > 0
    ]
    problems = [f"is wide beside the reference for {', '.join(wide)}"] * bool(wide)
    for own in sets_of(design.level_of("y"), bounds, slice(len(margin))):
        crossed = (margin @ np.abs(own.A.T) > -own.excess(found.y)).any(axis=0)
        problems += [f"crosses the {spoken(own.names[row])}" for row in np.flatnonzero(crossed)]
    if problems:
        remedy = design.uncertainty.remedy(found.u - u_past[-1], design.dt)
        warn(f"The 95% band of the prediction {' and '.join(problems)}. To narrow it, {remedy}")


def rate_weight_line(design: Design) -> dict[str, str]:
    """Say what move suppression was chosen, if any."""
    if not design.suppression.any():
        return {}
    chosen = by_name([design.input_names[j] for j in design.chosen], design.rate_weight, "{:.3g}")
    return {"Rate weight": f"{chosen} (chosen; a smaller --rate-weight is faster, a larger calmer)"}


def spoken(limit: str) -> str:
    """Return a limit's name without the library's name for its argument."""
    argument, rest = limit.split(" ", 1)
    return (
        f"{argument.removesuffix('_set').replace('_bounds', ' --bounds').replace('_', ' ')} {rest}"
    )


def binding_lines(found: Plan, with_bounds: bool = True) -> list[str]:
    """Return, for each limit, the share of the samples at which it binds."""
    (design, bounds), rows, lines = posed_as(found), len(found.u), []
    values = signals_of(found) | {"y": found.y[:rows]}
    for limit in design.limits:
        for own in sets_of(limit, bounds if with_bounds else None, slice(rows)):
            excess = own.excess(limit.signal.table(values)) / (np.abs(own.A) @ own.channels.unit)
            counts = np.sum(excess > -BINDS, axis=0)
            lines += [
                f"{spoken(own.names[k])} binds at {counts[k]:,} samples ({counts[k] / rows:.0%})"
                for k in np.flatnonzero(np.isfinite(excess).any(axis=0))
            ]
    return lines
