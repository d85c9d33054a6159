"""Experiments from files."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..arrays import as_positive
from ..atomic import PathLike
from ..errors import DataError, warn
from ..experiment import Experiment, as_resampled
from ..resampling import fine_steps, regrid, stretches
from .columns import Columns, choose_table, clocks_of, column_names, read_columns
from .formats import read_tables
from .sampling import is_newest_first, read_times, sampling_of
from .table import Choice, Table

Choices = Iterable[Choice] | Choice
# Rows named in a message about gaps.
MOST_NAMED = 5
# A grid with this many times the rows of the file can only be a slip of units.
MOST_GROWTH = 200
_SPLIT = "Mend it, or use read_experiments, which splits the log at each gap."


def read_experiment(
    path: PathLike,
    *,
    inputs: Choices,
    outputs: Choices,
    time: Choice | None = None,
    dt: float | None = None,
) -> Experiment:
    """Read one uninterrupted log from a file in any of the forms in docs/files.md.

    Parameters
    ----------
    inputs, outputs : names, or 0-based positions as ints
        Case, spacing and a unit suffix do not matter. Without a header, the names are
        `col1`, `col2`, ...
    time : name or position, optional
        A column of numbers or timestamps. It gives `dt`, for timestamps in seconds. Signals that
        bring their own time need none.
    dt : float, optional
        Resample onto an even grid with this step, from uneven or multi-rate rows too.

    Raises
    ------
    DataError
        Also for a gap or a missing value, with its row. `read_experiments` splits there.
    """
    return read_log(path, inputs, outputs, time, dt, whole=True)[0]


def read_experiments(
    path: PathLike,
    *,
    inputs: Choices,
    outputs: Choices,
    time: Choice | None = None,
    dt: float | None = None,
) -> list[Experiment]:
    """Like `read_experiment`, but split the log at gaps and missing values, with a warning."""
    return read_log(path, inputs, outputs, time, dt)


def read_log(
    path: PathLike,
    inputs: Choices,
    outputs: Choices,
    time: Choice | None,
    dt: float | None,
    *,
    find_time: bool = False,
    timed: bool = True,
    whole: bool = False,
) -> list[Experiment]:
    """Return the stretches of a log. If it must be `whole`, a gap is an error."""
    wanted = {"inputs": _listed(inputs, "inputs"), "outputs": _listed(outputs, "outputs")}
    dt, tables = None if dt is None else as_positive(dt, "dt"), read_tables(path)
    # Each tag has its own clock, so the name of the time column says nothing more.
    times = {**wanted, "time": [] if time is None else [time]}
    try:
        table, found = choose_table(tables, times)
    except DataError:
        if time is None or not tables[-1].tagged:
            raise
        table, found = choose_table(tables[-1:], {**wanted, "time": []})
    signals, m = found["inputs"] + found["outputs"], len(found["inputs"])
    taken = [index for index, _ in signals + found["time"]]
    for index in {index for index in taken if taken.count(index) > 1}:
        raise DataError(
            f"Column {table.names[index]!r} of {path} is chosen twice. Each column is one "
            "input, one output or the time."
        )
    clock = found["time"][0][0] if found["time"] else None
    if not timed:
        table = replace(table, clocks={})
    elif clock is None and not all(index in table.clocks for index in taken):
        clock = table.evident_time(taken)
        if not find_time and dt is None and not _runs_backwards(table, clock):
            clock = None
    if dt is not None:
        return _resampled(table, signals, m, clock, dt, whole)
    columns = read_columns(table, signals, clock)
    if whole:
        columns.require_unbroken(_SPLIT)
    return split_log(columns, m)


def _resampled(
    table: Table, signals: list[tuple[int, str]], m: int, time: int | None, dt: float, whole: bool
) -> list[Experiment]:
    """Return the stretches of a log on an even grid. Without any time, a row counts as 1."""
    indices, names = [index for index, _ in signals], column_names(signals)
    series = [table.numbers(index) for index in indices]
    even = (table.stated_dt(indices) or 1.0) * np.arange(len(series[0]))
    clocks = clocks_of(table, indices, time) or [even] * len(series)
    for j, (times, values) in enumerate(zip(clocks, series, strict=True)):
        rows = np.flatnonzero(~np.isnan(times + values))[:: -1 if is_newest_first(times) else 1]
        steps = np.diff(times[rows])
        if not len(rows):
            raise DataError(f"{table.source} has no values in column {names[j]!r}.")
        for row in rows[1:][steps < 0][:1]:
            raise DataError(f"{table.place(row, indices[j])}: time runs backwards. Sort the rows.")
        # Of values with the same time, the last counts.
        rows = rows[np.append(steps > 0, True)]
        clocks[j], series[j] = times[rows], values[rows]
    spans = stretches(clocks, m, dt)
    fine = sum(stop - start for start, stop in spans) / dt * fine_steps(clocks, dt)
    if fine > MOST_GROWTH * max(map(len, clocks)):
        raise DataError(f"dt={dt:g} is far finer than {table.source}. Give it in the file's unit.")
    parts = [
        regrid(clocks, series, m, span, dt)
        for span in spans
        if span[1] - span[0] >= len(names) * dt
    ]
    if not parts:
        raise DataError(f"dt={dt:g} leaves too few samples of {table.source}. Give a smaller one.")
    for note in table.notes:
        warn(note)
    if len(spans) > 1:
        gap = f"{table.source} has {len(spans) - 1} gap(s), the first at time {spans[0][1]:.6g}"
        if whole:
            raise DataError(f"{gap}. {_SPLIT}")
        warn(f"{gap}, so it was split into {len(parts)} separate experiment(s).")
    return [
        as_resampled(Experiment(u, y, dt=dt, input_names=names[:m], output_names=names[m:]))
        for u, y in parts
    ]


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
            + " A gap of one hour may be a change of the clock to daylight saving time."
            * columns.hour_gap
        )
    return experiments


def _listed(choices: Choices, name: str) -> list[Choice]:
    single = isinstance(choices, str) or not isinstance(choices, Iterable)
    listed = [choices] if single else list(choices)  # type: ignore[arg-type]
    if not listed:
        raise DataError(f"{name} is empty; name at least one column.")
    return listed  # type: ignore[return-value]


def _runs_backwards(table: Table, time: int | None) -> bool:
    """Check a time column that the caller did not ask for, and warn if it is uneven."""
    if time is None:
        return False
    try:
        times = read_times(table, time)
        if is_newest_first(times):
            return True
        uneven = len(sampling_of(times, str).breaks) > 0
    except DataError:
        uneven = True
    if uneven:
        name = table.names[time]
        warn(f"{table.source}: column {name!r} shows uneven sampling. Pass time={name!r} to check.")
    return False
