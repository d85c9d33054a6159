"""A controller as an FMU for co-simulation under FMI 2.0, from the same C as for a board."""

from __future__ import annotations

import copy
import platform
import re
import uuid
import zipfile
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from ..arrays import Array, as_count
from ..atomic import PathLike, require_writable, write_files
from ..errors import DataError, DdinvError, silenced
from ..interop import optional, signal_names
from ..online.controller import Controller, parts_of
from ..online.parts import Parts
from ..text import printable
from ..version import __version__
from .compiler import compiled, find_compiler
from .draft import Draft
from .exported import checked_draft
from .source import fmi_wrapper, require_name

# The C of every FMU has this name. The user's is that of the model and of its binary.
SOURCE = "controller"
STATUSES = (
    "0 optimal, 1 softened, 2 infeasible, 3 unfinished, 4 bad argument, 5 missing, 6 approximate"
)
HEALTHS = "0 ok, 1 changed, 2 oscillating, 3 blind, 4 lost"
SENSOR_STATES = "0 ok, 1 missing, 2 rejected, 3 frozen"
# The attribute of a zip entry for a file that all may read.
READABLE = 0o644 << 16


def export_fmu(
    controller: Controller, path: PathLike, *, name: str | None = None, preview: int = 0
) -> Path:
    """Write a controller, as it stands, as an FMU with its C source and a binary for this machine.

    Its variables are named as in `Controller.as_iosystem`, with `status`, `health` and
    `<output>_sensor` as further outputs. While `<input>_manual` is 1, that input is held at
    `<input>_manual_value`. A step of the sample time, or of 1 if the log has none, reads y(k) and
    gives u(k). It needs FMPy, for FMI's headers, and a C compiler.

    Parameters
    ----------
    controller : Controller
        What to export. It is not changed.
    path : path
        The file to write.
    name : str, optional
        The model's, which must suit C. Default: from the file's name.
    preview : int
        Adds the inputs `<output>_reference_1` to `<output>_reference_<preview>`, which are the
        reference so many samples ahead.

    Returns
    -------
    Path

    Raises
    ------
    DataError
        If FMPy or a compiler is missing, or the controller has an option that the C lacks.

    Examples
    --------
    >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
    >>> dd.export_fmu(controller, "loop.fmu", preview=5).name
    'loop.fmu'
    """
    samples = parts_of(controller).core.samples
    if (preview := as_count(preview, "preview", 0)) >= samples:
        raise DataError(f"preview is {preview}, but a plan looks only {samples - 1} samples ahead.")
    require_writable(path)
    name = _name_for(Path(path).stem) if name is None else name
    require_name(name)
    fmpy = optional("fmpy", "fmpy", "An FMU")
    if (command := find_compiler()) is None:
        raise DataError(
            "No C compiler was found, and an FMU needs one for its binary. Install gcc or clang, "
            "or name yours in the environment variable CC."
        )
    parts = parts_of(copy.deepcopy(controller))
    draft = checked_draft(parts, SOURCE, "double", None, None)[0]
    code, variables = draft.code, _variables(parts, preview)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, name + code.source + repr(variables))}}}"
    design = parts.core.design
    places = 2 * design.model.p + np.argsort(np.append(design.known, design.chosen))
    tables = [
        "/* The prefix lets several FMUs be linked together. A shared library must have none. */",
        "#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX) && \\",
        "    !defined(FMI3_OVERRIDE_FUNCTION_PREFIX) && !defined(DISABLE_PREFIX)",
        f"#define FMI2_FUNCTION_PREFIX {name}_",
        "#endif",
        f'#define GUID "{guid}"',
        f"#define PREVIEW {preview}",
        f"#define MOVEDSTART {int(not np.array_equal(_start(parts)[0], _standing(parts)[0]))}",
        f"static const int placeOfInput[] = {{{', '.join(map(str, places))}}};",
        f"#define SAMPLETIME {float(parts.behavior.dt or 1)!r}",
        f"static const double startValues[] = {{{', '.join(repr(v) for _, v in variables)}}};",
    ]
    wrapper = fmi_wrapper(SOURCE, "\n".join(tables))
    sources = {
        f"{SOURCE}.h": _private(code.header),
        f"{SOURCE}.c": _private(code.source),
        "all.c": wrapper,
    }
    entries = {f"sources/{file}": text.encode() for file, text in sources.items()}
    entries["modelDescription.xml"] = _description(parts, draft, name, guid, variables)
    headers = Path(fmpy.__file__).with_name("c-code")
    with compiled(command, sources, ["all.c"], [f"-I{headers}", "-DDISABLE_PREFIX"]) as library:
        binary = f"binaries/{_platform(fmpy)}/{name}{fmpy.sharedLibraryExtension}"
        entries[binary] = library.read_bytes()
    write_files({path: partial(_zipped, entries)})
    return Path(path)


def _private(text: str) -> str:
    """Make the controller's functions static, so that they clash with no other FMU's."""
    return re.sub(rf"(?m)^(?!static|typedef)(?=\w[\w ]* {SOURCE}_\w+\()", "static ", text)


