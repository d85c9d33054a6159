"""The one way in for every table: tells a file's form from its first bytes, and reads it."""

from __future__ import annotations

import importlib
import re

from ..atomic import PathLike
from ..errors import DataError
from .clocks import with_own_clocks
from .guards import DECODE, checked_file, explained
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
    "hdf5": rb"\x89HDF",
    "ulog": rb"ULog\x01\x12",
    "bag": rb"\x89MCAP|SQLite format|#ROSBAG",
    # A universal file opens with a -1 and the number of a kind of data set, each in six columns.
    "uff": rb"\s*? {4}-1 *\r?\n( {4}(15|18|55|58|82)b?| {3}(151|164)| {2}(1858|24\d\d))\s",
    "halscope": rb"(# )?Sampling period is \d+ n",
    "twincat": rb'(\xef\xbb\xbf)?"?Name"?[\t :;,]',
    "labview": rb"(\xef\xbb\xbf)?(LabVIEW Measurement|X_Value[\t,])",
    "text": rb"",
}
_AS_CSV = "Export it as CSV, with one row per sample."
_UNREAD = {
    b"zip:": "is an archive or an ods file. Unpack it, or save it as CSV.",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file. Save it as plain xlsx or as CSV.",
    b"%PDF": f"is a PDF file. {_AS_CSV}",
    b"\x1f\x8b": "is compressed. Unpack it first.",
    b"BZh": "is compressed. Unpack it first.",
    b"\xfd7zXZ": "is compressed. Unpack it first.",
    **{bytes([0x80, v]): f"is a pickle, which is unsafe to open. {_AS_CSV}" for v in range(2, 6)},
    **{start: f"is JSON or markup. {_AS_CSV}" for start in (b'{"', b"{\n", b"[{", b"[[", b"<?xml")},
}

# Forms that are told by more than their first bytes, and cannot be read.
_RECOGNISED = {
    rb"FORMAT[\0 ]{26}(BINARY|ASCII)": (
        "is an RPC III file, which is not read. Export its time histories as CSV, MAT or UFF."
    ),
    # Vector's BLF and ASC, PEAK's TRC, and the two forms of candump.
    rb"LOGG|date .*\s+base (hex|dec)|;\$FILEVERSION|\s*(\([\d.]+\) +)?v?(sl)?can\d+ +\w+ *[#\[]": (
        f"is a raw CAN log. {DECODE}"
    ),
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
    for pattern, advice in _RECOGNISED.items():
        if re.match(pattern, start):
            raise DataError(f"{source} {advice}")
    reader = importlib.import_module(f".readers.{form}", __package__)
    with explained(source):
        tables = reader.read(file, source)
    if not tables:
        raise no_numbers(source)
    tables = [with_own_clocks(table) for table in tables]
    return [*tables, *filter(None, map(by_tag, tables))]
