"""The set of trajectories that the data show the plant can follow."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_count, as_signal, as_trajectory, require_choice
from ..atomic import write_files
from ..errors import DataError, silenced, warn
from ..experiment import (
    Experiment,
    as_experiments,
    is_resampled,
    known_positions,
    require_alike,
    sample_time,
    with_signals,
)
from ..files.saved import load, saver
from ..interop import python_control, signal_names
from ..learning.candidates import METHODS
from ..learning.deadtime import MAX_PAST
from ..learning.nonlinear.tangents import linearized
from ..learning.responses import as_log, checked_response, leads_its_input
from ..learning.survey import Choices
from ..model.bases import Basis, public_basis
from ..model.dynamics import reached
from ..model.model import Model, require_in_scale
from ..model.plant import Need
from ..model.wrapping import checked_wraps, nearest_turn, unwrapped
from .record import Record, spell_outliers
from .report import Report, make_report
from .validation import Validation, validate

MAX_PLANNED = 4000


class Behavior:
    """What a plant can do, learnt from one experiment or several.

    Parameters
    ----------
    data : Experiment or iterable of Experiment
    past : int, optional
        Length of the past window, the paper's T_p. At most 500.
    delay : int, optional
        The paper's L. Default: the plant's inherent delay. It is also tried as the dead time.
    method : {"auto", "exact", "causal", "subspace"}
        "exact" is the paper's Hankel matrix, for noise-free data. "causal" is a least-squares
        one-step predictor, and "subspace" a rank-reduced multi-step one. "auto" takes the first
        if it applies, and otherwise whichever of several fits predicts unseen data best.
    offset : bool, optional
        Whether there is an operating point. Default: decided from the data.
    feedthrough : bool, optional
        Whether u(k) acts on y(k), for noisy data. Default: decided from the data, which can be
        ambiguous for a log taken under feedback.
    progress : f(fraction), optional
        Called as learning advances.
    nonlinear : bool
        Whether to keep nonlinear terms, where they predict unseen data better. See `terms`.
    known_inputs : names or positions
        Inputs that are measured or forecast, not chosen. They need no excitation, and are the
        default of every plan and tracker.
    batch : bool
        Whether every experiment starts from the same state, at its row 0. Plans and loops then
        begin there, and take no past.
    wraps : {output's name: period}, optional
        Outputs that wrap around, such as an angle with the period 360. The log, pasts and readings
        are unwrapped, and a plan or a loop goes to its reference by the shorter way.

    Raises
    ------
    DataError
        If the log is malformed, or too short to learn from.

    Examples
    --------
    >>> behavior = dd.Behavior(log)
    >>> behavior.delay, behavior.report().usable
    (1, True)
    """

    def __init__(
        self,
        data: Experiment | Iterable[Experiment],
        *,
        past: int | None = None,
        delay: int | None = None,
        method: str = "auto",
        offset: bool | None = None,
        feedthrough: bool | None = None,
        progress: Callable[[float], None] | None = None,
        nonlinear: bool = False,
        known_inputs: Iterable[int | str] | int | str = (),
        batch: bool = False,
        wraps: Mapping[str, float] | None = None,
    ) -> None:
        experiments = as_experiments(data)
        require_choice(method, "method", tuple(METHODS))
        require_choice(offset, "offset", (None, True, False))
        require_choice(feedthrough, "feedthrough", (None, True, False))
        require_choice(nonlinear, "nonlinear", (True, False))
        require_choice(batch, "batch", (True, False))
        past = None if past is None else as_count(past, "past", 1)
        delay = None if delay is None else as_count(delay, "delay", 0)
        if max(past or 0, delay or 0) > MAX_PAST:
            name, value = ("past", past) if (past or 0) > MAX_PAST else ("delay", delay)
            raise DataError(
                f"{name}={value} is over the limit of {MAX_PAST}. Leave it out, or downsample "
                "the log so that the plant's memory takes fewer samples."
            )
        if feedthrough is None and delay == 0:
            feedthrough = True
        if progress is not None and not callable(progress):
            raise DataError("progress must be a function f(fraction).")
        resampled = any(map(is_resampled, experiments))
        known = tuple(known_positions(known_inputs, experiments[0].input_names).tolist())
        flags = (_flag(offset), _flag(feedthrough))
        periods = checked_wraps(wraps, experiments[0].output_names)
        choices = Choices(past, method, *flags, delay, resampled, known, bool(batch), periods)
        if periods:
            turn = np.nanmean(unwrapped(experiments[0].y, periods), axis=0)
            experiments = tuple(_unwrapped(item, periods, turn) for item in experiments)
        self._adopt(
            Record.learn(experiments, choices, bool(nonlinear), progress or (lambda _: None))
        )
        if outliers := self._record.outliers:
            warn(
                f"{len(outliers)} bad sample(s) were set aside as outliers (spikes, fault codes or "
                f"dropouts): {spell_outliers(outliers, len(experiments))}. Rows count from 0, and "
                "Report.outliers lists them all."
            )

    @classmethod
    def from_frequency_response(
        cls,
        frequencies: Any,
        response: ArrayLike | None = None,
        *,
        dt: float,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> Behavior:
        """Learn from an analyser's measurement. Signals are deviations from its operating point.

        Parameters
        ----------
        frequencies : (lines,) array_like, or a python-control FrequencyResponseData
            In cycles per unit of `dt`. The latter stands for the response too.
        response : (lines,) or (lines, p, m) array_like
            Complex, from the inputs as the controller sets them to the outputs as it reads them.
        dt : float
            The sample time of the plans.
        input_names, output_names : list of str, optional
            Default: u1, u2, ... and y1, y2, ...

        Returns
        -------
        Behavior

        Raises
        ------
        DataError
            If an argument is malformed.

        Examples
        --------
        >>> hertz = np.linspace(0.005, 0.45, 90)
        >>> response = 0.2 / (np.exp(2j * np.pi * hertz) - 0.8)
        >>> dd.Behavior.from_frequency_response(hertz, response, dt=1).delay
        1
        """
        omega, values = checked_response(frequencies, response, dt)
        log = as_log(omega, values, dt, input_names, output_names)
        with silenced():
            record = cls(log, offset=False)._record
        if record.model.plant.grows and leads_its_input(values):
            warn(
                "This response answers before its input, and only an unstable plant fits it. "
                "Unless "
                "the plant is unstable, the phase has the other sign: give response.conj(), so "
                "that "
                "a delay is a negative phase."
            )
        return cls._of(Record(replace(record.saved, response=(omega, values))))

    def _adopt(self, record: Record) -> None:
        self._record, self._experiments, self._model = record, record.experiments, record.model
        self._report: Report | None = None

    @property
    def past(self) -> int:
        """Samples in the past window."""
        return self._model.past

    @property
    def delay(self) -> int:
        """Samples that the outputs need to show an input."""
        return self._model.delay

    @property
    def order(self) -> int:
        """Number of states; for noisy data, of those that stand out from the noise."""
        return self._model.order

    @property
    def exact(self) -> bool:
        """Whether the data are noise-free."""
        return self._model.exact

    @property
    def offset(self) -> bool:
        """Whether there is an operating point: zero input does not settle at zero output."""
        return self._model.offset

    @property
    def feedthrough(self) -> bool:
        """Whether u(k) acts on y(k)."""
        return self._model.feedthrough

    @property
    def invertible(self) -> bool:
        """Whether the outputs determine the inputs."""
        return self._model.invertible

    @property
    def zeros(self) -> Array:
        """The invariant zeros, complex, largest first."""
        return self._model.zeros.copy()

    @property
    def terms(self) -> tuple[str, ...]:
        """The nonlinear terms, as "output: term". A d before a name stands for its change."""
        return self._model.plant.terms

    @property
    def dt(self) -> float | None:
        """The log's sample time, if it has one."""
        return sample_time(self._experiments)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, in the order of their columns."""
        return self._experiments[0].input_names

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs, in the order of their columns."""
        return self._experiments[0].output_names

    @property
    def known_inputs(self) -> tuple[str, ...]:
        """The inputs that are measured or forecast, not chosen."""
        return tuple(self.input_names[j] for j in self._model.known)

    @property
    def batch(self) -> bool:
        """Whether every run starts from the same state."""
        return self._record.saved.choices.batch

    @property
    def wraps(self) -> dict[str, float]:
        """The period of each output that wraps around, by its name."""
        pairs = zip(self.output_names, self._model.wraps, strict=False)
        return {name: period for name, period in pairs if period}

    def basis(self, horizon: int) -> Basis:
        """Return U_p, Y_p, U_f and Y_f, the blocks in which a plan's g lives.

        Parameters
        ----------
        horizon : int
            Samples of input that a plan chooses.

        Returns
        -------
        Basis

        Examples
        --------
        >>> behavior.basis(10).U_f.shape[0]
        10
        """
        self._model.plant.require(Need.LINEAR, "basis")
        return public_basis(self._model, checked_horizon(horizon, self._model))

    def predict(
        self, u: ArrayLike, u_past: ArrayLike | None = None, y_past: ArrayLike | None = None
    ) -> Array:
        """Return the `(len(u), p)` outputs under the `(samples, m)` inputs `u`.

        `u_past` and `y_past` end just before `u[0]`. Left out, the plant is at rest.

        Parameters
        ----------
        u : (samples, m) array_like
            The inputs, in the log's units.
        u_past, y_past : (at least past, m) and (at least past, p) array_like, optional
            The inputs and outputs that end just before the first sample. Left out, the plant is at
            rest.

        Returns
        -------
        (samples, p) array
            Row k has the time of `u[k]`.

        Raises
        ------
        DataError
            If an argument is malformed.

        Examples
        --------
        >>> behavior.predict(np.ones(50))[-1].round(1)
        array([1.])
        """
        model, inputs = self._model, as_signal(u, "u", self._model.m)
        model.plant.require_within(len(inputs), "u")
        y = model.predict(model.history(u_past, y_past), inputs)
        self._record.warn_of_extrapolation(inputs, y, "The prediction")
        return y

    def settled(
        self, u: ArrayLike | None = None, y: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Return `(u_past, y_past)` of the steady state at the input `u` or at the output `y`.

        With neither, the plant is at rest. Give both for a plant with an integrator. Where there
        is no such steady state, the nearest is returned with a warning.

        Parameters
        ----------
        u : (m,) array_like, optional
            The steady input, in the log's units.
        y : (p,) array_like, optional
            The steady output.

        Returns
        -------
        u_past, y_past : (past, m) and (past, p) arrays

        Examples
        --------
        >>> u_past, y_past = behavior.settled(y=0.5)
        >>> u_past[-1].round(1)
        array([0.5])
        """
        model = self._model
        model.plant.require(Need.ENDLESS, "settled")
        if u is None and y is None:
            return model.split(model.rest.copy())
        u_steady, y_steady, reached = model.steady(_level(u, "u", model.m), _level(y, "y", model.p))
        if not reached:
            warn(
                "The plant cannot stay at the values given to settled(). The nearest steady state "
                f"is u = {np.array2string(u_steady, precision=5)}, "
                f"y = {np.array2string(y_steady, precision=5)}."
            )
        return model.split(model.held(u_steady, y_steady))

    def linearized(self, u: ArrayLike | None = None, y: ArrayLike | None = None) -> Behavior:
        """Return the linear behavior about the steady state that `settled(u, y)` finds.

        Parameters
        ----------
        u : (m,) array_like, optional
            The steady input, in the log's units.
        y : (p,) array_like, optional
            The steady output.

        Returns
        -------
        Behavior

        Examples
        --------
        >>> behavior.linearized(u=0.5).terms
        ()
        """
        u_past, y_past = self.settled(u, y)
        self._record.warn_of_extrapolation(u_past, y_past, "That steady state")
        model = linearized(self._model, self._experiments, u_past[0], y_past[0])
        return (
            self
            if model is self._model
            else self._of(Record(replace(self._record.saved, model=model)))
        )

    @classmethod
    def _of(cls, record: Record) -> Behavior:
        behavior = cls.__new__(cls)
        behavior._adopt(record)
        return behavior

    def with_operating_point(self, u: ArrayLike, y: ArrayLike) -> Behavior:
        """Return the same dynamics, settled at this measured pair of inputs and outputs.

        Use it where the log's swings have biased the fitted steady state.

        Parameters
        ----------
        u : (m,) array_like
            The steady input, in the log's units.
        y : (p,) array_like
            The steady output.

        Returns
        -------
        Behavior

        Examples
        --------
        >>> behavior.with_operating_point(1, 1.3).settled(u=1)[1][-1].round(1)
        array([1.3])
        """
        model, saved = self._model, self._record.saved
        model.plant.require(Need.LINEAR, "with_operating_point")
        if u is None or y is None:
            raise DataError("with_operating_point needs both u and y, as they were measured.")
        pair = np.append(_level(u, "u", model.m), _level(y, "y", model.p))  # type: ignore[arg-type]
        require_in_scale(pair, "The operating point", model.scaling.unit)
        return self._of(Record(replace(saved, model=model.settled_at(pair))))

    def validate(self, experiment: Experiment) -> Validation:
        """Predict an experiment from its inputs and first `past` samples, and score the result.

        Parameters
        ----------
        experiment : Experiment
            A log with the same channels, best one that was not learnt from.

        Returns
        -------
        Validation

        Raises
        ------
        DataError
            If an argument is malformed.

        Examples
        --------
        >>> bool(behavior.validate(log).fit[0] > 95)
        True
        """
        (checked,) = as_experiments([experiment], "experiment")
        require_alike(checked, self._experiments[0], self.dt, "experiment")
        return validate(
            self._model, [_unwrapped(checked, self._model.wraps, self._model.scaling.y_center)]
        )

    def report(self) -> Report:
        """Say what was learnt, and whether the log is good enough. Print the result.

        Returns
        -------
        Report

        Examples
        --------
        >>> behavior.report().usable
        True
        """
        if self._report is None:
            self._report = make_report(self._record)
        return self._report

    def as_statespace(self) -> Any:
        """Return the learnt plant as a `control.StateSpace`, in the user's units and names.

        Its signals are deviations from the operating point that the report gives.

        Returns
        -------
        control.StateSpace

        Raises
        ------
        DataError
            If python-control is not installed.

        Examples
        --------
        >>> behavior.as_statespace().ninputs
        1
        """
        self._model.plant.require(Need.LINEAR, "as_statespace")
        control, dyn, scaling = (
            python_control("as_statespace"),
            self._model.nominal,
            self._model.scaling,
        )
        # States that only the noise drives are no part of the plant.
        driven, to_y = reached(dyn.A, np.any(dyn.B, axis=1)), scaling.y_unit[:, None]
        return control.ss(
            dyn.A[np.ix_(driven, driven)],
            dyn.B[driven] / scaling.u_unit,
            to_y * dyn.C[:, driven],
            to_y * dyn.D / scaling.u_unit,
            self.dt or True,
            inputs=signal_names(self.input_names),
            outputs=signal_names(self.output_names),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the behavior and its log to a versioned npz file, atomically.

        Parameters
        ----------
        path : path
            The file to write.

        Raises
        ------
        DataError
            If the file cannot be written. An old one is then left as it was.

        Examples
        --------
        >>> behavior.save("plant.npz")
        """
        write_files({path: saver(self._record.saved)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Behavior:
        """Read a file written by `save`. Nothing in it is unpickled.

        Parameters
        ----------
        path : path
            A file of this release or of any earlier one.

        Returns
        -------
        Behavior

        Raises
        ------
        DataError
            If the file is damaged, or is no saved behavior.

        Examples
        --------
        >>> behavior.save("plant.npz")
        >>> dd.Behavior.load("plant.npz").delay
        1
        """
        return cls._of(Record(load(path)))

    def __repr__(self) -> str:
        return (
            f"Behavior(inputs={list(self.input_names)}, outputs={list(self.output_names)}, "
            f"past={self.past}, delay={self.delay}, order={self.order}, exact={self.exact}, "
            f"offset={self.offset}, invertible={self.invertible})"
        )


def record_of(behavior: Behavior) -> Record:
    """Return what a behavior consists of. Internal accessor."""
    if not isinstance(behavior, Behavior):
        raise DataError(
            f"behavior is a {type(behavior).__name__}; pass Behavior(Experiment(u, y))."
        )
    return behavior._record


def behavior_of(record: Record) -> Behavior:
    """Return the behavior that consists of a record. Internal accessor."""
    return Behavior._of(record)


def model_of(behavior: Behavior) -> Model:
    """Return the model to act on, with a warning if its log is poor."""
    record = record_of(behavior)
    if record.verdict.reasons:
        warn(record.verdict.warning)
    return record.model


def linear_model_of(behavior: Behavior, user: str) -> Model:
    """Return the model for a `user` that cannot take nonlinear terms."""
    record_of(behavior).model.plant.require(Need.LINEAR, user)
    return model_of(behavior)


def checked_horizon(horizon: int, model: Model, name: str = "horizon") -> int:
    """Return `horizon` if a dense basis of that length is within the limit."""
    horizon = as_count(horizon, name, 1)
    model.plant.require_within(horizon, name)
    if horizon * model.m > MAX_PLANNED:
        raise DataError(
            f"{name}={horizon} with {model.m} input(s) plans {horizon * model.m} values, over the "
            f"limit of {MAX_PLANNED}. Use a shorter one, or feedforward for a long plan."
        )
    return horizon


def _unwrapped(log: Experiment, periods: tuple[float, ...], near: Array) -> Experiment:
    """Return a log without its jumps, on the turn whose mean is nearest to some outputs."""
    if not periods:
        return log
    mean = np.nanmean(y := unwrapped(log.y, periods), axis=0)
    return with_signals(log, log.u, y + (nearest_turn(mean, periods, near) - mean))


def _flag(value: bool | None) -> bool | None:
    return None if value is None else bool(value)


def _level(value: ArrayLike | None, name: str, channels: int) -> Array | None:
    if value is None:
        return None
    level = as_trajectory(value, name, channels)
    if len(level) > 1:
        raise DataError(f"{name} has {len(level)} rows; a steady state takes {channels} value(s).")
    return level[0]
