"""A controller in a closed loop with a plant that is not the rig."""

from __future__ import annotations

import copy
import os
import time
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_count, as_trajectory, frozen
from ..errors import DataError
from ..planning.plan import traces
from ..problem.bounds import ARGUMENTS, Bounds, Pair, sets_of
from ..problem.check import ITERATED
from ..problem.design import Design
from .controller import Controller, parts_of
from .parts import Portable
from .plants import stand_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A closed-loop run. Frozen, in the user's units, with one row per reference row.

    Attributes
    ----------
    u : (rows, m) array
        What the controller asked for, without the load.
    y : (rows, p) array
        What was measured, with the noise.
    reference : (rows, p) array
    status : (rows,) array of str
        Each step's `Status`.
    health : (rows,) array of str
        The controller's `health` after each step.
    seconds : (rows,) array
        The time that each step took.

    Examples
    --------
    >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
    >>> set(dd.simulate(controller, np.full(40, 0.5)).health.tolist())
    {'ok'}
    """

    u: Array
    y: Array
    reference: Array
    status: Array
    seconds: Array
    _design: Design = field()
    _past: tuple[Array, Array] = field()
    _bounds: Bounds | None = None
    health: Array = field(kw_only=True)
    _true: Array | None = field(kw_only=True, default=None)
    _room: Array | None = field(kw_only=True, default=None)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw outputs against the reference and inputs against their limits.

        With `path`, save the figure there. Otherwise it is left open in pyplot.

        Parameters
        ----------
        path : path, optional
            Where to save the figure. Its ending gives the format.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
        >>> figure = dd.simulate(controller, np.full(40, 0.5)).plot("figure.png")
        """
        from ..plots.canvas import finish

        return finish(draw_run(self, live=path is None), path)

    def __repr__(self) -> str:
        error = np.sqrt(np.mean((self.y - self.reference) ** 2, axis=0))
        return f"Run(samples={len(self.u)}, rms_error={np.array2string(error, precision=4)})"


def draw_run(run: Run, times: Array | None = None, live: bool = False) -> Figure:
    from ..plots.signals import tracking_figure

    values = {"u": run.u, "y": run.y, "u_past": run._past[0], "y_past": run._past[1]}
    outputs, inputs = traces(run._design, values, ("measured", "applied"), run._bounds)
    if run._room is not None:
        outputs = replace(outputs, room=np.tile(run._room, 2))
    title = "Simulated closed loop" if run._true is not None else "Closed loop"
    shaded = {str(state): run.health == state for state in np.unique(run.health) if state != "ok"}
    return tracking_figure(
        title, outputs, run.reference, inputs, run._design.dt, times, live, shaded=shaded
    )


def excesses(run: Run) -> dict[str, tuple[float, float]]:
    """Return, for each limit on the outputs, the share of the samples beyond it and the most.

    A simulated run is judged on its outputs without the sensors' noise.
    """
    y, found = run.y if run._true is None else run._true, {}
    for limit in run._design.limits_on("y"):
        values = limit.signal.table({"y": y, "y_past": run._past[1]})
        for rows in sets_of(limit, run._bounds, slice(len(y))):
            excess = rows.excess(values)
            for row in np.flatnonzero(np.isfinite(excess).any(axis=0)):
                beyond = excess[:, row] > ITERATED * rows.lengths[row]
                found[rows.names[row]] = (float(beyond.mean()), float(np.nanmax(excess[:, row])))
    return found


