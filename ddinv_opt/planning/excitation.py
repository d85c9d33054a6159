"""An input with which to record a good log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_band, as_count, as_positive, as_trajectory, require_choice
from ..errors import DataError
from ..learning.deadtime import MAX_PAST
from ..learning.survey import regressors, samples_needed
from ..problem.sets import Box
from ..problem.switches import Switch, read_switches

KINDS = ("binary", "multisine", "levels", "moves")
MAX_VALUES = 5_000_000
# By default the log gets this many samples per coefficient of the window, and moves per input.
SAMPLES_PER_REGRESSOR = 10
MOVES = 60
# Rounds of clipping that flatten a multisine's peaks, so that more power fits within the limits.
CREST_ROUNDS = 20
# Spends part of a rate limit on fast harmonics, without which the first response stays unknown.
FAST_SHARE = 0.5
# A smooth move takes this many times as long as a level is held.
SLOWER = 8


def excitation(
    input_set: Box,
    *,
    past: int = 20,
    inputs: int | None = None,
    outputs: int | None = None,
    samples: int | None = None,
    rate_set: Box | None = None,
    kind: str = "binary",
    hold: int = 1,
    start: ArrayLike | None = None,
    seed: int = 0,
    band: ArrayLike | None = None,
    dt: float | None = None,
    input_levels: Mapping[str, ArrayLike] | None = None,
    dwell: Mapping[str, ArrayLike] | None = None,
    input_names: Sequence[str] | None = None,
) -> Array:
    """Return a `(samples, inputs)` signal that fills its limits and excites every input apart.

    Parameters
    ----------
    input_set, rate_set : Box
        Finite limits on u(k), and limits on u(k) - u(k-1) from `start` on.
    past : int
        The longest window that the log should support.
    inputs, outputs : int, optional
        Default: one input per bound of the boxes, and as many outputs.
    samples : int, optional
        Default: enough to learn that window under noise.
    kind : {"binary", "multisine", "levels", "moves"}
        The last two show nonlinearities: random levels, each held for a random time, and smooth
        moves between random points.
    hold : int
        Samples that a level should last, at the least on average. For a slow plant, use about a
        fifth of its rise time. A rate limit raises it as needed.
    start : optional
        The input before the first row. Default: the middle of the box.
    seed : int
    band : (low, high), optional
        Gives a multisine with nothing outside these frequencies, whatever the `kind`. It fades in
        from `start`, and is made smaller as far as a rate limit asks.
    dt : float, optional
        The sample time, of whose unit the band's are cycles. Default: cycles per sample.
    input_levels, dwell : {input's name: ...}, optional
        As for `Tracker`. Such an input goes from level to level at random, within its box.
    input_names : list of str, optional
        The names that those two use. Default: u1, u2 and so on.

    Returns
    -------
    (samples, inputs) array

    Raises
    ------
    DataError
        If the limits leave no room, or the signal would be too short.

    Examples
    --------
    >>> np.unique(dd.excitation(dd.Box(20, 80), samples=300))
    array([20., 80.])
    """
    require_choice(kind, "kind", KINDS)
    rate_set = Box(-np.inf, np.inf) if rate_set is None else rate_set
    if not (isinstance(input_set, Box) and isinstance(rate_set, Box)):
        raise DataError("input_set and rate_set must each be a Box(lower, upper).")
    m = (
        max(input_set.lower.size, rate_set.lower.size, len(input_names or ()))
        if inputs is None
        else as_count(inputs, "inputs", 1)
    )
    (lower, upper), (down, up) = input_set.bounds(m, "input_set"), rate_set.bounds(m, "rate_set")
    if not (np.isfinite(upper - lower) & (lower < upper) & (down < 0) & (up > 0)).all():
        raise DataError(
            "Each input needs finite limits with room between them, and rate limits that let it "
            "move both ways. Widen input_set or rate_set."
        )
    last = (lower + upper) / 2 if start is None else as_trajectory(start, "start", m)[-1]
    if ((last < lower) | (last > upper)).any():
        raise DataError(f"start is {last.tolist()}, outside input_set. Start within the limits.")
    rate = np.minimum(-down, up)
    names = list(input_names or (f"u{j + 1}" for j in range(m)))
    if (
        input_names is None
        and len(input_levels or ()) == m
        and not set(input_levels or ()) & set(names)
    ):
        names = list(input_levels or ())
    if len(names) != m:
        raise DataError(f"input_names has {len(names)} names for {m} input(s).")
    switches = read_switches(input_levels, dwell, names, np.arange(m))
    spell = np.maximum((upper - lower) / rate, as_count(hold, "hold", 1))
    for switch in switches:
        spell[switch.position] = max(hold, switch.dwell.mean())
    p = m if outputs is None else as_count(outputs, "outputs", 1)
    samples = _length(samples, as_count(past, "past", 1), m, p, float(spell.max()))

    random = np.random.default_rng(as_count(seed, "seed", 0))
    if band is not None:
        wave = _banded(random, samples, m, as_band(band, dt and as_positive(dt, "dt")))
        steepest = np.abs(np.diff(wave, axis=0)).max(axis=0)
        rising = _eased(np.arange(samples)[:, None] / (samples / 20))
        size = np.minimum((upper - lower) / 2, 0.98 * rate / steepest)
        signal = np.clip(last + rising * ((lower + upper) / 2 + size * wave - last), lower, upper)
    elif kind == "binary":
        flips = np.cumsum(random.random((samples, m)) < 0.5 / spell, axis=0)
        signal = np.where((flips + random.integers(2, size=m)) % 2, upper, lower)
    elif kind != "multisine":
        shapes = [_levels(random, samples, own, kind == "moves") for own in spell]
        signal = lower + (upper - lower) * np.column_stack(shapes)
        if kind == "moves":
            signal += (last - signal[0]) * (
                1 - _eased(np.arange(samples)[:, None] / (SLOWER * spell))
            )
        signal = np.clip(signal, lower, upper)
    else:
        wave = _multisine(random, samples, spell, 2 * rate / (upper - lower))
        signal = np.clip((lower + upper + (upper - lower) * wave) / 2, lower, upper)
    first = last
    if np.isfinite(rate).any():
        for row in signal:
            last = np.clip(row, last + down, last + up, out=row)
    for switch in switches:
        j = switch.position
        limits = (lower[j], upper[j], rate[j] if start is not None else np.inf, rate[j])
        signal[:, j] = _switching(random, switch, samples, hold, first[j], limits)
    return signal


def _switching(
    random: np.random.Generator,
    switch: Switch,
    samples: int,
    hold: int,
    start: float,
    limits: tuple[float, float, float, float],
) -> Array:
    """Return random levels, each for its dwell and a random time more.

    `limits` has the lowest and the highest input, and the largest first and later change.
    """
    (lower, upper, reach, rate), levels, signal = limits, switch.levels, list[float]()
    while len(signal) < samples:
        last = signal[-1] if signal else start
        near = (np.abs(levels - last) <= (rate if signal else reach)) & (levels != last)
        allowed = np.flatnonzero(near & (levels >= lower) & (levels <= upper))
        if not len(allowed):
            raise DataError("input_set and rate_set leave an input no level to switch to.")
        number = random.choice(allowed)
        length = (
            switch.dwell[number] - 1 + random.geometric(0.5 / max(hold, switch.dwell[number] / 2))
        )
        signal += [levels[number]] * length
    return np.array(signal[:samples])


def _length(given: int | None, past: int, m: int, p: int, dwell: float) -> int:
    if past > MAX_PAST:
        raise DataError(f"past={past} is over the limit of {MAX_PAST}. Sample more slowly.")
    least = samples_needed(m, p, past)
    usual = past + int(max(SAMPLES_PER_REGRESSOR * regressors(m, p, past), 2 * MOVES * dwell))
    samples = usual if given is None else as_count(given, "samples", 1)
    if samples < least:
        raise DataError(
            f"samples={samples} is too short for past={past}, which needs {least}. Give more "
            "samples or a smaller past."
        )
    if samples * m > MAX_VALUES:
        raise DataError(
            f"The signal would have {samples * m:,} values, over the limit of {MAX_VALUES:,}. "
            "Give fewer samples, or sample more slowly."
        )
    return samples


def _eased(share: Array) -> Array:
    """Rise from 0 to 1 with no jump in speed or acceleration."""
    s = np.clip(share, 0, 1)
    return s**3 * (10 - 15 * s + 6 * s**2)


def _levels(random: np.random.Generator, samples: int, dwell: float, smooth: bool) -> Array:
    """Return levels between 0 and 1 that last for random times, or smooth moves between them."""
    least, most = (0.5 * SLOWER, 1.5 * SLOWER) if smooth else (1e-9, 4.0)
    times = np.ceil(random.uniform(least, most, samples) * dwell)
    ends = np.cumsum(times)
    count = int(np.searchsorted(ends, samples)) + 2
    # Each level comes once, so that even a short signal covers the range evenly.
    levels, now = random.permutation(np.linspace(0, 1, count)), np.arange(samples)
    k = np.searchsorted(ends, now, "right")
    return levels[k] + smooth * (levels[k + 1] - levels[k]) * _eased(1 - (ends[k] - now) / times[k])


def _banded(
    random: np.random.Generator, samples: int, inputs: int, band: tuple[float, float]
) -> Array:
    """Return a multisine within -1 to 1, with equal power at each harmonic in a band."""
    frequency = np.fft.rfftfreq(samples)[:, None]
    lines = (frequency >= band[0]) & (frequency <= band[1]) & (frequency > 0)
    if lines.sum() < 3 * inputs:
        raise DataError(
            f"band holds only {lines.sum()} harmonic(s) of {samples} samples. Give more."
        )
    phase = random.uniform(0, 2 * np.pi, (len(frequency), inputs))
    for _ in range(CREST_ROUNDS):
        wave = np.fft.irfft(lines * np.exp(1j * phase), samples, axis=0)
        wave /= np.abs(wave).max(axis=0)
        phase = np.angle(np.fft.rfft(np.clip(wave, -0.8, 0.8), axis=0))
    return wave


def _multisine(random: np.random.Generator, samples: int, dwell: Array, rate: Array) -> Array:
    """Return one period of every harmonic, within -1 to 1, and changing by at most `rate`."""
    frequency = 2 * np.pi * np.fft.rfftfreq(samples)[:, None]
    phase = random.uniform(0, 2 * np.pi, (len(frequency), len(dwell)))
    for _ in range(CREST_ROUNDS):
        fade = 1 / np.hypot(1, frequency * (dwell - 1) / 2)
        amplitude = (frequency > 0) * (fade**2 + FAST_SHARE * fade / np.sqrt(dwell))
        wave = np.fft.irfft(amplitude * np.exp(1j * phase), samples, axis=0)
        wave /= np.abs(wave).max(axis=0)
        phase = np.angle(np.fft.rfft(np.clip(wave, -0.8, 0.8), axis=0))
        # A wave that is too steep is slowed down, so that it still fills its range.
        steepness = np.maximum(np.abs(np.diff(wave, axis=0)).max(axis=0) / rate, 1.0)
        dwell = dwell * np.sqrt(steepness)
    return wave / steepness
