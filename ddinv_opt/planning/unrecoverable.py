"""An unstable plant that is beyond what its input limits can bring back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array, hold
from ..errors import DdinvError, InfeasibleError, SolverError, warn
from ..model.dynamics import GROWING, radius
from ..problem.bounds import Bounds
from ..problem.design import Design
from ..solvers.outcomes import Unfinished
from .plan import Finisher, Plan

# The growth over one short plan, and the size in logged spreads from which the input is held.
GROWTH = 1e3
GONE = 1e7
# Up to this growth over its horizon, the usual problem is solved accurately all the same.
SOLVABLE = 1e5


class Unrecoverable:
    """Tells when the plant is lost, and finds the best input then.

    The usual problem keeps its digits by describing a plant under feedback, which a lost one
    cannot be. So short plans are made without it, one after another. Their first inputs are those
    of the long optimum: both put all they have against the growing mode.
    `short(design, samples)` returns such a problem. It is None if other limits may be to blame.
    """

    def __init__(self, design: Design, short: Callable[[Design, int], Any] | None) -> None:
        model, level, samples = design.model, design.level_of("u").set, design.samples
        self._design, self._samples, self._short, self._core = design, samples, short, None
        dyn, rate = model.nominal, np.log(radius(model.nominal.A))
        self._reach = min(int(np.clip(np.log(GROWTH) / rate, 2, 200)) + model.delay, samples)
        self._swamped = samples * rate > np.log(SOLVABLE)

        # A mode outside a disc grows whatever the inputs do within their box.
        values, left = scipy.linalg.eig(dyn.A, left=True, right=False)
        values, modes = values[np.abs(values) > GROWING], left[:, np.abs(values) > GROWING].conj().T
        low, high = (
            np.clip(model.scaling.scale_u(b), -GONE, GONE) for b in (level.lower, level.upper)
        )
        to_modes = modes @ model.to_state + 0j
        to_modes[:, 0] += modes @ (dyn.B @ (low + high) / 2 + dyn.f) / (values - 1)
        radii = np.abs(modes @ dyn.B) @ (high - low) / 2 / (np.abs(values) - 1)
        self._to_modes = to_modes / np.maximum(radii, 1e-9)[:, None]

    def guarding(
        self, solve: Callable[[], Plan], parameters: Array, finish: Finisher, bounds: Bounds | None
    ) -> Plan:
        """Return what `solve` does, or else the best input. Warn if the plant is lost."""
        history = parameters[finish.layout.history]
        lost = max(map(abs, self._to_modes.dot(history).tolist())) > 1
        plan = None
        if not (lost and self._swamped and self._short):
            try:
                plan = solve()
            except (InfeasibleError, SolverError) as error:
                # A spent budget says nothing of the plant, and neither does a short horizon.
                if isinstance(error, Unfinished) or not (self._short and (lost or self._swamped)):
                    raise
                failure = error
        if plan is None:
            reference, wanted, known = finish.layout.signals(parameters)
            u, y = self._best(history, reference, wanted, known, bounds)
            if not lost and not np.abs(self._design.model.scaling.scale_y(y)).max() > GROWTH:
                raise failure
            lost, plan = True, finish(parameters, (u.ravel(), y.ravel), 0, bounds)
        if lost:
            warn(
                "The plant cannot be held: it is unstable, and past what the input limits can "
                "recover. The input is the best that is left. Widen the limits, or stop the plant."
            )
        return plan

    def _best(
        self, history: Array, reference: Array, wanted: Array, known: Array, bounds: Bounds | None
    ) -> tuple[Array, Array]:
        """Return u and y for signals with a row per sample. y may overflow to infinity."""
        assert self._short is not None
        design, model, reach = self._design, self._design.model, self._reach
        self._core = core = self._core or self._short(design, reach)
        u, y = model.split(history)
        while (done := len(u) - model.past) < self._samples:
            ahead, inputs, future = (hold(s[done:], reach) for s in (reference, wanted, known))
            try:
                parameters = core.layout.pack(
                    {
                        "history": model.history(u, y),
                        "reference": ahead,
                        "input_reference": inputs,
                        "known": future,
                    }
                )
                own = None if bounds is None else bounds.on_inputs(done, core.frame)
                plan = core.solve(parameters, bounds=own)
            except DdinvError:
                if not done:
                    raise
                break
            kept = reach if done + reach >= self._samples else (reach - model.delay) // 2
            u, y = (
                np.vstack([u, np.vstack([plan.u, plan.u_tail])[:kept]]),
                np.vstack([y, plan.y[:kept]]),
            )
            if np.abs(model.scaling.scale_y(y[-1])).max() > GONE:
                break
        u = hold(u[model.past :], self._samples).copy()
        u[:, design.known] = known
        with np.errstate(over="ignore", invalid="ignore"):
            return u, np.nan_to_num(
                model.predict(history, u), nan=np.inf, posinf=np.inf, neginf=-np.inf
            )
