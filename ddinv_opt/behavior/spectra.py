"""The frequency response as learnt and as measured, for the figure of a report."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..experiment import Experiment
from ..model.model import Model

# Lines on the logarithmic grid, and around each lightly damped pole or zero.
LINES, NEAR = 400, 41
# A measured line is drawn where the inputs explain this share of the output's power.
COHERENT = 0.6
LONGEST_SEGMENT, MOST_SAMPLES = 4096, 200_000


def fine_grid(model: Model, lowest: float) -> Array:
    """Return frequencies in rad/sample that resolve every resonance and notch."""
    roots = np.append(np.linalg.eigvals(model.nominal.A), model.zeros)
    sharp = roots[(np.abs(1 - np.abs(roots)) < 0.1) & (roots.imag > 0)]
    widths = np.maximum(np.abs(1 - np.abs(sharp)), 1e-6)
    near = np.angle(sharp) + np.outer(np.sinh(np.linspace(-3, 3, NEAR)), widths)
    even = np.linspace(lowest, np.pi, 8 * model.delay)
    return np.unique(
        np.concatenate([np.geomspace(lowest, np.pi, LINES), even, near], None).clip(lowest, np.pi)
    )


def measured_response(experiments: Sequence[Experiment]) -> tuple[Array, Array]:
    """Return frequencies and the log's own `(lines, p, m)` response (Welch's H1), or NaN.

    Changes are used in place of levels, so that the slow swing of an integrator does not leak.
    """
    item = max(experiments, key=len)
    rows, m = np.diff(np.hstack([item.u, item.y])[:MOST_SAMPLES], axis=0), item.u.shape[1]
    length = max(min(len(rows) // (3 + 2 * m), LONGEST_SEGMENT), 2)
    segments = np.lib.stride_tricks.sliding_window_view(
        rows / (rows.std(axis=0) + 1e-300), length, axis=0
    )
    spectra = np.fft.rfft(segments[:: max(length // 2, 1)] * np.hanning(length))[..., 1:]
    cross = np.einsum("siw,sjw->wij", spectra, spectra.conj())
    response = cross[:, m:, :m] @ np.linalg.pinv(cross[:, :m, :m])
    explained = np.einsum("wpm,wmp->wp", response, cross[:, :m, m:]).real
    response[explained < COHERENT * np.diagonal(cross[:, m:, m:], 0, 1, 2).real] = np.nan
    units = rows[:, m:].std(axis=0)[:, None] / (rows[:, :m].std(axis=0) + 1e-300)
    return 2 * np.pi * np.fft.rfftfreq(length)[1:], response * units
