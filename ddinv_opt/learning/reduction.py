"""Order reduction: the few states that carry what a long window predicts."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..model.dynamics import Dynamics, observer_form, radius, with_stable_predictor
from .hankel import RIDGE, Hankel, Runs
from .predictor import Predictor
from .refinement import Anchored, Pieces, Trial, refine

MAX_ORDER = 40
# Price of a coefficient, in twice the log-likelihood. Akaike's 2 keeps spurious modes, which a
# planner then exploits; Schwarz's log(samples) drops real ones from short logs.
COEFFICIENT_PRICE = 3.0
# Rounding errors are not Gaussian, and surplus modes would fit them. A real mode gains far more.
ROUNDING_VARIANCE = 1e-11
ROUNDED_PRICE = 20.0
# Orders tried beyond the best so far. Dead time makes the score level off before it falls again.
PATIENCE = 5
# Output values used to choose the order, and to refine the winner.
SEARCH_VALUES = 8192
FINAL_VALUES = 200_000
# Multiplications allowed for the refinement of one relation; large ones take fewer steps.
REFINEMENT_WORK = 2e10
MAX_STEPS = 15
# From this spectral radius on, the free-running error is heeded too.
SLOW_POLE = 0.98
# From this order on, a relation may be spending its states on the spectrum of a filtered log, at
# the cost of its free run. A lower order replaces it if that cuts the free run's error variance by
# RIVAL_GAIN, to below RIVAL_ERROR of the signal, and raises the one-step one by under RIVAL_LOSS.
# The last two keep out the biased low orders that a log taken under feedback offers.
HIGH_ORDER = 12
RIVAL_GAIN = 1.25
RIVAL_ERROR = 0.25
RIVAL_LOSS = 2.5


def causal_futures(predictor: Predictor) -> Array:
    """Return the map from a window to its whitened share in each later one-step prediction."""
    hankel = predictor.hankel
    theta = predictor.coefficients[:, hankel.window()]
    state = observer_form(theta, np.zeros((hankel.p, hankel.m)), predictor.noise)[1]
    return np.kron(np.eye(hankel.past), np.linalg.inv(predictor.noise_root.T)) @ state


def subspace_futures(deep: Hankel, past: int) -> Array:
    """Return the window's part of the multi-step least-squares predictor (Favoreel et al.)."""
    ahead = range(deep.past - past, -1, -1)
    window = np.concatenate([[0], *(deep.sample(ahead[0] + 1 + lag) for lag in range(past))])
    inputs = np.concatenate([deep.inputs(lag) for lag in ahead])
    outputs = np.concatenate([deep.outputs(lag) for lag in ahead])
    R = deep.triangle(window, inputs, outputs)
    size = len(window) + len(inputs)
    return np.linalg.solve(R[:size, :size], R[:size, size:])[: len(window)].T


class Reduction:
    """Relations of each order, from the principal components of `futures @ window`."""

    def __init__(self, runs: Runs, hankel: Hankel, futures: Array, feedthrough: bool) -> None:
        self.runs, self.hankel, self.feedthrough = runs, hankel, feedthrough
        # Row 0 of the factor holds the means, which are no evidence of a state.
        varying = hankel.R[int(runs.offset) :, hankel.window()]
        left, values, _ = np.linalg.svd(futures @ varying.T, full_matrices=False)
        self.highest = min(int(np.sum(values > RIDGE * values[0])), MAX_ORDER)
        keep = slice(self.highest)
        self._states = (left[:, keep] / values[keep]).T @ futures * np.sqrt(hankel.windows)
        self._pieces = Pieces.of(runs, SEARCH_VALUES // runs.p)
        self.overruled = False

    def best(self, refined: bool) -> Trial:
        """Return the relation of the order that scores best."""
        trials = {1: self._start(1)}
        order = 1
        while len(trials) < min(self.highest, order + PATIENCE * self.runs.p):
            trials[len(trials) + 1] = self._start(len(trials) + 1)
            order = min(trials, key=lambda n: _score(trials[n]))
        if not refined:
            return trials[order]
        best = _refined(trials[order])
        # Refinement mends low orders most, so the walk goes further down than up.
        stride = 1 + order // 12
        for direction, allowed in ((-stride, 2), (stride, 1)):
            n, misses = order + direction, 0
            while n in trials and misses < allowed:
                trial = _refined(trials[n])
                misses = 0 if _score(trial) < _score(best) else misses + 1
                best, n = min(best, trial, key=_score), n + direction
        if best.dynamics.n >= HIGH_ORDER and (rival := self._rival(best, trials)) is not None:
            best, self.overruled = rival, True
        if self._pieces.samples < self.runs.windows(0):
            pieces = Pieces.of(self.runs, FINAL_VALUES // self.runs.p)
            best = _refined(Trial(best.dynamics, pieces, self.feedthrough), 3)
        if self.overruled or radius(best.dynamics.A) > SLOW_POLE:
            best = _anchored(best)
        return best

    def _rival(self, best: Trial, starts: dict[int, Trial]) -> Trial | None:
        """Return a lower order that runs free clearly better than `best`, if there is one."""
        bar = min(_free_error(best) / RIVAL_GAIN, RIVAL_ERROR)
        orders = [n for n in (2, 4, 6, 8, 12, 16, 24) if n < best.dynamics.n]
        if min(_free_error(starts[n]) for n in orders) > bar:
            return None
        worst = best.misfit + best.pieces.samples * self.runs.p * np.log(RIVAL_LOSS)
        close = [trial for n in orders if (trial := _refined(starts[n])).misfit < worst]
        errors = {rival: _free_error(rival) for rival in map(_anchored, close)}
        rivals = [rival for rival, error in errors.items() if error < bar]
        return min(rivals, key=errors.__getitem__, default=None)

    def _start(self, order: int) -> Trial:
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


def _refined(trial: Trial, steps: int = MAX_STEPS) -> Trial:
    work = trial.pieces.y.size * trial.parameters**2
    return refine(trial, int(np.clip(REFINEMENT_WORK / work, 1, steps)))


def _anchored(trial: Trial) -> Trial:
    anchored = Anchored(trial.dynamics, trial.pieces, trial.feedthrough)
    return _refined(anchored) if np.isfinite(anchored.misfit) else trial


def _free_error(trial: Trial) -> float:
    """Return the variance of the free-running error, as a geometric mean over the outputs."""
    anchored = Anchored(trial.dynamics, trial.pieces, trial.feedthrough)
    if not np.isfinite(anchored.misfit):
        return np.inf
    return float(np.exp(np.log(np.diag(anchored.free.dynamics.noise)).mean()))


def _score(trial: Trial) -> float:
    spare = 1 - trial.parameters / (trial.pieces.samples * trial.dynamics.p)
    rounded = np.trace(trial.dynamics.noise) < ROUNDING_VARIANCE
    price = ROUNDED_PRICE if rounded else COEFFICIENT_PRICE
    return trial.misfit + price * trial.parameters / max(spare, 1e-9)
