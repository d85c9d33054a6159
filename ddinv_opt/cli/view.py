"""What the terminal shows while a command runs on a plant."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TypeAlias

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from ..text import printable
from .console import say

# Seconds between two pictures on a terminal, and between two plain lines elsewhere.
REDRAW, PLAIN_LINE = 0.25, 5.0

Rows: TypeAlias = Callable[[], Mapping[str, str]]


@contextmanager
def live_view() -> Iterator[Callable[[Rows], None]]:
    """Yield what to call at each sample, with a function that gives the labelled rows to show."""
    console, due = Console(), 0.0
    # The picture is drawn by another thread, so a slow terminal does not hold up the loop.
    live = Live(console=console, refresh_per_second=1 / REDRAW, transient=True)

    def update(rows: Rows) -> None:
        nonlocal due
        if (now := time.monotonic()) < due:
            return
        due = now + (REDRAW if console.is_terminal else PLAIN_LINE)
        if not console.is_terminal:
            with suppress(OSError):
                say("", " | ".join(f"{label}: {text}" for label, text in rows().items()))
            return
        table = Table.grid(padding=(0, 2))
        for label, text in rows().items():
            table.add_row(Text(printable(label), "bold"), Text(printable(text)))
        live.update(table)

    if console.is_terminal:
        live.start()
    try:
        yield update
    finally:
        if console.is_terminal:
            live.stop()
