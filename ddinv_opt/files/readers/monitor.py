"""Lines of `name:value` pairs, as a serial monitor or plotter shows them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ..table import Table

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf|ovf)"
_PAIR = re.compile(
    rf"([^\W\d][\w ./()\[\]%-]{{0,60}}?) *[:=] *({_NUMBER})(?![\d:.])", re.IGNORECASE
)
# The Arduino monitor puts the time of arrival before each line, which is no time of sampling.
_ARRIVAL = re.compile(r"[\d:.]+ -> ")


def _pairs(line: str) -> list[tuple[str, str]]:
    found = _ARRIVAL.match(line)
    return _PAIR.findall(line[found.end() if found else 0 :][:4000])


def is_monitor(lines: Sequence[str]) -> bool:
    """Say whether most of the later lines are such pairs, and hold no other number."""
    body = [_ARRIVAL.sub("", line) for line in lines if line.strip()]
    body = body[len(body) // 2 :][-50:]
    plain = sum(bool(_pairs(line)) and not re.search(r"\d", _PAIR.sub("", line)) for line in body)
    return plain > 0.7 * len(body) > 1


def read_monitor(lines: Iterable[str], source: str) -> Table:
    """Make a row of each line or, with one pair to a line, of each round through the names."""
    found = [(row, pairs) for row, line in enumerate(lines, 1) if (pairs := _pairs(line))]
    by_line = np.median([len(pairs) for _, pairs in found]) > 1
    samples: list[dict[str, float]] = []
    rows: list[int] = []
    for row, pairs in found:
        if by_line or not samples or pairs[0][0] in samples[-1]:
            samples.append({})
            rows.append(row)
        samples[-1].update(
            (name, float(text.lower().replace("ovf", "nan"))) for name, text in pairs
        )
    counts = Counter(name for sample in samples for name in sample)
    names = [name for name, count in counts.items() if count > 1]
    usual = {name for name, count in counts.items() if count > len(samples) / 2}
    # A capture starts and stops in the middle of a line, and a board greets before it logs.
    whole = [k for k, sample in enumerate(samples) if usual <= set(sample)]
    kept = range(whole[0], whole[-1] + 1) if whole else range(len(samples))
    columns = [np.array([samples[k].get(name, np.nan) for k in kept]) for name in names]
    return Table(source, columns, np.array(rows)[kept], [names])
