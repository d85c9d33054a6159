"""Sequential quadratic programming with a proximal step control.

Each pass linearises the plants along the trajectory and solves the one problem. Three rules:

- Step: the largest share of the pass's step is taken that delivers a tenth of what it promised,
  measured by the cost plus a price on broken limits and on gaps in the trajectory.
- Weight: a proximal weight holds the next pass near this one. It falls after a whole step, and
  rises after one that was cut short.
- Stop: a pass promises almost nothing, though the weight is small, and no gap is left. At a kink,
  as in hysteresis, passes promise more than any step delivers. So it also stops once several
  together have gained far less than the sensor noise costs.

Plants with constant stages need none of this: their first pass is the optimum.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import is_
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InfeasibleError, SolverError, warn
from ..model.linearisation import Linearisation
from ..model.prediction import Prediction
from ..problem.bounds import Bounds
from ..problem.check import ITERATED, SOLVED, Signals, scaled_excess, signals_for
from ..problem.design import Design
from ..problem.extras import Extras
from ..problem.terms import Signal
from ..qp.banded import Banded, Solved, solve_banded
from ..qp.spectral import band_passed, is_large, solve_spectral, suits

PASSES = 80
# Passes in a loop's step. The shifted plan is near the optimum, and the next step carries on.
WARM_PASSES = 2
# A plan has converged once a pass promises less than this share of its cost.
CONVERGED = 1e-4
# It has also converged once so many passes gain less than this share of the noise's cost, and
# of the plan's own.
STALLED_PASSES, STALLED_SHARE = 10, 0.01
# In a loop, a whole step below this many logged spreads leaves nothing to linearise again.
NEAR = 0.05
# Nor does one that delivers what it promised, to within this share: the linearisation was right.
AS_PROMISED = 0.01
# Shares of a step that are tried, and the part of its promise that one must deliver.
SHARES, DELIVERED = (1.0, 0.5, 0.2, 0.05), 0.1
# The proximal weight, beside a cost of order one: where it starts from cold, where it no longer
# shortens a step, its least, and its factor from one pass to the next.
FIRST_WEIGHT, SMALL_WEIGHT, LEAST_WEIGHT, WEIGHT_STEP = 1e-2, 1e-6, 1e-10, 5.0
# The price of a signal beyond its limit, beside that same cost.
PENALTY = 100.0
# A price that leaves a gap, or a hard limit broken, is raised by this factor.
PRICE_STEP = 10.0
_NO_OUTPUTS = np.zeros((0, 0, 0))

# Takes each plant's stages, the inputs to stay near, and the weight on that.
Pass = Callable[[Sequence[Linearisation], Array, float], Solved]


class Trajectory(NamedTuple):
    """The scaled inputs, and each plant's rows under them."""

    u: Array
    rows: list[Array]

    def towards(self, other: Trajectory, share: float) -> Trajectory:
        if share == 1:
            return other
        pairs = zip(self.rows, other.rows, strict=True)
        rows = [mine + share * (theirs - mine) for mine, theirs in pairs]
        return Trajectory(self.u + share * (other.u - self.u), rows)

    def distance(self, other: Trajectory) -> float:
        pairs = zip([self.u, *self.rows], [other.u, *other.rows], strict=True)
        return max(float(np.abs(mine - theirs).max()) for mine, theirs in pairs)


class Merit(NamedTuple):
    """A trajectory's cost with its priced limits, its summed gaps, and its worst hard excess."""

    cost: float
    gaps: float = 0.0
    hard: float = 0.0

    def at(self, price: float) -> float:
        return self.cost + price * (self.gaps + self.hard)


@dataclass(frozen=True)
class Result:
    """The scaled inputs, each plant's rows, and the outputs as `(plants, samples, p)`.

    Of two searches for one plan, the lower `merit` is the better.
    """

    u: Array
    rows: list[Array]
    y: Array
    iterations: int
    converged: bool
    iterated: bool
    merit: float = 0.0

    def warn_unless_converged(self) -> None:
        if not self.converged:
            warn(
                f"The {'nonlinear ' * self.iterated}plan has not converged. It is the best found "
                "within the hard limits. A rate_weight, or a reference within the logged range, "
                "makes the search easier."
            )


