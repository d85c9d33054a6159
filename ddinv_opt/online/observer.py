"""The paper's Section IV: cancel an input disturbance with no model."""

from __future__ import annotations

import copy
import numbers

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..behavior.behavior import Behavior, linear_model_of
from ..errors import DataError
from ..model.inverse import Smoother, make_smoother
from ..model.model import Model
from ..problem.actuators import closest
from ..problem.design import Options, make_design
from ..problem.sets import Box, Polytope
from .lagged import LaggedInput, checked_sample, require_feedthrough_flag

# The disturbance is taken to wander by this share of the logged input's spread per sample. Being
# a random walk, it is estimated without bias when constant. Exact data make the size irrelevant.
WANDER = 0.3


class DisturbanceObserver:
    """Makes a plant that receives u + d act as if it received `command`.

    It estimates d(k - delay) and returns u(k) = command - estimate.

    Parameters
    ----------
    behavior : Behavior
    delay : int, optional
        As for `InputEstimator`, which also lists the errors.
    smoothing : float in [0, 1)
        Pole of a low-pass filter on the estimate, with unit gain at DC.
    input_set : Box or Polytope, optional
        The nearest input in it is returned. The estimate uses that input, so it cannot wind up.
    feedthrough : bool
        Whether `step` is given y(k-1) in place of y(k), as it must be if u(k) acts on y(k). The
        estimate is then one sample older.

    Raises
    ------
    DataError
        If an argument is malformed.

    Examples
    --------
    >>> dd.DisturbanceObserver(behavior).disturbance.shape
    (1,)
    """

    def __init__(
        self,
        behavior: Behavior,
        *,
        delay: int | None = None,
        smoothing: float = 0.0,
        input_set: Box | Polytope | None = None,
        feedthrough: bool = False,
    ) -> None:
        self._behavior, self._model = (
            behavior,
            (model := linear_model_of(behavior, "DisturbanceObserver")),
        )
        if not isinstance(smoothing, float | numbers.Real) or not 0 <= float(smoothing) < 1:
            raise DataError(f"smoothing is {smoothing!r}; give a pole from 0 up to, but not, 1.")
        require_feedthrough_flag(model, feedthrough)
        self._smoothing, self._feedthrough = float(smoothing), bool(feedthrough)
        self._level = make_design(behavior, Options(input_set=input_set)).level_of("u")
        self._lagged = LaggedInput(model, _random_walk_smoother, delay)
        self._disturbance = np.zeros(model.m)
        self._last: Array | None = None

    def __copy__(self) -> DisturbanceObserver:
        return copy.deepcopy(self)

    @property
    def delay(self) -> int:
        """Samples by which the estimate trails the newest measurement."""
        return self._lagged.delay

    @property
    def disturbance(self) -> Array:
        """The estimate that the last step subtracted, shape `(m,)`."""
        return self._disturbance.copy()

    def reset(self, u_past: ArrayLike | None = None, y_past: ArrayLike | None = None) -> None:
        """Start, with no disturbance, from a past that ends at k-1. Default: at rest.

        Parameters
        ----------
        u_past, y_past : (at least past, m) and (at least past, p) array_like, optional
            The inputs and outputs that end just before the first sample. Left out, the plant is at
            rest.

        Raises
        ------
        DataError
            If an argument is malformed.

        Examples
        --------
        >>> dd.DisturbanceObserver(behavior).reset(*behavior.settled(u=0.5))
        """
        model = self._model
        self._lagged.start(model.history(u_past, y_past), np.zeros((1, model.m)))
        self._disturbance, self._last = np.zeros(model.m), None

    def step(self, y: ArrayLike, command: ArrayLike, *, applied: ArrayLike | None = None) -> Array:
        """Take y(k) and the wanted input, and return u(k), shape `(m,)`.

        `applied` is the u(k-1) that was really sent, if it was not the one returned.

        Parameters
        ----------
        y : (p,) array_like
            The outputs, measured just now.
        command : (m,) array_like
            The input that the plant would need if there were no disturbance.
        applied : (m,) array_like, optional
            The last input that reached the plant.

        Returns
        -------
        (m,) array
            The command less the estimated disturbance.

        Raises
        ------
        DataError
            If an argument is malformed.

        Examples
        --------
        >>> dd.DisturbanceObserver(behavior).step(0.0, 0.3).round(1)
        array([0.3])
        """
        scaling, lagged = self._model.scaling, self._lagged
        measured = scaling.scale_y(checked_sample(y, "y", scaling.y_unit))
        wanted = checked_sample(command, "command", scaling.u_unit)
        sent = self._last if applied is None else checked_sample(applied, "applied", scaling.u_unit)
        if not lagged.started:
            self.reset()

        before = None if self._last is None or sent is None else scaling.scale_u(sent)
        self._estimate(measured, before)
        u, level = wanted - self._disturbance, self._level.set
        if not level.is_box and level.excess(u).max() > 0:
            found = closest([(level, 0 * u)], u)
            u = u if found is None else found
        u = np.minimum(np.maximum(u, level.lower), level.upper)
        self._last = u
        return u.copy()

    def _estimate(self, measured: Array, before: Array | None) -> None:
        """Take in the scaled y and u(k-1). Before the first step, the past already holds that."""
        lagged, model, estimate = self._lagged, self._model, np.zeros(self._model.m)
        if before is not None:
            if self._feedthrough:
                estimate = lagged.measure(measured - model.nominal.D @ before)
            lagged.add_known(before)
        if not self._feedthrough:
            estimate = lagged.measure(measured)
        wanted = estimate * model.scaling.u_unit
        self._disturbance += (1 - self._smoothing) * (wanted - self._disturbance)


def _random_walk_smoother(model: Model) -> Smoother:
    return make_smoother(model, np.ones(model.m), np.full(model.m, WANDER))
