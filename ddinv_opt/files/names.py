"""Finding a column by a name as the user types it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence

_UNIT = (
    r"[munk\u03bcc]?(?:s|v|a|w|m|g|n|pa|bar|hz|l|j)|secs?|seconds?|min|minutes?|h|hours?|volts?|"
    r"amps?|amperes?|watts?|(?:deg ?|\u00b0)[cf]?|celsius|[ckf%1-]|pct|percent|rad|rpm|psi|nm|kwh"
)
# These are no unit at the end of a name, where they would hide too much of it.
_ALONE = rf"{_UNIT}|t|d|hr|lbs?|gal|gpm|ppm|ph|m?wh|kva|deg|mol|ohms?|lu?x|db|ft|in|inch|psig|barg"
_MEASURE = rf"(?:{_ALONE})(?:\^?\d)?(?:/(?:{_ALONE})(?:\^?\d)?)?"
_UNITS = re.compile(rf"{_MEASURE}|\(.*\)|\[.*\]|", re.I)
_MEASURED = re.compile(rf"([-+]?[\d.,']*\d(?:e[-+]?\d+)?) ?(?![-\d])({_MEASURE})", re.I)
_SECONDS = {
    1e-9: "ns|nsecs?|nanoseconds?",
    1e-6: "[u\u03bc](s|secs?)|microseconds?",
    1e-3: "ms|msecs?|milliseconds?",
    1.0: "s|secs?|seconds?",
    60.0: "mins?|minutes?",
    3600.0: "h|hrs?|hours?",
    86_400.0: "d|days?",
    604_800.0: "weeks?",
}
_SUFFIX = re.compile(
    rf"(?<=\S)(?:\s*(?:\([^()]*\)|\[[^\[\]]*\])|\s*/\s*(?:{_UNIT})|[_ ,]+(?!\d)(?:{_UNIT}))\s*$",
    re.I,
)
_TIME = re.compile(
    r"t|(elapsed)?time|(date)?time(stamps?)?|times|date|seconds?|zeit|temps|tiempo|tempo|xvalue"
)
_TIME_UNIT = re.compile(
    r"(?<=\w)(?:[_ ]+|\s*[(\[]|\s+/\s*)(?:[mnu\u03bc]?s|m?secs?|seconds?)[)\]]?\s*$", re.I
)
_STEP = re.compile(r"dt|ts|increment|delta[xt]|sampl(e|ing)(time|interval|period)")


def is_unit(cell: str) -> bool:
    return bool(_UNITS.fullmatch(cell))


def split_unit(cell: str) -> tuple[str, str]:
    """Return the number and the unit of a cell such as `20.5 kW`. Any other has no unit."""
    found = _MEASURED.fullmatch(cell)
    return (found[1], found[2]) if found else (cell, "")


def seconds_in(unit: str) -> float | None:
    """Return the seconds in a unit of time, or None if it is none."""
    unit = unicodedata.normalize("NFKC", unit).strip().lower()
    return next((size for size, words in _SECONDS.items() if re.fullmatch(words, unit)), None)


def seconds_by_name(name: str) -> float | None:
    """Return the seconds in the unit that ends a name such as `time_ms` or `t (s)`."""
    found = re.search(r"(?<=\w)[_ (\[/]+([^\W\d_]+)[)\]]?\s*$", name)
    # A lone letter after an underscore is as often a channel's name.
    return seconds_in(found[1]) if found and found[0] not in ("_h", "_d") else None


def is_time_name(name: str) -> bool:
    """Say whether a name stands for time. A capital T is as often a temperature."""
    bare = without_unit(name)
    return bool(_TIME.fullmatch(fold(bare))) and (bare != "T" or fold(name) in ("t(s)", "t[s]"))


def has_time_unit(name: str) -> bool:
    return bool(_TIME_UNIT.search(unicodedata.normalize("NFKC", name))) and not is_step_name(name)


def is_step_name(name: str) -> bool:
    """Say whether a name stands for the sample time."""
    return bool(_STEP.fullmatch(fold(without_unit(name.rstrip(" :=")))))


def fold(name: str) -> str:
    """Drop what people vary: case, spacing, and the quote that disarms a formula."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(
        r"[\s_\xad\u200b-\u200f\u202a-\u202e\u2060\ufeff]|(?<=\w)-(?=\w)", "", text
    ).strip("'\"")


def without_unit(name: str) -> str:
    return _SUFFIX.sub("", unicodedata.normalize("NFKC", name))


def matches(wanted: str, names: Sequence[str], units: bool = True) -> list[int]:
    """Return the positions of the names that fit `wanted` most closely.

    With `units`, one may be left out on either side, but two different units never match.
    """
    tests: list[Callable[[str], bool]] = [
        lambda name: name == wanted,
        lambda name: fold(name) == fold(wanted),
        lambda name: fold(without_unit(name)) == fold(wanted),
        lambda name: fold(name) == fold(without_unit(wanted)),
    ]
    for test in tests[: None if units else 2]:
        if found := [index for index, name in enumerate(names) if name and test(name)]:
            return found
    return []
