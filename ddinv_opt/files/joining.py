"""Files that each hold some of the channels, as one table in which each keeps its own clock."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import tzinfo
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..atomic import PathLike
from ..errors import DataError, warn
from .formats import read_tables
from .names import fold
from .runs import Wanted, runs_of
from .sampling import read_clock
from .table import Choice, Table
from .timebase import Clock, in_zone, on_one_clock


class _Found(NamedTuple):
    """The columns of one file that a choice stands for, with their names."""

    table: Table
    columns: list[tuple[int, str]]


def sorted_files(
    paths: Sequence[PathLike], wanted: Wanted
) -> Iterator[tuple[PathLike, list[Table], bool]]:
    """Yield each file with its tables, and whether it is a log by itself."""
    choices = [choice for own in wanted.values() for choice in own]
    for path in paths:
        tables = read_tables(path)
        if len(paths) == 1 or runs_of(tables[0], wanted):
            yield path, tables, True
            continue
        # A file that holds none is read alone, which says what it lacks.
        held = [_in_tables(tables, choice) is not None for choice in choices]
        yield path, tables, all(held) or not any(_find(path, tables, own) for own in choices)


def _in_tables(tables: Sequence[Table], choice: Choice) -> _Found | None:
    for table in tables:
        with suppress(DataError):
            return _Found(table, table.find(choice, ""))
    return _in_tables([tables[0].deeper()], choice) if tables[0].deeper else None


def _find(path: PathLike, tables: Sequence[Table], choice: Choice) -> _Found | None:
    """A column also goes by `file/column`, and a file's only signal by the file's name."""
    stem, (owner, _, inner) = fold(Path(path).stem), str(choice).partition("/")
    if found := _in_tables(tables, choice):
        return found
    if fold(owner) != stem:
        return None
    if inner:
        found = _in_tables(tables, inner)
        return found and _Found(found.table, [(j, f"{owner}/{name}") for j, name in found.columns])
    table = tables[-1]
    others = set(range(len(table.columns))) - {table.evident_time(())}
    return _Found(table, [(others.pop(), owner)]) if len(others) == 1 else None


def joined_table(
    files: Sequence[tuple[PathLike, list[Table]]],
    wanted: Wanted,
    time: Choice | None,
    zone: tzinfo | None,
) -> tuple[Table, Wanted]:
    """Return the table of the wanted channels, and their positions in it."""
    source = " with ".join(str(path) for path, _ in files)
    columns: list[Array] = []
    untimed = not any(_has_time(tables, time) for _, tables in files)
    names, clocks, places = [], {}, {key: list[int]() for key in wanted}
    for key, choice in ((key, choice) for key, choices in wanted.items() for choice in choices):
        holders = list(filter(None, (_find(path, tables, choice) for path, tables in files)))
        if not holders:
            listed = " ".join(f"{path}: {tables[-1].listing()}" for path, tables in files)
            raise DataError(f"{key}: no file has a column {choice!r}. {listed}")
        for found in holders:
            found.table.say_doubts(j for j, _ in found.columns)
        for members in zip(*(found.columns for found in holders), strict=False):
            if untimed and len(holders) == 1:
                values = holders[0].table.numbers(members[0][0])
            else:
                timed = (
                    _timed(own.table, j, time) for own, (j, _) in zip(holders, members, strict=True)
                )
                pieces = [(values, in_zone(clock, zone)) for values, clock in timed]
                values, clocks[len(columns)] = _in_sequence(source, members[0][1], pieces, holders)
            places[key].append(len(columns))
            columns.append(values)
            names.append(members[0][1])
    rows = range(1, 1 + max(map(len, columns)))
    if not untimed:
        return Table(source, columns, rows, [names], clocks=clocks, tagged=True), places
    if len(set(lengths := dict(zip(names, map(len, columns), strict=True)).values())) > 1:
        raise DataError(
            f"{source} have no time by which to join them, and unequal lengths, {list(lengths)}. "
            "Name the time column, or trim them."
        )
    warn(f"{source} have no times, so they were joined row by row. Check that they start together.")
    steps = {tables[-1].dt for _, tables in files} - {None}
    if len(steps) > 1:
        raise DataError(f"{source} state different sample times. Give each a time column.")
    return Table(source, columns, rows, [names], dt=min(steps, default=None)), places  # type: ignore[type-var]


def _has_time(tables: Sequence[Table], time: Choice | None) -> bool:
    return time is not None or any(own.clocks or own.evident_time(()) is not None for own in tables)


def hold_all(files: Sequence[tuple[PathLike, list[Table]]], wanted: Wanted) -> bool:
    """Say whether some files together have every wanted channel."""
    choices = (choice for own in wanted.values() for choice in own)
    return all(any(_find(path, tables, choice) for path, tables in files) for choice in choices)


def _timed(table: Table, index: int, time: Choice | None) -> tuple[Array, Clock]:
    """Return a column with its clock: its own, the named one, or the file's evident time."""
    if index in table.clocks:
        return table.numbers(index), table.clocks[index]
    named = None if time is None else _in_tables([table], time)
    column = named.columns[0][0] if named else table.evident_time([index])
    if column is None:
        raise DataError(
            f"{table.source} holds only some of the channels, and has no time by which to join it "
            f"to the other files. Name its time column. {table.listing()}"
        )
    return table.numbers(index), read_clock(table, column)


def _in_sequence(
    source: str, name: str, pieces: list[tuple[Array, Clock]], holders: Sequence[_Found]
) -> tuple[Array, Clock]:
    """Return a channel that goes on from one file to the next as one."""
    if len(pieces) == 1:
        return pieces[0]
    clocks, files = [clock for _, clock in pieces], [found.table.source for found in holders]
    times = on_one_clock(source, files, clocks)
    order = np.argsort([np.nanmin(own) for own in times])
    for early, late in pairwise(order):
        if np.nanmax(times[early]) > np.nanmin(times[late]):
            raise DataError(
                f"{name!r} is in both {files[early]} and {files[late]}, at the same times. Put the "
                f"file's name before it, as in '{Path(files[early]).stem}/{name}'."
            )
    units, origins = (
        {own.unit for own in clocks},
        [own.origin for own in clocks if own.origin is not None],
    )
    joined = np.concatenate([times[k] for k in order])
    clock = Clock(joined, units.pop() if len(units) == 1 else 1.0, min(origins, default=None))
    return np.concatenate([pieces[k][0] for k in order]), replace(
        clock, measures=clocks[0].measures, local=all(own.local for own in clocks)
    )
