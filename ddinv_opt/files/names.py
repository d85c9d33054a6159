"""Finding a column by a name as the user types it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence

_UNIT = (
    r"[munk\u03bcc]?(?:s|v|a|w|m|g|n|pa|bar|hz|l|j)|secs?|seconds?|min|minutes?|h|hours?|volts?|"
    r"amps?|amperes?|watts?|(?:deg ?|\u00b0)[cf]?|celsius|[ckf%1-]|pct|percent|rad|rpm|psi|nm|kwh"
)
_UNITS = re.compile(rf"(?:{_UNIT})(?:\^?\d)?(?:/(?:{_UNIT})(?:\^?\d)?)?|\(.*\)|\[.*\]|", re.I)
_SUFFIX = re.compile(
    rf"(?<=\S)(?:\s*(?:\([^()]*\)|\[[^\[\]]*\])|\s*/\s*(?:{_UNIT})|[_ ,]+(?!\d)(?:{_UNIT}))\s*$",
    re.I,
)
_TIME = re.compile(
    r"t|(elapsed)?time|(date)?time(stamp)?|date|seconds?|zeit|temps|tiempo|tempo|xvalue"
)
_TIME_UNIT = re.compile(
    r"(?<=\w)(?:[_ ]+|\s*[(\[]|\s+/\s*)(?:[mnu\u03bc]?s|m?secs?|seconds?)[)\]]?\s*$", re.I
)
_STEP = re.compile(r"dt|ts|increment|delta[xt]|sampl(e|ing)(time|interval|period)")


def is_unit(cell: str) -> bool:
    return bool(_UNITS.fullmatch(cell))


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
    return re.sub(r"[\s_\u200b-\u200f\ufeff]|(?<=\w)-(?=\w)", "", text).strip("'\"")


def without_unit(name: str) -> str:
    return _SUFFIX.sub("", unicodedata.normalize("NFKC", name))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the positions of the names that fit `wanted` most closely.

    A unit may be left out on either side, but two different units never match.
    """
    tests: list[Callable[[str], bool]] = [
        lambda name: name == wanted,
        lambda name: fold(name) == fold(wanted),
        lambda name: fold(without_unit(name)) == fold(wanted),
        lambda name: fold(name) == fold(without_unit(wanted)),
    ]
    for test in tests:
        if found := [index for index, name in enumerate(names) if name and test(name)]:
            return found
    return []
