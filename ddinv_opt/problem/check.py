"""The one check of a finished trajectory against every limit, the user's own included."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..arrays import Array
from .bounds import Bounds, sets_of
from .design import Design
from .inequalities import Inequalities
from .terms import Limit

if TYPE_CHECKING:
    from .extras import Extras

# A limit holds if it is passed by less than this many logged spreads: the accuracy of one solve,
# and that of a search by passes.
SOLVED, ITERATED = 1e-7, 1e-5
# A limit on a difference can itself be far below a spread. It holds to this share of its size.
OF_BOUND = 1e-3
# A limit binds on a signal that is within this many logged spreads of it.
REACHED = 1e-4
# The digits that a signal keeps beside its own size.
ROUND_OFF = 1e-13


# The signals of a plan and the targets of its terms, by name, in the user's units. Each has a row
# per sample, and "y" and "y_past" have a leading axis with an entry per plant.
Signals: TypeAlias = dict[str, Array]


def signals_for(
    design: Design, u: Array, u_past: Array, y: Array, y_past: Array, targets: Signals
) -> Signals:
    """Return what the limits of a plan act on. A periodic plan is its own past."""
    if design.periodic:
        last = np.arange(-design.depth, 0) % len(u)
        u_past, y_past = u[last], y[:, last]
    return {**targets, "u": u, "u_past": u_past, "y": y, "y_past": y_past}


def limited(limit: Limit, signals: Signals) -> Array:
    """Return a limit's signal at the samples that it reaches."""
    return limit.signal.table(signals)[..., : limit.reach, :]


@dataclass(frozen=True)
class Findings:
    """The largest excess of each limit that does not hold, in the user's units, by its name.

    `hard` names those of them that may not give way.
    """

    violations: dict[str, float]
    hard: tuple[str, ...]


def check(
    design: Design,
    signals: Signals,
    bounds: Bounds | None,
    extras: Extras | None,
    settings: dict[int, Any] | None,
    tolerance: float,
    levelled: int = 1,
) -> Findings:
    """Hold a trajectory against every limit. `settings` has the extras' parameter values.

    Switched inputs must keep their levels and dwell in the first `levelled` rows.
    """
    violations, hard = {}, []
    for limit in design.limits:
        if not len(limit.rows) and (bounds is None or limit.kind is None):
            continue
        if (worst := _violation(limit, signals, bounds, tolerance)) > 0:
            violations[limit.name] = worst
            hard += [limit.name] * (limit.penalty is None)
    for switch in design.switched:
        u, past = (signals[name][:, switch.position] for name in ("u", "u_past"))
        for name, size in switch.faults(u[:levelled], past).items():
            violations[name] = max(size, violations.get(name, 0.0))
            hard += [name] * (name not in hard)
    if extras is not None and extras.constraints:
        excess, scaled = extras.excess(signals["u"], signals["y"], settings or {})
        # Cones are solved less accurately than a QP, and bend their scale.
        if not scaled.max(initial=0.0) <= max(tolerance, ITERATED):
            violations["extra"] = float(excess.max())
            hard.append("extra")
    return Findings(violations, tuple(hard))


def _violation(limit: Limit, signals: Signals, bounds: Bounds | None, tolerance: float) -> float:
    """Return the most by which a limit is passed beyond its tolerance, or else 0."""
    values, worst = limited(limit, signals), 0.0
    if not np.vdot(values, values) < np.inf:
        if np.isnan(values).any():
            return np.inf
        values = np.clip(values, -1e300, 1e300)
    for rows in sets_of(limit, bounds, slice(values.shape[-2])):
        excess = rows.excess(values)
        if not excess.max(initial=0.0) > 0:
            continue
        allowed = tolerance * rows.lengths
        if limit.signal.order:
            tight = np.maximum(OF_BOUND * np.abs(rows.b), OF_BOUND * allowed)
            allowed = np.where(rows.b != 0, np.minimum(allowed, tight), allowed)
        level = signals[limit.signal.source]
        size = np.abs(level).reshape(-1, level.shape[-1]).max(axis=0)
        allowed = allowed + ROUND_OFF * np.abs(rows.A) @ size
        worst = max(worst, float(excess.max(initial=0.0, where=excess > allowed)))
    return worst


def scaled_excess(
    limit: Limit, signals: Signals, bounds: Bounds | None, by_priority: bool = False
) -> Array:
    """Return by how much each plant, sample and row pass a limit, in logged spreads."""
    values, shares = limited(limit, signals), 1 / limit.set.lengths
    if by_priority and limit.penalty is not None:
        shares = shares * limit.penalty / limit.penalty.min()
    parts = [
        excess * shares[: len(rows.A)]
        for rows, excess in _beyond_room(limit, values, signals, bounds)
    ]
    return np.concatenate(parts, axis=-1)


def binding(design: Design, signals: Signals, bounds: Bounds | None) -> dict[str, tuple[str, ...]]:
    """Return, for each limit that a trajectory reaches or passes, the channels on which it does."""
    found = {}
    for limit in design.limits:
        names = limit.set.channels.names
        on = np.zeros(len(names), bool)
        for rows, excess in _beyond_room(limit, limited(limit, signals), signals, bounds):
            near = REACHED * rows.lengths
            if limit.signal.order:
                near = np.minimum(near, OF_BOUND * np.abs(rows.b) + SOLVED * rows.lengths)
            reached = (excess > -near).reshape(-1, len(rows.A)).any(axis=0)
            on |= rows.A[reached].any(axis=0)
        if on.any():
            found[limit.name] = tuple(names[j] for j in np.flatnonzero(on).tolist())
    return found


def _beyond_room(
    limit: Limit, values: Array, signals: Signals, bounds: Bounds | None
) -> Iterator[tuple[Inequalities, Array]]:
    """Yield each of a limit's sets, and by how much the values pass it once it is tightened."""
    samples = values.shape[-2]
    for rows in sets_of(limit, bounds, slice(samples)):
        taken = np.atleast_2d(limit.room_taken(signals, rows))[:samples]
        yield rows, rows.excess(values) + taken
