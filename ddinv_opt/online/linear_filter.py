"""The estimator and the observer laid open as linear filters, for what runs them elsewhere."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..behavior.behavior import Behavior
from ..problem.terms import Limit
from .estimator import InputEstimator
from .observer import DisturbanceObserver


@dataclass(frozen=True)
class Filter:
    """A copy of a source, whose scaled memory is [state, an observer's u(k-1), y, 1]."""

    source: InputEstimator | DisturbanceObserver

    @classmethod
    def of(cls, source: InputEstimator | DisturbanceObserver) -> Filter:
        own = copy.deepcopy(source, {id(source._behavior): source._behavior})
        if not own._lagged.started:
            own.reset()
        return cls(own)

    @property
    def behavior(self) -> Behavior:
        return self.source._behavior

    @property
    def limit(self) -> Limit | None:
        """An observer's limit on its input. An estimator has none."""
        return getattr(self.source, "_level", None)

    @property
    def feedthrough(self) -> bool:
        return getattr(self.source, "_feedthrough", False)

    @property
    def running(self) -> bool:
        """Whether an observer is past its first step."""
        return getattr(self.source, "_last", None) is not None

    def state(self) -> Array:
        source = self.source
        if isinstance(source, InputEstimator):
            return source._lagged.state
        return np.append(source._lagged.state, source._disturbance / source._model.scaling.u_unit)

    def memory(self) -> Array:
        source, model, sent = self.source, self.source._model, np.zeros(0)
        if isinstance(source, DisturbanceObserver):
            last = model.scaling.u_center if source._last is None else source._last
            sent = model.scaling.scale_u(last)
        return np.concatenate([self.state(), sent, np.zeros(model.p), [1.0]])

    def after(self, u_past: ArrayLike | None, y_past: ArrayLike | None) -> Filter:
        """Return the filter after a reset."""
        own = Filter.of(self.source)
        own.source.reset(u_past, y_past)
        return own

    def matrices(self, first: bool) -> tuple[Array, Array]:
        """Return the maps from the memory to [next state, estimate], and to the expected y."""
        own, size = Filter.of(self.source), len(self.state())
        source, lagged, model = own.source, own.source._lagged, own.source._model

        def step(memory: Array) -> Array:
            state, sent, y = np.split(memory, [size, len(memory) - model.p])
            lagged.innovation = y
            if isinstance(source, InputEstimator):
                lagged.state = state
                estimate = lagged.measure(y)
            else:
                lagged.state = state[: -model.m]
                source._disturbance = state[-model.m :] * model.scaling.u_unit
                source._estimate(y, None if first else sent)
                estimate = own.state()[-model.m :]
            return np.concatenate([own.state(), estimate, y - lagged.innovation])

        whole = affine(step, len(self.memory()) - 1)
        return whole[: -model.p], whole[-model.p :]


def affine(function: Callable[[Array], Array], size: int) -> Array:
    """Return M such that an affine function of x is M @ [x, 1]."""
    constant = function(np.zeros(size))
    return np.column_stack([*(function(x) - constant for x in np.eye(size)), constant])
