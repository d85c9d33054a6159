"""Algorithm 2: the input, recovered sample by sample."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_signal
from ..behavior.behavior import Behavior, linear_model_of
from ..errors import DataError
from ..inversion.reconstruction import Reconstruction
from ..model.inverse import Smoother, input_smoother, make_smoother
from ..model.model import Model
from .lagged import LaggedInput, checked_sample


class InputEstimator:
    """Recovers u(k - delay) from each new output y(k).

    Everything is factorised here, and an update is a few matrix-vector products. On noisy data
    the outputs' noise is weighed against how the logged input varied.

    Parameters
    ----------
    behavior : Behavior
    delay : int, optional
        Default: the behavior's. More delay gives a better estimate under noise, and is needed
        for a plant with zeros outside the unit circle.
    like : Reconstruction, optional
        That of a typical record. The estimator then takes that record's noise, and its input's
        speed, in place of the log's.

    Raises
    ------
    NotInvertibleError
        If the outputs do not determine the inputs.
    UnstableInverseError
        If the zeros rule out the inherent delay. Its `delay` is one that works.

    Examples
    --------
    >>> estimator = dd.InputEstimator(behavior)
    >>> estimator.spectral_radius < 1
    True
    """

    def __init__(
        self, behavior: Behavior, *, delay: int | None = None, like: Reconstruction | None = None
    ) -> None:
        self._behavior, self._model = behavior, linear_model_of(behavior, "InputEstimator")
        design: Callable[[Model], Smoother] = input_smoother
        if like is not None:
            self._model, design = _assuming(self._model, like)
        self._lagged = LaggedInput(self._model, design, delay)

    def __copy__(self) -> InputEstimator:
        return copy.deepcopy(self)

    @property
    def delay(self) -> int:
        """Samples by which the estimate trails the measurement."""
        return self._lagged.delay

    @property
    def spectral_radius(self) -> float:
        """The factor by which the effect of a wrong start shrinks at each sample."""
        return self._lagged.smoother.spectral_radius

    def reset(self, u_past: ArrayLike | None = None, y_past: ArrayLike | None = None) -> None:
        """Start from a past that ends just before the next `update`'s y. Default: at rest.

        The next `delay` updates return the last rows of `u_past`.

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
        >>> dd.InputEstimator(behavior).reset(*behavior.settled(u=0.5))
        """
        model = self._model
        history = model.history(u_past, y_past)
        earlier = model.split(history)[0] if u_past is None else as_signal(u_past, "u_past")
        self._lagged.start(history, model.scaling.scale_u(earlier))

    def update(self, y: ArrayLike) -> Array:
        """Take y(k), one value per output, and return u(k - delay), shape `(m,)`.

        Parameters
        ----------
        y : (p,) array_like
            The outputs, measured just now.

        Returns
        -------
        (m,) array

        Raises
        ------
        DataError
            If an argument is malformed.

        Examples
        --------
        >>> estimator = dd.InputEstimator(behavior)
        >>> [estimator.update(y) for y in plant(np.ones(30))][-1].round(1)
        array([1.])
        """
        scaling = self._model.scaling
        measured = checked_sample(y, "y", scaling.y_unit)
        if not self._lagged.started:
            self.reset()
        return scaling.restore_u(self._lagged.measure(scaling.scale_y(measured)))


def _assuming(model: Model, like: Reconstruction) -> tuple[Model, Callable[[Model], Smoother]]:
    """Return the model with a record's white noise, and the design for that record's input."""
    if not isinstance(like, Reconstruction) or (like.u.shape[1], len(like.noise)) != (
        model.m,
        model.p,
    ):
        raise DataError("like must be what reconstruct returns for a record of this behavior.")
    (persistence, steps), scaling = like._first_order, model.scaling
    white = replace(
        model.nominal, K=0 * model.nominal.K, noise=np.diag((like.noise / scaling.y_unit) ** 2)
    )
    noisy = replace(
        model, nominal=white, method="stated", input_mean=scaling.scale_u(like.u.mean(axis=0))
    )
    return noisy, partial(make_smoother, persistence=persistence, step=steps / scaling.u_unit)
