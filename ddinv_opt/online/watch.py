"""What a running loop warns of: a start without `reset`, and places where it should not be."""

from __future__ import annotations

import contextlib

import numpy as np

from ..arrays import Array
from ..behavior.record import Record
from ..errors import DataError, warn
from ..model.plant import Need
from ..planning.plan import Plan
from ..problem.design import Design

# A first measurement contradicts rest from this many noise levels and this share of the log's
# spread on. The rest under zero input is itself an estimate, often an extrapolated one.
REST_NOISE, REST_SPREAD = 6.0, 0.25
# An output is on its limit within this share of the log's spread.
ON_LIMIT = 1e-3


def rest_tolerance(design: Design) -> Array:
    """Return by how much each scaled output may differ from its value at rest."""
    return REST_NOISE * np.sqrt(np.diag(design.model.nominal.noise)) + REST_SPREAD


def start_for(
    design: Design, y: Array, known: Array | None, applied: Array | None
) -> tuple[Array | None, Array | None]:
    """Return the past of a plant that first measures `y`: at rest, or else settled there.

    It is settled under the `applied` input, if that is given.
    """
    model, level = design.model, design.level_of("u").set
    if model.plant.lacks(Need.ENDLESS):
        return None, None
    y = model.unwrapped_past(y[None])[0]
    if applied is not None:
        return model.split(
            model.held(applied, np.where(np.isnan(y), model.steady(applied, None)[1], y))
        )
    with contextlib.suppress(DataError):
        u_rest, y_rest = model.split(model.rest)
        if not (np.abs(y - y_rest[-1]) > rest_tolerance(design) * model.scaling.y_unit).any():
            return u_rest, y_rest
    if np.isnan(y).all():
        return model.split(model.rest)
    u = np.full(model.m, np.nan)
    u[design.known] = [] if known is None else known[0]
    u, settled, _ = model.steady(u, y)
    warn(
        "The first measurement is not that of a plant at rest, so the plant is taken to be settled "
        "there. Call reset(u_past, y_past) before the first step to say how it got there."
    )
    return model.split(
        model.held(np.clip(u, level.lower, level.upper), np.where(np.isnan(y), settled, y))
    )


class Watch:
    """Looks at a step's plan and measurement, and gives each warning once."""

    def __init__(self, record: Record, design: Design) -> None:
        model, self._record, self._limits = design.model, record, design.level_of("y").set
        low, high = (ends[model.m :] for ends in record.logged_range)
        # Exact data show that the plant is linear. Noisy data show that only nearby.
        self._beyond = min(1.0, model.plant.known_within)
        room = self._beyond * (high - low)
        self._range = None if model.exact else (low - room, high + room)
        inverse = (model.zeros.imag == 0) & (model.zeros.real > 1)
        self._sticks = bool(inverse.any() and len(design.level_of("y").rows))
        self._near = ON_LIMIT * np.abs(self._limits.A) @ model.scaling.y_unit

    def __call__(self, plan: Plan, y: Array) -> None:
        if self._range is not None and ((y < self._range[0]) | (y > self._range[1])).any():
            self._range, logged = None, self._record.experiments[0].u[:1]
            far = self._record.beyond_log(logged, y[None], self._beyond)
            warn(
                f"The loop is far outside its log: {far}. "
                "The plant may behave differently there. Log around those values."
            )
        if self._sticks and plan.status == "optimal":
            on = (self._limits.excess(plan.y[: 1 + len(plan.u) // 2]) > -self._near).all(axis=0)
            away = (self._limits.excess(plan.reference) < -100 * self._near).all(axis=0)
            for row in np.flatnonzero(on & away)[:1].tolist():
                self._sticks = False
                warn(
                    f"The loop sticks to the {self._limits.names[row]}: the plant has an inverse "
                    "response, so to leave the limit it must first pass it. Keep the reference a "
                    "little inside the limit, or widen the limit for a moment."
                )
