"""How far a relation misses when it predicts many samples from a window, as a planner makes it.

Under feedback, later inputs betray the noise that they react to, and a biased fit can profit from
that. So there the prediction is made with the loop closed: it is given only the part of each
input that came from outside. For the true plant, that is the best prediction there is.
"""

from __future__ import annotations

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..arrays import Array
from ..model.delays import Delayed
from ..model.dynamics import Dynamics, powers
from ..model.window import estimate_state
from .log import Log

# Forecasts started in each part of the log, and samples of it on which one step is scored.
ORIGINS = 24
ONE_STEP_SAMPLES = 4096


class Forecasts:
    """Stretches of up to `horizon` samples that end in one part of a log, each after `lead` more.

    They may start before that part, but only the samples in it are scored.
    """

    def __init__(self, log: Log, part: int, lead: int, horizon: int) -> None:
        spans = log.whole.rows(*log.edges[part : part + 2])
        # A run that is shorter than the window starts no forecast.
        spans = [span for span in spans if span[2] > lead]
        starts = [max(first - horizon // 2, lead) for _, first, _ in spans]
        ends = np.cumsum([0, *(span[2] - start for span, start in zip(spans, starts, strict=True))])
        picks = np.unique(np.arange(ORIGINS * bool(spans)) * ends[-1] // ORIGINS)
        self.signals = np.zeros((len(picks), lead + horizon, log.whole.m + log.whole.p))
        self.live, self.scored = np.zeros((2, len(picks), horizon, 1), bool)
        for row, pick in enumerate(picks):
            index = int(np.searchsorted(ends, pick, "right")) - 1
            signal, first, last = spans[index]
            start = starts[index] + pick - ends[index]
            stretch = signal[start - lead : min(start + horizon, last)]
            self.signals[row, : len(stretch)], self.live[row, : len(stretch) - lead] = stretch, True
            self.scored[row, max(first - start, 0) : len(stretch) - lead] = True

    def misses(self, forecaster: Forecaster) -> Array:
        """Return the mean squared error of each output."""
        errors = forecaster.errors(self.signals, self.live) * self.scored
        return np.sum(errors**2, axis=(0, 1)) / self.scored.sum()


class Forecaster:
    """Finds the errors from the one-step ones, whose filter is stable even if the plant is not."""

    def __init__(self, relation: Delayed, past: int, horizon: int, law: Array | None) -> None:
        core, predictor = relation.core, relation.core.predictor()
        self._relation, self._past = relation, past
        seen = powers(core.C, predictor.A, horizon)
        self._free = seen @ estimate_state(core, past).state
        self._free[:, :, 0] += core.d + np.cumsum(seen @ predictor.f, axis=0) - seen @ predictor.f
        self._whitening, self._response = (
            _whitening(core, horizon),
            error_response(relation, horizon, law),
        )

    def errors(self, stretches: Array, live: Array) -> Array:
        """Return the errors over the last samples of each stretch, and 0 where not `live`."""
        past = self._past
        signals = tapped(self._relation, stretches, stretches.shape[1] - live.shape[1] - past)
        fresh = _convolve(self._whitening, signals[:, past:])
        fresh -= np.tensordot(_windows(signals[:, :past]), self._free, (1, 2))
        return _convolve(self._response, fresh * live) * live


def tapped(relation: Delayed, signals: Array, start: int) -> Array:
    """Return the core's inputs beside the outputs, from sample `start` of each stretch on."""
    channels = np.append(relation.source, relation.m + np.arange(relation.core.p))
    shifts = np.pad(relation.shift, (0, relation.core.p))
    return signals[:, np.arange(start, signals.shape[1])[:, None] - shifts, channels]


def one_step_errors(relation: Delayed, past: int, log: Log, lead: int) -> Array:
    """Return `(samples, p)` errors of predicting one step from a window, across the log."""
    core, errors = relation.core, []
    state = estimate_state(core, past).state
    stride = max(log.whole.windows(lead) // ONE_STEP_SAMPLES, 1)
    for signal in log.whole.signals:
        if len(signal) > lead:
            stretches = np.lib.stride_tricks.sliding_window_view(signal, lead + 1, axis=0)[::stride]
            rows = tapped(relation, stretches.transpose(0, 2, 1), lead - past)
            u, y = np.split(rows[:, -1], [core.m], axis=1)
            errors.append(y - _windows(rows[:, :-1]) @ (core.C @ state).T - u @ core.D.T - core.d)
    return np.concatenate(errors)


def error_response(relation: Delayed, horizon: int, law: Array | None) -> Array:
    """Return the response of y to a one-step error, with the loop closed by `law`."""
    core, m = relation.core, relation.m
    if law is None:
        return core.noise_filter().markov(horizon)
    by_input, by_output = np.split(_whitening(core, horizon), [core.m], axis=2)
    plant = np.concatenate([relation.spread(by_input), by_output], axis=2)
    loop = np.concatenate([np.pad(law, ((0, horizon), (0, 0), (0, 0)))[:horizon], plant], axis=1)
    first, size = np.linalg.inv(loop[0]), m + core.p
    later = -np.hstack(list(first @ loop[:0:-1])) if horizon > 1 else first[:, :0]
    response = np.zeros((horizon * size, core.p))
    response[:size] = first[:, m:]
    for k in range(1, horizon):
        response[k * size : (k + 1) * size] = later[:, -k * size :] @ response[: k * size]
    return response.reshape(horizon, size, core.p)[:, m:]


def _whitening(core: Dynamics, count: int) -> Array:
    """Return the impulse response from [u, y] to the one-step error."""
    predictor = core.predictor()
    later = powers(core.C, predictor.A, count - 1) @ np.hstack([predictor.B, core.K])
    return np.concatenate([np.hstack([-core.D, np.eye(core.p)])[None], -later])


def _windows(samples: Array) -> Array:
    """Turn `(windows, past, channels)`, oldest first, into rows of 1, u(k-1), y(k-1), ..."""
    flat = samples[:, ::-1].reshape(len(samples), samples.shape[1] * samples.shape[2])
    return np.pad(flat, ((0, 0), (1, 0)), constant_values=1.0)


def _convolve(response: Array, signals: Array) -> Array:
    size = next_fast_len(2 * len(response), real=True)
    spectra = rfft(response, size, axis=0) @ rfft(signals, size, axis=1).transpose(1, 2, 0)
    return irfft(spectra, size, axis=0)[: len(response)].transpose(2, 0, 1)
