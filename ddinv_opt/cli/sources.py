"""From the files on a command line to a behavior, and to the past from which to start."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..arrays import Array
from ..behavior.behavior import Behavior, record_of
from ..behavior.report import summary
from ..errors import DataError, warn
from ..experiment import Experiment, require_alike, sample_time
from ..files.formats import read_tables
from ..files.logs import read_logs
from ..files.names import matches
from ..files.responses import is_response, read_response
from ..files.saved import is_saved
from ..files.table import Table
from ..text import by_name
from .console import working
from .options import LEARNING, named_numbers, numbers, option, split_names

# A signal may pass the logged range by this share of it before that is worth a warning.
RANGE_MARGIN = 0.05
# Rows of a log that serve as the past. Hysteresis remembers more than a window.
LONGEST_START = 2000
TIME_HELP = "Time column, or 'none'. Default: found by its name."
DELAY_HELP = "Samples that an input needs to show. Also a hint of the dead time."
RESAMPLE_HELP = "Resample the logs to this sample time. Without a time, it counts rows."
NONLINEAR_HELP = "Keep nonlinear terms, where they predict better."
KNOWN_HELP = "Inputs that are measured or forecast, not chosen."
DT_HELP = "The sample time, for a LOG that is a table of a frequency response."
BATCH_HELP = "Each log is one batch, from a common start."
WRAPS_HELP = "An output that wraps around, such as yaw=360. Repeat it for more."
POINT_HELP = "A steady state that you measured: a value for each input and output."
METHOD_HELP = "auto (default), exact, causal or subspace."

ALSO_HELP = "A log of the same machine in another state, for the same input. Repeat it for more."
Also = Annotated[list[Path] | None, option(help=ALSO_HELP, value="LOG")]


@dataclass(frozen=True)
class Source:
    """The options that say what to learn from."""

    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG",
            help="Logs, which may each hold some channels, or one saved behavior.",
            readable=False,
        ),
    ]
    inputs: Annotated[
        str | None, option(help="Input columns. Without a header: col1, col2, ...", value="A,B")
    ] = None
    outputs: Annotated[str | None, option(help="Output columns.", value="C,D")] = None
    time: Annotated[str | None, option(help=TIME_HELP, value="NAME", panel=LEARNING)] = None
    time_zone: Annotated[
        str | None,
        option(help="Of times that state none. Default: UTC.", value="ZONE", panel=LEARNING),
    ] = None
    past: Annotated[int | None, option(help="Samples in the past window.", panel=LEARNING)] = None
    delay: Annotated[int | None, option(help=DELAY_HELP, panel=LEARNING)] = None
    method: Annotated[str | None, option(help=METHOD_HELP, value="NAME", panel=LEARNING)] = None
    resample: Annotated[float | None, option(help=RESAMPLE_HELP, value="DT", panel=LEARNING)] = None
    nonlinear: Annotated[bool, option("--nonlinear", help=NONLINEAR_HELP, panel=LEARNING)] = False
    known_inputs: Annotated[str | None, option(help=KNOWN_HELP, value="A,B")] = None
    batch: Annotated[bool, option("--batch", help=BATCH_HELP, panel=LEARNING)] = False
    wraps: Annotated[
        list[str] | None, option(help=WRAPS_HELP, value="NAME=PERIOD", panel=LEARNING)
    ] = None
    dt: Annotated[float | None, option(help=DT_HELP, value="DT", panel=LEARNING)] = None
    operating_point: Annotated[
        str | None, option(help=POINT_HELP, value="NAME=VALUE,...", panel=LEARNING)
    ] = None

    @property
    def timed(self) -> bool:
        return self.time != "none"

    def read(
        self, paths: Sequence[Path], inputs: Sequence[str], outputs: Sequence[str]
    ) -> list[Experiment]:
        """Read logs that belong together, each split at its gaps."""
        experiments: list[Experiment] = []
        column = self.time if self.timed else None
        logs = read_logs(
            paths,
            inputs,
            outputs,
            column,
            self.resample,
            find_time=True,
            timed=self.timed,
            time_zone=self.time_zone,
        )
        for path, parts in logs:
            if self.batch and len(parts) > 1 and len(logs) > 1:
                raise DataError(
                    f"{path} has gaps or several runs, and a batch must be unbroken from its "
                    "start. Mend it, give --resample for a slow sensor, or leave it out."
                )
            if experiments:
                require_alike(parts[0], experiments[0], sample_time(experiments), str(path))
            experiments += parts
        return experiments

    def behavior(self) -> Behavior:
        """Learn from the logs, or open a saved behavior given in their place."""
        behavior = self._saved() if any(map(is_saved, self.logs)) else self._learnt()
        if self.operating_point is None:
            return behavior
        names, m = behavior.input_names + behavior.output_names, len(behavior.input_names)
        pairs = [piece.rpartition("=") for piece in split_names(self.operating_point)]
        places = [matches(name.strip().strip('"'), names) for name, _, _ in pairs]
        if sorted(places) != [[j] for j in range(len(names))]:
            raise DataError(
                f"--operating-point is {self.operating_point!r}. Give NAME=VALUE once for each of "
                f"{list(names)}."
            )
        point = np.zeros(len(names))
        point[np.ravel(places)] = [numbers(pair[2], "--operating-point", 1)[0] for pair in pairs]
        return behavior.with_operating_point(point[:m], point[m:])

    def forecast(self, behavior: Behavior) -> list[str]:
        """Return the known inputs: those of the flag, or else those of the behavior."""
        return known_names(self.known_inputs, behavior.input_names) or list(behavior.known_inputs)

    def with_others(self, others: Sequence[Path] | None) -> list[Behavior]:
        """Return this behavior, and one learnt in the same way from each further log."""
        return [self.behavior(), *(replace(self, logs=[log]).behavior() for log in others or ())]

    def _from_response(self, table: Table) -> Behavior:
        if not is_response(table) or len(self.logs) > 1:
            raise DataError(
                "--dt is for one table with the columns frequency, magnitude and phase, or "
                f"frequency, real and imaginary. For a log, give --resample. {table.listing()}"
            )
        if (dt := self.dt or self.resample) is None:
            raise DataError(
                f"{table.source} is a frequency response. Give the sample time with --dt."
            )
        inputs, outputs = (names and split_names(names) for names in (self.inputs, self.outputs))
        return Behavior.from_frequency_response(
            *read_response(table), dt=dt, input_names=inputs, output_names=outputs
        )

    def _learnt(self) -> Behavior:
        if self.dt is not None:
            return self._from_response(read_tables(self.logs[0])[0])
        if self.inputs is None or self.outputs is None:
            first, *others = read_tables(self.logs[0])
            if is_response(first):
                return self._from_response(first)
            first = first.deeper() if first.deeper else first
            listing = " ".join(
                [first.listing(whole=True), *(table.remark for table in others)]
            ).strip()
            raise DataError(f"Name the columns with --inputs and --outputs. {listing}")
        with working("Reading and learning") as progress:
            data = self.read(self.logs, split_names(self.inputs), split_names(self.outputs))
            method = self.method or "auto"
            return Behavior(
                data,
                past=self.past,
                delay=self.delay,
                method=method,
                progress=progress,
                nonlinear=self.nonlinear,
                known_inputs=known_names(self.known_inputs, data[0].input_names),
                batch=self.batch,
                wraps=self._periods(data[0].output_names),
            )

    def _periods(self, outputs: Sequence[str]) -> dict[str, Any]:
        given = named_numbers(self.wraps, "--wraps", outputs)
        if given and self.resample is not None:
            raise DataError("--resample would average across the jumps of --wraps. Leave one out.")
        return {name: np.squeeze(period).tolist() for name, period in given.items()}

    def _saved(self) -> Behavior:
        path = self.logs[0]
        if len(self.logs) > 1 or {self.past, self.delay, self.method, self.resample} != {None}:
            raise DataError(
                "A saved behavior is already learnt. Give it alone, without other logs, --past, "
                "--delay, --method or --resample."
            )
        behavior = Behavior.load(path)
        if self.nonlinear and not behavior.terms:
            raise DataError(
                f"--nonlinear is given, but {path} was learnt without terms. Give its log."
            )
        if self.wraps and self._periods(behavior.output_names) != behavior.wraps:
            raise DataError(f"--wraps is given, but {path} has {behavior.wraps}. Give its log.")
        if self.batch and not behavior.batch:
            raise DataError(f"--batch is given, but {path} was not learnt from batches. Give them.")
        for flag, given, saved in (
            ("--inputs", self.inputs, behavior.input_names),
            ("--outputs", self.outputs, behavior.output_names),
        ):
            found = [matches(name, saved) for name in split_names(given or "")]
            if given is not None and found != [[j] for j in range(len(saved))]:
                raise DataError(f"{flag} is {given!r}, but {path} has {list(saved)}. Leave it out.")
        return behavior


def checked_summary(behavior: Behavior) -> dict[str, str]:
    """Return the lines on what was learnt, and warn if the log is poor."""
    report = behavior.report()
    if not report.usable:
        warn(record_of(behavior).verdict.warning)
        warnings.filterwarnings("ignore", "The log is poor")
    # The commands have a stricter warning of their own.
    warnings.filterwarnings("ignore", "The plan leaves")
    lines = summary(report)
    return {label: lines[label] for label in ("Log", "Learnt", "Held-out fit")}


def find_start(
    behaviors: Sequence[Behavior], start: str, word: str, first: Array, source: Source
) -> tuple[Array | None, Array | None, str]:
    """Return u_past, y_past and their description. `word` asks to settle at the output `first`."""
    behavior = max(behaviors, key=lambda own: own.past)
    inputs, outputs = behavior.input_names, behavior.output_names
    if behavior.batch:
        if start != "rest":
            raise DataError("A batch starts where its logs do. Leave out --start.")
        return None, None, "the start of a batch"
    if start == "log" or _is_file(start, word):
        log = record_of(behaviors[0]).experiments[-1]
        if start != "log":
            log = source.read([Path(start)], inputs, outputs)[-1]
            require_alike(log, record_of(behavior).experiments[0], behavior.dt, start)
        if len(log) < behavior.past:
            raise DataError(
                f"--start {start} ends with {len(log)} unbroken sample(s), and the window needs "
                f"{behavior.past}. Give a longer log."
            )
        rows = record_of(behavior).model.filled(np.hstack([log.u, log.y])[-LONGEST_START:])
        (u, y), how = np.split(rows, [len(inputs)], axis=1), "the end of the log"
    elif start == "rest":
        try:
            (u, y), how = behavior.settled(), "at rest"
        except DataError:
            raise DataError(
                f"The plant drifts under zero input, so it has no rest. Use --start {word}."
            ) from None
    elif start == word:
        (u, y), how = behavior.settled(y=first), f"settled at the first {word} row"
    else:
        try:
            level = numbers(start.removeprefix("u="), "--start", len(inputs))
        except DataError:
            words = ", ".join(dict.fromkeys(["rest", word, "log"]))
            raise DataError(
                f"--start is {start!r}. Give {words}, the name of a log file, or "
                f"{len(inputs)} input value(s)."
            ) from None
        (u, y), how = behavior.settled(u=level), "settled"
    advice = f" If the plant does not start there, use --start {word} or --start with its inputs."
    warn_outside(behavior, "The start", u[-1:], y[-1:], advice * (start == "rest"))
    shown = np.append(u[-1], y[-1])
    shown[np.abs(shown) < 1e-9 * record_of(behavior).model.scaling.unit] = 0.0
    return u, y, f"{how}: {by_name(inputs + outputs, shown)}"


def _is_file(start: str, word: str) -> bool:
    return start not in ("rest", word) and os.path.isfile(start)


def warn_outside(behavior: Behavior, what: str, u: Array, y: Array, advice: str = "") -> None:
    """Warn if signals leave the range that the log covers, where a real plant may differ."""
    if found := record_of(behavior).beyond_log(u, y, RANGE_MARGIN):
        warn(f"{what} is outside the range that the log covers: {found}.{advice}")


def known_names(given: str | None, names: tuple[str, ...]) -> list[str]:
    """Return the known inputs under the behavior's own names, in its order."""
    places = [matches(name, names) for name in split_names(given or "")]
    if any(len(place) != 1 for place in places) or len(places) >= len(names):
        raise DataError(
            f"--known-inputs is {given!r}. Name some of the inputs {list(names)}, and leave one "
            "to choose."
        )
    return [name for j, name in enumerate(names) if [j] in places]