@dataclass(frozen=True)
class Sequential:
    """One plan's search. `values` has what the terms need beside u and y, scaled."""

    design: Design
    predictions: Sequence[Prediction]
    values: Mapping[str, Array]
    bounds: Bounds | None
    extras: Extras | None

    def solve(self, one_pass: Pass, guess: Trajectory | None = None, warm: bool = False) -> Result:
        """Return the best trajectory found, from a `guess` or from cold.

        A `warm` search, that of a loop's step, ends as soon as the hard limits hold.
        """
        design, weight = (
            self.design,
            LEAST_WEIGHT if warm or "base" in self.values else FIRST_WEIGHT,
        )
        now, price = self._start(guess), design.size
        merit, iterations, converged = self._merit(now), 0, False
        # From inputs that keep their limits, any share of a step keeps them too.
        whole = self._must_jump(now)
        merits: list[float] = []
        for done in range(PASSES):
            if warm and done >= WARM_PASSES and merit.hard <= ITERATED:
                break
            pairs = zip(self.predictions, now.rows, strict=True)
            stages = [prediction.linearise(now.u, rows) for prediction, rows in pairs]
            try:
                solved = one_pass(stages, now.u, weight * design.size)
            except (InfeasibleError, SolverError):
                if not done:
                    raise
                break
            aim, iterations = Trajectory(solved.u, solved.rows), iterations + solved.iterations
            if whole:
                near, now, whole = now.distance(aim) < NEAR, self._followed(aim), False
                merit = self._merit(now)
                if converged := warm and near and merit.hard <= ITERATED:
                    break
                continue
            start, before, expected = now, merit.at(price), self._cost(aim)
            promised = before - expected.at(price)
            small = promised <= CONVERGED * abs(before) + 1e-14 * design.size
            for share in SHARES:
                tried = self._followed(now.towards(aim, share))
                found = self._merit(tried, expected if tried is aim else None)
                after = found.at(price)
                if after <= before - DELIVERED * share * max(promised, 0.0):
                    now, merit = tried, found
                    break
                if small:
                    break
            # A small step says that this is the optimum only if the weight did not keep it small.
            settled = small and (weight <= SMALL_WEIGHT or after > before)
            if warm and share == 1 and not settled:
                faithful = abs(before - after - promised) <= AS_PROMISED * promised
                settled = faithful or start.distance(aim) < NEAR
            merits.append(merit.at(price))
            settled = settled or self._has_stalled(merits)
            closed = warm or merit.gaps <= ITERATED * len(now.u)
            if converged := settled and closed and merit.hard <= ITERATED:
                break
            if settled and (promised <= 0 or after > before or not warm):
                price *= PRICE_STEP
                if price > PRICE_STEP**6 * design.size:
                    break
            if share == 1 or small:
                weight = max(weight / WEIGHT_STEP ** (1 + small), LEAST_WEIGHT)
            else:
                weight = max(weight, SMALL_WEIGHT) * WEIGHT_STEP / share
        outputs, worth = np.array(self._outputs(now)), merit.at(PENALTY * design.size)
        return Result(*now, outputs, iterations, converged, True, worth)

    def _has_stalled(self, merits: Sequence[float]) -> bool:
        if len(merits) <= STALLED_PASSES:
            return False
        design, gain = self.design, merits[-1 - STALLED_PASSES] - merits[-1]
        noise = design.samples * float(np.vdot(design.weights.output, design.model.nominal.noise))
        return bool(0 <= gain < STALLED_SHARE * min(noise, abs(merits[-1])))

    def _start(self, guess: Trajectory | None) -> Trajectory:
        design, samples = self.design, self.design.samples
        u = np.tile(self.values["u_past"][-1], (samples, 1)) if guess is None else guess.u.copy()
        if len(design.known):
            u[:, design.known] = self.values["known"]
        if guess is not None:
            return self._followed(Trajectory(u, guess.rows))
        held = [
            np.tile(prediction.plant.held_row(prediction.state), (samples, 1))
            for prediction in self.predictions
        ]
        return self._followed(Trajectory(u, held))

    def _must_jump(self, start: Trajectory) -> bool:
        """Say whether the start may break what every pass keeps. The first is then taken whole."""
        design = self.design
        if design.equalities or design.periodic or len(self.predictions) > 1:
            return True
        if self.extras and self.extras.constraints:
            return True
        signals = self._signals(start.u)
        return any(
            scaled_excess(limit, signals, self.bounds).max(initial=0.0) > 1e-9
            for limit in design.limits_on("u")
            if len(limit.rows) or self.bounds
        )

    def _followed(self, step: Trajectory) -> Trajectory:
        """Return what the plants do under a step's inputs: the step itself, if they keep gaps."""
        pairs = zip(self.predictions, step.rows, strict=True)
        followed = [prediction.follow(step.u, rows) for prediction, rows in pairs]
        return step if all(map(is_, followed, step.rows)) else Trajectory(step.u, followed)

    def _outputs(self, now: Trajectory) -> list[Array]:
        return [
            prediction.outputs(rows)
            for prediction, rows in zip(self.predictions, now.rows, strict=True)
        ]

    def _signals(self, u: Array, outputs: Sequence[Array] = ()) -> Signals:
        """Return inputs, and any outputs, in the user's units, in which limits are stated."""
        scaling, y, y_past = self.design.model.scaling, _NO_OUTPUTS, _NO_OUTPUTS
        if outputs:
            y = scaling.restore_y(np.array(outputs))
            y_past = scaling.restore_y(
                np.array([prediction.y_past for prediction in self.predictions])
            )
        u_past = scaling.restore_u(self.values["u_past"])
        targets = self.design.in_user_units(self.values)
        return signals_for(self.design, scaling.restore_u(u), u_past, y, y_past, targets)

    def _cost(self, now: Trajectory) -> Merit:
        design, extras, outputs = self.design, self.extras, self._outputs(now)
        values = {**self.values, "u": now.u}
        if design.periodic:
            values["u_past"] = now.u[np.arange(-design.depth, 0) % len(now.u)]
        total, excess, hard = 0.0, 0.0, 0.0
        for values["y"] in outputs:
            for cost in design.costs:
                total += cost.value(values) / len(outputs)
        for price in design.prices:
            total += price.value(values)
        limits = [limit for limit in design.limits_on("y") if len(limit.rows) or self.bounds]
        if not (limits or extras):
            return Merit(total)
        signals = self._signals(now.u, outputs)
        for limit in limits:
            over = np.maximum(scaled_excess(limit, signals, self.bounds, by_priority=True), 0.0)
            excess += float(over.sum())
            hard = max(hard, float(over.max(initial=0.0)) * (limit.penalty is None))
        if extras:
            settings = extras.settings()
            total += extras.price(signals["u"], signals["y"], settings)
            broken = extras.excess(signals["u"], signals["y"], settings)[1]
            excess, hard = excess + float(broken.sum()), max(hard, float(broken.max(initial=0.0)))
        total += PENALTY * (1 + design.steady_samples) * design.size * excess
        return Merit(total, 0.0, hard)

    def _merit(self, now: Trajectory, known: Merit | None = None) -> Merit:
        """Return the cost, which may be `known`, with the gaps."""
        pairs = zip(self.predictions, now.rows, strict=True)
        gaps = sum(float(np.abs(prediction.gaps(now.u, rows)).sum()) for prediction, rows in pairs)
        cost, _, hard = known or self._cost(now)
        return Merit(cost, gaps, hard)


