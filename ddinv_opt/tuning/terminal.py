"""The safe ending: every plan stops in a steady state, which the next plan can simply extend."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, require_choice
from ..errors import DataError
from ..model.dynamics import powers, radius
from ..problem.design import Design

# Beside the strongest, a direction of the state that is this weak is round-off.
UNSEEN = 1e-9
# Samples of response, beyond the order, from which the directions are told apart.
RESPONSE = 100
# A plan that brakes at the last moment leaves the next one a single feasible point, which round-off
# can destroy. With each sample this much further inside, in logged spreads, there is room.
BACKOFF = 1e-8


def with_terminal(design: Design, terminal: str | None, samples: int) -> Design:
    """Return the design whose plans of `samples` samples end as `terminal` says."""
    require_choice(terminal, "terminal", (None, "steady"))
    if terminal is None:
        return design
    if not design.constrain_tail:
        raise DataError('terminal="steady" ends within the limits, so leave constrain_tail=True.')
    design.actuators.require_standstill('terminal="steady"')
    rows = _directions(design)
    moves, needed = samples - len(design.holding(samples)), len(rows) // len(design.chosen) + 1
    if moves < needed:
        raise DataError(
            f'terminal="steady" needs {needed} moves or more to take this plant from one steady '
            f"state to another, and there are {moves}. Lengthen the horizon, or give more moves."
        )
    return replace(design, settled=rows, backoff=BACKOFF)


def _directions(design: Design) -> Array:
    """Return the rows that show what of the state the inputs move and the outputs reveal.

    The rest cannot be brought to a stop, or is below the noise.
    """
    dyn = design.model.dynamics
    A, count = dyn.A / max(radius(dyn.A), 1.0), dyn.n + RESPONSE
    seen = powers(dyn.C, A, count).reshape(count * dyn.p, dyn.n)
    driven = powers(dyn.B[:, design.chosen].T, A.T, count).reshape(
        count * len(design.chosen), dyn.n
    )
    seen, driven = np.linalg.qr(seen).R, np.linalg.qr(driven).R
    left, values, _ = np.linalg.svd(seen @ driven.T)
    floor = max(UNSEEN * values.max(initial=0.0), np.sqrt(np.diag(dyn.noise).min()))
    rows = left[:, values > floor].T @ seen
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
