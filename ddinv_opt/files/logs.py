"""Experiments from files."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..atomic import PathLike
from ..errors import DataError, warn
from ..experiment import Experiment
from .formats import read_tables
from .sampling import read_sampling
from .table import Choice, Table

Choices = Iterable[Choice] | Choice
# Rows named in a message about gaps.
MOST_NAMED = 5


@dataclass(frozen=True)
class Columns:
    """Chosen columns of a table. `faults` maps each row that breaks the record to the reason."""

    table: Table
    values: Array
    names: list[str]
    time: int | None
    times: Array | None
    dt: float | None
    faults: dict[int, str]

    def require_unbroken(self, remedy: str) -> None:
        for row in sorted(self.faults)[:1]:
            place = f"{self.table.source}, row {self.table.rows[row]}"
            raise DataError(f"{place} {self.faults[row]}. {remedy}")


def read_experiment(
    path: PathLike, *, inputs: Choices, outputs: Choices, time: Choice | None = None
) -> Experiment:
    """Read one uninterrupted log from a CSV, TSV, whitespace, xlsx, MAT or npz file.

    Parameters
    ----------
    inputs, outputs : names, or 0-based positions as ints
        Case, spacing and a unit suffix do not matter. Without a header, the names are
        `col1`, `col2`, ...
    time : name or position, optional
        A column of numbers or timestamps. It gives `dt`, for timestamps in seconds.

    Raises
    ------
    DataError
        Also for a gap or a missing value, with its row. `read_experiments` splits there.
    """
    columns, m = read_log(path, inputs, outputs, time)
    columns.require_unbroken("Mend it, or use read_experiments, which splits the log at each gap.")
    return split_log(columns, m)[0]


def read_experiments(
    path: PathLike, *, inputs: Choices, outputs: Choices, time: Choice | None = None
) -> list[Experiment]:
    """Like `read_experiment`, but split the log at gaps and missing values, with a warning."""
    return split_log(*read_log(path, inputs, outputs, time))


def read_log(
    path: PathLike, inputs: Choices, outputs: Choices, time: Choice | None, find_time: bool = False
) -> tuple[Columns, int]:
    """Return the inputs beside the outputs, and the number of inputs."""
    wanted = {"inputs": _listed(inputs, "inputs"), "outputs": _listed(outputs, "outputs")}
    table, found = choose_table(
        read_tables(path), {**wanted, "time": [] if time is None else [time]}
    )
    signals = found["inputs"] + found["outputs"]
    taken = [index for index, _ in signals + found["time"]]
    for index in {index for index in taken if taken.count(index) > 1}:
        raise DataError(
            f"Column {table.names[index]!r} of {path} is chosen twice. Each column is one "
            "input, one output or the time."
        )
    clock = found["time"][0][0] if found["time"] else table.evident_time(taken)
    if time is None and not find_time:
        _warn_if_uneven(table, clock)
        clock = None
    return read_columns(table, signals, clock), len(found["inputs"])


def choose_table(
    tables: Sequence[Table], wanted: dict[str, Sequence[Choice]]
) -> tuple[Table, dict[str, list[tuple[int, str]]]]:
    """Return the first table that has all the `wanted` columns, and where they are."""
    fitting, errors = [], []
    for table in tables:
        try:
            found = {
                key: [column for choice in choices for column in table.find(choice, key)]
                for key, choices in wanted.items()
            }
        except DataError as error:
            errors.append(error)
        else:
            fitting.append((table, found))
    if not fitting:
        raise errors[0]
    if len(fitting) > 1:
        warn(f"Only {fitting[0][0].source} was read; {fitting[1][0].source} fits too.")
    return fitting[0]


def read_columns(table: Table, chosen: Sequence[tuple[int, str]], time: int | None) -> Columns:
    """Read the numbers of the `chosen` columns, and find what breaks the record."""
    indices, names = [index for index, _ in chosen], [name for _, name in chosen]
    names = [f"{name} (col{j + 1})" if names.count(name) > 1 else name for j, name in chosen]
    lengths = {table.names[j]: len(table.columns[j]) for j in [*indices, time] if j is not None}
    if len(set(lengths.values())) > 1:
        raise DataError(f"{table.source} has signals of unequal lengths, {lengths}. Trim them.")
    values = np.column_stack([table.numbers(index) for index in indices])
    times, dt, faults = None, table.dt, {}
    if time is not None:
        sampling = read_sampling(table, time)
        times, dt = sampling.times, sampling.dt
        for row in sampling.breaks:
            faults[int(row)] = f"follows a gap in time, where the sample time is {dt:.6g}"
        values[np.isnan(times)] = np.nan
    missing = np.isnan(values)
    for row in np.flatnonzero(missing.any(axis=1)):
        untimed = time is not None and times is not None and np.isnan(times[row])
        name = table.names[time or 0] if untimed else names[missing[row].argmax()]
        faults[int(row)] = f"has a missing value in column {name!r}"
    for note in table.notes:
        warn(note)
    if time is None and len(table.empty_rows):
        warn(
            f"{table.source}: row {table.empty_rows[0]} has only empty cells, and was skipped. If "
            "it stands for a lost sample, write NaN in it or give a time column."
        )
    return Columns(table, values, names, time, times, dt, faults)


def split_log(columns: Columns, m: int) -> list[Experiment]:
    """Return the stretches between the faults as experiments."""
    values, names, source = columns.values, columns.names, columns.table.source
    edges = [0, *sorted(columns.faults), len(values)]
    experiments = []
    for start, stop in pairwise(edges):
        part = values[start:stop]
        part = part[1:] if np.isnan(part[:1]).any() else part
        if len(part) >= len(names):
            u, y = part[:, :m], part[:, m:]
            experiments.append(
                Experiment(u, y, dt=columns.dt, input_names=names[:m], output_names=names[m:])
            )
    if not experiments:
        columns.require_unbroken("No stretch without a gap is left. Choose other columns.")
        raise DataError(f"{source} is too short: it has {len(values)} row(s) of data.")
    if columns.faults:
        rows = [str(columns.table.rows[row]) for row in edges[1:-1]]
        warn(
            f"{source} has gaps or missing values at row {', '.join(rows[:MOST_NAMED])}"
            f"{f' and {len(rows) - MOST_NAMED} more' * (len(rows) > MOST_NAMED)}, so it was "
            f"split into {len(experiments)} separate experiment(s)."
        )
    return experiments


def _listed(choices: Choices, name: str) -> list[Choice]:
    single = isinstance(choices, str) or not isinstance(choices, Iterable)
    listed = [choices] if single else list(choices)  # type: ignore[arg-type]
    if not listed:
        raise DataError(f"{name} is empty; name at least one column.")
    return listed  # type: ignore[return-value]


def _warn_if_uneven(table: Table, time: int | None) -> None:
    if time is None:
        return
    try:
        uneven = len(read_sampling(table, time).breaks) > 0
    except DataError:
        uneven = True
    if uneven:
        name = table.names[time]
        warn(f"{table.source}: column {name!r} shows uneven sampling. Pass time={name!r} to check.")
