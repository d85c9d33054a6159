"""Modes that belong to a disturbance, such as sensor drift or hum, and not to the plant.

A fit explains them with a pole near the unit circle that a zero all but cancels. The remainder is
estimation error, yet it decides the steady gain, and the pole may even lie outside the circle.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...model.dynamics import Dynamics, radius, with_stable_predictor
from ...model.fit import DRAW_STEP, Fit
from ...model.structure import SIGNIFICANT
from ..hankel import Runs

LASTING = 0.99
# Cutting such a mode off from the inputs may change this many samples of the step response by
# FAINT of their size. Half of that excuses a growing mode even if its coupling is significant.
STEP_SAMPLES = 30
FAINT = 0.15
# A disturbance is taken to fade over the length of the log, within these bounds.
FADE_SAMPLES = (200, 1000)


def without_false_modes(fit: Fit, runs: Runs) -> Fit:
    """Cut each lasting mode that the inputs do not really reach off from them, and let it fade."""
    slowest = 1 - 1 / np.clip(max(map(len, runs.signals)), *FADE_SAMPLES)
    poles = np.linalg.eigvals(fit.dynamics.A)
    original, shifted = fit, False
    for pole in poles[(np.abs(poles) > LASTING) & (poles.imag >= 0)]:
        if _is_false(fit, pole):
            relations = [_cut(relation, pole, slowest) for relation in (fit.dynamics, *fit.draws)]
            fit = replace(fit, dynamics=relations[0], draws=tuple(relations[1:]))
            shifted = shifted or abs(pole) > slowest
    if fit is original:
        return fit
    dynamics = with_stable_predictor(fit.dynamics)
    if shifted and runs.offset and radius(dynamics.A) < 1:
        # What the disturbance added on average is now part of the operating point.
        signal, m = max(runs.signals, key=len)[: 20 * FADE_SAMPLES[1]], runs.m
        errors = signal[:, m:] - dynamics.simulate(np.zeros(dynamics.n), signal[:, :m])
        dynamics = replace(dynamics, d=dynamics.d + errors.mean(axis=0))
    return replace(fit, dynamics=dynamics)


def _projector(A: Array, pole: complex) -> tuple[Array, complex]:
    """Return the projector onto the mode nearest to `pole`, and that mode's own pole."""
    poles, left, right = scipy.linalg.eig(A, left=True)
    k = int(np.argmin(np.abs(poles - pole)))
    w, v = left[:, k].conj(), right[:, k]
    return np.outer(v, w) / (w @ v or 1e-100), poles[k]


def _is_false(fit: Fit, pole: complex) -> bool:
    dynamics = fit.dynamics
    steps = [np.cumsum(d.markov(STEP_SAMPLES), 0) for d in (dynamics, _cut(dynamics, pole, np.inf))]
    # Each response is judged by itself, so that a weak input keeps the one mode that it has.
    change, size = np.linalg.norm(steps[1] - steps[0], axis=0), np.linalg.norm(steps[0], axis=0)
    share = (change / np.minimum(size.max(axis=0), size.max(axis=1)[:, None]).clip(1e-300)).max()
    if not share < FAINT:
        return False
    if abs(pole) > 1 and share < FAINT / 2:
        return True
    residue, *draws = (d.C @ _projector(d.A, pole)[0] @ d.B for d in (dynamics, *fit.draws))
    error = np.sqrt(np.mean(np.abs(np.array(draws) - residue) ** 2, axis=0)) / DRAW_STEP
    return bool((np.abs(residue) <= SIGNIFICANT * error).all())


def _cut(dynamics: Dynamics, pole: complex, slowest: float) -> Dynamics:
    projector, own = _projector(dynamics.A, pole)
    projector = projector * (2 if pole.imag else 1)
    A, f = dynamics.A, dynamics.f
    if abs(pole) > slowest:
        A, f = A + ((slowest / abs(own) - 1) * own * projector).real, f - projector.real @ f
    return replace(dynamics, A=A, B=dynamics.B - projector.real @ dynamics.B, f=f)
