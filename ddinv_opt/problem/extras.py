"""The user's own convex terms in the planned inputs and outputs."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from ..arrays import Array
from ..errors import DataError
from ..solvers.conic import Symbolic, flat_values, substituted
from .design import Design

Term: TypeAlias = Callable[[Any, Any], Any]

# Stands for a Parameter's infinite value, which would turn the products that it enters into NaN.
ENDLESS = 1e20
# Random trajectories within the log, on which the scale of each constraint is measured.
PROBES = 8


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
        found = {v.id: v for term in (self.cost, *self.constraints) for v in term.variables()}
        self._variables = [v for key, v in found.items() if key not in (u.id, y.id)]
        self._sizes = [self._sensitivity(item) for item in self.constraints]
        self._scaled = list(map(_divided, self.constraints, self._sizes))

    @classmethod
    def of(cls, design: Design, cost: Term | None, constraints: Term | None) -> Extras | None:
        return None if cost is None and constraints is None else cls(design, cost, constraints)

    def rescaled(self, design: Design) -> Extras:
        """Return the same terms for a design with the same shapes and another scaling."""
        other = Extras.__new__(Extras)
        other.__dict__.update(self.__dict__, _scaling=design.model.scaling)
        return other

    def on(self, u: Any, outputs: Sequence[Any]) -> tuple[Any, list[Any]]:
        """Return the cost and the constraints for a plan's scaled, flat `u` and each plant's y.

        As for the other terms, the cost is the mean over the plants, and constraints hold for each.
        """
        scaling, costs, constraints = self._scaling, [], []
        inputs = _table(u[: self._u.size], scaling.u_unit, scaling.u_center)
        for k, y in enumerate(outputs):
            table = _table(y[: self._y.size], scaling.y_unit, scaling.y_center)
            leaves = {self._u.id: inputs, self._y.id: table}
            if k:
                leaves |= {v.id: cp.Variable(v.shape, **v.attributes) for v in self._variables}
            costs.append(substituted(self.cost, leaves))
            constraints += [
                substituted(item, leaves)
                for item in self._scaled
                if not k or {v.id for v in item.variables()} != {self._u.id}
            ]
        return sum(costs[1:], costs[0]) / len(costs), constraints

    def _sensitivity(self, constraint: Any) -> Array:
        """Return what a move of one logged spread does to each entry, as a power of two."""
        if not isinstance(constraint, Inequality | Equality):
            return np.ones(())
        scaling, random = self._scaling, np.random.default_rng(0)
        others = {item.id: np.ones(item.shape) for item in (*self.parameters, *self._variables)}
        draws = []
        for _ in range(PROBES):
            u = scaling.restore_u(random.uniform(-1, 1, self._u.shape))
            y = scaling.restore_y(random.uniform(-1, 1, self._y.shape))
            with np.errstate(all="ignore"):
                draws.append(self._filled(constraint.expr, u, y, others).value)
        with np.errstate(all="ignore"):
            size = np.exp2(np.round(np.log2(np.ptp(np.array(draws, float), axis=0))))
        return np.where(np.isfinite(size) & (size > 0), size, 1.0)

    def _filled(self, item: Any, u: Array, y: Array, settings: dict[int, Any]) -> Any:
        """Return an expression or a constraint with numbers in place of u, y and the `settings`."""
        values = {**settings, self._u.id: u[: self._u.shape[0]], self._y.id: y[: self._y.shape[0]]}
        return substituted(item, {key: cp.Constant(value) for key, value in values.items()})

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

    def price(self, u: Array, outputs: Array, settings: dict[int, Any]) -> float:
        """Return the mean cost over the plants, or 0 if it has variables of its own."""
        costs = [self._filled(self.cost, u, y, settings) for y in outputs]
        return 0.0 if costs[0].variables() else float(np.mean([cost.value for cost in costs]))

    def excess(self, u: Array, outputs: Array, settings: dict[int, Any]) -> tuple[Array, Array]:
        """Return by how much each entry of the constraints is broken: as stated, and scaled."""
        stated, scaled = [np.zeros(0)], [np.zeros(0)]
        for y in outputs:
            filled = [self._filled(item, u, y, settings) for item in self.constraints]
            if any(item.variables() for item in filled):
                _choose_variables(filled, self._sizes)
            for item, size in zip(filled, self._sizes, strict=True):
                with np.errstate(all="ignore"):
                    stated.append(np.ravel(excess := np.nan_to_num(item.violation(), nan=ENDLESS)))
                scaled.append(np.ravel(excess / size))
        return np.concatenate(stated), np.concatenate(scaled)


def _choose_variables(constraints: list[Any], sizes: list[Array]) -> None:
    """Give the user's own variables the values that come nearest to keeping the constraints."""
    slack, eased = cp.Variable(nonneg=True), []
    for item, size in zip(constraints, sizes, strict=True):
        if isinstance(item, Inequality | Equality):
            missed = item.expr if isinstance(item, Inequality) else cp.abs(item.expr)
            eased.append(missed <= slack * size)
        elif item.variables():
            eased.append(item)
    cp.Problem(cp.Minimize(slack), eased).solve(solver=cp.CLARABEL)
    for item in constraints:
        for variable in item.variables():
            if variable.value is None:
                variable.value = variable.project(np.zeros(variable.shape))


def _divided(constraint: Any, size: Array) -> Any:
    """Return a constraint in units of `size`, in which a solver's tolerance means something."""
    if (size == 1).all():
        return constraint
    scaled = cp.multiply(1 / size, constraint.expr)
    return scaled <= 0 if isinstance(constraint, Inequality) else scaled == 0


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
        # A FiniteSet has no integer variable until CVXPY rewrites it.
        if isinstance(item, cp.FiniteSet):
            raise DataError(
                f"Item {index} from extra_constraints is a FiniteSet, which is not convex. Give "
                "the values that an input can take as input_levels."
            )
    return items
