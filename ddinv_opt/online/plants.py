"""What a simulation can run against: a behavior, or a python-control system."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array
from ..behavior.behavior import Behavior, record_of
from ..errors import DataError, warn
from ..experiment import require_sample_time
from ..interop import signal_names
from ..model.dynamics import Dynamics, powers
from ..model.model import Model
from ..model.plant import Need
from ..problem.design import Design

# A nonlinear plant's start is sought from where this many samples leave it. Its distance from a
# steady state has this weight, and a miss of this many logged spreads is worth a warning.
SETTLING, SETTLED_WEIGHT, UNEXPLAINED = 200, 1e-3, 0.5


@dataclass
class StandIn:
    """A plant in the user's units. `sense` and `move` take the state and the input."""

    state: Array
    sense: Callable[[Array, Array], Array]
    move: Callable[[Array, Array], Array]
    feedthrough: bool

    def output(self, u: Array) -> Array:
        return self.sense(self.state, u)

    def advance(self, u: Array) -> None:
        self.state = self.move(self.state, u)


def stand_in(plant: Any, design: Design, history: Array) -> StandIn:
    """Return the plant in the state that comes nearest to a controller's history."""
    own = design.model
    u, y = own.split(history)
    if isinstance(plant, Behavior):
        model = record_of(plant).model
        _require_alike(design, model.m, model.p, plant.dt)
        if model.nominal is own.nominal and model.scaling is own.scaling:
            return as_logged(own, history)
        if model.plant.lacks(Need.ENDLESS):
            return as_logged(model, model.rest)
        more = ((max(model.past - own.past, 0), 0), (0, 0))
        return as_logged(model, model.history(np.pad(u, more, "edge"), np.pad(y, more, "edge")))
    control = sys.modules.get("control")
    if control is None or not isinstance(plant, control.InputOutputSystem):
        raise DataError(
            f"plant is a {type(plant).__name__}; pass a Behavior or a python-control system."
        )
    if not plant.isdtime(strict=True):
        raise DataError("plant is in continuous time. Sample it first: control.c2d(plant, dt).")
    _require_alike(design, plant.ninputs, plant.noutputs, None if plant.dt is True else plant.dt)
    inputs = _wiring(plant.input_labels, design.input_names, "inputs")
    outputs = _wiring(plant.output_labels, design.output_names, "outputs")
    if not isinstance(plant, control.LTI):
        rig = _nonlinear(plant, inputs, outputs, design.dt if plant.dt is True else plant.dt)
        return _after(rig, u, y, own.scaling.y_unit)
    A, B, C, D = _matrices(plant, control)
    B, C, D = B[:, inputs], C[outputs], D[np.ix_(outputs, inputs)]
    dyn = Dynamics(A, B, C, D, np.zeros(len(A)), np.zeros(len(C)), 0 * C.T, np.zeros((len(C),) * 2))
    point = own.operating_point
    # Where the window leaves states open, the plant was settled before it.
    more = ((len(A), 0), (0, 0))
    u, y = np.pad(u - point[: own.m], more, "edge"), np.pad(y - point[own.m :], more, "edge")
    trust = np.where(np.arange(len(y)) < len(A), 1e-6, 1.0)[:, None]
    seen = (trust[..., None] * powers(C, A, len(y))).reshape(y.size, -1)
    state = np.linalg.lstsq(seen, (trust * (y - dyn.simulate(dyn.f, u))).ravel(), rcond=1e-12)[0]
    for row in u:
        state = A @ state + B @ row
    return _about(dyn, state, point)


def _wiring(labels: Sequence[str], names: Sequence[str], role: str) -> Array:
    """Return the place of each of our channels among a plant's: by name, or else in order."""
    ours, theirs = signal_names(names), list(labels)
    if sorted(ours) == sorted(theirs):
        return np.array([theirs.index(name) for name in ours])
    if moved := [name for k, name in enumerate(ours) if name in theirs and theirs[k] != name]:
        raise DataError(
            f"The plant's {role} are {theirs}, and the controller's {ours}. {moved[0]!r} has "
            "another place there, but not all names match. Give the plant the same names."
        )
    return np.arange(len(ours))