def simulate(
    controller: Controller | Portable,
    reference: ArrayLike,
    *,
    plant: Any = None,
    load: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    known: ArrayLike | None = None,
    seed: int = 0,
    input_reference: ArrayLike | None = None,
    input_bounds: Pair | None = None,
    rate_bounds: Pair | None = None,
    output_bounds: Pair | None = None,
    input_price: ArrayLike | None = None,
) -> Run:
    """Run a copy of the controller from where it stands, with a preview of the reference.

    Parameters
    ----------
    controller : Controller, or what `Exported.load` makes of one
    reference : (rows, p) array_like
    plant : Behavior or discrete python-control system, optional
        Default: the controller's own behavior. It starts from the controller's past. A linear
        python-control system is taken about that behavior's operating point.
    load : optional
        Added to the inputs, shaped like a reference.
    noise : optional
        The sensors' standard deviation, per output. Default: the log's.
    known, input_reference, input_bounds, rate_bounds, output_bounds, input_price : optional
        As for `Controller.step`, over the whole run.
    seed : int
        Of the noise.

    Returns
    -------
    Run

    Raises
    ------
    InfeasibleError
        If the hard limits conflict.
    SolverError
        If no answer passed the checks.
    DataError
        If an argument is malformed.

    Examples
    --------
    >>> controller = dd.Controller(dd.Tracker(behavior, 20, input_set=dd.Box(-1, 1)))
    >>> dd.simulate(controller, np.full(40, 0.5)).y[-1].round(1)
    array([0.5])
    """
    own = copy.deepcopy(controller) if isinstance(controller, Controller | Portable) else controller
    parts = own._parts() if isinstance(own, Portable) else parts_of(own)
    design, model = parts.core.design, parts.core.design.model
    wanted, start = design.reference(reference), parts.coming()
    rows = len(wanted)
    signals = {"known": design.known_future(known, rows + parts.core.samples)}
    if input_reference is not None:
        signals["input_reference"] = design.input_reference(
            input_reference, rows + parts.core.samples
        )
    signals["input_price"] = design.input_price(input_price, rows + parts.core.samples)
    signals = {name: signal for name, signal in signals.items() if signal.size}
    given = (input_bounds, rate_bounds, output_bounds)
    pairs = {
        ARGUMENTS[kind]: design.frame.checked(kind, pair, rows + parts.core.samples)
        for kind, pair in enumerate(given)
        if pair is not None
    }
    loads = design.input_reference(load, rows, "load")
    errors = _spread(noise, design) * np.random.default_rng(
        as_count(seed, "seed", 0)
    ).standard_normal(wanted.shape)
    rig = stand_in(parts.behavior if plant is None else plant, design, start[parts.memory.history])
    if rig.feedthrough and not parts.feedthrough:
        raise DataError("The plant has feedthrough. Give the Controller feedthrough=True.")

    u, y, seconds = np.empty((rows, model.m)), np.empty_like(wanted), np.empty(rows)
    status, health, reach, worker = [], [], parts.core.samples, parts.controller
    room = np.zeros_like(y) if design.options.confidence and isinstance(own, Controller) else None
    last = start[parts.memory.last_y]
    # A slow sensor reports as often as it did in the log.
    every = np.round(1 / np.array(model.measured)) if model.measured else None
    for k in range(rows):
        if not parts.feedthrough:
            last = y[k] = rig.output(np.zeros(model.m)) + errors[k]
        ahead = slice(k, k + reach)
        options: dict[str, Any] = {name: signal[ahead] for name, signal in signals.items()}
        options |= {name: (lower[ahead], upper[ahead]) for name, (lower, upper) in pairs.items()}
        begun = time.perf_counter()
        u[k] = worker.step(
            last if every is None else np.where(k % every, np.nan, last), wanted[ahead], **options
        )
        seconds[k] = time.perf_counter() - begun
        status.append(str((worker if isinstance(worker, Portable) else worker.plan).status))
        health.append(str(worker.health))
        if room is not None:
            room[k] = parts.setup.room.kept(parts_of(worker).progress.room)
        if parts.feedthrough:
            last = y[k] = rig.output(u[k] + loads[k]) + errors[k]
        rig.advance(u[k] + loads[k])
    bounds = design.over(rows).frame.read(*given) if pairs else None
    statuses, past = frozen(np.array(status)), model.split(start[parts.memory.history])
    u, y, wanted, seconds = map(frozen, (u, y, wanted, seconds))
    return Run(
        u,
        y,
        wanted,
        statuses,
        seconds,
        design,
        past,
        bounds,
        health=frozen(np.array(health)),
        _true=y - errors,
        _room=room,
    )


def _spread(noise: ArrayLike | None, design: Design) -> Array:
    model = design.model
    if noise is None:
        return np.sqrt(np.diag(model.nominal.noise)) * model.scaling.y_unit
    spread = as_trajectory(noise, "noise", model.p)
    if len(spread) > 1 or (spread < 0).any():
        raise DataError("noise must be one standard deviation per output, each zero or more.")
    return spread[0]
