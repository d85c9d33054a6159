"""From a controller, an observer or an estimator to plain C."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

from ..arrays import require_choice
from ..atomic import PathLike, write_files
from ..behavior.behavior import model_of
from ..errors import DataError, warn
from ..online.controller import Controller, parts_of
from ..online.estimator import InputEstimator
from ..online.filters import Filter
from ..online.observer import DisturbanceObserver
from ..online.parts import Parts
from .about import about_controller, about_filter
from .controller import controller_tables
from .filters import filter_tables
from .footprint import flash_bytes, ram_bytes
from .loaded import Code, LoadedController, LoadedEstimator, LoadedObserver
from .plant import example_tables
from .single import check_float
from .source import require_name, written
from .tables import PRECISIONS


@dataclass(frozen=True, eq=False)
class Exported:
    """What `export_c` wrote.

    Attributes
    ----------
    files : tuple of Path
        The header, the source and the example.
    flash_bytes, ram_bytes : int
        What the code with its tables, and one state, take on a Cortex-M4.
    """

    files: tuple[Path, ...]
    flash_bytes: int
    ram_bytes: int
    _code: Code = field(repr=False)
    _source: Parts | Filter = field(repr=False)

    def load(self) -> Any:
        """Compile the C as it was written, and return it with its source's methods.

        The result has `step` or `update`, and `reset`, and `simulate` takes a controller's. The
        compiler is the one that the environment variable CC names, or else cc, gcc or clang.
        """
        source = self._source
        if isinstance(source, Parts):
            return LoadedController(self._code, source)
        return (LoadedEstimator if source.limit is None else LoadedObserver)(self._code, source)


def export_c(
    source: Controller | DisturbanceObserver | InputEstimator,
    folder: PathLike,
    *,
    name: str = "controller",
    precision: str = "double",
) -> Exported:
    """Write a controller, an observer or an estimator, as it stands, as one C99 file and a header.

    Parameters
    ----------
    folder : path
        Gets `<name>.h`, `<name>.c` and `<name>_example.c`. It is made if need be.
    name : str
        Starts each name in the C, so that several exports can be linked together.
    precision : {"double", "float"}
        A float export is run beside a double one, and warns if the two differ.

    Examples
    --------
    >>> board = export_c(controller, "firmware", precision="float").load()  # doctest: +SKIP
    >>> u = board.step(y, reference)  # doctest: +SKIP
    """
    require_choice(precision, "precision", tuple(PRECISIONS))
    require_name(name)
    own: Parts | Filter
    if isinstance(source, Controller):
        own = parts_of(copy.deepcopy(source))
    elif isinstance(source, DisturbanceObserver | InputEstimator):
        own = Filter.of(source)
    else:
        raise DataError(
            f"source is a {type(source).__name__}, which cannot be exported. Pass a Controller, a "
            "DisturbanceObserver or an InputEstimator."
        )
    exported, texts = _made(own, Path(folder), name, precision)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {folder}: {error.strerror or error}.") from None
    write_files({Path(folder, file): partial(_write, text) for file, text in texts.items()})
    if precision == "float":
        try:
            pair = exported.load(), _made(own, Path(folder), name, "double")[0].load()
        except DataError as error:
            warn(f"Whether float is enough here could not be checked. {error}")
        else:
            check_float(own, *pair)
    return exported


def _write(text: str, stream: IO[bytes]) -> None:
    stream.write(text.encode())


def _made(
    source: Parts | Filter, folder: Path, name: str, precision: str
) -> tuple[Exported, dict[str, str]]:
    own, chosen = PRECISIONS[precision], None
    if isinstance(source, Parts):
        kind, chosen = "controller", source.core.design.chosen
        tables, about = controller_tables(source, own), about_controller(source)
    else:
        kind = "estimator" if source.limit is None else "observer"
        tables, about = filter_tables(source, own), about_filter(source)
    flash, ram = flash_bytes(kind, tables), ram_bytes(kind, tables)
    about += ["", f"On a Cortex-M4: about {flash:,} bytes of flash, and {ram:,} for each state."]
    example = example_tables(model_of(source.behavior), own, chosen)
    texts = written(kind, name, tables, example, about)
    code = Code(name, texts[f"{name}.h"], texts[f"{name}.c"], own, tables.sizes["MEMORY"])
    return Exported(tuple(folder / file for file in texts), flash, ram, code, source), texts
