"""Constrained tracking and inversion from a plant's logged inputs and outputs, with no model.

The names in `__init__.pyi` are the public interface; the modules behind them are private. Each is
imported on first use, so that reading a file or printing help does not load CVXPY.
"""

import importlib as _importlib
import pkgutil as _pkgutil
import re as _re

_STUB = _pkgutil.get_data(__name__, "__init__.pyi").decode()
_HOMES = {name: home for home, name in _re.findall(r"^from (\S+) import (\w+)", _STUB, _re.M)}
__all__ = [name for name in _HOMES if name != "__version__"]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(_HOMES)
