"""The shortest move to a target: the one problem, with a search for the row of its arrival."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_trajectory
from ..behavior.behavior import Behavior
from ..errors import DataError, InfeasibleError, SolverError, warn
from ..model.dynamics import FADING, radius
from ..model.plant import Need
from ..problem.check import SOLVED
from ..text import by_name
from ..tuning.terminal import settling_samples
from .fleet import checked_fleet
from .plan import Plan, arriving, holds_throughout, own_margins
from .task import FeedforwardTask

SETS = ("input_set", "rate_set", "acceleration_set", "jerk_set", "output_set", "output_rate_set")
FIRST_TRY, LONGEST = 32, 200_000
# The tolerance keeps room for this many times the 95% band: five deviations. The plan rides the
# tolerance, no sample at all may pass it, and a fit's errors have heavier tails than normal ones.
BANDS = 2.5
# The plan itself gets at least this share of the tolerance.
LEAST_SHARE = 0.25


def fastest_move(
    behavior: Behavior | Sequence[Behavior],
    target: ArrayLike,
    u_past: ArrayLike | None = None,
    y_past: ArrayLike | None = None,
    *,
    tolerance: ArrayLike,
    confidence: float | None = None,
    **sets: Any,
) -> Plan:
    """Plan the shortest move to `target` that then stays within `tolerance` of it.

    `Plan.arrival` is the first row from which it does. Hold the last row of `u` afterwards.

    Parameters
    ----------
    behavior : Behavior, or several
    target, tolerance : scalar, or one value per output
        Part of the tolerance is kept for the band. If the log cannot support it, a warning says
        which it can.
    u_past, y_past : optional
        They end just before the first planned sample. Left out, the plant is at rest.
    input_set, rate_set, acceleration_set, jerk_set, output_set, output_rate_set : optional
        As for `Tracker`. All are hard.
    confidence : float, optional
        As for `Tracker`: the move keeps room from `output_set`, and from its tolerance.
    **sets
        The limits of `Tracker`, from `input_set` to `output_rate_set`.

    Returns
    -------
    Plan

    Raises
    ------
    InfeasibleError
        If a limit keeps the plant from the target. The error names it.

    Examples
    --------
    >>> dd.fastest_move(behavior, 0.5, input_set=dd.Box(-1, 1), tolerance=0.01).arrival
    4
    """
    for name in set(sets) - set(SETS):
        raise DataError(f"fastest_move takes no {name}. Its limits are {', '.join(SETS)}.")
    sets |= {} if confidence is None else {"confidence": confidence}
    move = _Move(behavior, target, (u_past, y_past), tolerance, sets)
    plan, late = _search(move, move.estimate(), -1)
    # The band depends on the move, so the room for it is set again for the move that is found.
    for _ in range(3):
        if not move.keep_room(plan, late):
            break
        plan, late = _search(move, late, late - 1)
    move.finish(plan, late)
    return arriving(plan, late, move.tolerance)


def _search(move: _Move, row: int, early: int) -> tuple[Plan, int]:
    """Return the soonest plan and its arrival, starting at `row`. Row `early` is too soon.

    Rows that are far too soon take longest to refuse. So the search goes outwards in steps that
    double, and only then bisects.
    """
    step = 1 + (row // 16 if early < 0 else 0)
    while (plan := move.attempt(row)) is None:
        early, row, step = row, row + step, 2 * step
    while row - early > 1:
        middle = max(row - step, (early + row) // 2)
        if (sooner := move.improved(middle)) is None:
            early = middle
        else:
            plan, row, step = sooner, middle, 2 * step
    return plan, row


class _Move:
    """The problem for any arrival. `_room` is the part of the tolerance kept for the band."""

    def __init__(
        self,
        behavior: Behavior | Sequence[Behavior],
        target: ArrayLike,
        past: tuple[ArrayLike | None, ArrayLike | None],
        tolerance: ArrayLike,
        sets: dict[str, Any],
    ) -> None:
        self._behaviors, self._past, self._sets = checked_fleet(behavior), past, sets
        self._task = FeedforwardTask.of(self._behaviors, target, *past, **sets)
        self._task.design.refuse_switches("fastest_move")
        if past[0] is None and self._task.design.model.plant.integrates:
            # A move has no reference to start at, so an integrator starts at zero.
            models = [member.learnt.model for member in self._task.members]
            start = models[0].start_of(None, None, np.zeros(models[0].p))
            rows = max(model.past for model in models)
            self._past = tuple(np.tile(own[-1], (rows, 1)) for own in models[0].split(start))  # type: ignore[assignment]
            self._task = FeedforwardTask.of(self._behaviors, target, *self._past, **sets)
        design, model = self._task.design, self._task.design.model
        model.plant.require(Need.ENDLESS, "fastest_move")
        design.require_standstill("fastest_move")
        self._target, self.tolerance = (
            _level(v, n, model.p) for v, n in ((target, "target"), (tolerance, "tolerance"))
        )
        self._target = model.shortest_way(self._target[None], self._task.history)[0]
        if not (self.tolerance > 0).all():
            raise DataError(
                f"tolerance is {tolerance!r}; give a positive distance from the target."
            )
        models = [own.learnt.model for own in self._task.members]
        self._settle, self._room = max(map(settling_samples, models)), 1e-6 * self.tolerance
        self._weights = {"output_weight": model.scaling.y_unit**-2.0}
        self._weights["rate_weight"] = model.scaling.u_unit**-2.0
        self._require_start_within_limits()
        # Passes cost so much more than one solve that a search with them gives up sooner.
        once = all(own.plant.constant for own in models)
        self._longest = LONGEST if once else 20 * self._settle
        self._held = None
        self._unsolved: set[int] = set()
        if max(radius(own.nominal.A) for own in models) > FADING:
            # Each fit puts the input that stops an integrator a little elsewhere.
            held = np.mean([self._steady([own]) for own in self._behaviors], axis=0)
            self._held = held if once else None
        else:
            self._steady(self._behaviors)

    def _require_start_within_limits(self) -> None:
        """Raise if outputs that no input can change any more are outside `output_set`."""
        limits = self._task.design.level_of("y").set
        for member in self._task.members:
            model = member.learnt.model
            still = np.tile(model.split(member.history)[0][-1], (model.inherent_delay + 1, 1))
            fixed = ~np.cumsum(np.abs(model.nominal.markov(len(still))).sum(axis=2), 0).astype(bool)
            excess = limits.excess(model.predict(member.history, still))
            lost = (excess > SOLVED * limits.lengths) & ~(~fixed @ (limits.A != 0).T)
            for sample, row in np.argwhere(lost)[:1].tolist():
                raise InfeasibleError(
                    f"The move starts outside its limits: at sample {sample}, before any input can "
                    f"act, the plant is {excess[sample, row]:.3g} past the {limits.names[row]}. "
                    "Widen that limit, or start from within it."
                )

    def _steady(self, behaviors: list[Behavior]) -> Array:
        """Return an input that holds the target, as a cycle of one sample."""
        ends = (self._target - self.tolerance, self._target + self.tolerance)
        options: dict[str, Any] = {"output_bounds": ends, "rate_weight": 1, **self._sets}
        options.pop("confidence", None)
        try:
            task = FeedforwardTask.of(
                behaviors, self._target, periodic=True, soft_outputs=False, **options
            )
            return task.plan().u[0]
        except InfeasibleError as error:
            raise InfeasibleError(
                "The target is out of reach: no steady state is within its tolerance, which "
                f"counts as output_bounds. {error}"
            ) from None

    def estimate(self) -> int:
        """Return the row at which a plan of least squares arrives, and keep room for its band."""
        rows = 4 * FIRST_TRY
        while True:
            plan = self._planned(np.tile(self._target, (rows, 1)))
            outside = (np.abs(plan.y - self._target) > self.tolerance).any(axis=1)
            if (arrival := 1 + int(np.flatnonzero(outside).max(initial=-1))) < rows:
                self.keep_room(plan, arrival)
                return arrival
            if rows > min(self._longest // 4, LONGEST // 100):
                return rows
            rows *= 4

    def _planned(self, reference: Array, lenient: bool = True, **options: Any) -> Plan:
        options |= {"soft_outputs": lenient}
        options |= {"settle": self._settle, **self._weights, **self._sets}
        self._task = task = FeedforwardTask.of(self._behaviors, reference, *self._past, **options)
        return task.plan_on(replace(task.banded(), lenient=True))

    def attempt(self, arrival: int) -> Plan | None:
        """Return the smoothest plan that has arrived by this row, if there is one."""
        if arrival > self._longest:
            raise InfeasibleError(
                f"The target is not reached within {arrival:,} samples under "
                f"{', '.join(self._sets)}. "
                "Widen the limits or the tolerance."
            )
        rows = self._rows(arrival)
        k = np.arange(rows + 1)[:, None]
        within = np.where(k >= arrival, self.tolerance - self._room, np.inf)
        still = np.where(k >= rows, np.zeros(self._task.design.model.m), np.inf)
        bounds: dict[str, Any] = {
            "output_bounds": (self._target - within, self._target + within),
            "rate_bounds": (-still, still),
        }
        if self._held is not None:
            bounds["input_bounds"] = (self._held - still, self._held + still)
        reference, emphasis = np.tile(self._target, (rows, 1)), 1.0 * np.isfinite(within[:rows])
        try:
            plan = self._planned(reference, emphasis=emphasis, **bounds)
        except SolverError:
            # The price on the slack of a row that is too soon can defeat a solver. Without slack,
            # it finds either the plan or a proof that there is none.
            try:
                plan = self._planned(reference, False, emphasis=emphasis, **bounds)
            except InfeasibleError:
                return None
        return plan if holds_throughout(plan) and not plan.violations else None

    def improved(self, arrival: int) -> Plan | None:
        """Try for a move that arrives sooner than the one in hand, which a failed solve keeps."""
        try:
            return self.attempt(arrival)
        except SolverError:
            self._unsolved.add(arrival)
            return None

    def _rows(self, arrival: int) -> int:
        """The input may go on moving after the arrival, as it must where a plant has slow zeros."""
        return arrival + min(max(arrival // 2, FIRST_TRY // 2), self._settle)

    def _needed(self, plan: Plan, arrival: int) -> Array:
        """Return the room for the band, from the arrival until such a move has settled.

        A band widens with time, so the later samples of a longer trial plan must not count.
        """
        end = self._rows(arrival) + self._task.design.tail + self._settle
        return BANDS * own_margins(plan)[:, arrival:end].max(axis=(0, 1))

    def keep_room(self, plan: Plan, arrival: int) -> bool:
        """Keep room for the band of a plan like this one. Say whether that is more than before."""
        needed, most = self._needed(plan, arrival), (1 - LEAST_SHARE) * self.tolerance
        if (np.minimum(needed, most) <= self._room).all():
            return False
        self._room = np.maximum(self._room, np.minimum(1.2 * needed, most))
        return True

    def finish(self, plan: Plan, arrival: int) -> None:
        """Warn if the move may not be the fastest, or if the log does not support the tolerance."""
        if arrival - 1 in self._unsolved:
            warn(
                f"The move arrives at row {arrival} within every limit, but the solver could not "
                "tell whether a sooner one exists. A slightly wider tolerance may decide that."
            )
        needed = self._needed(plan, arrival)
        if (needed > self._room).any():
            finest = np.maximum(needed / (1 - LEAST_SHARE), self.tolerance)
            warn(
                "The tolerance is finer than the log supports, so the plant may arrive later than "
                "stated, or not at all. It supports "
                f"{by_name(self._task.design.output_names, finest, '{:.2g}')}. "
                "Record a longer or larger log, or refine the move by trials."
            )
        self._task.warn_if_nonlinear(plan)


def _level(value: ArrayLike, name: str, channels: int) -> Array:
    level = as_trajectory(value, name, channels)
    if len(level) > 1:
        raise DataError(f"{name} has {len(level)} rows; give a scalar, or one value per output.")
    return level[0]
