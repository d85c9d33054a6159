"""Writing files so that a failure leaves the old ones as they were."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, TypeAlias

from .errors import DataError

PathLike: TypeAlias = str | os.PathLike[str]
Writer: TypeAlias = Callable[[IO[bytes]], object]


def require_writable(path: PathLike) -> Path:
    """Return where `path` leads, after checking that a file can be put there."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    if not target.parent.is_dir():
        raise DataError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise DataError(f"Cannot write {path}: permission denied. Choose another place.")
    return target


def write_files(writers: Mapping[PathLike, Writer]) -> None:
    """Write every file beside its target, and move them into place once all are complete."""
    drafts: dict[Path, Path] = {}
    path: PathLike = ""
    try:
        for path, write in writers.items():
            target = require_writable(path)
            drafts[target] = target.with_name(f".{secrets.token_hex(8)}.part")
            with open(drafts[target], "xb") as stream:
                write(stream)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, drafts[target])
        for path, draft in drafts.items():
            os.replace(draft, path)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
