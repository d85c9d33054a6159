"""From a controller, an observer or an estimator to plain C."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

from ..arrays import as_count, require_choice
from ..atomic import PathLike, write_files
from ..behavior.behavior import record_of
from ..errors import DataError, warn
from ..online.controller import Controller, parts_of
from ..online.estimator import InputEstimator
from ..online.filters import Filter
from ..online.observer import DisturbanceObserver
from ..online.parts import Parts
from .about import about_controller, about_filter
from .check import check, recorded, run_of, starved
from .controller import controller_tables
from .effort import worst_operations
from .filters import filter_tables
from .footprint import flash_bytes, ram_bytes, stack_bytes
from .loaded import Code, LoadedController, LoadedEstimator, LoadedObserver
from .plant import example_tables, selftest_tables
from .source import require_name, written
from .tables import PRECISIONS, Tables

# The factors by which the default cap is raised, while it starves the loop on the learnt plant.
RAISES = (1.5, 2, 2, 3)


@dataclass(frozen=True, eq=False)
class Exported:
    """What `export_c` wrote.

    Attributes
    ----------
    files : tuple of Path
        The header, the source and the example.
    flash_bytes, ram_bytes, stack_bytes : int
        What the code with its tables, one state, and a step's stack take on a Cortex-M4.
    worst_operations : int
        A bound on the floating-point operations of any one step.
    selftest : Path
        A C file with a main, which replays recorded steps. Build it with the source, for the board.
    """

    files: tuple[Path, ...]
    flash_bytes: int
    ram_bytes: int
    stack_bytes: int
    worst_operations: int
    selftest: Path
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
    max_iterations: int | None = None,
) -> Exported:
    """Write a controller, an observer or an estimator, as it stands, as one C99 file and a header.

    Parameters
    ----------
    folder : path
        Gets `<name>.h`, `<name>.c` and `<name>_example.c`. It is made if need be.
    name : str
        Starts each name in the C, so that several exports can be linked together.
    precision : {"double", "float"}
    max_iterations : int, optional
        A controller's cap per step. Default: the tracker's, or else one is chosen.

    Where there is a compiler, the C is run beside Python, with a warning if the two differ.

    Examples
    --------
    >>> board = export_c(controller, "firmware", precision="float").load()  # doctest: +SKIP
    >>> u = board.step(y, reference)  # doctest: +SKIP
    """
    require_choice(precision, "precision", tuple(PRECISIONS))
    require_name(name)
    cap = None if max_iterations is None else as_count(max_iterations, "max_iterations", 1)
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
    made = _Made(own, Path(folder), name, precision, cap)
    python, run, failure = recorded(own), None, None
    try:
        run = run_of(own, made.exported.load(), python.size)
        free = isinstance(own, Parts) and not (cap or own.core.example.budget.iterations)
        for factor in RAISES * free:
            if not starved(python, run):
                break
            cap = round(factor * made.tables.sizes["MAX_ITERATIONS"])
            made = _Made(own, Path(folder), name, precision, cap)
            run = run_of(own, made.exported.load(), python.size)
    except DataError as error:
        failure = error
    texts = made.texts(
        selftest_tables(made.model, made.tables, run or python, made.chosen, bool(run))
    )
    try:
        made.exported.selftest.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {folder}: {error.strerror or error}.") from None
    write_files({Path(folder, file): partial(_write, text) for file, text in texts.items()})
    if run is not None:
        double = partial(_Made, own, Path(folder), name, "double", cap)
        check(
            own, python, run, (lambda: double().exported.load()) if precision == "float" else None
        )
    elif precision == "float":
        warn(f"Whether float is enough here could not be checked. {failure}")
    return made.exported


def _write(text: str, stream: IO[bytes]) -> None:
    stream.write(text.encode())


class _Made:
    """An export's tables and texts, before anything is written."""

    def __init__(
        self, source: Parts | Filter, folder: Path, name: str, precision: str, cap: int | None
    ) -> None:
        own, self.chosen, self.model = PRECISIONS[precision], None, record_of(source.behavior).model
        if isinstance(source, Parts):
            kind, self.chosen = "controller", source.core.design.chosen
            tables, about = controller_tables(source, own, cap), about_controller(source)
        else:
            kind = "estimator" if source.limit is None else "observer"
            tables, about = filter_tables(source, own), about_filter(source)
        sizes = flash, ram, stack, worst = (
            flash_bytes(kind, tables),
            ram_bytes(kind, tables),
            stack_bytes(tables),
            worst_operations(tables),
        )
        about += [
            "",
            f"On a Cortex-M4: about {flash:,} bytes of flash, and {ram:,} for each state.",
        ]
        about.append(
            f"A step takes at most {worst:,} floating-point operations, and {stack:,} bytes of "
            "stack."
        )
        example, self.tables = example_tables(self.model, own, self.chosen), tables
        self.texts: Callable[[Tables | None], dict[str, str]] = partial(
            written, kind, name, tables, example, about=about
        )
        texts = self.texts(None)
        code = Code(name, texts[f"{name}.h"], texts[f"{name}.c"], own, tables.sizes["MEMORY"])
        files, selftest = (
            tuple(folder / file for file in texts),
            folder / "selftest" / f"{name}_selftest.c",
        )
        self.exported = Exported(files, *sizes, selftest, code, source)
