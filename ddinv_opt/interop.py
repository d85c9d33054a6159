"""Optional libraries, loaded on use."""

from __future__ import annotations

import importlib
from collections.abc import Iterable
from typing import Any

from .errors import DataError


def optional(module: str, package: str, purpose: str, more: str = "") -> Any:
    """Import a module, or say how to install it, and then `more`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{purpose} needs the {package} package. Install it with: pip install {package}{more}"
        ) from None


def python_control(purpose: str) -> Any:
    return optional("control", "control", f"{purpose} uses python-control, and")


def signal_names(names: Iterable[str]) -> list[str]:
    """In python-control, a dot separates a system from its signal."""
    return [name.replace(".", "_") for name in names]
