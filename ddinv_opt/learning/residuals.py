"""The response that a fit may have left out: a model of its error (Ljung, 1999).

A fit's own covariance assumes that its structure is right. A faint slow mode breaks that: the log
cannot tell it from nothing, yet it decides a long step. So what the fit leaves of each output is
regressed on each of a bank of lags, and the band covers each as far as the log leaves it likely
(Bayesian model averaging). A log that rules them all out keeps the fit's own band.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..experiment import Experiment
from ..model.dynamics import FADING, radius
from ..model.model import Model
from ..model.uncertainty import LEFT_OUT_LAGS, lagged

# Samples that are used, and the order of the filter that whitens what is left of an output.
MOST_SAMPLES, WHITENING = 6000, 6
# Before the log is seen, a left-out lag has about this gain, in logged spreads.
PRIOR_GAIN = 0.05


def left_out(model: Model, experiments: Sequence[Experiment]) -> Array | None:
    """Return, per output, the second moments of the gains of `lagged` inputs that the fit lacks."""
    item = max(experiments, key=len)
    if (
        model.exact
        or not model.plant.constant
        or radius(model.nominal.A) > FADING
        or len(item) < 4 * model.past + 60
    ):
        return None
    u, y = (signal[model.past :][:MOST_SAMPLES] for signal in (item.u, item.y))
    missed = (y - model.predict(model.plant.history_at(item, model.past), u)) / model.scaling.y_unit
    # What happened before the first sample, and the operating point, are not the plant's response.
    fading = np.exp(-np.arange(len(u))[:, None] / np.append(LEFT_OUT_LAGS, np.inf))
    bank = lagged(model.scaling.scale_u(u) - model.input_mean)
    moments = []
    for error in missed.T:
        both = _whitened(np.column_stack([bank, fading, error])[~np.isnan(error)])
        moments.append(_averaged(both.T @ both / (np.mean(both[:, -1] ** 2) + 1e-30), model.m))
    return np.array(moments)


def _averaged(gram: Array, inputs: int) -> Array:
    """Return the gains' second moments, from the Gram matrix of [lags, nuisances, error].

    Beforehand, it is as likely that no lag is missing as that one is.
    """
    size = inputs * len(LEFT_OUT_LAGS)
    own, nuisances = np.r_[:size, len(gram) - 1], np.arange(size, len(gram) - 1)
    shared = gram[np.ix_(nuisances, own)]
    held = gram[np.ix_(nuisances, nuisances)] + np.eye(len(nuisances))
    gram = gram[np.ix_(own, own)] - shared.T @ np.linalg.solve(held, shared)
    moments, evidence = np.zeros((len(LEFT_OUT_LAGS), size, size)), []
    for k, moment in enumerate(moments):
        lag = slice(k * inputs, (k + 1) * inputs)
        spread = np.linalg.inv(gram[lag, lag] + np.eye(inputs) / PRIOR_GAIN**2)
        found = spread @ gram[lag, -1]
        moment[lag, lag] = spread + np.outer(found, found)
        evidence.append((np.linalg.slogdet(spread / PRIOR_GAIN**2)[1] + found @ gram[lag, -1]) / 2)
    odds = np.append(evidence, np.log(len(LEFT_OUT_LAGS)))
    weights = np.exp(odds - odds.max())
    return np.tensordot(weights[:-1] / weights.sum(), moments, 1)


def _whitened(columns: Array) -> Array:
    """Return all the columns through the filter that makes the last one white."""
    if len(columns) < 10 * WHITENING:
        return columns
    windows = np.lib.stride_tricks.sliding_window_view(columns, WHITENING + 1, axis=0)
    weights = np.linalg.lstsq(windows[:, -1, :-1], windows[:, -1, -1], rcond=None)[0]
    return windows @ np.append(-weights, 1.0)
