"""MAT files of every version. `matlab` finds the signals in what is loaded here."""

from __future__ import annotations

import contextlib
import struct
import warnings
import zlib
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ...errors import DataError
from ..guards import damaged, require_small
from ..table import Table
from ..variables import as_tables
from . import modelica
from .matlab import Harvest

HEADER_BYTES = 128
COMPRESSED = 15
CHUNK_BYTES = 1 << 16
# How to turn an object into something that can be read, by a word in its class's name.
CONVERSIONS = {
    "Dataset": "data = extractTimetable({0})",
    "SimulationOutput": "data = extractTimetable({0}.logsout)",
    "": "data = struct({0})",
}


def read(path: Path, source: str) -> list[Table]:
    with open(path, "rb") as stream:
        start = stream.read(HEADER_BYTES)
        if start.startswith(b"MATLAB 7.3") or start[124:] in (b"\0\2IM", b"\2\0MI"):
            _check_hdf(path, source)
        elif start.startswith(b"MATLAB"):
            _check_elements(stream, "<" if start[126:] == b"IM" else ">", source)
    harvest = Harvest()
    with warnings.catch_warnings():
        # The libraries warn of each object that they cannot convert. The remark names those.
        warnings.simplefilter("ignore")
        loaded = _load(path)
        if "Aclass" in loaded and ("dataInfo" in loaded or "names" in loaded):
            return as_tables(source, modelica.variables(path))
        for name, value in loaded.items():
            if not name.startswith("__"):
                harvest.take(name, value)
    remark = " ".join(
        f"{name!r} is a {kind} object, which cannot be read. Convert it in MATLAB and save that: "
        + next(line for word, line in CONVERSIONS.items() if word in kind).format(name)
        + ";"
        for name, kind in harvest.unread.items()
    )
    tables = as_tables(source, harvest.variables, remark)
    if remark and not tables:
        raise DataError(f"{source} holds no plain signal. {remark}")
    return tables


def _load(path: Path) -> dict[str, Any]:
    """Load with SciPy, and with mat-io where there are objects or the version is 7.3."""
    from scipy.io import loadmat

    try:
        plain = loadmat(path, appendmat=False)
        if "__function_workspace__" not in plain:
            return plain
    except (NotImplementedError, TypeError):
        plain = None
    # Importing mat-io sets this option for the whole process.
    with pd.option_context("future.infer_string", pd.get_option("future.infer_string")):
        from matio import load_from_mat, whosmat
        from matio.utils.matclass import MatlabOpaque

    # An object's class decides what goes wrong, so any type of error can arise.
    with contextlib.suppress(Exception):
        return load_from_mat(path, spmatrix=False)
    if plain is not None:
        return plain
    loaded = {name: MatlabOpaque({}, "MATLAB") for name in whosmat(path)}
    for name in list(loaded):
        with contextlib.suppress(Exception):
            loaded.update(load_from_mat(path, variable_names=[name], spmatrix=False))
    return loaded


def _check_elements(stream: IO[bytes], order: str, source: str) -> None:
    """Bound what each variable says that it unpacks to, then see that it is whole and no larger."""
    end, packed, total = stream.seek(0, 2), [], 0
    place = HEADER_BYTES
    while end - place >= 8:
        stream.seek(place)
        kind, size = struct.unpack(f"{order}II", stream.read(8))
        unpacked = size
        if kind == COMPRESSED:
            tag = zlib.decompressobj().decompress(stream.read(min(size, CHUNK_BYTES)), 8)
            unpacked = 8 + struct.unpack(f"{order}II", tag)[1]
            packed.append((place + 8, size, unpacked))
        place, total = place + 8 + size, total + unpacked
        if place > end:
            raise damaged(source)
    require_small(source, total)
    if place < HEADER_BYTES or end < HEADER_BYTES:
        raise damaged(source)
    for place, size, left in packed:
        stream.seek(place)
        inflater = zlib.decompressobj()
        for done in range(0, size, CHUNK_BYTES):
            left -= len(inflater.decompress(stream.read(min(CHUNK_BYTES, size - done))))
            if left < -8:
                raise damaged(source)
        if left > 8:
            raise damaged(source)


def _check_hdf(path: Path, source: str) -> None:
    import h5py

    sizes = []

    def count(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual:
                raise DataError(f"{source} refers to data in other files. Save it as one file.")
            sizes.append(float(item.nbytes))

    with h5py.File(path, "r") as file:
        file.visititems(count)
    require_small(source, sum(sizes))
