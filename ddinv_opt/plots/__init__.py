"""Figures from plain arrays. These modules load matplotlib, so callers import them on use."""

import importlib
import os
import sys


def _load_matplotlib() -> None:
    """Files need no back end, but matplotlib refuses to load if MPLBACKEND names a missing one."""
    try:
        importlib.import_module("matplotlib")
    except ValueError:
        named = os.environ.pop("MPLBACKEND", None)
        if named is None:
            raise
        try:
            # The submodules of the failed attempt are not attributes of the next one.
            for name in [name for name in sys.modules if name.startswith("matplotlib.")]:
                del sys.modules[name]
            importlib.import_module("matplotlib")
        finally:
            os.environ["MPLBACKEND"] = named


_load_matplotlib()
