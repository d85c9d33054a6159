import doctest
import inspect
import re
import runpy
import shlex
import subprocess
import sys
from enum import Enum
from functools import cached_property
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import ddinv_opt as dd
import served_oven
from ddinv_opt.cli import app
from oracle import tolerating
from oven import oven_controller

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "name", [n for n, page in PAGES.items() if "```python" in page.read_text("utf-8")]
)
def test_the_examples_of_a_page_run_in_order(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(PAGES[name]):
        if language == "python":
            exec(compile(code, name, "exec"), names)
        for line in re.findall(r"^ddinv-opt (.*)", code, re.M):
            result = CliRunner().invoke(app, shlex.split(line, comments=True))
            assert result.exit_code == 0, result.output
    assert names["dd"] is dd


def test_the_readme_prints_what_it_says(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = dict(blocks(PAGES["README.md"]))["python"]
    exec(code, {})
    assert capsys.readouterr().out == code.rsplit("# ", 1)[1]


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for link, anchor in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", PAGES[name].read_text("utf-8")):
        target = PAGES[name].parent / link
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def public():
    """Yield each public name and method that a user calls."""
    for name in dd.__all__:
        item = getattr(dd, name)
        if not (inspect.isclass(item) and issubclass(item, BaseException | Enum)):
            yield name, item
            members = vars(item) if inspect.isclass(item) else ()
            for member in (own for own in members if own[0].islower()):
                if inspect.isroutine(getattr(item, member)) and callable(getattr(item, member)):
                    yield f"{name}.{member}", getattr(item, member)


PUBLIC = dict(public())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_states_its_arguments_and_its_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    for argument in set(signature.parameters) - {"self"}:
        named = re.search(rf"(?m)^(\w+, )*\**{argument}\b", text) or f"`{argument}`" in text
        assert named or argument.startswith("_") or name == "Basis", argument
    returns = not inspect.isclass(PUBLIC[name]) and signature.return_annotation != "None"
    assert ("Returns\n---" in text) == returns and ">>> " in text


def test_every_public_name_and_flag_has_a_description():
    for item in (getattr(dd, name) for name in dd.__all__):
        assert item.__doc__
        for name, member in vars(item).items() if inspect.isclass(item) else ():
            if name[0].islower() and isinstance(member, property | cached_property):
                assert member.__doc__ or f"\n{name} :" in inspect.getdoc(item), name
    for command in typer.main.get_command(app).commands.values():
        assert [item.name for item in command.params if not item.help] == []


def test_the_examples_in_the_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CC", "gcc -O0")
    names, runner = runpy.run_path(str(ROOT / "docs/examples.py")), doctest.DocTestRunner()
    names |= {"served_oven": lambda: "rig.toml", "oven_controller": oven_controller}
    server = subprocess.Popen([sys.executable, served_oven.__file__], stdout=subprocess.PIPE)
    try:
        server.stdout.readline()
        for name, item in PUBLIC.items():
            example = doctest.DocTestParser().get_doctest(inspect.getdoc(item), names, name, "", 0)
            with tolerating("A measurement is missing"):
                runner.run(example)
    finally:
        server.kill()
        server.communicate()
    assert runner.failures == 0 and runner.tries > len(PUBLIC)
