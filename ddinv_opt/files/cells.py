"""What the text of a cell stands for: a number, a moment, a missing value, or words."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
# A number with each decimal mark. Digits may be grouped in threes by the other mark or a space.
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT,
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
# How each month starts in English, and in German, French, Spanish, Portuguese, Italian, Dutch,
# Polish and the Scandinavian languages.
MONTHS = {
    "Jan": "jan|j\u00e4n|ene|gen|sty",
    "Feb": "feb|f[e\u00e9]v|lut",
    "Mar": "mar|m\u00e4r|mrz|mrt|maa",
    "Apr": "apr|avr|abr|kwi",
    "May": "ma[yigj]|mei",
    "Jun": "jun|juin|giu|cze",
    "Jul": "jul|juil|lug|lip",
    "Aug": "aug|ao[u\u00fb]|ago|sie",
    "Sep": "se[pt]|wrz",
    "Oct": "o[cktu]t|pa\u017a",
    "Nov": "nov|lis",
    "Dec": "de[czs]|d[i\u00e9]c|gru",
}
_MONTH = rf"(?:{'|'.join(MONTHS.values())})[^\W\d_]*\.?"
DATE = re.compile(
    rf"(?:[^\W\d_]{{2,10}}\.?,? )?(?:\d{{1,4}}(?P<mark>[-/.])\d\d?(?P=mark)\d{{1,4}}"
    rf"|\d\d?[- ./]+(?:de )?{_MONTH}[- ,/]+(?:de )?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})",
    re.IGNORECASE,
)
CLOCK = re.compile(
    r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt))?(?: ?[+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_MOMENT = re.compile(
    rf"{DATE.pattern}(?:(?:T|,? +){CLOCK.pattern})?|{CLOCK.pattern}|\d{{8}}T\d{{6}}\S*",
    re.IGNORECASE,
)
_MISSING = re.compile(
    r"|[+-]?(?:nan|inf|infinity)|nat|n/?a|<na>|null|none|-+|[?.\u2013\u2014]|\\n"
    r"|#(?:n/a|nv|(?:div/0|value|ref|num|null)!|name\?)",
    re.IGNORECASE,
)
# What historians and home servers write in place of a value that they did not get.
_BAD = re.compile(
    r"bad(?: ?(?:data|input|value|quality|total))?|i/o timeout|(?:comm|calc|inp) fail(?:ed|ure)?"
    r"|no (?:data|sample|result|value)|not connect(?:ed)?|(?:over|under|out of) ?range|pt created"
    r"|out of serv(?:ice)?|scan (?:off|timeout)|(?:intf )?shut(?:down)?|arc off-?line|configure"
    r"|unavailable|unknown|invalid(?: data| float)?|(?:\[-?\d+\] )?no good data.*|\?{2,}|\*{2,}",
    re.IGNORECASE,
)
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}

# How JavaScript prints a date: Tue Mar 04 2025 13:00:00 GMT+0100 (Central European Standard Time).
BROWSER_DATE = re.compile(
    r"^\w{3} (Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec) (\d\d?) (\d{4}) "
    r"(\d\d:\d\d:\d\d) GMT([-+]\d\d)(\d\d)( \(.*\))?$"
)


def tidy(cell: str) -> str:
    """Return a cell without padding, invisible characters or typographic digits and signs."""
    if not cell.isascii():
        cell = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", cell))
    return cell.replace("\u2212", "-").strip().removeprefix("'")


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())


def is_moment(cell: str) -> bool:
    return bool(_MOMENT.fullmatch(cell) or BROWSER_DATE.match(cell))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_moment(cell)


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell)) or is_bad(cell)


def is_bad(cell: str) -> bool:
    """Say whether a cell marks its value as bad, which an empty one does not."""
    return bool(_BAD.fullmatch(cell))


def is_switch(cell: str) -> bool:
    return cell.lower() in _SWITCH


def is_words(cell: str) -> bool:
    return not (is_value(cell) or is_missing(cell))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell cannot be read without."""
    proven = set()
    for cell in cells:
        fitting = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
        if len(fitting) == 1:
            proven.update(fitting)
    return proven


def to_number(cell: str, mark: str) -> float | None:
    """Return the value of a cell, NaN if it is missing, or None if it is no number."""
    if _SPELLINGS[mark].fullmatch(cell):
        plain = re.sub(rf"[^-+\deEdD{mark}]", "", cell).replace(",", ".")
        return float(plain.lower().replace("d", "e"))
    return float("nan") if is_missing(cell) else _SWITCH.get(cell.lower())
