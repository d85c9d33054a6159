"""Whether the logged inputs move enough to learn from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..experiment import Experiment
from ..model.scaling import Scaling
from .hankel import Hankel, compress
from .runs import Runs

# An input direction weaker than this share of the input's spread is the rounding of a saved file.
ABSENT = 3e-6
# A measured sine keeps all but this share of its variance in one pair of components.
SINE_REMAINDER = 1e-3
SINE_DEPTH = 40
# A change counts as a move from this share of the input's range.
MOVE = 0.05
# An oscillation has so many cycles, and these shares of the inputs' and the outputs' power within a
# relative width of its frequency. A square wave has 81%, and so has an output that settles under
# it.
FEWEST_CYCLES, CYCLE_SHARES, LINE_WIDTH = 6, (0.6, 0.85), 0.25
# A start-up takes at most this share of a log.
START_UP = 0.05
# Inputs whose correlation leaves less than this share of independent variance move as one.
COLLINEAR = 5e-3

REMEDY = "Log again with a random binary or multisine signal on every input (ddinv-opt excite)."


def require_movement(experiments: Sequence[Experiment]) -> None:
    """Raise if an input or an output never changes."""
    first = experiments[0]
    low, high = logged_range(experiments)
    for index in np.flatnonzero(high - low <= 1e-14 * np.abs(high)):
        name = (first.input_names + first.output_names)[index]
        if index < len(first.input_names):
            raise DataError(
                f"Input {name!r} is constant, so it is not persistently exciting and the log "
                f"cannot show what it does. {REMEDY} Or leave that input out."
            )
        raise DataError(
            f"Output {name!r} is constant, so the log shows no response. Check the sensor and "
            "the column, or leave that output out."
        )


def logged_range(experiments: Sequence[Experiment]) -> tuple[Array, Array]:
    """Return the least and the greatest logged value of each input, then of each output."""
    ends = np.array(
        [np.hstack([f(e.u, axis=0), f(e.y, axis=0)]) for e in experiments for f in (np.min, np.max)]
    )
    return ends.min(axis=0), ends.max(axis=0)


def excitation_order(hankel: Hankel) -> int:
    """Return the order of persistent excitation (the paper's Definition 3), up to `past + 1`."""
    lags = [hankel.inputs(lag) for lag in range(hankel.past + 1)]
    fresh = np.abs(np.diag(hankel.triangle(np.arange(1), *lags)))[1:] / np.sqrt(hankel.windows)
    return int(np.argmin(np.append(fresh, 0.0) > ABSENT)) // hankel.m


def orders_alone(hankel: Hankel) -> Array:
    """Return the order of excitation of each input by itself, up to `past + 1`."""
    lags = np.array([hankel.inputs(lag) for lag in range(hankel.past + 1)])
    fresh = [np.abs(np.diag(hankel.triangle(np.arange(1), own)))[1:] for own in lags.T]
    return np.argmin(np.pad(fresh, ((0, 0), (0, 1))) > ABSENT * np.sqrt(hankel.windows), axis=1)


def weakest_alone(hankel: Hankel) -> Array:
    """Return the size of each input in the weakest direction of its own window."""
    lags = np.array([hankel.inputs(lag) for lag in range(hankel.past + 1)])
    least = [
        np.linalg.svd(hankel.triangle(np.arange(1), own)[1:, 1:], compute_uv=False)[-1]
        for own in lags.T
    ]
    return np.array(least) / np.sqrt(hankel.windows)


def chosen_runs(runs: Runs, known: Sequence[int]) -> Runs:
    """Return the inputs alone, without the `known` ones. Nobody can be asked to excite those."""
    kept, scaling = np.setdiff1d(range(runs.m), known), runs.scaling
    alone = Scaling(scaling.center[kept], scaling.unit[kept], len(kept))
    signals = tuple(signal[:, kept] for signal in runs.signals)
    return replace(runs, signals=signals, scaling=alone, runaway=False)


def require_excitation(runs: Runs, names: Sequence[str], known: Sequence[int]) -> None:
    """Raise unless the inputs that are not `known` are richer than one sine."""
    runs, names = chosen_runs(runs, known), [n for j, n in enumerate(names) if j not in known]
    order = excitation_order(compress(runs, 2))
    if order < 3 and all(np.ptp(s[:, : runs.m], axis=0).min() == 0 for s in runs.signals):
        raise DataError(
            f"The input {list(names)} changes only across the gaps between {len(runs.signals)} "
            "experiments, so none of them shows a move. If the clock merely paused and no sample "
            "is missing, ignore the time column (--time none). Otherwise log through the moves."
        )
    if order < 3:
        cause = "one input is a single sine, a ramp or a delayed copy of another"
        if runs.m == 1:
            cause = "it is a single sine, or as plain as one"
        elif order == 0:
            cause = "one input is a combination of the others"
        raise DataError(
            f"The input {list(names)} is persistently exciting of order {order} only, and at "
            f"least 3 is needed: {cause}. {REMEDY}"
            + " If it is measured and not chosen, name it in known_inputs."
            * (runs.m > 1)
        )


def count_moves(experiments: Sequence[Experiment]) -> Array:
    """Count, per input, its moves: runs of change in one direction that add up to a real step."""
    low, high = logged_range(experiments)
    moves = np.zeros(experiments[0].u.shape[1], dtype=int)
    for j in range(len(moves)):
        for item in experiments:
            # Noise on a slow input breaks its moves up, so a thinned copy is counted too.
            copies = (item.u[:, j], item.u[:: 1 + len(item) // 100, j])
            moves[j] += max(_moves(copy, MOVE * (high[j] - low[j])) for copy in copies)
    # Each further experiment is a fresh start, and so worth a move.
    return moves + len(experiments) - 1


def _moves(signal: Array, least: float) -> int:
    change = np.diff(signal, prepend=signal[0])
    starts = np.flatnonzero(np.diff(np.sign(change), prepend=2.0))
    return int(np.sum(np.abs(np.add.reduceat(change, starts)) > least))


def moves_needed(inputs: int) -> int:
    """Up and down for each response that an output must be split into, and one to check on."""
    return 2 * inputs + 1


def weaknesses(experiments: Sequence[Experiment], runs: Runs, known: Sequence[int]) -> list[str]:
    """Return a sentence for each way in which the inputs are too plain, though not hopeless."""
    names, found = experiments[0].input_names, []
    needed = moves_needed(runs.m)
    for j, moves in enumerate(count_moves(experiments)):
        if j in known or start_up_rows(experiments, j):
            continue
        if moves > 1 and _is_sine([signal[:, j] for signal in runs.signals]):
            found.append(f"Input {names[j]!r} is a single sine: it excites one frequency only.")
        elif moves <= 1:
            found.append(f"Input {names[j]!r} makes a single step: too little excitation.")
        elif moves < needed:
            found.append(
                f"Input {names[j]!r} makes too few steps ({moves}; with {runs.m} input(s), each "
                f"needs {needed}): too little excitation."
            )
    if period := _cycle(max(runs.signals, key=len), np.setdiff1d(range(runs.m), known), runs.m):
        found.append(
            f"The log is one oscillation of about {period:.3g} samples, as in a limit cycle. It "
            "cannot tell the steady gain, or the response at any other period."
        )
    inputs = np.concatenate([item.u for item in experiments])
    if runs.m > 1:
        # Known inputs may move together, as they will in a plan too.
        values, vectors = np.linalg.eigh(np.corrcoef(inputs.T))
        on_chosen = np.sum(np.delete(vectors, list(known), axis=0) ** 2, axis=0)
        if (on_chosen[values < COLLINEAR] > MOVE).any():
            found.append("The inputs move together, so their effects cannot be told apart.")
    return found


def start_up_rows(experiments: Sequence[Experiment], j: int) -> int:
    """Return for how many first rows input j is so far off that its later moves look like none."""
    u = max(experiments, key=len).u[:, j]
    later = u[(most := max(int(START_UP * len(u)), 1)) :]
    span, center = np.ptp(later), later - later.mean()
    # Sensor noise on a held input is no move: it has many levels, and no memory.
    is_signal = len(np.unique(later)) < 10 or center[1:] @ center[:-1] > center @ center / 2
    if not is_signal or _moves(later, MOVE * span) < moves_needed(experiments[0].u.shape[1]):
        return 0
    far = np.abs(u[:most] - later.mean()) > span / MOVE / 2
    return 1 + int(np.flatnonzero(far).max(initial=-1))


def _cycle(signal: Array, chosen: Array, m: int) -> float:
    """Return the period of one oscillation that fills the chosen inputs and the outputs, or 0."""
    power = np.abs(np.fft.rfft(signal - signal.mean(axis=0), axis=0)) ** 2
    shares = power / (power.sum(axis=0) + 1e-300)
    peak = int(shares[:, chosen].sum(axis=1).argmax())
    line = shares[int((1 - LINE_WIDTH) * peak) : int((1 + LINE_WIDTH) * peak) + 2].sum(axis=0)
    filled = line[chosen].min() > CYCLE_SHARES[0] and line[m:].min() > CYCLE_SHARES[1]
    return len(signal) / peak if filled and peak >= FEWEST_CYCLES else 0.0


def _is_sine(signals: list[Array]) -> bool:
    # Lags spread over the whole run, so that a slow but rich signal does not pass for a sine.
    signal = max(signals, key=len)
    if len(signal) < 2 * SINE_DEPTH or 2 * len(signal) < sum(map(len, signals)):
        return False
    half = len(signal) // 2
    lags = np.random.default_rng(0).choice(half, SINE_DEPTH, replace=False)
    rows = np.array([signal[lag : lag + min(half, 20_000)] for lag in lags])
    energy = np.linalg.eigvalsh(np.cov(rows))
    return bool(energy[:-2].sum() < SINE_REMAINDER * energy.sum())
