"""The user's own convex terms in the planned inputs and outputs."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..solvers.conic import Symbolic, flat_values, substituted
from .design import Design

Term: TypeAlias = Callable[[Any, Any], Any]

# Stands for a Parameter's infinite value, which would turn the products that it enters into NaN.
ENDLESS = 1e20


class Extras(Symbolic):
    """`extra_cost` and `extra_constraints` as expressions, which unlike functions can be pickled.

    They are in the shown u and y, shaped `(samples, channels)` and in the user's units.
    """

    def __init__(self, design: Design, cost: Term | None, constraints: Term | None) -> None:
        given = {"extra_cost": cost, "extra_constraints": constraints}
        self.names = [name for name, term in given.items() if term is not None]
        for name in self.names:
            if not callable(given[name]):
                raise DataError(f"{name} must be a function f(u, y) of CVXPY expressions.")
        model, self._scaling = design.model, design.model.scaling
        self._u = u = cp.Variable((min(design.held, design.shown), model.m))
        self._y = y = cp.Variable((design.shown, model.p))
        self.cost = _checked_cost(0.0 if cost is None else cost(u, y))
        self.constraints = [] if constraints is None else _checked_list(constraints(u, y))
        found = {p.id: p for term in (self.cost, *self.constraints) for p in term.parameters()}
        self.parameters = list(found.values())

    @classmethod
    def of(cls, design: Design, cost: Term | None, constraints: Term | None) -> Extras | None:
        return None if cost is None and constraints is None else cls(design, cost, constraints)

    def on(self, u: Any, y: Any) -> tuple[Any, list[Any]]:
        """Return the cost and the constraints for a plan's scaled, flat `u` and `y`."""
        scaling = self._scaling
        leaves = {
            self._u.id: _table(u[: self._u.size], scaling.u_unit, scaling.u_center),
            self._y.id: _table(y[: self._y.size], scaling.y_unit, scaling.y_center),
        }
        return substituted(self.cost, leaves), [substituted(c, leaves) for c in self.constraints]

    def values(self) -> Array:
        """Return the parameters' present values, end to end."""
        for item in self.parameters:
            if item.value is None:
                raise DataError(
                    f"The Parameter {item.name()} in the extra terms has no value. Set its .value."
                )
        return np.clip(flat_values(self.parameters), -ENDLESS, ENDLESS)

    def settings(self) -> dict[int, Any]:
        """Return the parameters' present values, which a plan keeps for when it is priced."""
        return {item.id: copy.copy(item.value) for item in self.parameters}

    def price(self, u: Array, y: Array, settings: dict[int, Any]) -> float:
        """Return the cost of a finished plan. With variables of its own, it has none in u and y."""
        values = {**settings, self._u.id: u[: self._u.shape[0]], self._y.id: y}
        cost = substituted(self.cost, {key: cp.Constant(value) for key, value in values.items()})
        return 0.0 if cost.variables() else float(np.sum(cost.value))

    def scaled_price(self, u: Array, y: Array) -> float:
        """Return the cost of scaled signals, with the parameters as they stand."""
        shown = self._scaling.restore_y(y[: self._y.shape[0]])
        return self.price(self._scaling.restore_u(u), shown, self.settings())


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
