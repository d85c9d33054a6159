"""What d32fc1a, 2334064, efaa973 and b016adf made public. In released.json, * is keyword-only."""

import inspect
import json
from itertools import takewhile
from pathlib import Path

import pytest
import typer

import ddinv_opt as dd
from ddinv_opt.cli import app

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_keeps_its_arguments_and_defaults(name):
    owner, _, attribute = name.partition(".")
    item, wanted = getattr(dd, owner), RELEASED["names"][name]
    if attribute:
        assert hasattr(item, attribute) or attribute in item.__annotations__
        item = getattr(item, attribute, None)
    found = [
        p.name + "*" * (p.kind == p.KEYWORD_ONLY) + f"={p.default!r}" * (p.default is not p.empty)
        for p in (inspect.signature(item).parameters.values() if wanted else ())
        if p.name != "self"
    ]
    positional = list(takewhile(lambda argument: "*" not in argument, wanted))
    assert found[: len(positional)] == positional and set(wanted) <= set(found)
    assert all("=" in argument for argument in set(found) - set(wanted))


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_command_keeps_its_flags(command):
    options = typer.main.get_command(app).commands[command].params
    assert set(RELEASED["flags"][command]) <= {flag for item in options for flag in item.opts}
