"""Sphinx's settings, and the pages that are generated from the code: API, commands and gallery."""

from __future__ import annotations

import ast
import inspect
import re
from pathlib import Path
from typing import Any

import typer

import ddinv_opt as dd
from ddinv_opt.cli import app as commands

HERE = Path(__file__).parent
SCENARIOS, GENERATED = HERE.parent / "scenarios", HERE / "generated"

project, release, html_title = "ddinv_opt", dd.__version__, f"ddinv_opt {dd.__version__}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_show_copyright, default_role = "furo", False, "literal"
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
napoleon_use_rtype = False
# A shape such as (delay, m) stands where a type is looked up.
suppress_warnings = ["ref.python"]


def api_pages() -> dict[str, str]:
    pages = {}
    for name in sorted(dd.__all__, key=str.lower):
        item = getattr(dd, name)
        kind, shown = ("class", "\n   :members:") if inspect.isclass(item) else ("function", "")
        # A result is never built by its user, so its fields are no arguments.
        built = "Parameters\n" in (item.__doc__ or "")
        pages[name] = (
            f"{name}\n{'=' * len(name)}\n\n.. auto{kind}:: "
            f"ddinv_opt.{name}{'()' * (not built)}{shown}\n"
        )
    listed = "".join(f"\n   {name}" for name in pages)
    opening = (
        "Python\n======\n\nThe examples share these names:\n\n.. literalinclude:: ../examples.py\n"
        "   :lines: 3-\n\nIn those of ``connect`` and ``operate``, ``served_oven()`` is the wiring "
        "file of the :doc:`simulated oven <../live>`, and ``oven_controller()`` a controller for "
        "it."
    )
    pages["python"] = f"{opening}\n\n.. toctree::\n   :maxdepth: 1\n{listed}\n"
    return {f"{name}.rst": text for name, text in pages.items()}


def commands_page() -> str:
    lines = ["# Commands", "", "Each is run as `ddinv-opt COMMAND`, and has `--help`."]
    for name, command in typer.main.get_command(commands).commands.items():
        lines += ["", f"## {name}", "", command.help, "", "| Argument | Meaning |", "|---|---|"]
        for item in command.params:
            flag = item.opts[0] if item.opts[0].startswith("-") else item.name.upper()
            value = f" {item.metavar}" if item.metavar and flag.startswith("-") else ""
            meaning = item.help.replace("<", r"\<") + " Required." * item.required
            lines.append(f"| `{flag}{value.replace('|', ' or ')}` | {meaning} |")
    return "\n".join(lines) + "\n"


def gallery_pages() -> dict[str, str]:
    """Return a page for each scenario that has a picture, with the paper's examples first."""
    pictures = sorted(
        HERE.glob("gallery/*.png"), key=lambda p: (not p.stem.startswith("example"), p)
    )
    pages, overview = {}, ["# Gallery", "", "Each picture is drawn by a script in `scenarios/`."]
    for picture in pictures:
        name, image = picture.stem, f"![](../gallery/{picture.name})"
        about = ast.get_docstring(ast.parse((SCENARIOS / f"{name}.py").read_text("utf-8")))
        title = re.sub(r"(?<=\D)(\d)", r" \1", name).replace("_", " ").capitalize()
        code = f"```{{literalinclude}} ../../scenarios/{name}.py\n```"
        pages[f"scenario-{name}.md"] = f"# {title}\n\n{about}\n\n{image}\n\n{code}\n"
        overview += ["", f"## [{title}](scenario-{name}.md)", "", about.split("\n\n")[0], "", image]
    hidden = "\n".join(["```{toctree}", ":hidden:", *pages, "```"])
    return pages | {"gallery.md": "\n".join([*overview, "", hidden, ""])}


def setup(_: Any) -> None:
    GENERATED.mkdir(exist_ok=True)
    for name, text in (api_pages() | gallery_pages() | {"commands.md": commands_page()}).items():
        (GENERATED / name).write_text(text, "utf-8")
