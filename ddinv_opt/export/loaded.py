"""An export that runs from Python, with the methods of its source.

Shapes are checked here. Values are not: what the C makes of a NaN is what is to be tried.
"""

from __future__ import annotations

import copy
import ctypes
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_sample, as_trajectory, hold
from ..behavior.behavior import model_of
from ..feedback.memory import Progress
from ..model.model import Model
from ..online.health import Health
from ..online.linear_filter import Filter
from ..online.parts import Parts, Portable
from ..online.sensors import STATES
from ..planning.plan import Status
from ..problem.bounds import OUTPUT, Pair
from ..problem.packing import packed
from .compiler import library
from .controller import from_c, to_c
from .tables import Precision

_FLOAT = np.dtype(float)
_REASONS = ("optimal", "softened", "infeasible", "unfinished", "bad_argument", "", "approximate")
_STATUSES: dict[str | None, Status] = {
    "optimal": Status.OPTIMAL,
    "softened": Status.SOFTENED,
    "approximate": Status.UNFINISHED,
}
_HEALTHS = (Health.OK, Health.CHANGED, Health.OSCILLATING, Health.BLIND, Health.LOST)


@dataclass(frozen=True)
class Code:
    name: str
    header: str
    source: str
    precision: Precision
    memory: int


class _Loaded(ABC):
    """The state is a block of bytes, which begins with the last result as doubles."""

    def __init__(self, code: Code, model: Model) -> None:
        self._code, self._model, self._status = code, model, -1
        self._open()
        self._library.bridgeInit(self._bridge)

    def _open(self) -> None:
        code, model = self._code, self._model
        self._library = lib = library(code.name, code.header, code.source)
        lib.bridgePlace.restype = ctypes.c_size_t
        size, memory, missing = (lib.bridgePlace(which) for which in range(3))
        self._bytes = np.zeros(size // 8 + 1).view(np.uint8)
        self._bridge, self._step = ctypes.c_void_p(self._bytes.ctypes.data), lib.bridgeStep
        self._u = np.frombuffer(self._bytes, float, model.m)
        self._memory = np.frombuffer(self._bytes, code.precision.dtype, code.memory, memory)
        self._missing, self._y_shape = self._bytes[missing : missing + model.p], (model.p,)

    def __getstate__(self) -> dict[str, Any]:
        opened = ("_library", "_bridge", "_step", "_u", "_memory", "_missing")
        return {key: value for key, value in self.__dict__.items() if key not in opened}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._open()
        self._bytes[:] = state["_bytes"]

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # Only the bytes ever change, and a shallow copy gets its own.
        return copy.copy(self)

    @property
    def missing(self) -> Array:
        """Which outputs the last call had to predict, shape `(p,)`."""
        return self._missing.astype(bool)

    def reset(self, u_past: ArrayLike | None = None, y_past: ArrayLike | None = None) -> None:
        """As for the source. The C takes `past` rows; Python works out what more rows add."""
        u, y = self._model.split(self._model.history(u_past, y_past))
        self._library.bridgeReset(self._bridge, u.tobytes(), y.tobytes())
        if u_past is not None and len(np.asarray(u_past)) > self._model.past:
            self._memory[:] = self._after(u_past, y_past)
        self._status = -1

    @abstractmethod
    def _after(self, u_past: ArrayLike, y_past: ArrayLike | None) -> Array:
        """Return the C's memory after a past of any length."""

    def _sample(self, value: Any, name: str, channels: int) -> bytes:
        if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (channels,):
            return value.tobytes()
        return as_sample(value, name, channels, gaps=True).tobytes()


class LoadedController(_Loaded, Portable):
    """An exported `Controller`. Like the C, it always falls back and never raises for a value."""

    def __init__(self, code: Code, parts: Parts) -> None:
        self._source, self._samples = parts, parts.core.samples
        self._lift = from_c(parts.core.design.model, parts.memory)
        self._needs_known = bool(len(parts.core.design.known))
        super().__init__(code, parts.core.design.model)

    @property
    def status(self) -> Status | None:
        """That of the last step. None before the first."""
        if self._status < 0:
            return None
        return _STATUSES.get(self.reason, Status.FALLBACK)

    @property
    def reason(self) -> str | None:
        """How the C's last solve ended, such as "infeasible", "unfinished" or "bad_argument"."""
        return None if self._status < 0 else _REASONS[self._library.bridgeSolved(self._bridge)]

    @property
    def health(self) -> Health:
        """The state's, after the last step. It is never "learning"."""
        return _HEALTHS[self._library.bridgeHealth(self._bridge)]

    @property
    def sensors(self) -> tuple[str, ...]:
        """The state of each output's last reading, as `Controller.sensors` has it."""
        return tuple(
            STATES[self._library.bridgeSensor(self._bridge, j)] for j in range(self._model.p)
        )

    @property
    def iterations(self) -> int:
        """Those of the last step."""
        return self._library.bridgeIterations(self._bridge)

    def step(
        self,
        y: ArrayLike | None,
        reference: ArrayLike,
        *,
        applied: ArrayLike | None = None,
        known: ArrayLike | None = None,
        input_reference: ArrayLike | None = None,
        input_bounds: Pair | None = None,
        rate_bounds: Pair | None = None,
        output_bounds: Pair | None = None,
        input_price: ArrayLike | None = None,
        manual: ArrayLike | None = None,
    ) -> Array:
        """Take y(k) and return u(k), as `Controller.step` does."""
        shape = self._y_shape
        if type(y) is np.ndarray and y.dtype is _FLOAT and y.shape == shape:
            measured = y.tobytes()
        else:
            measured = self._sample(np.full(shape, np.nan) if y is None else y, "y", shape[0])
        plain = type(reference) is np.ndarray and reference.dtype is _FLOAT
        if plain and reference.shape == shape:  # type: ignore[union-attr]
            ahead, rows = reference.tobytes(), 1  # type: ignore[union-attr]
        else:
            rows = self._samples
            ahead = packed(reference, rows, shape[0]) or self._rows(
                reference, "reference", shape[0]
            )
        more = None
        if self._needs_known or not (
            applied
            is known
            is input_reference
            is input_bounds
            is rate_bounds
            is output_bounds
            is input_price
            is manual
            is None
        ):
            more = self._more(
                applied,
                known,
                input_reference,
                input_price,
                manual,
                input_bounds,
                rate_bounds,
                output_bounds,
            )
        self._status = self._step(self._bridge, measured, ahead, rows, more)
        return self._u.copy()

    def _rows(self, value: ArrayLike, name: str, channels: int) -> bytes:
        return hold(as_trajectory(value, name, channels, None), self._samples).tobytes()

    def _more(
        self, applied: Any, known: Any, wanted: Any, price: Any, manual: Any, *pairs: Pair | None
    ) -> Any:
        design, rows = self._source.core.design, self._samples
        more: list[bytes | None] = [None] * 11
        if manual is not None:
            more[10] = self._sample(manual, "manual", design.model.m)
        if applied is not None:
            more[0] = self._sample(applied, "applied", design.model.m)
        if (known is None) == self._needs_known:
            design.known_future(known, rows)
        if known is not None:
            more[1] = self._rows(known, "known", len(design.known))
        if wanted is not None:
            more[2] = design.input_reference(wanted, rows)[:, design.chosen].tobytes()
        if price is not None:
            more[9] = design.input_price(price, rows)[:, design.chosen].tobytes()
        for kind, pair in enumerate(pairs):
            if pair is not None:
                covered = slice(None) if kind == OUTPUT else design.chosen
                sides = design.frame.shaped(kind, pair, rows)
                more[3 + 2 * kind : 5 + 2 * kind] = (side[:, covered].tobytes() for side in sides)
        return (ctypes.c_char_p * 11)(*more)

    def _after(self, u_past: ArrayLike, y_past: ArrayLike | None) -> Array:
        return to_c(self._lift, self._source.memory.start(u_past, y_past))

    def _parts(self) -> Parts:
        fresh = bool(self._library.bridgeFresh(self._bridge))
        progress, away = Progress(self._lift @ self._memory, fresh), np.zeros(self._model.p)
        self._library.bridgeAway(self._bridge, ctypes.c_void_p(away.ctypes.data))
        self._model.split(progress.vector)[1][:] += away
        progress.vector[self._source.memory.y] += away
        return replace(self._source, controller=self, progress=progress)


class _LoadedFilter(_Loaded):
    def __init__(self, code: Code, source: Filter) -> None:
        self._source = source
        super().__init__(code, model_of(source.behavior))

    @property
    def delay(self) -> int:
        """Samples by which the estimate trails the measurement."""
        return self._source.source.delay

    def _after(self, u_past: ArrayLike, y_past: ArrayLike | None) -> Array:
        return self._source.after(u_past, y_past).memory()


class LoadedEstimator(_LoadedFilter):
    """An exported `InputEstimator`."""

    def update(self, y: ArrayLike) -> Array:
        """Take y(k) and return u(k - delay). A missing output is predicted."""
        self._step(self._bridge, self._sample(y, "y", self._y_shape[0]))
        return self._u.copy()


class LoadedObserver(_LoadedFilter):
    """An exported `DisturbanceObserver`."""

    @property
    def disturbance(self) -> Array:
        """The estimate that the last step subtracted, shape `(m,)`."""
        self._library.bridgeDisturbance(self._bridge)
        return self._u.copy()

    def step(self, y: ArrayLike, command: ArrayLike, *, applied: ArrayLike | None = None) -> Array:
        """Take y(k) and the wanted input, and return u(k). A missing output is predicted."""
        m, measured = len(self._u), self._sample(y, "y", self._y_shape[0])
        sent = None if applied is None else self._sample(applied, "applied", m)
        self._step(self._bridge, measured, self._sample(command, "command", m), sent)
        return self._u.copy()


def loaded(code: Code, source: Parts | Filter) -> Any:
    """Compile the code, and return it with its source's methods."""
    if isinstance(source, Parts):
        return LoadedController(code, source)
    return (LoadedEstimator if source.limit is None else LoadedObserver)(code, source)
