"""A CVXPY problem, compiled once into matrices and an affine map from its parameters."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..arrays import Array


@dataclass(frozen=True)
class Conic:
    """Minimise x' P x / 2 + q' x subject to b - A x in a cone.

    `q = q_map @ v` and `b = b_map @ v + limit_map @ limits`. The first `equalities` rows are
    equalities, the next `inequalities` rows are A x <= b, and `cones` describes the rest. `wanted`
    are the entries of x that hold the caller's variables.
    """

    P: Any
    A: Any
    q_map: Any
    b_map: Any
    cones: Any
    equalities: int
    inequalities: int
    wanted: Array
    limit_map: Any = None

    @property
    def is_qp(self) -> bool:
        return bool(self.equalities + self.inequalities == self.A.shape[0])

    def over(self, to_parameters: Any, limits: int) -> Conic:
        """Take the first `limits` parameters as the limits, and the rest as `to_parameters @ v`."""
        return replace(
            self,
            q_map=self.q_map[:, limits:] @ to_parameters,
            b_map=self.b_map[:, limits:] @ to_parameters,
            limit_map=self.b_map[:, :limits],
        )


class Symbolic:
    """Holds CVXPY expressions that never change, so that copies of the holder share them.

    CVXPY's own deep copy renumbers the leaves, which would detach the parameters.
    """

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return self

    def __getstate__(self) -> dict[str, Any]:
        from cvxpy.lin_ops.lin_utils import get_id

        return {**self.__dict__, "newest": get_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from cvxpy.lin_ops.lin_utils import ID_COUNTER

        # In another process, CVXPY would otherwise hand out these expressions' ids again.
        ID_COUNTER.count = max(ID_COUNTER.count, state.pop("newest") + 1)
        self.__dict__.update(state)


def substituted(item: Any, parts: Mapping[int, cp.Expression]) -> Any:
    """Return an expression or a constraint with other parts in place of those with these ids."""
    if isinstance(item, cp.Expression) and getattr(item, "id", None) in parts:
        return parts[item.id]
    args = [substituted(part, parts) for part in item.args]
    return item if all(map(operator.is_, args, item.args)) else item.copy(args)


def problem_data(problem: cp.Problem, enforce_dpp: bool) -> Any:
    """Compile for Clarabel. What CVXPY would warn of is avoided: filters are not thread-safe."""
    try:
        backend = None if problem._supports_cpp() and problem._max_ndim() <= 2 else "SCIPY"
    except (AttributeError, TypeError):
        # Those methods are private. The slower back end takes every problem.
        backend = "SCIPY"
    ignore = not (enforce_dpp or problem.is_dpp())
    return problem.get_problem_data(
        cp.CLARABEL,
        enforce_dpp=enforce_dpp,
        ignore_dpp=ignore,
        canon_backend=backend,
        solver_opts={},
    )


def compile_problem(
    problem: cp.Problem, wanted: Sequence[Any], parameters: Sequence[cp.Parameter]
) -> Conic | None:
    """Compile `problem`, for v the parameters end to end and then 1.

    Each `wanted` expression that is no variable becomes one, and the caller splices in what it
    stands for: CVXPY would take a hundred times a dense matrix's size in time.

    Return None if more than its vectors depends on them. The map is read from CVXPY's internals,
    so it is checked against CVXPY's own output for random parameter values.
    """
    random, before = np.random.default_rng(0), [item.value for item in parameters]
    if any(isinstance(item, cp.CallbackParam) or item.is_complex() for item in parameters):
        return None
    parts = {e.id: e if isinstance(e, cp.Variable) else cp.Variable(e.size) for e in wanted}
    cost, *constraints = (
        substituted(e, parts) for e in (problem.objective.expr, *problem.constraints)
    )
    # An unused variable would be left out of the compiled problem.
    variables = list(parts.values())
    whole = cp.Problem(cp.Minimize(cost + 0 * cp.sum(variables[0])), constraints)
    try:
        for item in parameters:
            item.value = item.project(random.standard_normal(item.shape))
        v = np.append(flat_values(parameters), 1.0)
        with np.errstate(invalid="ignore"):
            data = problem_data(whole, enforce_dpp=True)[0]
    except cp.error.DPPError:
        return None
    finally:
        for item, value in zip(parameters, before, strict=True):
            item.value = value
    try:
        conic = _read(data, variables, parameters)
    except (AttributeError, KeyError, IndexError, TypeError, ValueError):
        return None
    if conic is None or not (
        _close(conic.q_map @ v, data["c"]) and _close(conic.b_map @ v, data["b"])
    ):
        return None
    return _without_infinities(conic, np.isposinf(data["b"]))


def flat_values(parameters: Sequence[cp.Parameter]) -> Array:
    """Return the parameters' values end to end, in CVXPY's order."""
    values = (
        item.value.toarray() if sp.issparse(item.value) else item.value for item in parameters
    )
    return np.concatenate([[], *(np.ravel(np.real(value), order="F") for value in values)])


def _read(
    data: dict[str, Any], variables: Sequence[cp.Variable], parameters: Sequence[cp.Parameter]
) -> Conic | None:
    program, A = data["param_prob"], sp.csr_array(data["A"])
    rows, size = A.shape
    # Where each of CVXPY's parameter columns goes. Parameters that it never saw get none.
    one = sum(item.size for item in parameters)
    target, first = np.full(program.A.shape[1], one), 0
    for item in parameters:
        if item.id in program.param_id_to_col:
            column = program.param_id_to_col[item.id]
            target[column : column + item.size] = first + np.arange(item.size)
        first += item.size

    def block(tensor: Any, start: int, count: int) -> Any:
        entries = sp.coo_array(tensor)
        keep = (entries.row >= start) & (entries.row < start + count)
        where = (entries.row[keep] - start, target[entries.col[keep]])
        return sp.csr_array((entries.data[keep], where), shape=(count, one + 1))

    def varies(tensor: Any, stop: int) -> bool:
        entries = sp.coo_array(tensor)
        constant = entries.col == tensor.shape[1] - 1
        return bool(entries.data[(entries.row < stop) & ~constant].any())

    if varies(program.A, size * rows) or ("P" in data and varies(program.P, size * size)):
        return None
    wanted = np.concatenate([program.var_id_to_col[x.id] + np.arange(x.size) for x in variables])
    P = sp.csc_array(data["P"]) if "P" in data else sp.csc_array((size, size))
    q_map, b_map = block(program.q, 0, size), block(program.A, size * rows, rows)
    dims = data["dims"]
    return Conic(P, A, q_map, b_map, dims, dims.zero, dims.nonneg, wanted)


def _without_infinities(conic: Conic, infinite: Array) -> Conic:
    """Turn each row with an infinite bound into 0 <= 0."""
    if not infinite.any():
        return conic
    keep = sp.csr_array(sp.diags_array(1.0 - infinite))
    keep.eliminate_zeros()
    return replace(conic, A=keep @ conic.A, b_map=keep @ conic.b_map)


def _close(ours: Array, theirs: Array) -> bool:
    size = np.abs(theirs).max(initial=0, where=np.abs(theirs) < 1e6)
    return bool(np.allclose(ours, theirs, rtol=1e-9, atol=1e-9 * size))
