"""The `ddinv-opt` command. Each subcommand has a file: parse, call the library, print."""

from __future__ import annotations

from typing import Annotated

import typer

from ..version import __version__
from .console import reported
from .demo import demo
from .excite import excite
from .export import export
from .inspect import inspect
from .invert import invert
from .move import move
from .options import with_groups
from .plan import plan
from .record import record
from .refine import refine
from .run import run
from .simulate import simulate

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (demo, inspect, plan, move, refine, simulate, export, invert, excite, record, run):
    app.command()(reported(with_groups(command)))


def _version(asked: bool) -> None:
    if asked:
        print(f"ddinv-opt {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find the input that makes a plant follow a reference, from a log alone.

    Exit status: 0 done, 1 no feasible plan, no inverse or given up, 2 bad input.
    """


def main() -> None:
    app(prog_name="ddinv-opt")
