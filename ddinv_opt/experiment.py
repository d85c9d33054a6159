"""One uninterrupted log of a plant's inputs and outputs."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, as_count, as_positive, as_signal, frozen, require_finite
from .errors import DataError
from .resampling import decimate, nearest_samples

# Sample times within 1% count as equal: a mean over jittered stamps is about that good.
SAMPLE_TIME_TOLERANCE = 0.01

_GAP_REMEDY = "Split the log there into separate Experiments, and pass them all to Behavior."


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Experiment:
    """An immutable log: row k holds u(k) and y(k).

    Parameters
    ----------
    u : (samples, m) array_like
    y : (samples, p) array_like
        A 1-D array is one channel. Both are copied. A NaN in `y` means "not measured".
    dt : float, optional
        Time between samples.
    input_names, output_names : sequence of str, optional
        Default: a DataFrame's column names, or else u1, u2, ... and y1, y2, ...

    Raises
    ------
    DataError
        If an argument is malformed.

    Examples
    --------
    >>> u = dd.excitation(dd.Box(-1, 1), samples=300)
    >>> len(dd.Experiment(u, plant(u), dt=0.1, input_names=["heat"]))
    300
    """

    u: Array
    y: Array
    dt: float | None
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        *,
        dt: float | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        inputs, outputs = _time_first(u, "u"), _time_first(y, "y")
        if len(inputs) != len(outputs):
            raise DataError(
                f"u has {len(inputs)} samples and y has {len(outputs)}; their lengths must be "
                "equal. Trim them so that row k of both belongs to the same time."
            )
        self.__dict__.update(
            u=frozen(inputs),
            y=frozen(outputs),
            dt=None if dt is None else as_positive(dt, "dt"),
            input_names=_names(input_names, u, "u", inputs.shape[1], "input_names"),
            output_names=_names(output_names, y, "y", outputs.shape[1], "output_names"),
        )

    def __len__(self) -> int:
        return len(self.u)

    def resampled(self, factor: int) -> Experiment:
        """Return the log with one sample per `factor`, filtered against aliasing.

        Inputs and outputs stay aligned, so that neither a delay nor feedthrough appears.

        Parameters
        ----------
        factor : int
            How many samples become one.

        Returns
        -------
        Experiment

        Raises
        ------
        DataError
            If an argument is malformed.

        Examples
        --------
        >>> log.resampled(2).dt
        2.0
        """
        factor = as_count(factor, "factor", 1)
        if len(self) // factor < max(self.u.shape[1], self.y.shape[1]):
            raise DataError(f"factor={factor} leaves too few of the {len(self)} samples.")
        u, y = decimate(self.u, np.nan_to_num(self.y), factor)
        if (gapped := np.isnan(self.y).any(axis=0)).any():
            y = np.where(gapped, nearest_samples(self.y, factor), y)
        result = with_signals(self, u, y)
        result.__dict__["dt"] = self.dt and float(f"{self.dt * factor:.15g}")
        return as_resampled(result) if factor > 1 else result

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, u=frozen(state["u"]), y=frozen(state["y"]))

    def __repr__(self) -> str:
        return (
            f"Experiment({len(self)} samples, inputs={list(self.input_names)}, "
            f"outputs={list(self.output_names)}, dt={self.dt})"
        )


def with_signals(experiment: Experiment, u: Array, y: Array) -> Experiment:
    """Return other signals under an experiment's names and sample time."""
    inputs, outputs = experiment.input_names, experiment.output_names
    result = Experiment(u, y, dt=experiment.dt, input_names=inputs, output_names=outputs)
    return as_resampled(result) if is_resampled(experiment) else result


def with_gaps(experiment: Experiment, gaps: Array) -> Experiment:
    """Return an experiment whose outputs count as not measured where `gaps` is true."""
    return with_signals(experiment, experiment.u, np.where(gaps, np.nan, experiment.y))


def as_resampled(experiment: Experiment) -> Experiment:
    """Mark a new experiment as one whose inputs were not truly held between its samples."""
    experiment.__dict__["_resampled"] = True
    return experiment


def is_resampled(experiment: Experiment) -> bool:
    return "_resampled" in experiment.__dict__


