"""Running a controller on a plant."""

from __future__ import annotations

import copy
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_count, frozen
from ..atomic import PathLike
from ..errors import DataError, DdinvError, silenced, warn
from ..online.controller import Controller, parts_of
from ..online.health import Health
from ..online.simulation import Run
from .clock import Pacer
from .logbook import Logbook
from .station import Station
from .wiring import set_point_name

# A run keeps this many of its latest samples in memory.
KEPT = 10_000
# A journal is recent if at most this many samples have passed since its last row.
LONGEST_GAP = 20
# The period and the behavior's sample time may differ by this share.
PERIOD_TOLERANCE = 0.01


@dataclass(frozen=True)
class Sample:
    """One row of the journal. `u` is what the plant got, and `advised` what the loop asked for."""

    stamp: float
    u: Array
    y: Array
    reference: Array
    advised: Array
    status: str
    health: str
    seconds: float


def adapted_path(journal: PathLike) -> Path:
    """Return the file beside a journal that holds what `adapt` has learnt."""
    return Path(journal).with_suffix(".adapted.npz")


def require_period(period: float, dt: float | None) -> None:
    if dt is not None and abs(period / dt - 1) > PERIOD_TOLERANCE:
        raise DataError(
            f"period is {period:g} s, but the behavior's sample time is {dt:g}. Set period to "
            "that, or learn from a log that is resampled to the period, with its time in seconds."
        )


class Operation:
    """A controller, a station and a journal, taken through one sample after another.

    `ahead(k)` gives further arguments for the step at sample k, such as prices and forecasts.
    `shown(k, sample)` is called after each step.
    """

    def __init__(
        self,
        controller: Controller,
        link: Any,
        reference: ArrayLike,
        writes: bool,
        ahead: Callable[[int], dict[str, Any]] = lambda _: {},
        shown: Callable[[int, Sample], None] = lambda *_: None,
    ) -> None:
        parts = parts_of(controller)
        self.controller, self._design, self._reach = (
            controller,
            parts.core.design,
            parts.core.samples,
        )
        self._ahead, self._shown, self._blind = ahead, shown, parts.open_loop
        behavior, design = controller.behavior, self._design
        self._behavior, self._wanted = behavior, design.reference(reference)
        self._set_points = np.full(design.model.p, np.nan)
        inputs = behavior.input_names
        driven = [name for j, name in enumerate(inputs) if j not in design.known]
        sensed = () if self._blind else behavior.output_names
        self.station = Station(link, inputs, sensed, driven, writes)
        require_period(self.station.period, behavior.dt)
        box = design.limits_on("u")[0].set
        self._limits = box.lower, box.upper
        self.samples: deque[Sample] = deque(maxlen=KEPT)
        self.count = 0
        self._past = (np.zeros((0, design.model.m)), np.zeros((0, design.model.p)))

    def _columns(self) -> list[str]:
        inputs, outputs = self._behavior.input_names, self._behavior.output_names
        advised = [f"{name}_advised" for name in inputs]
        references = map(set_point_name, outputs)
        return ["time", *inputs, *outputs, *references, *advised, "status", "health", "duration"]

    def run(self, steps: int | None, journal: PathLike | None) -> None:
        """Take over the plant, and control it until the steps are done or a stop is asked for."""
        with ExitStack() as stack:
            model = self._design.model
            book, tail = None, np.zeros((0, 1))
            if journal is not None:
                book = stack.enter_context(closing(Logbook(journal, self._columns())))
                tail = book.last_rows(1 + model.m + model.p)
            self._warm_up(self._outputs(self.station.survey(*self._limits)))
            y = self._outputs(self.station.read(True))
            clock = Pacer(self.station.period, tail[-1, 0] if len(tail) else None)
            self._take_over(y, tail, clock.gap)
            stack.enter_context(self.station.in_charge(clock))
            self._control(clock, steps, book)

    def _outputs(self, y: Array) -> Array:
        return np.full(self._design.model.p, np.nan) if self._blind else y

    def _steady_past(self, y: Array) -> tuple[Array, Array]:
        """Return the past of a plant that has stood as it is now."""
        model, u = self._design.model, self.station.u
        if np.isnan(y).any():
            with silenced():
                y = np.where(np.isnan(y), self._behavior.settled(u=u)[1][-1], y)
        return np.tile(u, (model.past, 1)), np.tile(y, (model.past, 1))

    def _warm_up(self, y: Array) -> None:
        """Take a step on a copy: it finds wrong arguments, and loads what the first step needs."""
        trial = copy.deepcopy(self.controller)
        with silenced():
            trial.reset(*self._steady_past(y))
            self._step(trial, 0, y, self.station.u.copy())

    def _take_over(self, y: Array, tail: Array, gap: float) -> None:
        """Start from the journal's end if it is recent, or else from the plant as it is."""
        model, self._past = self._design.model, self._steady_past(y)
        whole: Array = np.asarray(np.isfinite(tail).all(axis=1))
        whole[:-1] &= np.diff(tail[:, 0]) < 1.5 * self.station.period
        rows = tail[np.flatnonzero(np.r_[True, ~whole])[-1] :, 1:]
        if gap <= LONGEST_GAP and len(rows) >= model.past and not self._blind:
            self._past = rows[:, : model.m], rows[:, model.m :]
            self.controller.reset(*self._past)
            with silenced():
                for _ in range(int(gap)):
                    self._step(self.controller, 0, np.full(model.p, np.nan), self.station.u.copy())
        elif parts_of(self.controller).unstarted:
            self.controller.reset(*self._past)

    def _step(
        self, controller: Controller, k: int, y: Array, applied: Array
    ) -> tuple[Array, Array]:
        """Return the input that a controller advises at sample k, and that sample's reference."""
        station, known = self.station, self._design.known
        given = np.array([station.number(set_point_name(n)) for n in self._behavior.output_names])
        self._set_points = np.where(np.isnan(given), self._set_points, given)
        wanted = self._wanted[min(k, len(self._wanted) - 1) :][: self._reach]
        wanted = np.where(np.isnan(self._set_points), wanted, self._set_points)
        options = dict(self._ahead(k))
        if len(known):
            forecast = np.atleast_2d(options.get("known", station.u[known]))
            options["known"] = np.vstack([station.u[known], forecast[1:]])
        if station.held.any():
            options["manual"] = np.where(station.held, station.u, np.nan)
        return controller.step(y, wanted, applied=applied, **options), wanted[0]

    def _control(self, clock: Pacer, steps: int | None, book: Logbook | None) -> None:
        station, controller = self.station, self.controller
        y, applied = self._outputs(station.read(clock.wait(0))), station.u.copy()
        while not clock.stopped and self.count != steps:
            k, begun, was_read = self.count, time.perf_counter(), bool(station.values)
            advised, wanted = self._step(controller, k, y, applied)
            seconds, health, known = (
                time.perf_counter() - begun,
                controller.health,
                station.u.copy(),
            )
            if health != Health.LOST:
                station.command(advised, *self._limits, clock.lateness(k))
            assert controller.plan is not None
            status = str(controller.plan.status) if was_read else "skipped"
            sample = Sample(clock.stamp(k), known, y, wanted, advised, status, str(health), seconds)
            self._shown(k, sample)
            self._keep_learnt(book)
            # The row waits for the next reading, which shows what the plant really got.
            y = self._outputs(station.read(clock.wait(k + 1)))
            applied = np.where(station.driven, station.u, known)
            self._keep(replace(sample, u=applied), book)
            if health == Health.LOST:
                raise DdinvError(
                    "Gave up, as the loop is lost. Check the wiring, the signs and the actuators."
                )
            station.keep_patience(self._blind or "ok" in controller.sensors)

    def _keep(self, sample: Sample, book: Logbook | None) -> None:
        self.samples.append(sample)
        self.count += 1
        if book is not None:
            numbers = (*sample.u, *sample.y, *sample.reference, *sample.advised)
            book.append(
                [sample.stamp, *numbers, sample.status, sample.health, round(sample.seconds, 6)]
            )

    def _keep_learnt(self, book: Logbook | None) -> None:
        if book is not None and self.controller.behavior is not self._behavior:
            self._behavior = self.controller.behavior
            try:
                self._behavior.save(adapted_path(book.path))
            except DataError as error:
                warn(f"{error} The control goes on, but a restart will not know what was learnt.")

    def latest(self) -> Run:
        """Return the samples that are still in memory."""
        model = self._design.model

        def column(name: str, *width: int) -> Array:
            values = np.array([getattr(sample, name) for sample in self.samples])
            return frozen(values.reshape(len(values), *width))

        u, y = column("u", model.m), column("y", model.p)
        past = (
            self._past
            if self.count <= KEPT
            else (u[:1].repeat(model.past, 0), y[:1].repeat(model.past, 0))
        )
        rest = (column("reference", model.p), column("status"), column("seconds"))
        return Run(u, y, *rest, self._design, past, health=column("health"))


