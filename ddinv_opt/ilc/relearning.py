"""A better response to changes of the input, from the differences between trials.

Whatever repeats in every trial drops out of those differences. All is scaled as in the behavior.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..behavior.record import Record
from ..errors import DataError
from ..experiment import Experiment, excerpt
from ..learning.learn import quick_model
from ..learning.survey import Choices
from ..model.dynamics import Dynamics, radius
from .repeats import unlikeliness

# In twice the log-likelihood: what a new response must gain, and what each coefficient must.
CHANGE_PRICE = 30.0
COEFFICIENT_PRICE = 10.0
# Learning afresh is worth its time while the model misses this share of the changes, in power,
# and this many times the noise. It is tried after these numbers of trials, and the first
# WHOLE_TIMES of them on the whole trials too.
WORTH_MISS = 0.003
WORTH_NOISE = 1.25
LEARNT_AFTER = (2, 3, 4, 6, 9, 13, 20, 30, 50)
WHOLE_TIMES = 4
# Of longer trials, only the busiest stretch of the last difference is learnt from. That is enough
# for a fit, and keeps an update within a few times the time of a plan.
LONGEST = 1500
# With more pairs of channels than this, so short a stretch cannot rival the log.
MOST_PAIRS = 12
# A steady gain from this size on, in logged spreads, is an integrator's.
LEVEL_GAIN = 1e3
# Gains are corrected within these factors. Beyond them, the trials say too little of an input.
GAIN_RANGE = (0.25, 4.0)


@dataclass(frozen=True)
class Trials:
    """Inputs as changes from the last one before the trial, and outputs less their free run."""

    u: Array
    y: Array
    periodic: bool = False

    def adding(self, u: Array, y: Array) -> Trials:
        return replace(self, u=np.vstack([self.u, [u]]), y=np.vstack([self.y, [y]]))

    def effects(self, dynamics: Dynamics) -> Array:
        if self.periodic:
            rows = self.u.shape[1]
            # Just outside the circle, an integrator's gain is finite. Its level is not the input's.
            gains = dynamics.response((1 + 1e-9) * np.exp(2j * np.pi * np.fft.rfftfreq(rows)))
            gains[0] *= np.abs(gains[0]) < LEVEL_GAIN
            return np.fft.irfft(
                np.einsum("wpm,twm->twp", gains, np.fft.rfft(self.u, axis=1)), rows, 1
            )
        return np.array([dynamics.simulate(np.zeros(dynamics.n), u) for u in self.u])


def response_of(dynamics: Dynamics) -> Dynamics:
    """Return the relation for changes alone."""
    return replace(dynamics, f=0 * dynamics.f, d=0 * dynamics.d)


def relearnt(record: Record, current: Dynamics, trials: Trials, noise: Array) -> Dynamics:
    """Return the response that explains the trials best, which may be the `current` one."""
    if len(trials.u) < 2:
        return current

    def score(option: tuple[Dynamics, float]) -> float:
        with np.errstate(all="ignore"):
            return unlikeliness(trials.y - trials.effects(option[0]), noise) + option[1]

    first = response_of(record.model.nominal)
    options = [(current, 0.0), (first, 0.0)]
    options += [(_with_gains(one, trials), CHANGE_PRICE) for one in (current, first)]
    best = min(options, key=score)
    effects = trials.effects(best[0])
    errors = trials.y - effects
    missed, changed = (np.mean(np.diff(s, axis=0) ** 2, axis=(0, 1)) for s in (errors, effects))
    count = len(trials.u)
    fresh: list[tuple[Dynamics, float]] = []
    if trials.u.shape[2] * trials.y.shape[2] > MOST_PAIRS:
        return best[0]
    if count in LEARNT_AFTER and (missed > WORTH_MISS * changed + 2 * WORTH_NOISE * noise).any():
        fresh += _afresh(
            record, replace(trials, u=np.diff(trials.u, axis=0), y=np.diff(trials.y, axis=0))
        )
    # Unless a disturbance repeats, the trials as they are say far more than their differences.
    if (
        count in LEARNT_AFTER[:WHOLE_TIMES]
        and trials.u.shape[1] <= LONGEST
        and (np.mean(errors**2, axis=(0, 1)) > WORTH_NOISE * noise).any()
    ):
        fresh += _afresh(record, trials)
    return min([best, *fresh], key=score)[0]


def _with_gains(dynamics: Dynamics, trials: Trials) -> Dynamics:
    """Fit one gain to all inputs, and let each differ from it as far as the trials insist."""
    m = dynamics.m
    each = [replace(trials, u=trials.u * mask).effects(dynamics) for mask in np.eye(m)]
    columns = np.column_stack([(part - part.mean(axis=0)).ravel() for part in each])
    target, together = (trials.y - trials.y.mean(axis=0)).ravel(), columns.sum(axis=1)
    common = together @ target / (together @ together + 1e-300)
    left = target - common * together
    ridge = (left @ left + 1e-300) * np.eye(m)
    gains = np.clip(
        common + np.linalg.solve(columns.T @ columns + ridge, columns.T @ left), *GAIN_RANGE
    )
    return replace(dynamics, B=dynamics.B * gains, D=dynamics.D * gains)


def _afresh(record: Record, trials: Trials) -> Iterator[tuple[Dynamics, float]]:
    """Learn from the trials alone, in case the plant has changed, and with the log."""
    model, scaling = record.model, record.model.scaling
    rest = ((0, 0), (min(model.past, trials.u.shape[1]), 0), (0, 0))
    u, y = (
        np.pad(signal, rest, "wrap" if trials.periodic else "constant")
        for signal in (trials.u, trials.y)
    )
    sizes = np.sum(u**2, axis=(1, 2))
    changes = [Experiment(u[k], y[k]) for k in np.flatnonzero(sizes > 1e-4 * sizes.max())]
    point = scaling.scale(model.operating_point)
    logged = [
        Experiment(
            scaling.scale_u(item.u) - point[: model.m], scaling.scale_y(item.y) - point[model.m :]
        )
        for item in record.experiments
    ]
    choices = Choices(None, "auto", False, model.feedthrough)
    options = [changes, changes + logged] if changes else []
    if changes and trials.u.shape[1] > LONGEST:
        power = np.cumsum(np.sum(changes[-1].u ** 2, axis=1))
        start = int(np.argmax(power[LONGEST:] - power[:-LONGEST]))
        options = [changes := [excerpt(changes[-1], start, start + LONGEST)]]
    for data in options:
        with contextlib.suppress(DataError):
            found = quick_model(data, choices)
            dyn, units = response_of(found.nominal), found.scaling
            if radius(dyn.A) <= max(radius(model.nominal.A), 1.0) + 1e-4:
                to_y = units.y_unit[:, None]
                dyn = replace(
                    dyn, B=dyn.B / units.u_unit, C=to_y * dyn.C, D=to_y * dyn.D / units.u_unit
                )
                coefficients = np.sum(dyn.waiting() < 0) * (model.m + 1) * (data is changes)
                yield dyn, CHANGE_PRICE + COEFFICIENT_PRICE * coefficients
