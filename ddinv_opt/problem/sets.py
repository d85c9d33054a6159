"""Boxes and polytopes: the sets in which inputs, their rates and outputs must stay."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_floats, frozen
from ..errors import DataError


@dataclass(frozen=True, init=False, eq=False)
class Box:
    """lower <= v <= upper at every sample.

    Each bound is a scalar or one value per channel, and may be infinite.
    `box & other` is the intersection with a box or a polytope.

    Parameters
    ----------
    lower, upper : scalar or (channels,) array_like
        In the units of the signal that the box limits.

    Raises
    ------
    DataError
        If a lower bound is above its upper one.

    Examples
    --------
    >>> (dd.Box(0, 5) & dd.Box(-1, 2)).bounds(1)
    (array([0.]), array([2.]))
    """

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = as_floats(lower, "lower"), as_floats(upper, "upper")
        if max(low.ndim, high.ndim) > 1 or len({low.size, high.size} - {1}) > 1 or not low.size:
            raise DataError(
                f"Box has bounds of shapes {low.shape} and {high.shape}; give each as a scalar "
                "or as one value per channel."
            )
        low, high = (np.array(bound) for bound in np.broadcast_arrays(low, high))
        if np.isnan(low).any() or np.isnan(high).any():
            raise DataError("Box has a NaN (or None) bound. Use -inf or inf for no limit.")
        crossed = np.atleast_1d((low > high) | (low == np.inf) | (high == -np.inf))
        for channel in np.flatnonzero(crossed):
            raise DataError(
                f"Box has crossed bounds: lower {low.flat[channel]:g} is not below upper "
                f"{high.flat[channel]:g} in channel {channel}. Swap or widen them."
            )
        self.__dict__.update(lower=frozen(low), upper=frozen(high))

    def __and__(self, other: Box | Polytope) -> Box | Polytope:
        if isinstance(other, Polytope):
            return other & self
        if not isinstance(other, Box):
            return NotImplemented
        channels = max(self.lower.size, other.lower.size)
        if self.lower.ndim or other.lower.ndim:
            self.bounds(channels, "The first box")
            other.bounds(channels, "The second box")
        return Box(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def bounds(self, channels: int, name: str = "Box") -> tuple[Array, Array]:
        """Return the lower and the upper bound of each of `channels` channels.

        Parameters
        ----------
        channels : int
            How many channels the box is to cover.
        name : str
            What an error calls the box.

        Returns
        -------
        lower, upper : (channels,) arrays

        Raises
        ------
        DataError
            If the box has another number of channels.

        Examples
        --------
        >>> dd.Box(0, 5).bounds(2)[1]
        array([5., 5.])
        """
        if self.lower.size not in (1, channels):
            raise DataError(
                f"{name} has bounds for {self.lower.size} channels, but there are {channels}. "
                "Give a scalar or one value per channel."
            )
        return self.lower * np.ones(channels), self.upper * np.ones(channels)


@dataclass(frozen=True, init=False, eq=False)
class Polytope:
    """A v <= b at every sample, with A of shape `(rows, channels)`.

    `polytope & other` is the intersection with a box or a polytope. Boxes are kept apart from
    the rows, in `box`, because a box is never exceeded even by round-off.

    Parameters
    ----------
    A : (rows, channels) array_like
        A row for each inequality.
    b : (rows,) array_like
        The bound of each row.

    Raises
    ------
    DataError
        If no point is inside it.

    Examples
    --------
    >>> shared_supply = dd.Polytope([[1, 1]], [3]) & dd.Box(0, 2)
    >>> shared_supply.A.shape
    (1, 2)
    """

    A: Array
    b: Array
    box: Box

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        rows, bound = np.atleast_2d(as_floats(A, "A")), as_floats(b, "b").reshape(-1)
        if rows.ndim != 2 or len(rows) != len(bound) or not rows.size:
            raise DataError(
                f"Polytope has A of shape {rows.shape} and {len(bound)} value(s) in b; give A as "
                "(rows, channels) and one value of b per row."
            )
        if not np.isfinite(rows).all() or not (bound > -np.inf).all():
            raise DataError("Polytope has a NaN or an infinity. Only b may be infinite, as +inf.")
        self._fill(rows, bound, Box(-np.inf, np.inf))

    def _fill(self, A: Array, b: Array, box: Box) -> None:
        _require_points(A[b < np.inf], b[b < np.inf], *box.bounds(A.shape[1]))
        self.__dict__.update(A=frozen(A), b=frozen(b), box=box)

    def __and__(self, other: Box | Polytope) -> Polytope:
        if not isinstance(other, Box | Polytope):
            return NotImplemented
        A, b, box = self.A, self.b, other
        if isinstance(other, Polytope):
            if other.A.shape[1] != A.shape[1]:
                raise DataError(
                    f"Polytopes over {A.shape[1]} and {other.A.shape[1]} channels cannot be "
                    "intersected. Give both one column per channel."
                )
            A, b, box = np.vstack([A, other.A]), np.append(b, other.b), other.box
        both, shared = Polytope.__new__(Polytope), self.box & box
        assert isinstance(shared, Box)
        both._fill(A, b, shared)
        return both


def _require_points(A: Array, b: Array, lower: Array, upper: Array) -> None:
    from scipy.optimize import linprog

    # Columns and rows are scaled, since the LP solver's tolerances are absolute.
    columns = np.abs(A).max(axis=0, initial=0.0)
    columns[columns == 0] = 1.0
    rows = np.abs(A / columns).max(axis=1, initial=0.0)
    rows[rows == 0] = 1.0
    size = np.abs(b / rows).min(initial=np.inf, where=b != 0)
    size = min(size, 1.0)
    bounds = np.column_stack([lower, upper]) * columns[:, None] / size
    result = linprog(
        0 * lower.clip(0, 0), A / columns / rows[:, None], b / rows / size, bounds=bounds
    )
    if result.status == 2:
        raise DataError(
            "The polytope is empty: no point satisfies all of A v <= b"
            + (" within the box" if np.isfinite(bounds).any() else "")
            + ". Check the signs of the rows, or loosen b."
        )