def _matrices(plant: Any, control: Any) -> tuple[Array, ...]:
    """Return A, B, C and D. A transfer function is realised entry by entry, without Slycot."""
    if isinstance(plant, control.StateSpace):
        return tuple(map(np.asarray, control.ssdata(plant)))
    if not isinstance(plant, control.TransferFunction):
        raise DataError(
            "plant is a frequency response, which cannot be run. Pass "
            "Behavior.from_frequency_response(plant, dt=...)."
        )
    p, m = plant.noutputs, plant.ninputs
    try:
        entries = [control.ssdata(control.ss(plant[i, j])) for i, j in np.ndindex(p, m)]
    except ValueError as error:
        raise DataError(f"plant has no state-space form, so it cannot be run: {error}") from None
    A, B, C, D = (block_diag(*map(np.asarray, own)) for own in zip(*entries, strict=True))
    spread, summed = np.tile(np.eye(m), (p, 1)), np.kron(np.eye(p), np.ones(m))
    return A, B @ spread, summed @ C, summed @ D @ spread


def _nonlinear(plant: Any, inputs: Array, outputs: Array, dt: float | None) -> StandIn:
    """Return a python-control system from its zero state. Ours ends with the count of samples."""
    if plant.nstates is None:
        raise DataError("plant does not say how many states it has. Give nlsys its states=.")
    order = np.argsort(inputs)

    def sense(state: Array, u: Array) -> Array:
        return plant.output(state[-1] * (dt or 1), state[:-1], u[order])[outputs]

    def move(state: Array, u: Array) -> Array:
        return np.append(plant.dynamics(state[-1] * (dt or 1), state[:-1], u[order]), state[-1] + 1)

    state, none = np.zeros(plant.nstates + 1), np.zeros(len(inputs))
    return StandIn(state, sense, move, bool((sense(state, none) != sense(state, none + 1)).any()))


def _after(rig: StandIn, u: Array, y: Array, unit: Array) -> StandIn:
    """Return a plant in the state that best explains a past. What that leaves open is settled."""
    if not (u.any() or y.any()) or len(rig.state) == 1:
        return rig
    from scipy.optimize import least_squares

    def through(first: Array) -> tuple[Array, Array]:
        state, misses = np.append(first, 0.0), []
        unrest = (rig.move(state, u[0]) - state)[:-1]
        for row, seen in zip(u, y, strict=True):
            misses.append((rig.sense(state, row) - seen) / unit)
            state = np.append(rig.move(state, row)[:-1], 0.0)
        return state, np.nan_to_num(np.concatenate([*misses, SETTLED_WEIGHT * unrest]), nan=1e6)

    with np.errstate(all="ignore"):
        guess = rig.state
        for _ in range(SETTLING):
            later = np.append(rig.move(guess, u[0])[:-1], 0.0)
            if not np.abs(later).max() < 1e9:
                guess = rig.state
                break
            guess = later
        found = least_squares(lambda first: through(first)[1], guess[:-1], x_scale="jac")
    rig.state, misses = through(found.x)
    if np.abs(misses[: y.size]).mean() > UNEXPLAINED:
        warn("No state of the plant explains the controller's past, so the run starts elsewhere.")
    return rig


def as_logged(model: Model, history: Array) -> StandIn:
    """Return the learnt plant after a history."""
    scaling, plant, unmeasured = model.scaling, model.plant, np.full(model.p, np.nan)
    return StandIn(
        plant.start(history),
        lambda state, u: scaling.restore_y(plant.row(state, scaling.scale_u(u))[: model.p]),
        lambda state, u: plant.correct(state, scaling.scale_u(u), unmeasured),
        model.feedthrough,
    )


def _about(dyn: Dynamics, state: Array, point: Array) -> StandIn:
    """Return the plant whose signals are deviations from a point [u, y]."""
    u_point, y_point = np.split(point, [dyn.m])
    return StandIn(
        state,
        lambda x, u: dyn.C @ x + dyn.D @ (u - u_point) + y_point,
        lambda x, u: dyn.A @ x + dyn.B @ (u - u_point),
        bool(dyn.D.any()),
    )


def _require_alike(design: Design, m: int, p: int, dt: float | None) -> None:
    if (m, p) != (design.model.m, design.model.p):
        raise DataError(
            f"plant has {m} input(s) and {p} output(s), but the controller has "
            f"{design.model.m} and {design.model.p}. Give it the same channels."
        )
    require_sample_time(dt, design.dt, "plant")
