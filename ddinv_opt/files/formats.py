"""The one way in for every table: tells a file's form from its first bytes, and reads it."""

from __future__ import annotations

import importlib
import re

from ..atomic import PathLike
from ..errors import DataError
from .guards import checked_file, damaged
from .table import Table, no_numbers
from .tags import by_tag

# The reader for each form, by a pattern for the file's first bytes. For an archive, the pattern is
# for "zip:" and its members' names. The first that fits is taken.
READERS = {
    "mat": rb"MATLAB",
    "arrays": rb"\x93NUMPY|zip:(.*\.npy\n)*$",
    "workbook": rb"zip:(.*\n)*xl/.*\.xml\n",
    "parquet": rb"PAR1",
    "tdms": rb"TDSm",
    "mdf": rb"MDF  |UnFinMF",
    "labview": rb"(\xef\xbb\xbf)?(LabVIEW Measurement|X_Value[\t,])",
    "text": rb"",
}
_AS_CSV = "Export it as CSV, with one row per sample."
_UNREAD = {
    b"zip:": "is an archive or an ods file. Unpack it, or save it as CSV.",
    b"\x89HDF": f"is an HDF5 file. {_AS_CSV}",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file. Save it as plain xlsx or as CSV.",
    b"%PDF": f"is a PDF file. {_AS_CSV}",
    b"SQLite": f"is a database. {_AS_CSV}",
    b"\x1f\x8b": "is compressed. Unpack it first.",
    b"BZh": "is compressed. Unpack it first.",
    b"\xfd7zXZ": "is compressed. Unpack it first.",
    **{bytes([0x80, v]): f"is a pickle, which is unsafe to open. {_AS_CSV}" for v in range(2, 6)},
    **{start: f"is JSON or markup. {_AS_CSV}" for start in (b'{"', b"{\n", b"[{", b"[[", b"<?xml")},
}


def read_tables(path: PathLike) -> list[Table]:
    """Return the tables in a file: one, or one per sheet, and any that is a row per tag."""
    file, start, members = checked_file(path)
    source = str(path)
    if members:
        start = b"zip:" + "".join(f"{name}\n" for name in members).encode(errors="replace")
    elif file.suffix.lower() == ".mat" and b"\0" in start[:4]:
        start = b"MATLAB"  # Version 4 has no signature.
    form = next(name for name, pattern in READERS.items() if re.match(pattern, start))
    for signature, advice in _UNREAD.items():
        if form == "text" and start.startswith(signature):
            raise DataError(f"{source} {advice}")
    reader = importlib.import_module(f".readers.{form}", __package__)
    try:
        tables = reader.read(file, source)
    except DataError:
        raise
    except MemoryError:
        raise DataError(f"{source} unpacks to more than the memory holds. Save less.") from None
    except Exception as error:  # The libraries raise many types for a broken file.
        raise damaged(source) from error
    if not tables:
        raise no_numbers(source)
    return [*tables, *filter(None, map(by_tag, tables))]
