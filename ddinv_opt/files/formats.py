"""The one way in for every table: tells a file's form from its first bytes, and reads it."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path

from ..atomic import PathLike
from ..errors import DataError
from .table import Table, no_numbers

MAX_BYTES = 2**30
_AS_CSV = "Export it as CSV, with one row per sample."
_UNREAD = {
    b"MATLAB 7.3": "is a version 7.3 MAT file. Save it again with save(name, '-v7'), or as CSV.",
    b"\x89HDF": f"is an HDF5 file. {_AS_CSV}",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file. Save it as plain xlsx or as CSV.",
    b"PAR1": f"is a Parquet file. {_AS_CSV}",
    b"TDSm": f"is a TDMS file. {_AS_CSV}",
    b"%PDF": f"is a PDF file. {_AS_CSV}",
    b"SQLite": f"is a database. {_AS_CSV}",
    b"\x1f\x8b": "is compressed. Unpack it first.",
    b"BZh": "is compressed. Unpack it first.",
    b"\xfd7zXZ": "is compressed. Unpack it first.",
    **{bytes([0x80, v]): f"is a pickle, which is unsafe to open. {_AS_CSV}" for v in range(2, 6)},
    **{start: f"is JSON or markup. {_AS_CSV}" for start in (b'{"', b"{\n", b"[{", b"[[", b"<?xml")},
}


def checked_file(path: PathLike) -> tuple[Path, bytes, list[str]]:
    """Return a file's path, its first bytes and, for an archive, its members.

    A file that is too large, packed or not, is refused before it is read.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path is a {type(path).__name__}; give the name of a file.")
    file = Path(path)
    try:
        size = file.stat().st_size
        if not file.is_file():
            raise DataError(f"{path} is a folder or a device. Give the name of a file.")
        if not size:
            raise DataError(f"{path} is empty. Check the export that wrote it.")
        _require_small(path, size)
        with open(file, "rb") as stream:
            start = stream.read(128)
        if not start.startswith(b"PK\x03\x04"):
            return file, start, []
        with zipfile.ZipFile(file) as archive:
            _require_small(path, sum(member.file_size for member in archive.infolist()))
            return file, start, archive.namelist()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        raise damaged(path) from None


def damaged(path: PathLike) -> DataError:
    return DataError(f"{path} is truncated or damaged. Copy it or save it again.")


def read_tables(path: PathLike) -> list[Table]:
    """Return the tables in a file: one, or one per sheet of a workbook."""
    file, start, members = checked_file(path)
    source = str(path)
    for signature, advice in _UNREAD.items():
        if start.startswith(signature):
            raise DataError(f"{source} {advice}")
    mat = start.startswith(b"MATLAB") or (file.suffix.lower() == ".mat" and b"\0" in start[:4])
    if not (members or mat or start.startswith(b"\x93NUMPY")):
        from .readers.text import read_text

        return [read_text(file, source)]
    from .variables import read_mat, read_numpy

    try:
        if mat:
            tables = read_mat(file, source, MAX_BYTES)
        elif all(member.endswith(".npy") for member in members):
            tables = read_numpy(file, source)
        elif any(member.startswith("xl/") and member.endswith(".xml") for member in members):
            from .readers.workbook import read_workbook

            tables = read_workbook(file, source)
        else:
            raise DataError(f"{source} is an archive or an ods file. Unpack it, or save it as CSV.")
    except DataError:
        raise
    except Exception as error:  # The libraries raise many types for a broken file.
        raise damaged(source) from error
    if not tables:
        raise no_numbers(source)
    return tables


def _require_small(path: PathLike, size: int) -> None:
    if size >= MAX_BYTES:
        raise DataError(
            f"{path} holds {size / 2**30:.2f} GiB: too large for the limit of 1 GiB. Save a "
            "shorter part or fewer columns, or split it into several logs."
        )