def for_passes(design: Design) -> Design:
    """Return the design for the passes. A limit that one of them misses may yet hold in the end."""
    return replace(design, options=replace(design.options, soft_outputs=True))


def solve_long(
    design: Design,
    record: Banded,
    extras: Extras | None = None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Return the optimum of the banded form. A search starts from the target "base", if any."""
    predictions, m = record.predictions, design.model.m
    if extras is None and suits(design, record):
        solved, converged = solve_spectral(design, record, progress)
        y = [predictions[0].outputs(solved.rows[0])]
        result = Result(solved.u, solved.rows, np.array(y), solved.iterations, converged, False)
        # A plan that is short enough gets a second chance in the banded form.
        if (converged or is_large(design, record)) and _keeps_limits(design, record, result):
            return result
    if design.band:
        record = _in_band(design.band, record)
    if all(prediction.plant.constant for prediction in predictions):
        anywhere = np.zeros((design.samples, m))
        stages = [prediction.linearise(anywhere, anywhere) for prediction in predictions]
        solved = solve_banded(design, record, stages, extras, progress)
        y = [
            prediction.outputs(rows)
            for prediction, rows in zip(predictions, solved.rows, strict=True)
        ]
        return Result(solved.u, solved.rows, np.array(y), solved.iterations, True, False)

    def one_pass(stages: Sequence[Linearisation], centre: Array, weight: float) -> Solved:
        near = (Signal("u", m) - "centre", weight * np.eye(m))
        posed = replace(for_passes(design), more=(*design.more, near))
        centred = replace(record, targets=record.targets | {"centre": centre})
        return solve_banded(posed, centred, stages, extras)

    base, values = record.targets.get("base"), record.targets | {"u_past": record.u_past}
    search = Sequential(design, predictions, values, record.bounds, extras)

    def solved_from(u: Array | None) -> Result:
        guess = (
            None if u is None else Trajectory(u, [prediction.run(u) for prediction in predictions])
        )
        return search.solve(one_pass, guess)

    # The slopes of hysteresis at rest are not those of a move, so such a search starts elsewhere.
    if base is None and any(each.rough and each.plant.latent for each in predictions):
        base = _rough_plan(design, record, extras)
    result = solved_from(base)
    # A search from rest can stick in a poor valley, as under stiff friction and tight limits.
    if (
        base is None
        and not result.converged
        and all(prediction.rough for prediction in predictions)
    ):
        with contextlib.suppress(InfeasibleError, SolverError):
            again = solved_from(_rough_plan(design, record, extras))
            result = min(result, again, key=lambda own: own.merit)
    if progress is not None:
        progress(1.0)
    return result


def _keeps_limits(design: Design, record: Banded, found: Result) -> bool:
    """Say whether a plan that was made without the output limits keeps every limit."""
    search = Sequential(
        design, record.predictions, record.targets | {"u_past": record.u_past}, record.bounds, None
    )
    signals = search._signals(found.u, list(found.y))
    return all(
        scaled_excess(limit, signals, record.bounds).max(initial=0.0) < SOLVED
        for limit in design.limits
    )


def _in_band(band: tuple[float, float], record: Banded) -> Banded:
    """Return a problem whose reference asks for no change outside a band.

    That is as near to a band as the banded form comes.
    """
    reference, first = record.targets["reference"], record.predictions[0]
    base = record.targets.get("base", np.tile(record.u_past[-1], (len(reference), 1)))
    reached = first.outputs(first.run(base))
    wanted = reached + band_passed(reference - reached, band, first.periodic)
    return replace(record, targets=record.targets | {"reference": wanted})


def _rough_plan(design: Design, record: Banded, extras: Extras | None) -> Array | None:
    """Return the inputs that are optimal for the plants' mean linearisations, if there are any."""
    rough = tuple(
        replace(own, plant=own.rough[0], state=own.rough[1], rough=None) if own.rough else own
        for own in record.predictions
    )
    with contextlib.suppress(InfeasibleError, SolverError):
        return solve_long(for_passes(design), replace(record, predictions=rough), extras).u
    return None
