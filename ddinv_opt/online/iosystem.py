"""A controller as a python-control block, whose functions must depend on the state alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InfeasibleError, SolverError
from ..feedback.memory import Progress
from ..interop import python_control, signal_names
from .parts import Parts

# python-control evaluates a block several times per sample, and needs the very same answer.
REMEMBERED = 8


def make_iosystem(parts: Parts, name: str) -> Any:
    """Return the block. See `Controller.as_iosystem`."""
    control = python_control("as_iosystem")
    block, design = _Block(parts), parts.core.design
    inputs, outputs = signal_names(design.input_names), signal_names(design.output_names)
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
    """The state is what the next step needs of the memory, less its value at the start.

    It holds no flag and no constant, so that the block is smooth there and can be linearised.
    With a fallback the last plan follows, and with output limits the state of their room.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts, memory, start = parts, parts.memory, parts.coming()
        index = np.arange(memory.size)
        self._kept = np.append(index[memory.history][1:], index[memory.estimate])
        self._ahead = parts.core.samples * parts.core.design.model.m * parts.falls_back
        ahead, tightened = parts.progress.ahead, parts.core.design.tightened
        self._room = parts.setup.room.shape if tightened else (0, 0)
        self.origin = self._pack(
            start, start[memory.last_u] if ahead is None else ahead, parts.progress.room
        )
        self._answers: dict[bytes, Progress] = {}

    def _pack(self, vector: Array, ahead: Any, room: Array | None) -> Array:
        room = np.zeros(self._room) if room is None else np.resize(room, self._room)
        return np.concatenate([vector[self._kept], np.resize(ahead, self._ahead), room], None)

    def _step(self, x: Array, signals: Array) -> Progress:
        parts, state = self._parts, self.origin + x
        y, reference, known = np.split(
            np.array(signals, float), np.arange(1, 3) * parts.core.design.model.p
        )
        vector = np.eye(1, parts.memory.size)[0]
        vector[self._kept], ahead, room = np.split(
            state, len(self._kept) + np.array([0, self._ahead])
        )
        if parts.feedthrough:
            y = vector[parts.memory.last_y]
        key = np.concatenate([state, y, reference, known]).tobytes()
        if key not in self._answers:
            start = Progress(vector, True, ahead if len(ahead) else None)
            start.room = room.reshape(self._room)
            after = parts.step_from(start, y, reference, known=known if len(known) else None)
            self._answers = {**dict(list(self._answers.items())[-REMEMBERED:]), key: after}
        return self._answers[key]

    def update(self, _time: float, x: Array, signals: Array, _parameters: object) -> Array:
        memory, progress = self._parts.memory, self._step(x, signals)
        vector = progress.vector.copy()
        if self._parts.feedthrough:
            y = signals[: memory.y.stop - memory.y.start]
            vector[memory.y] = np.where(np.isfinite(y), y, memory.expected(vector))
        return self._pack(memory.advanced(vector), progress.ahead, progress.room) - self.origin

    def output(self, _time: float, x: Array, signals: Array, _parameters: object) -> Array:
        chosen = self._parts.core.design.chosen
        try:
            return self._step(x, signals).vector[self._parts.memory.u][chosen]
        except (InfeasibleError, SolverError):
            # An interconnection first tries signals that are not final. If the final ones fail
            # too, `update` raises for the same sample.
            return np.zeros(len(chosen))
