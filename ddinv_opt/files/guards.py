"""What is checked of every file before it is read."""

from __future__ import annotations

import os
import zipfile
from pathlib import Path

from ..atomic import PathLike
from ..errors import DataError

MAX_BYTES = 2**30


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
        require_small(path, size)
        with open(file, "rb") as stream:
            start = stream.read(128)
        if not start.startswith(b"PK\x03\x04"):
            return file, start, []
        with zipfile.ZipFile(file) as archive:
            require_small(path, sum(member.file_size for member in archive.infolist()))
            return file, start, archive.namelist()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        raise damaged(path) from None


def damaged(path: PathLike) -> DataError:
    return DataError(f"{path} is truncated or damaged. Copy it or save it again.")


def require_small(path: PathLike, size: float) -> None:
    if size >= MAX_BYTES:
        raise DataError(
            f"{path} holds {size / 2**30:.2f} GiB: too large for the limit of 1 GiB. Save a "
            "shorter part or fewer columns, or split it into several logs."
        )
