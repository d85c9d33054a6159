"""Order reduction: the few states that carry what a long window predicts."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..model.dynamics import Dynamics, observer_form, with_stable_predictor
from .hankel import BLUR, RIDGE, Hankel
from .log import Log
from .predictor import Predictor
from .proposal import COEFFICIENT_PRICE, Effort
from .refinement import Trial, pieces_for, refined
from .survey import Survey, affords, best_predictor

MAX_ORDER = 40
# Orders tried beyond the best so far. Dead time makes the score level off before it falls again.
PATIENCE = 3
# Orders are tried one by one up to STRIDE, and ever more coarsely beyond. An order above WALKED
# describes a filter more than a plant, and is not worth refining.
STRIDE = 10
WALKED = 14


def causal_futures(predictor: Predictor) -> Array:
    """Return the map from a window to its whitened share in each later one-step prediction."""
    hankel = predictor.hankel
    theta = predictor.coefficients[:, hankel.window()]
    state = observer_form(theta, np.zeros((hankel.p, hankel.m)), predictor.noise)[1]
    return np.kron(np.eye(hankel.past), np.linalg.inv(predictor.noise_root.T)) @ state


class Reduction:
    """Relations of each order, from the principal components of `futures @ window`.

    Input j is `shifts[j]` samples late.
    """

    def __init__(
        self, log: Log, shifts: Array, hankel: Hankel, futures: Array, feedthrough: bool
    ) -> None:
        self.runs, self.shifts = log.runs.delayed(shifts), shifts
        self.hankel, self.feedthrough = hankel, feedthrough
        # Row 0 of the factor holds the means, which are no evidence of a state.
        varying = hankel.R[int(self.runs.offset) :, hankel.window()]
        left, values, _ = np.linalg.svd(futures @ varying.T, full_matrices=False)
        self.highest = min(int(np.sum(values > RIDGE * values[0])), MAX_ORDER)
        keep = slice(self.highest)
        self._states = (left[:, keep] / values[keep]).T @ futures * np.sqrt(hankel.windows)
        self._pieces = pieces_for(self.runs, Effort.SEARCH)

    @cached_property
    def starts(self) -> dict[int, Trial]:
        """Unrefined relations, by order, up to well past the one that scores best."""
        trials, best, order = {1: self.start(1)}, 1, 1
        while order < min(self.highest, best + PATIENCE + 2 * self.runs.p):
            order = min(order + 1 + order // STRIDE, self.highest)
            trials[order] = self.start(order)
            best = min(trials, key=lambda n: trials[n].score)
        return trials

    def best(self) -> Trial:
        """Return the refined relation of the order that scores best."""
        starts = list(self.starts.values())
        first = min(range(len(starts)), key=lambda k: starts[k].score)
        if starts[first].dynamics.n > WALKED:
            return starts[first]
        best = refined(starts[first], Effort.SEARCH.steps)
        # Refinement mends low orders most, so the walk goes further down than up.
        for direction, allowed in ((-1, 2), (1, 1)):
            k, misses = first + direction, 0
            while 0 <= k < len(starts) and misses < allowed:
                trial = refined(starts[k], Effort.VERDICT.steps)
                misses = 0 if trial.score < best.score else misses + 1
                best, k = min(best, trial, key=lambda t: t.score), k + direction
        return best

    def start(self, order: int) -> Trial:
        hankel, m, p = self.hankel, self.hankel.m, self.hankel.p
        R, states, window = hankel.R, self._states[:order], hankel.window()
        x = R[:, window] @ states.T
        x_next = R[:, np.concatenate([[0], hankel.sample(0), window[1 : -(m + p)]])] @ states.T
        u, y, one = R[:, hankel.inputs()], R[:, hankel.outputs()], R[:, :1]
        given = np.hstack([x, u * self.feedthrough, one])
        output = np.linalg.lstsq(given, y, rcond=None)[0].T
        e = y - given @ output.T
        step = np.linalg.lstsq(np.hstack([x, u, one, e]), x_next, rcond=None)[0].T
        noise = e.T @ e / hankel.windows
        noise += np.diag(RIDGE * np.diag(noise) + RIDGE**2)
        A, B, f, K = np.split(step, np.cumsum([order, m, 1]), axis=1)
        C, D, d = np.split(output, np.cumsum([order, m]), axis=1)
        offset = self.runs.offset
        dynamics = Dynamics(
            A, B, C, D * self.feedthrough, f[:, 0] * offset, d[:, 0] * offset, K, noise
        )
        return Trial(with_stable_predictor(dynamics), self._pieces, self.feedthrough)


@dataclass(frozen=True)
class Reduced:
    """The best relation for inputs that are `shifts` late, and the unrefined ones of each order.

    It was started from a window of `depth` samples with this `blur`.
    """

    best: Trial
    starts: dict[int, Trial]
    shifts: Array
    depth: int
    blur: float
    _refits: dict[tuple[int, ...], Trial] = field(default_factory=dict)

    def afresh(self, log: Log) -> Trial:
        """Fit the same order to part of the log, without a trace of the whole log's optimum.

        From that optimum, a fit on the edge of stability would not move, and so would cheat.
        """
        if log.kept not in self._refits:
            again = _reduction(log, self.shifts, self.depth, self.blur, self.best.feedthrough)
            start = again.start(min(self.best.dynamics.n, again.highest))
            large = start.dynamics.n > WALKED
            self._refits[log.kept] = start if large else refined(start, 2 * Effort.CHECK.steps)
        return self._refits[log.kept]


def _reduction(log: Log, shifts: Array, depth: int, blur: float, feedthrough: bool) -> Reduction:
    hankel = log.hankel(depth, shifts).blurred(blur)
    futures = causal_futures(Predictor(hankel, feedthrough))
    return Reduction(log, shifts, hankel, futures, feedthrough)


def reductions(survey: Survey) -> list[Reduced]:
    """Return the reduced predictor under each shift, with any sharp dead time split off too."""
    if "reductions" not in survey.shared:
        found: list[Reduced] = []
        for base in survey.shifts:
            predictor = best_predictor(survey.log, survey.past, base, survey.feedthrough)
            onsets = predictor.dead_times()
            if not any(np.array_equal(base + onsets, other.shifts) for other in found):
                depth = window_depth(survey, predictor, base + onsets, int(onsets.min()), 1)
                found.append(_reduced(survey, base + onsets, depth, int(onsets.max())))
        survey.shared["reductions"] = found
    return survey.shared["reductions"]


def _reduced(survey: Survey, shifts: Array, depth: int, onset: int) -> Reduced:
    sharp = _reduction(survey.log, shifts, depth, 0.0, survey.feedthrough)
    best, blur = sharp.best(), 0.0
    # Where the noise is faint, it misleads the start. One from blurred data may end up better.
    if best.dynamics.n <= WALKED and np.diag(best.dynamics.noise).max() < BLUR**2:
        longest = max(survey.past - onset, depth)
        soft = _reduction(survey.log, shifts, longest, BLUR, survey.feedthrough)
        other = refined(soft.start(min(best.dynamics.n, soft.highest)), Effort.SEARCH.steps)
        if other.score < best.score - COEFFICIENT_PRICE:
            best, depth, blur = other, longest, BLUR
    return Reduced(best, sharp.starts, shifts, depth, blur)


def window_depth(survey: Survey, predictor: Predictor, shifts: Array, used: int, times: int) -> int:
    """Return the window from which to find states, if the log must support `times` its length.

    It is longer than the predictor's, which leaves them less biased. Dead time has `used` some.
    """
    depth, runs = min(max(2 * predictor.hankel.past, 8), survey.past) - used, survey.log.runs
    late = runs.delayed(shifts)
    while depth > 1 and not affords(late, times * depth, 1.5):
        depth -= 1
    return max(depth, 1)
