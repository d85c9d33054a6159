"""A measured frequency response as a log, from which the plant is learnt like any other.

Each line is one sine of a multisine, with exactly the measured gain and phase, so nothing is
interpolated. The measurement's scatter becomes noise that no relation explains.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, as_floats, as_positive
from ..errors import DataError, warn
from ..experiment import Experiment

FEWEST_LINES, MOST_LINES = 12, 4000
# A line holds two numbers. A log with many more samples for each would overstate the evidence.
SAMPLES_PER_LINE, SAMPLES = 6, (1200, 12_000)
# The sensor noise that is added, as a share of the scatter between neighbouring lines, and its
# least.
NOISE_SHARE, LEAST_NOISE = 0.3, 1e-5


def checked_response(frequencies: Any, response: Any, dt: float) -> tuple[Array, Array]:
    """Return rising frequencies in rad/sample, and the `(lines, p, m)` response at each."""
    dt = as_positive(dt, "dt")
    if hasattr(frequencies, "frdata") or hasattr(frequencies, "fresp"):
        data = frequencies.frdata if hasattr(frequencies, "frdata") else frequencies.fresp
        frequencies, response = frequencies.omega / (2 * np.pi), np.moveaxis(data, 2, 0)
    elif response is None:
        raise DataError("response is missing. Give it, or a python-control FrequencyResponseData.")
    cycles = as_floats(frequencies, "frequencies") * dt
    try:
        values = np.array(response, complex)
    except (TypeError, ValueError) as error:
        raise DataError(f"response must be an array of complex numbers ({error}).") from None
    values = values[:, None, None] if values.ndim == 1 else values
    if cycles.ndim != 1 or values.ndim != 3 or len(values) != len(cycles) or not values.size:
        raise DataError(
            f"frequencies has shape {cycles.shape} and response {np.shape(response)}; give "
            "(lines,), and (lines,) or (lines, outputs, inputs)."
        )
    if not (np.isfinite(values).all() and np.isfinite(cycles).all() and (cycles >= 0).all()):
        raise DataError(
            "The response has a NaN, an infinity or a negative frequency. Drop those lines."
        )
    if not values.imag.any():
        raise DataError("response is real, so it has no phase. Give magnitude * exp(1j * phase).")
    kept = np.flatnonzero((cycles > 0) & (cycles < 0.5))
    if len(np.unique(cycles[kept])) < FEWEST_LINES:
        raise DataError(
            f"Only {len(kept)} line(s) lie between 0 and half the sample rate, {0.5 / dt:.6g}, and "
            f"{FEWEST_LINES} are needed. Frequencies are in cycles per unit of dt, not in radians."
        )
    if beyond := int(np.sum(cycles > 0.5)):
        warn(f"{beyond} line(s) above half the sample rate, {0.5 / dt:.6g}, are left out.")
    kept = kept[np.argsort(cycles[kept])]
    return 2 * np.pi * cycles[kept], values[kept]


def leads_its_input(response: Array) -> bool:
    """Say whether the phase rises with the frequency where the gain is large, as no lag's does."""
    return bool(np.sum(response[1:] * response[:-1].conj()).imag > 0)


def as_log(
    omega: Array,
    response: Array,
    dt: float,
    input_names: Sequence[str] | None,
    output_names: Sequence[str] | None,
) -> list[Experiment]:
    """Return an experiment for each input. In each, all inputs move, with other phases."""
    stride, random = -(-len(omega) // MOST_LINES), np.random.default_rng(0)
    omega, response, (_, p, m) = omega[::stride], response[::stride], response.shape
    gains = np.abs(response).max(axis=1) + 1e-300
    # An analyser's error is relative, so the range of the gains is shared between input and output.
    sizes = (np.gradient(omega)[:, None] + 1e-12) ** 0.25 / np.sqrt(
        np.maximum(gains, 1e-4 * gains.max(axis=0))
    )
    sizes /= np.sqrt(np.sum(sizes**2, axis=0) / 2)
    bends = np.abs(np.diff(response, 2, axis=0)) / (np.abs(response[1:-1]) + 1e-300)
    scatter = np.maximum(NOISE_SHARE * np.quantile(bends, 0.25, axis=(0, 2)), LEAST_NOISE)
    times, experiments = np.arange(int(np.clip(SAMPLES_PER_LINE * len(omega), *SAMPLES))), []
    for _ in range(m):
        lines = sizes * np.exp(2j * np.pi * random.random(sizes.shape))
        both = np.hstack([lines, np.einsum("wpm,wm->wp", response, lines)])
        parts = np.array_split(times, 1 + len(times) // 500)
        u, y = np.split(
            np.vstack([(np.exp(1j * np.outer(t, omega)) @ both).real for t in parts]), [m], axis=1
        )
        # Steps are small beside a slow swing, so the noise goes with those.
        y = y + scatter * np.diff(y, axis=0).std(axis=0) * random.standard_normal((len(y), p))
        experiments.append(
            Experiment(u, y, dt=dt, input_names=input_names, output_names=output_names)
        )
    return experiments
