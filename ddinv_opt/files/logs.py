"""Experiments from files."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..arrays import as_positive
from ..atomic import PathLike
from ..errors import DataError, warn
from ..experiment import Experiment, as_resampled
from .aligning import clocks_of, on_one_grid
from .columns import Columns, choose_table, column_names, read_columns
from .joining import hold_all, joined_table, sorted_files
from .names import is_time_name
from .regridding import gap_words, resampled
from .runs import Wanted, episodes_of, runs_of
from .sampling import is_newest_first, read_clock, sampling_of
from .table import Choice, Table
from .timebase import checked_zone

Choices = Iterable[Choice] | Choice
# Rows named in a message about gaps.
MOST_NAMED = 5
_SPLIT = "Mend it, or use read_experiments, which splits the log at each gap."


def read_experiment(
    path: PathLike | Iterable[PathLike],
    *,
    inputs: Choices,
    outputs: Choices,
    time: Choice | None = None,
    dt: float | None = None,
    time_zone: str | None = None,
) -> Experiment:
    """Read one uninterrupted log from a file in any of the forms in docs/files.md.

    Parameters
    ----------
    path : path, or several
        Files that each hold some of the channels are joined by their times.
    inputs, outputs : names, or 0-based positions as ints
        Case, spacing and a unit suffix do not matter. Without a header, the names are
        `col1`, `col2`, ...
    time : name or position, optional
        A column of numbers or timestamps. It gives `dt`, for timestamps in seconds. Signals that
        bring their own time need none, and are aligned by it.
    dt : float, optional
        Resample onto an even grid with this step, from uneven or multi-rate rows too.
    time_zone : str, optional
        The zone of times that state none, such as "Europe/Berlin" or "+01:00". It matters when
        they are joined to times that do. Default: UTC.

    Returns
    -------
    Experiment

    Raises
    ------
    DataError
        Also for a gap or a missing value, with its row. `read_experiments` splits there.

    Examples
    --------
    >>> np.savetxt("log.csv", np.c_[log.u, log.y], delimiter=",", header="heat,temp")
    >>> len(dd.read_experiment("log.csv", inputs="heat", outputs="temp"))
    400
    """
    return read_logs(path, inputs, outputs, time, dt, whole=True, time_zone=time_zone)[0][1][0]


def read_experiments(
    path: PathLike | Iterable[PathLike],
    *,
    inputs: Choices,
    outputs: Choices,
    time: Choice | None = None,
    dt: float | None = None,
    time_zone: str | None = None,
) -> list[Experiment]:
    """Like `read_experiment`, with an experiment per run, and split at gaps with a warning.

    Parameters
    ----------
    path, inputs, outputs, time, dt, time_zone
        As for `read_experiment`.

    Returns
    -------
    list of Experiment

    Raises
    ------
    DataError
        If a file cannot be read, or lacks a channel.

    Examples
    --------
    >>> np.savetxt("log.csv", np.c_[log.u, log.y], delimiter=",", header="heat,temp")
    >>> len(dd.read_experiments("log.csv", inputs="heat", outputs="temp"))
    1
    """
    return [
        part
        for _, parts in read_logs(path, inputs, outputs, time, dt, time_zone=time_zone)
        for part in parts
    ]


def read_logs(
    paths: PathLike | Iterable[PathLike],
    inputs: Choices,
    outputs: Choices,
    time: Choice | None,
    dt: float | None,
    *,
    find_time: bool = False,
    timed: bool = True,
    whole: bool = False,
    time_zone: str | None = None,
) -> list[tuple[str, list[Experiment]]]:
    """Return the name and the stretches of each log. If it must be `whole`, a gap is an error.

    A file that holds all the channels is one log. The other files together are one more.
    """
    wanted = {"inputs": _listed(inputs, "inputs"), "outputs": _listed(outputs, "outputs")}
    dt = None if dt is None else as_positive(dt, "dt")
    zone = checked_zone(time_zone)
    single = isinstance(paths, str | bytes | os.PathLike) or not isinstance(paths, Iterable)
    files: list[Any] = [paths] if single else list(paths)  # type: ignore[arg-type]
    if not files:
        raise DataError("path is an empty list; give the name of a file.")
    logs, partial, meanings = [], [], {}  # type: ignore[var-annotated]
    for path, tables, is_complete in sorted_files(files, wanted):
        if is_complete:
            options = (find_time, timed, whole, meanings)
            logs.append((str(path), _read_log(path, tables, wanted, time, dt, *options)))
        else:
            partial.append((path, tables))
    if partial and logs and not hold_all(partial, wanted):
        warn(
            f"{' and '.join(str(path) for path, _ in partial)} was left out: it has only some of "
            f"the channels, and {logs[0][0]} has all. To take one from it, write FILE/COLUMN."
        )
    elif partial:
        table, chosen = joined_table(partial, wanted, time, zone)
        if table.clocks and not timed:
            raise DataError("Files that each hold some channels are joined by their times alone.")
        parts = _read_log(table.source, [table], chosen, None, dt, find_time, True, whole, {})
        logs.append((table.source, parts))
    if whole and len(logs) > 1:
        raise DataError(
            f"{logs[0][0]} and {logs[1][0]} each hold all the channels, so they are separate "
            "experiments. Use read_experiments."
        )
    return logs


def _read_log(
    path: PathLike,
    tables: list[Table],
    wanted: Wanted,
    time: Choice | None,
    dt: float | None,
    find_time: bool,
    timed: bool,
    whole: bool,
    meanings: dict[str, tuple[str, str]],
) -> list[Experiment]:
    """Return the stretches of a log. `meanings` has what earlier logs meant by each position."""
    times = {**wanted, "time": [] if time is None else [time]}
    experiments: list[Experiment] = []
    for candidates in [[run] for run in runs_of(tables[0], times)] or [tables]:
        table, found = _choose(candidates, times)
        signals, m = found["inputs"] + found["outputs"], len(found["inputs"])
        taken = [index for index, _ in signals + found["time"]]
        for index in {index for index in taken if taken.count(index) > 1}:
            raise DataError(
                f"Column {table.names[index]!r} of {path} is chosen twice. Each column is one "
                "input, one output or the time."
            )
        for index, name in (own for own in signals if own[0] in table.meanings):
            meant, where = meanings.setdefault(name, (table.meanings[index], table.source))
            if meant != table.meanings[index]:
                raise DataError(
                    f"{name!r} is {meant!r} in {where}, but {table.meanings[index]!r} in "
                    f"{table.source}. Choose it by its name, in place of the number in brackets."
                )
        table = table if timed else replace(table, clocks={})
        clock, asked = next((j for j, _ in found["time"]), None), True
        if timed and clock is None and not all(index in table.clocks for index in taken):
            clock, asked = table.evident_time(taken), find_time or dt is not None
        for episode in episodes_of(table, taken if clock is None else [*taken, clock]):
            if whole and experiments:
                raise DataError(
                    f"{path} holds several experiments. Use read_experiments, or give one group's "
                    "channels as group/name."
                )
            used = clock if asked or _runs_backwards(episode, clock) else None
            experiments += _stretches(episode, signals, m, used, dt, whole)
    return experiments


def _choose(tables: list[Table], wanted: Wanted) -> tuple[Table, dict[str, list[tuple[int, str]]]]:
    """Where each tag or channel has its own clock, the name of a time column says nothing more."""
    try:
        return choose_table(tables, wanted)
    except DataError as error:
        named = any(is_time_name(str(name)) for name in wanted["time"])
        if not wanted["time"] or not (tables[-1].tagged or (tables[-1].clocks and named)):
            raise
        table, found = choose_table(tables[-1:], {**wanted, "time": []})
        if not all(j in table.clocks for j, _ in found["inputs"] + found["outputs"]):
            raise error from None
        return table, found


def _stretches(
    table: Table,
    signals: list[tuple[int, str]],
    m: int,
    time: int | None,
    dt: float | None,
    whole: bool,
) -> list[Experiment]:
    """Return the stretches of one run. Without any time, a row counts as 1."""
    indices, names = [index for index, _ in signals], column_names(signals)
    clocks = clocks_of(table, indices, time)
    if dt is None and (clocks is None or on_one_grid(clocks) is not None):
        columns = read_columns(table, signals, time, clocks=clocks)
        if whole:
            columns.require_unbroken(_SPLIT)
        return split_log(columns, m)
    table.say_doubts(indices)
    if clocks is None:
        clocks = [
            (table.stated_dt(indices) or 1.0) * np.arange(len(table.columns[indices[0]]))
        ] * len(names)
    dt, spans, parts = resampled(table, indices, names, m, clocks, dt)
    if len(spans) > 1:
        gap = f"{table.source} has {gap_words(table, indices, clocks, spans)}"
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
        times = read_clock(table, time, say=False).times
        if is_newest_first(times):
            return True
        uneven = len(sampling_of(times, str).breaks) > 0
    except DataError:
        uneven = True
    if uneven:
        name = table.names[time]
        warn(f"{table.source}: column {name!r} shows uneven sampling. Pass time={name!r} to check.")
    return False