def _platform(fmpy: Any) -> str:
    """Return the binary's folder. FMI 2.0's names, such as linux64, stand for x86 alone."""
    machine = platform.machine().lower()
    if machine in ("x86_64", "amd64", "x86", "i386", "i686"):
        return str(fmpy.platform)
    return f"{'aarch64' if machine == 'arm64' else machine}-{platform.system().lower()}"


def _name_for(stem: str) -> str:
    name = "_".join(re.findall(r"[A-Za-z0-9]+", stem))
    try:
        require_name(name)
    except DataError:
        return f"controller_{name}".rstrip("_")
    return name


def _standing(parts: Parts) -> tuple[Array, Array]:
    """Return the controller's last input and output."""
    start = parts.coming()
    return start[parts.memory.last_u], start[parts.memory.last_y]


def _start(parts: Parts) -> tuple[Array, Array]:
    """Return the start values of u and y: as the controller stands, if its limits allow that.

    Otherwise one that was never started takes the steady state at the log's operating point.
    """
    (u, y), design = _standing(parts), parts.core.design
    limit = design.level_of("u").set
    if not limit.excess(u[None]).max() > 0:
        return u, y
    if not parts.unstarted:
        return np.clip(u, limit.lower, limit.upper), y
    u = np.clip(design.model.operating_point[: len(u)], limit.lower, limit.upper)
    with silenced(), suppress(DdinvError):
        return u, parts.behavior.settled(u=u)[1][-1]
    return u, design.model.operating_point[len(u) :]


def _variables(parts: Parts, preview: int) -> list[tuple[str, float]]:
    """Return the name and the start value of each real, in the order of fmu.c."""
    design, (u, y) = parts.core.design, _start(parts)
    inputs, outputs = signal_names(design.input_names), signal_names(design.output_names)
    order, chosen = np.append(design.known, design.chosen), design.chosen
    names = [*outputs, *(f"{own}_reference" for own in outputs), *(inputs[j] for j in order)]
    names += [f"{own}_reference_{k}" for k in range(1, preview + 1) for own in outputs]
    names = [_label(own) for own in names]
    if len(set(names)) < len(names):
        twice = next(own for own in names if names.count(own) > 1)
        raise DataError(f"The FMU would have two variables named {twice!r}. Rename that channel.")
    for ending in ("manual", "manual_value"):
        names += [_unused(_label(f"{inputs[j]}_{ending}"), names) for j in chosen]
    values = np.concatenate([y, y, u[order], np.tile(y, preview), 0 * chosen, u[chosen]])
    return list(zip(names, values.tolist(), strict=True))


def _label(name: str) -> str:
    return re.sub("[\ufffe\uffff]", "?", printable(name))


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name = f"controller_{name}"
    return name


def _description(
    parts: Parts, draft: Draft, name: str, guid: str, variables: Sequence[tuple[str, float]]
) -> bytes:
    add = ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=f"A predictive controller, learnt from a log: {draft.described}.",
        generationTool=f"ddinv-opt {__version__}",
        variableNamingConvention="flat",
    )
    able = ("canHandleVariableCommunicationStepSize", "canNotUseMemoryManagementFunctions")
    flags = dict.fromkeys((*able, "canGetAndSetFMUstate"), "true")
    simulation = add(root, "CoSimulation", flags, modelIdentifier=name)
    add(add(simulation, "SourceFiles"), "File", name="all.c")
    add(add(root, "LogCategories"), "Category", name="logStatusError")
    add(root, "DefaultExperiment", startTime="0", stepSize=repr(float(parts.behavior.dt or 1)))
    design, taken = parts.core.design, dict(variables)
    end = 2 * design.model.p + design.model.m
    states = {"status": STATUSES, "health": HEALTHS}
    states |= {_label(f"{own}_sensor"): SENSOR_STATES for own in signal_names(design.output_names)}
    meanings = {_unused(label, taken): meaning for label, meaning in states.items()}
    listed, outputs = add(root, "ModelVariables"), add(add(root, "ModelStructure"), "Outputs")
    for k, (label, value) in enumerate([*variables, *((label, 0) for label in meanings)]):
        own = add(listed, "ScalarVariable", name=label, valueReference=str(k), causality="input")
        add(own, "Real" if k < len(variables) else "Integer", start=repr(value))
        if label in meanings or end - len(design.chosen) <= k < end:
            own.attrib |= {"causality": "output", "variability": "discrete", "initial": "exact"}
            add(outputs, "Unknown", index=str(k + 1), dependencies="")
        if label in meanings:
            own.set("description", meanings[label])
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)


def _zipped(entries: Mapping[str, bytes], stream: IO[bytes]) -> None:
    """Write the entries without a date, so that the same controller gives the same file."""
    with zipfile.ZipFile(stream, "w") as archive:
        for file, contents in entries.items():
            entry = zipfile.ZipInfo(file)
            entry.external_attr = READABLE
            archive.writestr(entry, contents, zipfile.ZIP_DEFLATED)
