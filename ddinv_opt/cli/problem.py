"""The options that state a tracking problem, and their way into the library's arguments."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from ..arrays import Array
from ..behavior.behavior import Behavior
from ..errors import DataError
from ..files.columns import Columns
from ..files.schedule import read_schedule
from ..files.signals import read_polytope, read_signal
from ..problem.sets import Polytope
from . import options as opt
from .options import LIMITS, WEIGHTS, option, values
from .sources import Source, find_start

START_HELP = (
    "rest (default); input values to settle at; reference; log, for its end; or a log file."
)
POLYTOPE_HELP = "Rows of A u <= b: a coefficient per input, then b."
BOUNDS_HELP = (
    "Limits by the sample: columns <channel>_min and _max, <input>_rate_min and _rate_max, and "
    "<input>_price; in plan and refine also <output>_emphasis."
)


@dataclass(frozen=True)
class LimitFlags:
    """The sets."""

    lower: opt.Lower = None
    upper: opt.Upper = None
    rate: opt.Rate = None
    acceleration: Annotated[
        str | None, values("--acceleration", "Largest change of that rate per sample.")
    ] = None
    jerk: Annotated[
        str | None, values("--jerk", "Largest change of that acceleration per sample.")
    ] = None
    polytope: Annotated[Path | None, option(help=POLYTOPE_HELP, value="FILE", panel=LIMITS)] = None
    output_min: Annotated[str | None, values("--output-min", "Lowest output.")] = None
    output_max: Annotated[str | None, values("--output-max", "Highest output.")] = None
    output_rate: Annotated[
        str | None, values("--output-rate", "Largest change of an output per sample.")
    ] = None
    output_polytope: Annotated[
        Path | None, option(help="Rows of A y <= b.", value="FILE", panel=LIMITS)
    ] = None

    confidence: Annotated[
        float | None,
        option(
            help="Share of samples on which each true output is to keep its limits.",
            value="SHARE",
            panel=LIMITS,
        ),
    ] = None

    @property
    def files(self) -> list[Path | None]:
        return [self.polytope, self.output_polytope]

    def sets(self, inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, Any]:
        """Return the sets on these inputs and outputs, as keyword arguments."""
        sets: dict[str, Any] = {
            "input_set": opt.box(self.lower, self.upper, "--", len(inputs)),
            "rate_set": opt.rate_box(self.rate, len(inputs)),
            "acceleration_set": opt.rate_box(self.acceleration, len(inputs), "--acceleration"),
            "jerk_set": opt.rate_box(self.jerk, len(inputs), "--jerk"),
            "output_set": opt.box(self.output_min, self.output_max, "--output-", len(outputs)),
            "output_rate_set": opt.rate_box(self.output_rate, len(outputs), "--output-rate"),
        }
        if self.confidence is not None:
            sets["confidence"] = self.confidence
        if self.polytope is not None:
            sets["input_set"] &= Polytope(*read_polytope(self.polytope, inputs, "--polytope"))
        if self.output_polytope is not None:
            rows = read_polytope(self.output_polytope, outputs, "--output-polytope")
            sets["output_set"] &= Polytope(*rows)
        return sets


@dataclass(frozen=True)
class ProblemFlags(LimitFlags):
    """Sets and weights."""

    hard_outputs: Annotated[
        bool, option("--hard-outputs", help="Fail where output limits cannot hold.", panel=LIMITS)
    ] = False
    levels: opt.Levels = None
    dwell: opt.Dwell = None
    output_priority: Annotated[
        str | None, values("--output-priority", "Limits on outputs with a higher one hold first.")
    ] = None
    output_weight: Annotated[
        str, values("--output-weight", "On the tracking error. Default: 1.", WEIGHTS)
    ] = "1"
    input_weight: Annotated[str, values("--input-weight", "On the input. Default: 0.", WEIGHTS)] = (
        "0"
    )
    rate_weight: Annotated[
        str, values("--rate-weight", "On changes of input. Default: chosen.", WEIGHTS)
    ] = "0"
    terminal_weight: Annotated[
        str | None, values("--terminal-weight", "On the last error.", WEIGHTS)
    ] = None

    def options(self, behavior: Behavior, source: Source) -> dict[str, Any]:
        """Return the arguments that `Tracker` and `feedforward` share."""
        forecast, y_names = (
            source.forecast(behavior),
            behavior.output_names,
        )
        chosen = [name for name in behavior.input_names if name not in forecast]
        m, p = len(chosen), len(y_names)
        options: dict[str, Any] = {
            "known_inputs": forecast,
            **self.sets(chosen, y_names),
            **opt.switches(self.levels, self.dwell, chosen),
            "soft_outputs": not self.hard_outputs,
            "output_weight": opt.numbers(self.output_weight, "--output-weight", p),
            "input_weight": opt.numbers(self.input_weight, "--input-weight", m),
            "rate_weight": opt.numbers(self.rate_weight, "--rate-weight", m),
        }
        if self.terminal_weight is not None:
            options["terminal_weight"] = opt.numbers(self.terminal_weight, "--terminal-weight", p)
        if self.output_priority is not None:
            options["output_priority"] = opt.numbers(self.output_priority, "--output-priority", p)
        return options


@dataclass(frozen=True)
class TaskFiles:
    """The reference with the other signals, as keyword arguments, and the past to start from."""

    wanted: Columns
    signals: dict[str, Any]
    past: tuple[Array | None, Array | None]
    began: str


@dataclass(frozen=True)
class TaskFlags:
    """What to follow, and from where."""

    reference: Annotated[Path, option(help="The outputs wanted, one row per sample.", value="FILE")]
    start: Annotated[str, option(help=START_HELP, value="FROM")] = "rest"
    known: Annotated[
        Path | None, option(help="Their future. Default: the reference file.", value="FILE")
    ] = None
    bounds: Annotated[Path | None, option(help=BOUNDS_HELP, value="FILE", panel=LIMITS)] = None
    input_reference: Annotated[
        str, values("--input-reference", "What that weight pulls towards.", WEIGHTS)
    ] = "0"

    @property
    def files(self) -> list[Path | str | None]:
        return [self.reference, self.known, self.start, self.bounds]

    def read(
        self,
        behaviors: Sequence[Behavior],
        source: Source,
        forecast: list[str],
        periodic: bool = False,
    ) -> TaskFiles:
        behavior = behaviors[0]
        dt, timed, m = behavior.dt, source.timed, len(behavior.input_names) - len(forecast)
        if self.known is not None and not forecast:
            raise DataError(
                "--known is given, but no input is known. Name them with --known-inputs."
            )
        wanted = read_signal(self.reference, behavior.output_names, dt, "--reference", timed=timed)
        signals = {"input_reference": opt.numbers(self.input_reference, "--input-reference", m)}
        if forecast:
            future = read_signal(self.known or self.reference, forecast, dt, "--known", timed=timed)
            if self.known is None and set(future.names) & set(wanted.names):
                raise DataError(
                    f"--known is missing, and {self.reference} has no columns {forecast}."
                )
            signals["known"] = future.values
        if self.bounds is not None:
            chosen = [name for name in behavior.input_names if name not in forecast]
            rows = len(wanted.values)
            signals |= read_schedule(self.bounds, chosen, behavior.output_names, dt, rows, timed)
        if periodic:
            if self.start != "rest":
                raise DataError("A periodic plan is its own past. Leave out --start.")
            return TaskFiles(wanted, signals | {"periodic": True}, (None, None), "a settled cycle")
        u, y, began = find_start(behaviors, self.start, "reference", wanted.values[0], source)
        return TaskFiles(wanted, signals, (u, y), began)
