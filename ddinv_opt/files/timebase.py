"""Each channel's clock, and the one rule by which several are joined: on evidence, or with a word.

Times are first brought to one unit and one origin. A stamp's clock is then told by its arrivals at
the recorder. Clocks that nothing relates are taken to start together, and the user is told.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ..arrays import Array
from ..errors import DataError, warn

# In seconds: a message may be this late without a doubt, and no network makes it later than that.
USUAL_LATENCY, MOST_LATENCY = 0.1, 1.0
# Clocks that are this many seconds apart count from different zeros.
OTHER_EPOCH = 1e6
# Records of one run that differ this many times in length are likely in different units.
OTHER_UNIT = 50.0


@dataclass(frozen=True, eq=False)
class Clock:
    """A channel's `times`, which may be `Deferred`, and what they count.

    `unit` is in seconds, if the file says. `origin` is the date of their zero in seconds since
    1970, if they are on the calendar. `measures` is what rises with them. Stamps that a recorder
    got also have its `arrivals`, and their `lateness`: the arrival less the stamp, in seconds.
    A `local` origin is a wall clock's, of no stated zone, and counts as UTC.
    """

    times: Any
    unit: float | None = None
    origin: float | None = None
    measures: str = "time"
    arrivals: Any = None
    lateness: Any = None
    local: bool = False


def checked_zone(name: str | None) -> tzinfo | None:
    """Return the zone for a name such as "Europe/Berlin", "UTC" or "+01:00"."""
    if name is None:
        return None
    try:
        if re.fullmatch(r"[-+]\d\d:?\d\d|Z", name):
            return datetime.strptime(name, "%z").tzinfo
        # "localtime" would make the result depend on the machine.
        return UTC if name == "UTC" else ZoneInfo(name.removeprefix("localtime"))
    except (KeyError, OSError, TypeError, ValueError):
        raise DataError(
            f'time_zone is {name!r}. Give a name such as "Europe/Berlin", or an offset: "+01:00".'
        ) from None


def in_zone(clock: Clock, zone: tzinfo | None) -> Clock:
    """Return a clock whose wall-clock times are taken to be those of a zone."""
    if zone is None or not clock.local or clock.origin is None:
        return clock
    import pandas as pd

    wall = pd.to_datetime(clock.origin + np.asarray(clock.times) * (clock.unit or 1), unit="s")
    first = zone.utcoffset(datetime(1970, 1, 1) + timedelta(seconds=clock.origin)) or timedelta()
    # A repeated hour has been counted on already. The hour that spring skips is taken out here.
    there = wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
    offsets = (wall - there.tz_convert(None)).total_seconds().to_numpy() - first.total_seconds()
    times = np.asarray(clock.times) - np.fmax(offsets, 0).round() / (clock.unit or 1)
    return replace(clock, times=times, origin=clock.origin - first.total_seconds(), local=False)


def on_one_clock(source: str, names: Sequence[str], clocks: Sequence[Clock]) -> list[Array]:
    """Return the times of each channel on a common clock: in the unit they share, or in seconds."""
    if len({clock.measures for clock in clocks}) > 1:
        listed = ", ".join(f"{n!r} by {c.measures}" for n, c in zip(names, clocks, strict=True))
        raise DataError(f"{source} samples {listed}. Choose channels that are sampled alike.")
    if all(clock is clocks[0] for clock in clocks):
        return [np.asarray(clocks[0].times)] * len(clocks)
    times, said = _in_one_unit(names, clocks)
    if all(clock.arrivals is not None for clock in clocks) and len({c.origin for c in clocks}) == 1:
        said += _by_arrivals(names, clocks, times)
    else:
        said += _from_one_origin(names, clocks, times)
    if said:
        warn(f"{source}: {' '.join(said)}")
    return times


def _length(times: Array) -> float:
    return (
        float(np.nan_to_num(np.fmax.reduce(times) - np.fmin.reduce(times))) if len(times) else 0.0
    )


def _in_one_unit(names: Sequence[str], clocks: Sequence[Clock]) -> tuple[list[Array], list[str]]:
    times, units = [np.asarray(c.times) for c in clocks], {c.unit for c in clocks} - {None}
    said: list[str] = []
    if len(units) > 1:
        times = [own * (clock.unit or 1.0) for own, clock in zip(times, clocks, strict=True)]
        said.append("The channels' times are in different units, so dt is in seconds.")
    # An input that is logged only when it changes may have a short record.
    busy = np.flatnonzero([len(own) > OTHER_UNIT for own in times])
    if len(busy) and any(clock.unit is None for clock in clocks):
        lengths = np.array([abs(own[-1] - own[0]) if len(own) else 0.0 for own in times])
        short, long = busy[lengths[busy].argmin()], busy[lengths[busy].argmax()]
        if lengths[long] > OTHER_UNIT * lengths[short] > 0:
            said.append(
                f"The times of {names[long]!r} span {lengths[long] / lengths[short]:.3g} times "
                f"those of {names[short]!r}, so they may be in another unit. State each unit."
            )
    return times, said


def _from_one_origin(
    names: Sequence[str], clocks: Sequence[Clock], times: list[Array]
) -> list[str]:
    """Shift the dated `times` to the earliest origin. Say so if some have no date."""
    dated = [j for j, clock in enumerate(clocks) if clock.origin is not None]
    first = min((clocks[j].origin or 0.0 for j in dated), default=0.0)
    units = {clock.unit for clock in clocks} - {None}
    unit = (units.pop() if len(units) == 1 else None) or 1.0
    for j in dated:
        # A date in seconds since 1970 has digits down to a microsecond.
        if late := round((clocks[j].origin or 0.0) - first, 6):
            times[j] = times[j] + late / unit
    local, zoned = ([names[j] for j in dated if clocks[j].local is kind] for kind in (True, False))
    said = [
        f"The times of {wall!r} state no zone, while those of {other!r} do. They were taken as "
        "UTC. If they are local, give time_zone (--time-zone)."
        for wall, other in zip(local[:1], zoned[:1], strict=False)
    ]
    if len(dated) in (0, len(clocks)):
        return said
    other = next(j for j in range(len(clocks)) if j not in dated)
    doubt = abs(_length(times[dated[0]]) - _length(times[other]))
    return [
        *said,
        f"The times of {names[dated[0]]!r} are dates, and those of {names[other]!r} are not. Their "
        f"clocks were taken to start together, which nothing shows: the records differ by "
        f"{doubt:.4g} in length. Check the delay.",
    ]


def _by_arrivals(names: Sequence[str], clocks: Sequence[Clock], times: list[Array]) -> list[str]:
    """Put `times` on the clock of the last channel that has stamps, by when each message came."""
    stamped = [j for j, clock in enumerate(clocks) if np.asarray(clock.lateness).any()]
    if not stamped:
        return []
    ruler, said = stamped[-1], []
    for j, clock in enumerate(clocks):
        if j == ruler or not len(times[j]):
            continue
        arrivals = np.asarray(clock.arrivals)
        found, scatter = _at_arrivals(clocks[ruler], times[ruler], arrivals)
        if j in stamped:
            gap = float(np.nanmedian(found - times[j]))
            lateness = (np.nanmedian(np.asarray(clocks[k].lateness)) for k in (j, ruler))
            # Stamps that are far from the calendar count from their own zero.
            apart = abs(gap) > MOST_LATENCY or abs(np.subtract(*lateness)) > OTHER_EPOCH
        else:
            gap = float(np.nanmedian(np.asarray(clocks[ruler].lateness)))
            apart = not -USUAL_LATENCY / 100 <= gap <= MOST_LATENCY
        pair = f"{names[j]!r} and {names[ruler]!r}"
        if apart:
            timed = ~np.isnan(times[j])
            if j in stamped and _length(times[j]):
                line = np.polynomial.Polynomial.fit(times[j][timed], found[timed], 1)
                found = line(times[j])
            said.append(
                f"{pair} are on different clocks, so they were joined by their times of arrival. "
                f"That shifted {names[j]!r} by {np.nanmedian(found - times[j]):.4g} s. The "
                f"arrivals scatter by {scatter:.2g} s, and any latency is now part of the delay."
            )
            times[j] = found
        elif abs(gap) > USUAL_LATENCY:
            said.append(
                f"By their times of arrival, the clocks of {pair} differ by {abs(gap):.3g} s. That "
                "was taken for latency. If the clocks are not in step, the delay is off by as much."
            )
    return list(dict.fromkeys(said))


def _at_arrivals(ruler: Clock, stamps: Array, arrivals: Array) -> tuple[Array, float]:
    """Return what a clock showed at some arrivals, and the scatter of its own about their trend.

    A simulation's clock may run at any rate, and pause, so this interpolates.
    """
    known = ~np.isnan(stamps)
    own, stamps = np.asarray(ruler.arrivals)[known], stamps[known]
    rate = _length(stamps) / _length(own) if _length(own) else 1.0
    ahead = stamps - rate * own
    scatter = float(np.median(np.abs(np.diff(ahead)))) if len(own) > 1 else 0.0
    return rate * arrivals + np.interp(arrivals, own, ahead), round(scatter, 9)
