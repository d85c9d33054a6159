"""What is checked of every file before it is read."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..atomic import PathLike
from ..errors import DataError
from ..text import printable

MAX_BYTES = 2**30
# Of these forms only the chosen channels are read, so the limit is on each of those.
READ_IN_PART = (b"\x89HDF", b"ULog", b"\x89MCAP", b"SQLite", b"#ROSBAG")
THEIR_SUFFIXES = (".h5", ".hdf5", ".hdf", ".ulg", ".mcap", ".db3", ".bag")

DECODE = "It needs decoding with its DBC file first, as by cantools or asammdf."


def checked_file(path: PathLike) -> tuple[Path, bytes, list[str]]:
    """Return a file's path, its first bytes and, for an archive, its members.

    A file that is too large, packed or not, is refused before it is read.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path is a {type(path).__name__}; give the name of a file.")
    file = Path(path)
    try:
        size = file.stat().st_size
        if file.is_dir() and (storage_files(file) or (file / "metadata.yaml").is_file()):
            return file, b"#ROSBAG", []
        if not file.is_file():
            raise DataError(f"{path} is a folder or a device. Give the name of a file.")
        if not size:
            raise DataError(f"{path} is empty. Check the export that wrote it.")
        if file.suffix.lower() not in THEIR_SUFFIXES:
            require_small(path, size)
        with open(file, "rb") as stream:
            start = stream.read(128)
        if not start.startswith(READ_IN_PART):
            require_small(path, size)
        if not start.startswith(b"PK\x03\x04"):
            return file, start, []
        with zipfile.ZipFile(file) as archive:
            require_small(path, sum(member.file_size for member in archive.infolist()))
            return file, start, archive.namelist()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        raise damaged(path) from None


def storage_files(folder: Path) -> list[Path]:
    """Return the files of the ROS 2 bag that a folder is."""
    return sorted([*folder.glob("*.mcap"), *folder.glob("*.db3")])


@contextmanager
def explained(source: str) -> Iterator[None]:
    """Turn whatever a library raises into a `DataError` with the library's own words."""
    try:
        yield
    except DataError:
        raise
    except MemoryError:
        raise DataError(f"{source} unpacks to more than the memory holds. Save less.") from None
    except Exception as error:  # The libraries raise many types.
        words = printable(" ".join(str(error).split())[:200]).rstrip(".")
        raise DataError(
            f"{source} could not be read ({type(error).__name__}: {words}). Export it as CSV "
            "from the program that wrote it or, if it is truncated, copy it again."
        ) from error


def cut_short(path: PathLike) -> str:
    return f"{path} is truncated or was never closed, so only its good part was read."


def damaged(path: PathLike) -> DataError:
    return DataError(f"{path} is truncated or damaged. Copy it or save it again.")


def require_small(path: PathLike, size: float) -> None:
    if size >= MAX_BYTES:
        raise DataError(
            f"{path} holds {size / 2**30:.2f} GiB: too large for the limit of 1 GiB. Save a "
            "shorter part or fewer columns, or split it into several logs."
        )
