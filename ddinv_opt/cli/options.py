"""Options that several commands share, and the parsing of their values."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..arrays import Array
from ..errors import DataError
from ..files.names import matches
from ..problem.sets import Box

LEARNING, LIMITS, WEIGHTS = "Learning", "Limits", "Weights"


def option(*names: str, help: str, value: str | None = None, panel: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=value, rich_help_panel=panel, show_default=False)


def values(name: str, help: str, panel: str | None = LIMITS) -> Any:
    """An option that takes one number, or one per channel."""
    return option(name, help=help, value="A,B", panel=panel)


Out = Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.", readable=False)]
Plot = Annotated[
    Path | None, option(help="The plot to write, or 'none'. Default: beside the CSV.", value="FILE")
]
Rig = Annotated[
    Path, option(help="The wiring file: the plant's address and channels.", value="FILE")
]
Write = Annotated[bool, option("--write", help="Write to the plant. Without it, only read.")]
Band = Annotated[
    str | None, option(help="Frequencies to work in, in cycles per unit of time.", value="LOW,HIGH")
]
Levels = Annotated[
    list[str] | None,
    option(help="The only values of an input. Repeat it for more.", value="NAME=A,B", panel=LIMITS),
]
Dwell = Annotated[
    list[str] | None,
    option(help="Fewest samples at each of its levels.", value="NAME=A,B", panel=LIMITS),
]
Lower = Annotated[str | None, values("--min", "Lowest input: one value, or one per input.")]
Upper = Annotated[str | None, values("--max", "Highest input.")]
Rate = Annotated[str | None, values("--rate", "Largest change of input per sample.")]


def split_names(text: str) -> list[str]:
    """Split at commas, except within quotes or brackets, as in `"a, b",flow (l,min)`."""
    pieces = re.findall(r'(?:"[^"]*"|\([^()]*\)|\[[^\[\]]*\]|[^,])+', text)
    return [re.sub(r'^"(.*)"$', r"\1", piece.strip()) for piece in pieces if piece.strip()]


def numbers(text: str, flag: str, count: int) -> Array:
    """Return one number per channel, from that many or from one for all."""
    try:
        parsed = np.array([float(piece) for piece in text.split(",")])
    except ValueError:
        parsed = np.full(1, np.nan)
    if np.isnan(parsed).any():
        raise DataError(f"{flag} is {text!r}; give numbers with a decimal point, such as 0.5,2.")
    if len(parsed) not in (1, count):
        raise DataError(
            f"{flag} has {len(parsed)} values for {count} channel(s). Give one, or one each, "
            "with a decimal point."
        )
    return parsed * np.ones(count)


def band(text: str | None) -> tuple[float, float] | None:
    """Return the two ends that --band gives."""
    if text is None:
        return None
    if text.count(",") != 1:
        raise DataError(f"--band is {text!r}; give the lowest and the highest frequency, as 1,40.")
    low, high = numbers(text, "--band", 2)
    return low, high


def named_numbers(pairs: Sequence[str] | None, flag: str, names: Sequence[str]) -> dict[str, Array]:
    """Return the numbers of each NAME=A,B under the channel's own name."""
    found = {}
    for pair in pairs or ():
        name, _, text = pair.rpartition("=")
        if len(places := matches(name.strip().strip('"'), names)) != 1:
            raise DataError(f"{flag} is {pair!r}. Give NAME=VALUE, with a name from {list(names)}.")
        found[names[places[0]]] = numbers(text, flag, text.count(",") + 1)
    return found


def switches(
    levels: Sequence[str] | None, dwell: Sequence[str] | None, names: Sequence[str]
) -> dict[str, Any]:
    """Return the arguments for --levels and --dwell, if they are given."""
    found = {
        "input_levels": named_numbers(levels, "--levels", names),
        "dwell": named_numbers(dwell, "--dwell", names),
    }
    return {argument: given for argument, given in found.items() if given}


def box(lower: str | None, upper: str | None, prefix: str, count: int) -> Box:
    """Return the box of a pair of flags. A missing one is no limit."""
    low = -np.inf if lower is None else numbers(lower, f"{prefix}min", count)
    high = np.inf if upper is None else numbers(upper, f"{prefix}max", count)
    try:
        return Box(low, high)
    except DataError as error:
        raise DataError(f"{prefix}min and {prefix}max: {error}") from None


def rate_box(rate: str | None, count: int, flag: str = "--rate") -> Box | None:
    if rate is None:
        return None
    size = numbers(rate, flag, count)
    if (size < 0).any():
        raise DataError(f"{flag} is {rate!r}; give the largest change per sample, zero or more.")
    return Box(-size, size)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spell out each argument that is a dataclass as its fields, so that commands share options."""
    declared = inspect.signature(command, eval_str=True).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in declared.items() if is_dataclass(p.annotation)
    }

    @functools.wraps(command)
    def run(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})
        command(**given)

    spelled = [
        item.replace(kind=item.KEYWORD_ONLY)
        for name, own in declared.items()
        for item in (
            inspect.signature(groups[name]).parameters.values() if name in groups else [own]
        )
    ]
    run.__signature__ = inspect.Signature(spelled)  # type: ignore[attr-defined]
    run.__annotations__ = {item.name: item.annotation for item in spelled}
    return run