def operate(
    controller: Controller,
    link: Any,
    reference: ArrayLike,
    *,
    steps: int | None = None,
    journal: PathLike | None = None,
    write: bool = False,
) -> Run:
    """Run a controller on a plant, one step in each period, until it is stopped.

    SIGINT and SIGTERM end the run. However it ends, the link's safe values are written.

    Parameters
    ----------
    controller : Controller
        Unless it has been reset or stepped, it starts from the plant as that is found.
    link : what `connect` returns
        Or any object with `period` in seconds, `read()`, which returns {name: value}, and
        `write(values)`. It may also have `safe`, as {name: value}, and `patience`.
    reference : (rows, p) array_like, or a set point
        Its last row is held. A set point that the link reads takes its place.
    steps : int, optional
        How many samples to run. Default: until it is stopped.
    journal : path, optional
        A CSV file that gets a row for each sample. If it has recent rows, the loop takes up from
        them.
    write : bool
        Whether to write to the plant. Without it the loop only advises.

    Returns
    -------
    Run
        The latest 10,000 samples, with the inputs as the plant got them.

    Raises
    ------
    DataError
        The link does not fit the behavior, or another run holds the journal. Nothing was written.
    DdinvError
        The loop gave up: it is lost, or its patience has ended.

    Examples
    --------
    >>> with dd.connect(served_oven()) as link:
    ...     run = dd.operate(oven_controller(), link, 60, steps=5)
    >>> run.u.shape
    (5, 1)
    """
    steps = None if steps is None else as_count(steps, "steps", 1)
    operation = Operation(controller, link, reference, bool(write))
    operation.run(steps, journal)
    return operation.latest()
