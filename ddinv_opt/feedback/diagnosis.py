"""Tells a changed plant from loads and spikes, by a generalised likelihood ratio.

A load leaves a known signature in a loop's prediction errors (Willsky and Jones, 1976). So the
errors of a recent stretch are explained twice: by a few such events, and with the inputs as well.
Only if the inputs explain clearly more has the plant's response to them changed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..model.dynamics import Dynamics, states_of
from .work import Work

# Samples that are looked at, and the most events among them.
WINDOW, EVENTS = 96, 5
# An event must explain this much, in squared noise levels, and the inputs this much more again.
EVENT_PRICE, CHANGE_PRICE = 20.0, 50.0
# The inputs must also explain this share of what the events leave, and this share of the whole.
OF_THE_REST, OF_THE_WHOLE = 0.3, 0.03
# The time constants, in samples, of the lags through which a change may act.
LAGS = (0.01, 3.0, 12.0)
# The frequency of a ripple is found this many times more finely than the window resolves.
FINER = 32
# Errors are steady if their first half has this share of the power in their second.
STEADY = 0.25


class Diagnosis:
    """`observer` is the relation behind a loop's filter, and `noise` its errors' usual size."""

    def __init__(self, observer: Dynamics, noise: Array) -> None:
        own, self._noise = observer.predictor(), noise
        by_output = replace(own, B=-own.K, D=np.eye(own.p))
        load, jump = (
            np.cumsum(part.markov(2 * WINDOW), axis=0) / noise[:, None] for part in (own, by_output)
        )
        kinds = (load, jump, np.diff(jump, axis=0, prepend=0), np.cumsum(load, axis=0))
        # An event that began up to a window earlier still shows.
        age = np.arange(WINDOW) - np.arange(-WINDOW, WINDOW)[:, None]
        pieces = np.array_split(age, own.p)
        self._unmade = [(kind, ages) for kind in kinds for ages in pieces]
        self._events: list[Array] = []
        self._loads = load

    def _prepared(self) -> Work[None]:
        """Make an orthonormal basis of the errors that each event causes."""
        for k, (kind, age) in enumerate(self._unmade):
            if k == len(self._events):
                late = kind[age.clip(0, len(kind) - 1)] * (age >= 0)[..., None, None]
                late = late.reshape(len(age), WINDOW * len(self._noise), -1)
                left, values, _ = np.linalg.svd(late, full_matrices=False)
                self._events.append(left * (values > 1e-9 * values.max())[:, None])
            # A second diagnosis pauses as the first did, so that a copy of a loop keeps in step.
            yield 20 * self._events[k].size

    def shows_change(self, errors: Array, u: Array) -> Work[bool]:
        """Take the last scaled prediction errors and inputs, a row per sample."""
        yield from self._prepared()
        rows, p = errors.shape
        white = np.pad(errors / self._noise, ((max(WINDOW - rows, 0), 0), (0, 0)))[-WINDOW:].ravel()
        whole, none = float(white @ white), np.zeros((len(white), 0))
        # Errors that have set in lately are no ripple, however much they ring.
        first, second = np.array_split(white[-rows * p :], 2)
        rows *= bool(first @ first > STEADY * (second @ second))
        by_events = yield from self._explained(white, none, rows)
        least = CHANGE_PRICE + OF_THE_WHOLE * whole
        if by_events < least + min(len(errors), WINDOW) * p / 2:
            return False
        # A change acts from its own start on, which is about that of the large errors.
        large = np.flatnonzero(np.abs(white) > max(4.0, 0.05 * np.abs(white).max()))
        onsets = {0, max(int(large[0]) // p - 1, 0) if len(large) else 0}
        with_inputs = np.inf
        for block in (self._through_inputs(u, onset) for onset in sorted(onsets)):
            left = yield from self._explained(white, block, rows)
            with_inputs = min(with_inputs, left + 3 * block.shape[1])
        return by_events - with_inputs > max(least, OF_THE_REST * by_events)

    def _through_inputs(self, u: Array, onset: int) -> Array:
        """Return the errors that a change of each lagged response would cause from `onset` on."""
        moved = np.pad(u, ((max(2 * WINDOW - len(u), 0), 0), (0, 0)), "edge")[-2 * WINDOW :]
        moved = moved - moved[WINDOW + onset - 1]
        poles = np.repeat(np.exp(-1 / np.array(LAGS)), u.shape[1])
        steps = np.tile(moved, len(LAGS)) * (1 - poles)
        lagged = np.hstack([moved, states_of(np.diag(poles), steps[0] / (1 - poles), steps)])
        lagged[: (WINDOW + onset) * bool(onset)] = 0.0
        sizes = np.diff(lagged, axis=0, prepend=0).reshape(2 * WINDOW, -1, u.shape[1])
        spectra = (
            np.fft.rfft(sizes, 4 * WINDOW, axis=0)[:, None]
            * np.fft.rfft(self._loads, 4 * WINDOW, axis=0)[:, :, None]
        )
        caused = np.fft.irfft(spectra, axis=0)[WINDOW : 2 * WINDOW].reshape(
            WINDOW, len(self._noise), -1
        )
        # Each output may have changed by itself.
        return np.einsum("kpc,pq->kpqc", caused, np.eye(len(self._noise))).reshape(
            WINDOW * len(self._noise), -1
        )

    def _ripple(self, errors: Array, rows: int) -> Array:
        """Return the event of a periodic load: the strongest sine that lasts for all the rows."""
        p, size = len(self._noise), FINER * WINDOW
        power = np.sum(np.abs(np.fft.rfft(errors.reshape(WINDOW, p), size, axis=0)) ** 2, axis=1)
        phase = 2 * np.pi * power.argmax() / size * np.arange(WINDOW)
        waves = np.column_stack([np.cos(phase), np.sin(phase)])
        waves[: max(WINDOW - rows, 0)] = 0.0
        left, values, _ = np.linalg.svd(waves, full_matrices=False)
        return np.kron(left * (values > 1e-9 * values.max()), np.eye(p))[None]

    def _explained(self, white: Array, given: Array, rows: int) -> Work[float]:
        """Return the squares that `given` and the best few events leave, plus their price."""
        chosen: list[Array] = []

        def best_beside(others: list[Array]) -> Work[tuple[float, float, Array]]:
            """Return what the others leave, the most that one more event takes, and it."""
            left, values, _ = np.linalg.svd(
                np.hstack([given, *others, 0 * white[:, None]]), full_matrices=False
            )
            basis = left[:, values > 1e-9 * values.max()]
            rest, options = white - basis @ (white @ basis), []
            yield 10 * basis.size * basis.shape[1]
            for events in (*self._events, self._ripple(rest, rows)):
                along, shared = rest @ events, basis.T @ events
                own = (1 + 1e-6) * np.eye(events.shape[2]) - shared.mT @ shared
                gains = np.sum(along * np.linalg.solve(own, along[..., None])[..., 0], axis=1)
                options.append((float(gains.max()), events[gains.argmax()]))
                yield events.size * (basis.shape[1] + 10)
            return float(rest @ rest), *max(options, key=lambda option: option[0])

        while True:
            left, gain, event = yield from best_beside(chosen)
            if gain < EVENT_PRICE or len(chosen) == EVENTS:
                return left + EVENT_PRICE * len(chosen)
            chosen.append(event)
            # An early choice may have been a compromise between two events.
            for k in range(len(chosen) - 1):
                chosen[k] = (yield from best_beside(chosen[:k] + chosen[k + 1 :]))[2]
