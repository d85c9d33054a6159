"""The files of an export: handwritten C around generated numbers."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Mapping, Sequence
from importlib.resources import files

from ..errors import DataError
from ..text import printable
from ..version import __version__
from .tables import Tables

_SOLVING = "algebra vectors solver actuators nearest"
_TAKING = "advancing sensors origin memory"
_PLANNING, _STEPPING = "room planning braking mending", "health controller"
# The handwritten files of each algorithm, each after those that it uses.
_ALGORITHMS = {
    "solver": f"{_SOLVING} signals kalman {_TAKING} target posing {_PLANNING} linear {_STEPPING}",
    "law": f"algebra vectors actuators signals kalman {_TAKING} posing braking law {_STEPPING}",
    "passes": f"{_SOLVING} signals recursion {_TAKING} {_PLANNING} condensing passes {_STEPPING}",
    "observer": f"{_SOLVING} filter observer",
    "estimator": "algebra filter estimator",
}
_LICENCE = (
    f"Written by ddinv-opt {__version__}. This code is yours: use, change and pass it on freely, "
    "for any purpose and with no notice needed. It comes with no warranty."
)
# A header of one of these names would hide the C library's.
_TAKEN = (
    "assert complex ctype errno features fenv float inttypes limits locale math setjmp signal "
    "stdarg stdbool stddef stdint stdio stdlib string strings time wchar"
)
_MEANINGS = {
    "INPUTS": "Values in u.",
    "OUTPUTS": "Values in y.",
    "KNOWN": "Inputs that are measured or forecast, not chosen.",
    "PAST": "Rows that a reset takes.",
    "SAMPLES": "Rows that a plan looks ahead.",
    "DELAY": "Samples by which the estimate trails y.",
    "FEEDTHROUGH": "If 1, a step takes y(k-1) in place of y(k).",
    "OPEN_LOOP": "If 1, a step does not read y.",
    "MAX_ITERATIONS": "Per step. Override it with -D.",
}


def require_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", name):
        raise DataError(
            f"name is {name!r}, and it starts each name in the C. Give ASCII letters, then "
            'letters, digits or single underscores, such as "left_motor".'
        )
    if name.lower() in _TAKEN.split():
        raise DataError(f"name is {name!r}, but the C library has a {name}.h. Choose another.")


def written(
    kind: str,
    name: str,
    tables: Tables,
    example: Tables,
    selftest: Tables | None,
    about: Sequence[str],
) -> dict[str, str]:
    """Return the header, the source, the example and any self-test by their file names."""
    licence = _comment([_LICENCE])
    algorithm = tables.algorithm or kind
    spaces = ["work", "search"] if algorithm == "passes" else ["work"]
    interface = _filled(
        f"{kind}.h",
        name,
        work="\n".join(_filled(f"{space}.h", name) for space in spaces),
        workspace="\n    ".join(f"{name}_{space} {space};" for space in spaces),
    )
    libraries = ["float", "limits", *["math"] * (algorithm == "passes"), "string"]
    sizes = (
        _sizes(name, tables.sizes, tables.macros)
        + f"\n\ntypedef {tables.precision.name} {name}_real;"
    )
    opening = _comment([*about, "", _LICENCE])
    shared = {"licence": licence, "include": f'#include "{name}.h"'}
    summed = "\n".join(f"    SUMMED({table});" for table in tables.entries)
    texts = {
        f"{name}.h": _filled("frame.h", name, about=opening, sizes=sizes, interface=interface),
        f"{name}.c": _filled(
            "frame.c",
            name,
            libraries="\n".join(f"#include <{library}.h>" for library in libraries),
            index=f"typedef {tables.index[0]} Index;",
            tables=str(tables),
            algorithm="\n".join(
                _filled(f"{part}.c", name) for part in _ALGORITHMS[algorithm].split()
            ),
            checksum=_filled("checksum.c", name, summed=summed),
            **shared,
        ),
        f"{name}_example.c": _filled(
            "example.c", name, tables=str(example), main=_filled(f"{kind}_main.c", name), **shared
        ),
    }
    if selftest is not None:
        # It has a folder of its own, so that the others can still be built as *.c.
        include = "\n".join(
            [
                "#if defined(__has_include)",
                f'#if __has_include("{name}.h")',
                shared["include"],
                "#endif",
                "#endif",
                f"#ifndef {name.upper()}_H_INCLUDED",
                f'#include "../{name}.h"',
                "#endif",
            ]
        )
        own = _filled("selftest.c", name, licence=licence, include=include, tables=str(selftest))
        texts[f"selftest/{name}_selftest.c"] = own
    return texts


def bridge(name: str) -> str:
    """Return the C through which Python calls an export."""
    return _filled("bridge.c", name, include=f'#include "{name}.h"')


def fmi_wrapper(name: str, tables: str) -> str:
    """Return the C that makes an FMU of an export. It includes that export's source."""
    parts = {"licence": _comment([_LICENCE]), "source": f'#include "{name}.c"', "tables": tables}
    return _filled("fmu.c", name, **parts)


def _filled(template: str, name: str, **parts: str) -> str:
    """Put in the name and then the parts, each once, so that nothing in a part is acted on."""
    text = (files(__package__) / "c" / template).read_text("utf-8")
    prefixes = {"name_": f"{name}_", "NAME_": f"{name.upper()}_"}
    text = re.sub(r"\b(name|NAME)_", lambda found: prefixes[found[0]], text)
    return re.sub(r"/\* @(\w+) \*/", lambda found: parts[found[1]].rstrip(), text)


def _sizes(name: str, sizes: Mapping[str, int], macros: Mapping[str, str]) -> str:
    prefix = f"{name.upper()}_"
    lines = {key: f"#define {prefix}{key} {int(value)}" for key, value in sizes.items()}
    shown = {
        key: f"{lines.pop(key)} /* {text} */" for key, text in _MEANINGS.items() if key in sizes
    }
    if cap := shown.get("MAX_ITERATIONS"):
        shown["MAX_ITERATIONS"] = f"#ifndef {prefix}MAX_ITERATIONS\n{cap}\n#endif"
    derived = [
        f"#define {prefix}{key} {text.replace('NAME_', prefix)}" for key, text in macros.items()
    ]
    return "\n".join(
        [*shown.values(), *derived, "", "/* The sizes of the private parts. */", *lines.values()]
    )


def _comment(lines: Sequence[str]) -> str:
    """Return a comment that no text can end, continue or nest."""
    wrapped = []
    for line in lines:
        text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable(line))
        indent = " " * (len(text) - len(text.lstrip()))
        wrapped += textwrap.wrap(text, 95, subsequent_indent=indent * 2) or [""]
    # A backslash at the end of a line would join the next one to it.
    body = (f" * {line}".rstrip() + " ." * line.endswith("\\") for line in wrapped)
    return "\n".join(["/*", *body, " */"])
