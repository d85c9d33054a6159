"""Several behaviors of one machine, side by side under one input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array
from ..behavior.behavior import Behavior, record_of
from ..behavior.record import Record
from ..errors import DataError
from ..experiment import require_sample_time, unlike_channels
from ..model.dynamics import Dynamics
from ..model.scaling import Scaling
from ..qp.banded import Banded


def checked_fleet(given: Behavior | Sequence[Behavior]) -> list[Behavior]:
    """Return one behavior or several as a list, if they can share an input."""
    behaviors = list(given) if isinstance(given, list | tuple) else [given]
    if not behaviors:
        raise DataError("The list of behaviors is empty. Give at least one.")
    for k, own in enumerate(behaviors):
        if len(behaviors) > 1:
            record_of(own).model.require_linear("A list of behaviors")  # type: ignore[arg-type]
            for kind, found, wanted in unlike_channels(own, behaviors[0]):
                raise DataError(
                    f"Behavior {k} has the {kind} {found}, but the first has {wanted}. One input "
                    "serves only behaviors with the same channels in the same order."
                )
            timed = (other.dt for other in behaviors[:k] if other.dt)  # type: ignore[union-attr]
            require_sample_time(own.dt, next(timed, None), f"Behavior {k}")  # type: ignore[union-attr]
    return behaviors  # type: ignore[return-value]


@dataclass(frozen=True)
class Member:
    """One behavior, and the history from which it starts."""

    learnt: Record
    history: Array

    def margin(self, u: Array, y: Array, periodic: bool) -> Array:
        """Return the half-width of the band around its outputs `y`."""
        model = self.learnt.model
        if model.hidden or model.exact:
            return np.full(y.shape, np.inf if model.hidden else 0.0)
        # The band of a cycle is that of its last repeat, once the start has died away.
        repeats = (2 + model.errors.shape[1] // len(u), 1) if periodic else (1, 1)
        signals = (np.tile(signal, repeats) for signal in (u, y))
        return self.learnt.uncertainty.margin(*model.split(self.history), *signals)[-len(u) :]


def side_by_side(banded: Banded, members: Sequence[Member], scaling: Scaling) -> Banded:
    """Return the long form with every member's states and outputs, all in one `scaling`."""
    parts = [
        _rescaled(own.learnt.model.dynamics, own.learnt.model.scaling, scaling) for own in members
    ]
    A, C, K, noise = (block_diag(*(getattr(d, k) for d in parts)) for k in ("A", "C", "K", "noise"))
    B, D, f, d = (np.concatenate([getattr(d, k) for d in parts]) for k in "BDfd")
    drive, bias = (np.broadcast_to(v, (len(banded.drive), len(v))) for v in (f, d))
    state = np.concatenate([own.learnt.model.to_state @ own.history for own in members])
    return replace(
        banded, dynamics=Dynamics(A, B, C, D, f, d, K, noise), state=state, drive=drive, bias=bias
    )


def _rescaled(dyn: Dynamics, old: Scaling, new: Scaling) -> Dynamics:
    to_u, to_y, u = new.u_unit / old.u_unit, old.y_unit / new.y_unit, old.scale_u(new.u_center)
    d = new.scale_y(old.restore_y(dyn.d + dyn.D @ u))
    C, D = to_y[:, None] * dyn.C, to_y[:, None] * dyn.D * to_u
    return replace(dyn, B=dyn.B * to_u, C=C, D=D, f=dyn.f + dyn.B @ u, d=d)


@dataclass(frozen=True)
class Spread:
    """Each member's outputs, `(members, samples, p)`. Called with u, it is their joint band."""

    members: Sequence[Member]
    y: Array
    periodic: bool

    def margins(self, u: Array) -> Array:
        """Return each member's own band."""
        pairs = zip(self.members, self.y[:, : len(u)], strict=True)
        return np.array([own.margin(u, y, self.periodic) for own, y in pairs])

    def __call__(self, u: Array) -> Array:
        y = self.y[:, : len(u)]
        return np.max(np.abs(y - y.mean(axis=0)) + self.margins(u), axis=0)
