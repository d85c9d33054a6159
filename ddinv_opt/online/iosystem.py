"""A controller as a python-control block, whose functions must depend on the state alone."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import DataError, InfeasibleError, SolverError
from .memory import Progress

# python-control evaluates a block several times per sample, and needs the very same answer.
REMEMBERED = 8


def make_iosystem(controller: Any, name: str) -> Any:
    """Return the block. See `Controller.as_iosystem`."""
    try:
        import control
    except ImportError:
        raise DataError(
            "as_iosystem needs python-control. Install it with: pip install control"
        ) from None
    block, design = _Block(controller), controller._core.design
    # A dot separates a system from its signal in python-control.
    inputs = [name.replace(".", "_") for name in design.input_names]
    outputs = [name.replace(".", "_") for name in design.output_names]
    return control.nlsys(
        block.update,
        block.output,
        inputs=outputs + [f"{y}_reference" for y in outputs] + [inputs[j] for j in design.known],
        outputs=[inputs[j] for j in design.chosen],
        states=len(block.origin),
        dt=design.dt or True,
        name=name,
    )


class _Block:
    """The state is [fresh, memory, planned inputs, y(k-1)], less its value at the start."""

    def __init__(self, controller: Any) -> None:
        self._worker = worker = copy.deepcopy(controller)
        self._design, memory = worker._core.design, worker._memory
        progress = worker._progress or Progress(memory.start(None, None))
        last_y = (
            progress.vector[memory.last_y] if progress.fresh else memory.to_output @ progress.vector
        )
        self.origin = self._pack(progress, last_y)
        self._answers: dict[bytes, tuple[Array, Progress]] = {}

    def _pack(self, progress: Progress, y: Array) -> Array:
        ahead, worker = progress.ahead, self._worker
        if ahead is None:
            ahead = np.tile(progress.vector[worker._memory.last_u], worker._core.samples)
        return np.concatenate([[progress.fresh], progress.vector, ahead, y])

    def _step(self, x: Array, signals: Array) -> tuple[Array, Progress]:
        worker, p = self._worker, self._design.model.p
        state, signals = self.origin + x, np.array(signals, dtype=float)
        if worker._feedthrough:
            signals[:p] = state[-p:]
        key = state.tobytes() + signals.tobytes()
        if key not in self._answers:
            vector, ahead = np.split(state[1:-p], [worker._memory.size])
            worker._progress = progress = Progress(vector, bool(state[0]), ahead)
            y, reference, known = np.split(signals, [p, 2 * p])
            u = worker.step(y, reference, known=known if len(known) else None)
            self._answers = {**dict(list(self._answers.items())[-REMEMBERED:]), key: (u, progress)}
        return self._answers[key]

    def update(self, _time: float, x: Array, signals: Array, _parameters: object) -> Array:
        return self._pack(self._step(x, signals)[1], signals[: self._design.model.p]) - self.origin

    def output(self, _time: float, x: Array, signals: Array, _parameters: object) -> Array:
        try:
            return self._step(x, signals)[0][self._design.chosen]
        except (InfeasibleError, SolverError):
            # An interconnection first tries signals that are not final. If the final ones fail
            # too, `update` raises for the same sample.
            return np.zeros(len(self._design.chosen))
