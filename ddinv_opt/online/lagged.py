"""The running form of the smoother, shared by the input estimator and the observer."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_count, as_sample
from ..errors import DataError
from ..model.inverse import MAX_LAG, Smoother, require_invertible, require_stable_inverse
from ..model.model import Model, require_in_scale


class LaggedInput:
    """Estimates the unknown part of the input, `delay` samples late. Inside, all is scaled."""

    def __init__(
        self, model: Model, design: Callable[[Model], Smoother], delay: int | None
    ) -> None:
        self.model = model
        self.delay = model.delay if delay is None else as_count(delay, "delay", 0)
        if self.delay > MAX_LAG:
            raise DataError(f"delay={delay} is over the limit of {MAX_LAG}. Use invert instead.")
        require_invertible(model, self.delay)
        self.smoother = smoother = design(model)
        require_stable_inverse(model, smoother, self.delay)
        gains = smoother.lag_gains[: self.delay + 1].reshape(-1, model.p)
        self._gains = np.pad(gains, ((0, (self.delay + 1) * model.m - len(gains)), (0, 0)))
        self._fed = np.pad(model.nominal.K, ((0, model.m), (0, 0)))
        self._z, self._recent = np.empty(0), np.empty(0)
        self.innovation = np.zeros(model.p)

    @property
    def started(self) -> bool:
        return len(self._z) > 0

    @property
    def state(self) -> Array:
        """All that it remembers, as one vector."""
        return np.append(self._z, self._recent)

    @state.setter
    def state(self, value: Array) -> None:
        self._z, self._recent = np.split(value.copy(), [self.model.nominal.n + self.model.m])

    def start(self, history: Array, earlier: Array) -> None:
        """Begin after `history`, given the unknown part of the `earlier` inputs, oldest first."""
        z = np.append(self.model.to_state @ history, earlier[-1])
        z[-self.model.m :] = (self.smoother.F @ z + self.smoother.drive)[-self.model.m :]
        lags = np.minimum(np.arange(self.delay), len(earlier) - 1)
        self._z, self._recent = z, earlier[::-1][lags].ravel()

    def measure(self, y: Array) -> Array:
        """Take y(k), less any direct effect of a known input, and return the estimate."""
        smoother, z, m = self.smoother, self._z, self.model.m
        self.innovation = innovation = y - smoother.H @ z - self.model.nominal.d
        recent = np.concatenate((z[-m:], self._recent)) + self._gains @ innovation
        self._z = smoother.F @ z + smoother.drive + self._fed @ y + smoother.gain @ innovation
        self._recent = recent[:-m]
        return recent[-m:]

    def add_known(self, u: Array) -> None:
        """Account for a known part of the input at the sample last measured."""
        self._z[: -self.model.m] += self.model.nominal.B @ u


def checked_sample(value: ArrayLike, name: str, unit: Array) -> Array:
    """Return one finite value of believable size per channel."""
    sample = as_sample(value, name, len(unit))
    require_in_scale(sample, name, unit)
    return sample


def require_feedthrough_flag(model: Model, feedthrough: bool) -> None:
    """Raise if y(k) depends on the u(k) that is to be computed from it."""
    if model.feedthrough and not feedthrough:
        raise DataError(
            "The data show feedthrough: u(k) acts on y(k), so y(k) cannot be measured before "
            "u(k) is chosen. Pass feedthrough=True, and give step the previous output y(k-1)."
        )
