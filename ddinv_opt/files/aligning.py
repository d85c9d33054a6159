"""The one place where channels with times of their own are put on one clock."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import DataError, warn
from .sampling import JITTER, read_clock
from .table import Table
from .timebase import Clock, on_one_clock

# A grid with this many times the rows of the file can only be a slip of units.
MOST_GROWTH = 200
# Times within this share of a step are the same instant.
SAME = JITTER / 5


def clocks_of(table: Table, indices: Sequence[int], time: int | None) -> list[Array] | None:
    """Return the times of each column: those of the `time` column, or else its own."""
    own = [table.clocks[j] for j in indices if j in table.clocks]
    times, names = [np.asarray(clock.times) for clock in own], [table.names[j] for j in indices]
    used = [j for j in [*indices, time] if j is not None]
    lengths = {table.names[j]: len(np.asarray(table.columns[j])) for j in used}
    unequal = len(set(lengths.values())) > 1
    if len(own) == len(indices) and (time is None or unequal or time in table.time_columns):
        own = own if time is None else _named_clocks(table, indices, time)
        return _sharing_time(table, names, on_one_clock(table.source, names, own))
    if unequal:
        raise DataError(f"{table.source} has signals of unequal lengths, {lengths}. Trim them.")
    if time is None:
        return None
    if not are_one(times):
        warn(
            f"{table.source}: the channels have times of their own, which differ, but a time "
            "column pairs them row by row. Name none to have them aligned."
        )
    return [read_clock(table, time).times] * len(indices)


def _named_clocks(table: Table, indices: Sequence[int], time: int) -> list[Clock]:
    """Return for each channel the column in its own group that is named as `time` is."""
    names, found, unused = table.names, [], True
    leaf = re.split(r"[/.]", names[time])[-1]
    for j in indices:
        sibling = re.sub(r"[^/.]*$", "", names[j]) + leaf
        k = names.index(sibling) if sibling in names else time
        if len(table.columns[k]) != len(table.columns[j]):
            found.append(table.clocks[j])
            continue
        clock, unused = table.time_columns.get(k) or read_clock(table, k), False
        same = np.array_equal(clock.times, table.clocks[j].times, True)
        found.append(table.clocks[j] if same else clock)
    if unused and not any(np.array_equal(table.numbers(time), own.times) for own in found):
        warn(
            f"{table.source}: {names[time]!r} has another length than the channels, so it is not "
            "their time. Each goes by its own."
        )
    return found


def are_one(clocks: Sequence[Array]) -> bool:
    return all(own is clocks[0] or np.array_equal(own, clocks[0], True) for own in clocks)


def _span(clock: Array) -> tuple[float, float]:
    known = clock[~np.isnan(clock)]
    return known.min(initial=np.inf), known.max(initial=-np.inf)


def _overlap(clocks: Sequence[Array]) -> bool:
    """An input that never changes may have one value, which holds from then on."""
    starts, stops = zip(*(_span(own) for own in clocks), strict=True)
    return are_one(clocks) or (
        max(starts) < max(stops) and (max(starts) < min(stops) or min(map(len, clocks)) < 2)
    )


def _sharing_time(table: Table, names: Sequence[str], clocks: list[Array]) -> list[Array]:
    if _overlap(clocks):
        return clocks
    spans = ", ".join(
        "{!r} from {:.10g} to {:.10g}".format(name, *_span(clock))
        for name, clock in zip(names, clocks, strict=True)
    )
    raise DataError(f"{table.source}: the channels share no span of time. It has {spans}.")


def on_one_grid(clocks: Sequence[Array]) -> Array | None:
    """Return the instants at which channels of one rate were sampled together, or else None."""
    if are_one(clocks):
        return clocks[0]
    known = [clock[~np.isnan(clock)] for clock in clocks]
    steps = np.array([np.median(np.abs(np.diff(own))) if len(own) > 1 else np.nan for own in known])
    times = np.unique(np.concatenate(known))
    times = times[np.diff(times, prepend=-np.inf) > SAME * steps.min()]
    if len(times) < 2 or np.diff(times).min() < JITTER * steps.min():
        return None
    shared = sum(map(len, known)) > (len(known) - JITTER) * np.sum(
        (times >= max(own.min() for own in known)) & (times <= min(own.max() for own in known))
    )
    return times if shared and np.abs(steps / np.median(np.diff(times)) - 1).max() < SAME else None


def joined(
    table: Table, clocks: list[Array], signals: list[Array], names: Sequence[str]
) -> tuple[Array, Array]:
    """Put signals of one rate side by side. One that lacks a sample has NaN there."""
    if are_one(clocks):
        return clocks[0], np.column_stack(signals)
    if (times := on_one_grid(clocks)) is None:
        raise DataError(
            f"{table.source} has these signals at different times. Give them one time column."
        )
    values = np.full((len(times), len(signals)), np.nan)
    for column, clock, signal in zip(values.T, clocks, signals, strict=True):
        timed = ~np.isnan(clock)
        column[np.searchsorted(times, clock[timed], "right") - 1] = signal[timed]
    whole = np.flatnonzero(~np.isnan(values).any(axis=1))
    shared = slice(whole[0], whole[-1] + 1) if len(whole) else slice(None)
    if trimmed := trimmed_words(
        names, clocks, times[shared][[0, -1]], np.median(np.diff(times)) / 2
    ):
        warn(f"{table.source}: {trimmed}")
    return times[shared], values[shared]


def trimmed_words(names: Sequence[str], clocks: Sequence[Array], span: Array, least: float) -> str:
    """Return a warning that names each channel which loses more than `least` outside `span`."""
    cut = []
    for name, clock in zip(names, clocks, strict=True):
        first, last = _span(clock)
        ends = {"start": span[0] - first, "end": last - span[1]}
        if words := [f"{size:.4g} at its {end}" for end, size in ends.items() if size > least]:
            cut.append(f"{name!r} by {' and '.join(words)}")
    return f"The channels were trimmed to the time that they share: {', '.join(cut)}." * bool(cut)