def excerpt(experiment: Experiment, start: int, stop: int) -> Experiment:
    """Return rows `start:stop` as an experiment of their own."""
    return with_signals(experiment, experiment.u[start:stop], experiment.y[start:stop])


def as_experiments(data: object, name: str = "data") -> tuple[Experiment, ...]:
    """Return one or several experiments as a tuple, after checking that they belong together."""
    try:
        experiments = (data,) if isinstance(data, Experiment) else tuple(data)  # type: ignore[arg-type]
    except TypeError:
        experiments = ()
    if not experiments or not all(isinstance(item, Experiment) for item in experiments):
        raise DataError(
            f"{name} must be an Experiment or a non-empty list of them. "
            "Wrap the arrays: Experiment(u, y)."
        )
    first, dt = experiments[0], sample_time(experiments)
    for index, other in enumerate(experiments):
        require_alike(other, first, dt, f"{name}[{index}]")
    return experiments


def unlike_channels(other: Any, first: Any) -> Iterator[tuple[str, list[str], list[str]]]:
    """Yield "inputs" or "outputs" with both sets of names, if their number or order differs."""
    for kind, found, wanted in (
        ("inputs", other.input_names, first.input_names),
        ("outputs", other.output_names, first.output_names),
    ):
        if len(found) != len(wanted) or (found != wanted and set(found) == set(wanted)):
            yield kind, list(found), list(wanted)


def require_alike(other: Experiment, first: Experiment, dt: float | None, name: str) -> None:
    """Raise unless `other` has the channels of `first`, in the same order, and sample time `dt`."""
    for kind, found, wanted in unlike_channels(other, first):
        raise DataError(
            f"{name} has the {kind} {found}, but the first log has {wanted}. "
            "Give every experiment the same channels in the same order."
        )
    require_sample_time(other.dt, dt, name)


def sample_time(experiments: Sequence[Experiment]) -> float | None:
    """Return the first sample time that the experiments state."""
    return next((item.dt for item in experiments if item.dt is not None), None)


def require_sample_time(found: float | None, wanted: float | None, name: str) -> None:
    """Raise if both sample times are known and they differ."""
    if found and wanted and abs(found - wanted) > SAMPLE_TIME_TOLERANCE * wanted:
        raise DataError(
            f"{name} has a sample time of {found:.6g}, but the log has {wanted:.6g}. "
            "Resample it to the log's sample time."
        )


def _time_first(value: ArrayLike, name: str) -> Array:
    signal = as_signal(value, name, remedy=None)
    require_finite(
        np.where(np.isnan(signal), 0, signal) if name == "y" else signal, name, _GAP_REMEDY
    )
    if signal.shape[1] > len(signal):
        raise DataError(
            f"{name} has shape {signal.shape}: more channels than samples. Signals are "
            "(samples, channels), time first; transpose a channels-first array, or log for longer."
        )
    return signal


def _names(
    given: Sequence[str] | None, source: object, letter: str, count: int, argument: str
) -> tuple[str, ...]:
    if given is None:
        labels = list(getattr(source, "columns", [getattr(source, "name", None)]))
        usable = all(isinstance(label, str) for label in labels) and len(set(labels)) == count
        given = labels if usable else [f"{letter}{index + 1}" for index in range(count)]
    names = (given,) if isinstance(given, str) else tuple(str(name) for name in given)
    if len(names) != count or len(set(names)) != count:
        raise DataError(f"{argument} is {list(names)}; give {count} distinct name(s).")
    return names


def known_positions(given: Iterable[int | str] | int | str, names: tuple[str, ...]) -> Array:
    """Return the positions of the inputs that `known_inputs` names."""
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    positions = []
    for item in items:
        if isinstance(item, numbers.Integral) and 0 <= int(item) < len(names):
            positions.append(int(item))
        elif item in names:
            positions.append(names.index(item))
        else:
            raise DataError(
                f"known_inputs has {item!r}, which is no input. Use a name from {list(names)} "
                f"or a position from 0 to {len(names) - 1}."
            )
    if len(set(positions)) < len(positions) or len(positions) == len(names):
        raise DataError(
            f"known_inputs is {items}; name each input once at most, and leave one to choose."
        )
    return np.array(positions, dtype=int)
