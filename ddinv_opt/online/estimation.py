"""Step 2 of a loop: the Kalman filter's estimate of the state and of the loads."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..feedback.memory import Memory, Progress
from ..planning.plan import Plan
from ..problem.design import Design
from .lagged import checked_sample
from .sensors import Reading
from .watch import start_for


@dataclass(slots=True)
class LoopEstimate:
    """The memory of a sample with its reading in, and what its prediction had `expected`.

    `room` is the state of the loop's `Room`, which the request moves on.
    """

    vector: Array
    reading: Reading
    expected: Array
    room: Array | None

    @property
    def error(self) -> Array:
        """The reading less its prediction, with zero for an output that is missing."""
        error = self.reading.y - self.expected
        return error if self.reading.missing is None else np.nan_to_num(error)


class Estimation:
    """Takes y(k), or with `feedthrough` y(k-1), into the loop's memory.

    A step is `predict`, `update`, and then `commit` or `fail`. Only the last two change
    `progress`, which is None until the first step or a reset.
    """

    def __init__(
        self, design: Design, memory: Memory, feedthrough: bool, progress: Progress | None
    ) -> None:
        self._design, self._model, self._memory = design, design.model, memory
        self._feedthrough, self._gaps = feedthrough, memory.filter.gaps
        self.progress = self._from = progress
        self._doubt: Array | None = None

    @property
    def ahead(self) -> Array | None:
        """The flat inputs of the last plan, from the sample before this one on."""
        return self._from.ahead if self._from else None

    def predict(
        self, y: Array, applied: ArrayLike | None, known: Array | None
    ) -> tuple[Array, Array]:
        """Return the memory before this sample's measurement, and the outputs that it expects.

        `y` only says where a loop starts that was not reset, and which sample follows a failure.
        """
        if applied is not None:
            applied = checked_sample(applied, "applied", self._model.scaling.u_unit)
        progress = self.progress or Progress(
            self._memory.start(*start_for(self._design, y, known, applied))
        )
        if progress.failed is not None:
            progress = self._after_failure(progress, progress.failed, y, applied)
        self._from = progress
        return self._predicted(progress, applied)

    def _predicted(self, progress: Progress, applied: Array | None) -> tuple[Array, Array]:
        memory, vector, fresh = self._memory, progress.vector, progress.fresh
        if fresh or applied is not None or self._feedthrough:
            vector = vector.copy()
        if applied is not None:
            vector[memory.last_u if fresh else memory.u] = applied
        if self._feedthrough and fresh:
            return vector, vector[memory.last_y].copy()
        if not (fresh or self._feedthrough):
            vector = memory.advanced(vector)
        return vector, memory.expected(vector)

    def update(self, vector: Array, expected: Array, reading: Reading) -> LoopEstimate:
        """Return the memory with a reading in. The prediction stands in for a missing output."""
        memory, progress, y = self._memory, self._from, reading.y
        assert progress is not None
        vector, expected = reading.sound or (vector, expected)
        if self._feedthrough and progress.fresh:
            np.copyto(vector[memory.last_y], y, where=np.isfinite(y))
            return LoopEstimate(vector, reading, y, progress.room)
        if self._gaps is not None:
            unit = self._model.scaling.y_unit
            change, error, self._doubt = self._gaps.update(progress.doubt, (y - expected) / unit)
            vector[memory.estimate] += change
            y = memory.expected(vector) + error * unit
        elif reading.missing is not None:
            y = np.where(reading.missing, expected, y)
        vector[memory.y] = y
        vector = memory.advanced(vector) if self._feedthrough else vector
        return LoopEstimate(vector, reading, expected, progress.room)

    def commit(self, estimate: LoopEstimate, plan: Plan) -> Array:
        """End the step with a plan, and return its first input."""
        progress = self.progress = self._from
        assert progress is not None
        vector, progress.room = estimate.vector, estimate.room
        vector[self._memory.u] = u = plan.u[0].copy()
        progress.vector, progress.fresh = vector, False
        progress.ahead, progress.doubt = plan._inputs, self._doubt
        return u

    def fail(self, estimate: LoopEstimate) -> None:
        """End the step without an input."""
        self.progress = self._from
        assert self.progress is not None
        self.progress.failed = estimate.vector

    def _after_failure(
        self, progress: Progress, failed: Array, y: Array, applied: Array | None
    ) -> Progress:
        """Tell a second try at the sample that failed from the sample after it."""
        memory = self._memory
        slot = memory.last_y if self._feedthrough else memory.y
        again = replace(progress, failed=None)
        onward = replace(again, vector=failed.copy(), fresh=False)
        onward.vector[memory.u] = failed[memory.last_u]
        if applied is not None:
            same = np.array_equal(applied, failed[memory.last_u]) and (y == failed[slot]).all()
            return again if same else onward
        if (y == failed[slot]).all():
            return again

        # The caller has either corrected y or held the input and gone on. The plant tells which.
        def surprise(option: Progress) -> float:
            expected = self._predicted(option, None)[1]
            return float(np.nansum(((y - expected) / self._model.scaling.y_unit) ** 2))

        return min(onward, again, key=surprise)
