"""An export's tables and texts, before anything is written."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from ..arrays import Array
from ..behavior.behavior import record_of
from ..online.linear_filter import Filter
from ..online.parts import Parts
from .about import about_controller, about_filter, about_form
from .controller import controller_tables
from .effort import worst_operations
from .filter_tables import filter_tables
from .footprint import flash_bytes, ram_bytes, stack_bytes
from .form import Form
from .loaded import Code, loaded
from .plant import example_tables
from .source import written
from .tables import PRECISIONS, Tables


class Draft:
    """The generated C of a controller or a filter in one `Form`, held in memory to be compared.

    `sizes` are its bytes of flash, RAM and stack. `worst` bounds the floating-point operations of
    one step.
    """

    def __init__(self, source: Parts | Filter, name: str, precision: str, form: Form) -> None:
        self.source, self.name, self.form = source, name, form
        self.model, self.precision = record_of(source.behavior).model, PRECISIONS[precision]
        self.chosen: Array | None
        if isinstance(source, Parts):
            self.kind, self.chosen = "controller", source.core.design.chosen
            tables = controller_tables(source, self.precision, form)
        else:
            self.kind, self.chosen = "estimator" if source.limit is None else "observer", None
            tables = filter_tables(source, self.precision)
        self.tables, self.worst = tables, worst_operations(tables)
        self.sizes = (
            flash_bytes(self.kind, tables),
            ram_bytes(self.kind, tables),
            stack_bytes(tables),
        )
        self.described = about_form(tables, form) if isinstance(source, Parts) else "linear filter"
        self.cost_ratio: float | None = None
        tables.sizes |= {
            "REAL_DIGITS": 24 if precision == "float" else 53,
            "TABLE_BYTES": tables.bytes + tables.index[1],
            "RAM_BYTES": self.sizes[1],
            "STACK_BYTES": self.sizes[2],
        }

    def remade(self, form: Form, precision: str | None = None) -> Draft:
        return Draft(self.source, self.name, precision or self.precision.name, form)

    def texts(self, selftest: Tables | None = None) -> dict[str, str]:
        """Return the header, the source, the example and any self-test by their file names."""
        source, (flash, ram, stack) = self.source, self.sizes
        about = about_controller(source) if isinstance(source, Parts) else about_filter(source)
        about += ["", f"Form: {self.described}."]
        if self.cost_ratio is not None:
            about.append(f"On the learnt plant, its cost is {self.cost_ratio:.3f} times Python's.")
        about += [
            f"On a Cortex-M4: about {flash:,} bytes of flash, and {ram:,} for each state.",
            f"A step takes at most {self.worst:,} floating-point operations, and {stack:,} bytes "
            "of stack.",
        ]
        example = example_tables(self.model, self.precision, self.chosen)
        return written(self.kind, self.name, self.tables, example, selftest, about)

    @cached_property
    def code(self) -> Code:
        texts, name = self.texts(), self.name
        memory = self.tables.sizes["MEMORY"]
        return Code(name, texts[f"{name}.h"], texts[f"{name}.c"], self.precision, memory)

    def load(self) -> Any:
        return loaded(self.code, self.source)
