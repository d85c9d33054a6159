"""What a controller does when the plant changes or the tracker is replaced."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..experiment import require_sample_time, unlike_channels
from ..feedback.memory import Memory, Progress
from ..feedback.slots import REMEMBERED
from ..model.model import Model
from ..problem.design import Design

# Samples over which the surprise is taken. Noise alone then stays well below 1.5.
SURPRISE_SAMPLES = 64
# Exact data count as having this much noise, as a share of the outputs' spread.
LEAST_NOISE = 1e-6


def surprise(model: Model, memory: Memory, recent: Sequence[Array]) -> Array:
    """Return the recent RMS prediction error over the log's. Samples not yet taken count as 1."""
    squares = np.ones((SURPRISE_SAMPLES, model.p))
    if len(recent) > 1:
        errors = memory.errors(recent[-SURPRISE_SAMPLES - 1 :]) / model.scaling.y_unit
        usual = np.maximum(np.diag(model.nominal.noise), LEAST_NOISE**2)
        # A missing measurement is its own prediction, and says nothing either.
        squares[: len(errors)] = np.where(np.abs(errors) < 1e-3 * LEAST_NOISE, 1, errors**2 / usual)
    return np.sqrt(squares.mean(axis=0))


def require_same_plant(old: Design, new: Design) -> None:
    for kind, now, was in unlike_channels(new, old):
        raise DataError(
            f"The new tracker has the {kind} {now}, but the loop has {was}. "
            "Switch to one with the same channels in the same order."
        )
    require_sample_time(new.dt, old.dt, "The new tracker")


def require_open_loop(design: Design) -> None:
    if design.tightened:
        raise DataError(
            "A loop takes the room for its confidence from its measurements, which open_loop does "
            "not give. Leave one of them out, or plan with feedforward."
        )
    if design.model.plant.grows:
        raise DataError(
            "The plant is unstable, so without feedback it would run away. Leave out open_loop, "
            "and measure it."
        )


def handed_over(
    progress: Progress, earlier: Array, recent: Sequence[Array], old: Memory, new: Memory
) -> tuple[Progress, Array]:
    """Return the progress of a loop with another model that has lived through the same samples.

    Those are the rows [u, y] of `earlier`, and the `recent` vectors. They are returned too.
    """

    def translated(vectors: Sequence[Array]) -> tuple[Array, Array]:
        own = old.signals(vectors)
        # The first vector's window repeats the end of the earlier samples, but for its last row.
        known = len(own) - len(vectors) + (not len(recent))
        lived = np.vstack([earlier, own[known:]] if len(earlier) else [own])[-REMEMBERED:]
        vector = new.after(lived)
        vector[new.y], vector[new.u] = vectors[-1][old.y], vectors[-1][old.u]
        return vector, lived

    vectors, failed = [*recent[:-1], progress.vector], None
    if progress.failed is not None:
        failed = translated([progress.failed] if progress.fresh else [*vectors, progress.failed])[0]
    vector, lived = translated(vectors)
    return Progress(vector, progress.fresh, progress.ahead, failed), lived[
        : 0 if progress.fresh else None
    ]
