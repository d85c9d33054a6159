"""`ddinv-opt plan`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np

import ddinv_opt as dd

from ..errors import DataError, warn
from ..files.names import matches
from ..files.signals import read_polytope, read_signal
from ..planning.plan import Plan, draw_plan
from ..text import by_name
from . import options as opt
from .console import show, working
from .options import LIMITS, WEIGHTS, option, values
from .sources import checked_summary, find_start, load_behavior, warn_outside
from .targets import Results, first_column

# A limit binds when the plan is within this share of the log's spread from it.
BINDS = 1e-6
START_HELP = (
    "rest (default); input values to settle at; reference; log, for its end; or a log file."
)
POLYTOPE_HELP = "Rows of A u <= b: a coefficient per input, then b."


def plan(
    logs: opt.Logs,
    reference: Annotated[
        Path, option(help="The outputs wanted, one row per sample.", value="FILE")
    ],
    inputs: opt.Inputs = None,
    outputs: opt.Outputs = None,
    start: Annotated[str, option(help=START_HELP, value="FROM")] = "rest",
    out: opt.Out = Path("plan.csv"),
    plot: opt.Plot = None,
    known_inputs: Annotated[
        str | None, option(help="Inputs that are forecast, not chosen.", value="A,B")
    ] = None,
    known: Annotated[
        Path | None, option(help="Their future. Default: the reference file.", value="FILE")
    ] = None,
    lower: opt.Lower = None,
    upper: opt.Upper = None,
    rate: opt.Rate = None,
    polytope: Annotated[Path | None, option(help=POLYTOPE_HELP, value="FILE", panel=LIMITS)] = None,
    output_min: Annotated[str | None, values("--output-min", "Lowest output.")] = None,
    output_max: Annotated[str | None, values("--output-max", "Highest output.")] = None,
    output_polytope: Annotated[
        Path | None, option(help="Rows of A y <= b.", value="FILE", panel=LIMITS)
    ] = None,
    hard_outputs: Annotated[
        bool, option("--hard-outputs", help="Fail where output limits cannot hold.", panel=LIMITS)
    ] = False,
    output_weight: Annotated[
        str, values("--output-weight", "On the tracking error. Default: 1.", WEIGHTS)
    ] = "1",
    input_weight: Annotated[
        str, values("--input-weight", "On the input. Default: 0.", WEIGHTS)
    ] = "0",
    input_reference: Annotated[
        str, values("--input-reference", "What that weight pulls towards.", WEIGHTS)
    ] = "0",
    rate_weight: Annotated[
        str, values("--rate-weight", "On changes of input. Default: 0.", WEIGHTS)
    ] = "0",
    terminal_weight: Annotated[
        str | None, values("--terminal-weight", "On the last error.", WEIGHTS)
    ] = None,
    settle: Annotated[
        int | None, option(help="Samples to hold the last row.", panel=WEIGHTS)
    ] = None,
    time: opt.Time = None,
    past: opt.Past = None,
    delay: opt.Delay = None,
    method: opt.Method = None,
) -> None:
    """Plan the input that follows a reference within the limits."""
    results = Results(out, plot, [*logs, reference, known, polytope, output_polytope, start])
    behavior = load_behavior(logs, inputs, outputs, time, past, delay, method)
    u_names, y_names, timed = behavior.input_names, behavior.output_names, time != "none"
    forecast = _known_names(known_inputs, known, u_names)
    chosen = [name for name in u_names if name not in forecast]
    m, p = len(chosen), len(y_names)
    wanted = read_signal(reference, y_names, behavior.dt, "--reference", timed=timed)
    problem: dict[str, Any] = {
        "input_set": opt.box(lower, upper, "--", m),
        "rate_set": opt.rate_box(rate, m),
        "output_set": opt.box(output_min, output_max, "--output-", p),
        "soft_outputs": not hard_outputs,
        "output_weight": opt.numbers(output_weight, "--output-weight", p),
        "input_weight": opt.numbers(input_weight, "--input-weight", m),
        "input_reference": opt.numbers(input_reference, "--input-reference", m),
        "rate_weight": opt.numbers(rate_weight, "--rate-weight", m),
    }
    if terminal_weight is not None:
        problem["terminal_weight"] = opt.numbers(terminal_weight, "--terminal-weight", p)
    if polytope is not None:
        problem["input_set"] &= dd.Polytope(*read_polytope(polytope, chosen, "--polytope"))
    if output_polytope is not None:
        problem["output_set"] &= dd.Polytope(
            *read_polytope(output_polytope, y_names, "--output-polytope")
        )
    if forecast:
        future = read_signal(known or reference, forecast, behavior.dt, "--known", timed=timed)
        if known is None and set(future.names) & set(wanted.names):
            raise DataError(f"--known is missing, and {reference} has no columns {forecast}.")
        problem.update(known_inputs=forecast, known=future.values)
    u_past, y_past, began = find_start(behavior, start, "reference", wanted.values[0], time)

    lines = checked_summary(behavior)
    with working("Planning") as progress:
        found = dd.feedforward(
            behavior, wanted.values, u_past, y_past, settle=settle, progress=progress, **problem
        )
    y = found.y[: len(found.u)]
    warn_outside(behavior, "The plan", found.u, y, " The real plant may behave differently there.")
    if found.violation:
        warn(f"The output limits cannot hold, and gave way by up to {found.violation:.4g}.")

    name, column, times = first_column(wanted, behavior.dt)
    pairs = np.stack([wanted.values, y], axis=2).reshape(len(y), -1)
    labels = [f"{output}_{kind}" for output in y_names for kind in ("reference", "predicted")]
    written = results.write(
        [name, *u_names, *labels],
        [column, found.u, pairs],
        lambda _: draw_plan(found, times),
    )
    error = np.sqrt(np.mean((y - wanted.values) ** 2, axis=0))
    lines["Start"] = began
    lines["Tracking error"] = (
        f"{by_name(y_names, error, '{:.3g}')} (predicted RMS over {len(y):,} samples)"
    )
    show(lines)
    for index, line in enumerate(_binding(found, u_past[-1]) or ["none given"]):
        show({"" if index else "Limits": line})
    show({"Wrote": written})


def _known_names(given: str | None, file: Path | None, names: tuple[str, ...]) -> list[str]:
    """Return the known inputs under the behavior's own names, in its order."""
    if given is None and file is not None:
        raise DataError("--known is given, but no input is known. Name them with --known-inputs.")
    places = [matches(name, names) for name in opt.split_names(given or "")]
    if any(len(place) != 1 for place in places) or len(places) >= len(names):
        raise DataError(
            f"--known-inputs is {given!r}. Name some of the inputs {list(names)}, and leave one "
            "to choose."
        )
    return [name for j, name in enumerate(names) if [j] in places]


def _binding(found: Plan, last: np.ndarray) -> list[str]:
    """Return, for each limit, the share of the samples at which it binds."""
    design, u, lines = found._layout.design, found.u, []
    for limits, signal in (
        (design.actuators.level, u),
        (design.actuators.rate, np.diff(u, axis=0, prepend=last[None])),
        (design.outputs, found.y[: len(u)]),
    ):
        counts = np.sum(limits.excess(signal) > -BINDS * (np.abs(limits.A) @ limits.unit), axis=0)
        lines += [
            f"{name.replace('_set', '', 1)} binds at {count:,} samples ({count / len(u):.0%})"
            for name, count in zip(limits.names, counts, strict=True)
        ]
    return lines
