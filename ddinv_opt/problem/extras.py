"""The user's own convex terms in the planned inputs and outputs."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..solvers.conic import flat_values
from ..solvers.plain import Symbolic, substituted
from .design import Design, Term

# Stands for a Parameter's infinite value, which would turn the products that it enters into NaN.
ENDLESS = 1e20


@dataclass(frozen=True)
class Extras:
    """Functions of u and y, shaped `(samples, channels)` and in the user's units."""

    cost: Term | None = None
    constraints: Term | None = None

    def __post_init__(self) -> None:
        for name, term in (("extra_cost", self.cost), ("extra_constraints", self.constraints)):
            if term is not None and not callable(term):
                raise DataError(f"{name} must be a function f(u, y) of CVXPY expressions.")

    def __bool__(self) -> bool:
        return self.cost is not None or self.constraints is not None

    @property
    def names(self) -> list[str]:
        """The arguments that were given."""
        terms = {"extra_cost": self.cost, "extra_constraints": self.constraints}
        return [name for name, term in terms.items() if term is not None]

    def on(self, design: Design, u: Any, y: Any, samples: int, shown: int) -> Terms:
        """Return the terms for the `shown` ones among the samples of a scaled, flat `u` and `y`."""
        if not self:
            return Terms(cp.Constant(0.0), [])
        model, scaling = design.model, design.model.scaling
        u = _table(
            u[: min(design.held(samples), shown) * model.m], scaling.u_unit, scaling.u_center
        )
        y = _table(y[: shown * model.p], scaling.y_unit, scaling.y_center)
        cost = _checked_cost(0.0 if self.cost is None else self.cost(u, y))
        return Terms(
            cost, [] if self.constraints is None else _checked_list(self.constraints(u, y))
        )


class Terms:
    """The user's cost and constraints as CVXPY expressions, and the parameters in them."""

    def __init__(self, cost: cp.Expression, constraints: list[Any]) -> None:
        self.cost, self.constraints = cost, constraints
        found = {item.id: item for term in (cost, *constraints) for item in term.parameters()}
        self.parameters = list(found.values())
        self.size = sum(item.size for item in self.parameters)

    def values(self) -> Array:
        """Return the parameters' present values, end to end."""
        for item in self.parameters:
            if item.value is None:
                raise DataError(
                    f"The Parameter {item.name()} in the extra terms has no value. Set its .value."
                )
        return np.clip(flat_values(self.parameters), -ENDLESS, ENDLESS)


class ExtraCost(Symbolic):
    """Evaluates `extra_cost` on a finished plan. Unlike the user's function, it can be pickled."""

    def __init__(self, term: Term, u_shape: tuple[int, int], y_shape: tuple[int, int]) -> None:
        self._u, self._y = cp.Variable(u_shape), cp.Variable(y_shape)
        self._cost = _checked_cost(term(self._u, self._y))
        self._parameters = self._cost.parameters()

    def settings(self) -> dict[int, Any]:
        """Return the parameters' present values, which a plan keeps for when it is priced."""
        return {item.id: copy.copy(item.value) for item in self._parameters}

    def __call__(self, u: Array, y: Array, settings: dict[int, Any]) -> float:
        self._u.value, self._y.value = u, y
        leaves = {key: cp.Constant(value) for key, value in settings.items()}
        value = (substituted(self._cost, leaves) if leaves else self._cost).value
        # A term with variables of its own has no value in u and y alone.
        return 0.0 if value is None else float(np.sum(value))


def _table(flat: cp.Expression, unit: Array, center: Array) -> cp.Expression:
    samples = flat.size // len(unit)
    restored = cp.multiply(np.tile(unit, samples), flat) + np.tile(center, samples)
    return cp.reshape(restored, (samples, len(unit)), order="C")


def _checked_cost(cost: Any) -> cp.Expression:
    if isinstance(cost, int | float):
        cost = cp.Constant(cost)
    if not isinstance(cost, cp.Expression) or cost.size != 1:
        raise DataError("extra_cost must return one scalar CVXPY expression; wrap it in cp.sum.")
    if not cp.Minimize(cost).is_dcp():
        raise DataError(
            "extra_cost is not convex by CVXPY's rules (DCP). "
            "Rewrite it with convex atoms such as cp.norm or cp.sum_squares."
        )
    return cp.sum(cost)


def _checked_list(constraints: Any) -> list[Any]:
    items = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for index, item in enumerate(items):
        if not isinstance(item, cp.Constraint) or not item.is_dcp():
            raise DataError(
                f"Item {index} from extra_constraints is not a convex CVXPY constraint. Return a "
                "list such as [cp.norm(u, axis=1) <= 1]."
            )
    return items
