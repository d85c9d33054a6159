"""References, measurements and polytopes from files."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from ..arrays import Array
from ..atomic import PathLike
from ..errors import DataError
from ..experiment import require_sample_time
from .cells import is_words, tidy
from .columns import Columns, choose_table, read_columns
from .formats import read_tables
from .names import matches
from .table import Table

_REMEDY = "Give a value for every sample."
_FREE = " To leave an output free there, give it <output>_emphasis 0 in --bounds."


def read_signal(
    path: PathLike,
    names: Sequence[str],
    dt: float | None,
    argument: str,
    *,
    timed: bool = True,
    like_log: bool = False,
    measured: bool = False,
    gaps: bool = False,
) -> Columns:
    """Read the columns called `names`, or a file of exactly that many unnamed columns.

    With `like_log`, a file without a header may also have the columns where the log has them.
    For `measured` signals, the reference columns of a written plan do not serve. With `gaps`,
    a missing value is NaN.
    """
    tables = read_tables(path)
    table = tables[0]
    unnamed = all(re.fullmatch(r"col\d+", name) for name in names)
    named = any(
        matches(label, spelling)
        for name in names
        for label in (name, f"{name}_reference")
        for other in tables
        for spelling in other.spellings
    )
    clock = table.evident_time(())
    rest = [(j, name) for j, name in enumerate(table.names) if j != clock]
    # Above a single column, a title cannot be told from a name.
    if not named and len(rest) == len(names) and (unnamed or table.titled or not table.spellings):
        chosen = rest
    elif named or (table.spellings and not table.titled and not unnamed) or (like_log and unnamed):
        labels = [name if measured else _label(table, name) for name in names]
        table, found = choose_table(tables, {argument: labels})
        chosen = found[argument]
    else:
        raise DataError(
            f"{argument}: {path} has {len(table.columns)} column(s) and none of the names "
            f"{list(names)}. Give it those names as a header, or exactly {len(names)} column(s). "
            "A single column with decimal commas needs the header."
        )
    time = table.evident_time(index for index, _ in chosen) if timed else None
    columns = read_columns(table if timed else replace(table, clocks={}), chosen, time, gaps)
    columns.require_unbroken(_REMEDY + _FREE * (argument == "--reference"))
    require_sample_time(columns.dt, dt, str(path))
    return columns


def read_polytope(path: PathLike, names: Sequence[str], argument: str) -> tuple[Array, Array]:
    """Read A and b of A v <= b. A row holds coefficients, then the bound."""
    table = read_tables(path)[0]
    # A column of text labels the rows.
    chosen = [
        (j, name)
        for j, name in enumerate(table.names)
        if not all(is_words(tidy(str(cell))) for cell in table.columns[j])
    ]
    if len(chosen) != len(names) + 1:
        raise DataError(
            f"{argument}: {path} has {len(chosen)} column(s). Give one row per inequality: "
            f"{len(names)} coefficient(s), for {list(names)}, and then the bound."
        )
    places = [matches(name, table.names) for name in names] if table.spellings else []
    if places and all(len(place) == 1 for place in places):
        order = [place[0] for place in places]
        chosen.sort(key=lambda item: order.index(item[0]) if item[0] in order else len(order))
    columns = read_columns(table, chosen, None)
    columns.require_unbroken("Give every coefficient, with 0 for none.")
    return columns.values[:, :-1], columns.values[:, -1]


def _label(table: Table, name: str) -> str:
    """Return the name under which a table holds a signal. A written plan serves as a reference."""
    planned = f"{name}_reference"
    return planned if matches(planned, table.names) and not matches(name, table.names) else name
