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
from .aligning import clocks_of, on_one_grid, resampled
from .columns import Columns, choose_table, column_names, read_columns
from .formats import read_tables
from .names import is_time_name
from .runs import Wanted, episodes_of, runs_of
from .sampling import is_newest_first, read_times, sampling_of
from .table import Choice, Table

Choices = Iterable[Choice] | Choice
# Rows named in a message about gaps.
MOST_NAMED = 5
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
        bring their own time need none, and are aligned by it.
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
    """Like `read_experiment`, with an experiment per run, and split at gaps with a warning."""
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
        times = read_times(table, time, say=False)
        if is_newest_first(times):
            return True
        uneven = len(sampling_of(times, str).breaks) > 0
    except DataError:
        uneven = True
    if uneven:
        name = table.names[time]
        warn(f"{table.source}: column {name!r} shows uneven sampling. Pass time={name!r} to check.")
    return False
