"""Relations of known structure: hysteresis, a schedule, and an axis with friction and cogging.

Each is linear in its outputs' past, and has few coefficients. So its plans hold where those of a
flexible fit do not.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from ...arrays import Array
from ...model.narx import Narx
from ...model.shapes import FADE, PLAIN, RISE, SIGN, SINE, SIZE, shaped
from .builder import Builder
from .fitting import HORIZONS, Freedom
from .terms import BEND, KNOTS
from .training import HOPELESS, VALUES, Candidate, TrainingData

LAGS, STEPS = (2, 3, 4, 6), 10
# More lags are taken while they lower the logarithm of the squared error by this much.
WORTH = 0.1
# The half-widths of the stop operators and the Dahl states, as shares of an input's range, and the
# time constants of creep, in samples.
STOPS, DAHLS, CREEPS = (
    np.geomspace(0.008, 0.35, 10),
    np.geomspace(0.02, 0.6, 4),
    (15.0, 60.0, 250.0),
)
# The prior's precision on an operator's weight. A log of jumps says little of the narrow ones, and
# large weights of both signs on those would make a plan chatter.
FIRMNESS = 100.0
# Hysteresis is fitted to pieces of this length, after these samples in which its start fades.
PIECE, UNSCORED = 2000, 40
# The cosines in which a schedule's coefficients vary, over this share of half a turn.
WAVES, TURN = 7, 0.6
# Friction turns over within these shares of a speed's spread.
FRICTION_WIDTHS = np.geomspace(0.002, 0.5, 13)
# A periodic term has at least one period in the log's range, and at most so many.
MOST_PERIODS = 150
# A friction or a periodic term must take away this share of what one step leaves, in power.
SHARE = 0.03

Built = tuple[Narx, Freedom]


def _by_lags(training: TrainingData, fit: Callable[[int], Built], modes: bool = False) -> Built:
    """Return the fit with the number of lags that predicts unseen data best.

    A mode needs several more at once. So with `modes`, no number of lags ends the search.
    """
    best, score = None, np.inf
    for lags in LAGS:
        found = fit(lags)
        if not (own := training.score(found[0])) < score - WORTH:
            if modes:
                continue
            break
        best, score = found, own
        if lags > LAGS[0] and score > training.leading + HOPELESS:
            break
    if best is None:
        raise np.linalg.LinAlgError("No fit has a finite score.")
    return best


def _by_one_step(
    narx: Narx, free: Freedom, signals: Sequence[Array], mask: Array | None = None
) -> Narx:
    """Return the relation with its outputs' free coefficients, or some, fitted to one step."""
    windows = np.concatenate(
        [narx.windows(narx.observed(s[: 4 * VALUES])) for s in signals if len(s) > narx.past]
    )
    X, coefficients = narx.regressors(windows), narx.coefficients.copy()
    for j, own in enumerate((free.coefficients if mask is None else mask)[: narx.p]):
        coefficients[j, own] = np.linalg.lstsq(X[:, own], windows[:, j - narx.size], rcond=1e-11)[0]
    return replace(narx, coefficients=coefficients)


def _lagged(
    training: TrainingData, parts: Builder, lags: int, inputs: Callable[[int, int], Array]
) -> list[Array]:
    """Return the signals of a linear relation with so many lags. `inputs` gives one at a lag."""
    signals = [parts.y(j, 1 + lag) for j in range(training.p) for lag in range(lags)]
    return signals + [
        inputs(j, training.first[j] + lag) for j in range(training.m) for lag in range(lags + 1)
    ]


def _from_any_outputs(narx: Narx, free: Freedom) -> Freedom:
    """A run that starts from noisy outputs would ring, so those are fitted too."""
    return replace(free, states=np.tile(np.arange(narx.size) < narx.p, (narx.past, 1)))


def _hysteretic(training: TrainingData, lags: int, widths: Sequence[tuple[Array, Array]]) -> Built:
    """Each input is the sum of itself, a curve and operators with memory, before a linear filter.

    The stop operators are those of Prandtl and Ishlinskii, and an input less its stop is backlash.
    `widths` has those of the stops and of the Dahl states, for each input.
    """
    p, firsts = training.p, np.cumsum([0, *(1 + len(a) + len(b) + len(CREEPS) for a, b in widths)])
    parts = Builder(training.m, p, int(firsts[-1]), int(training.first.max()) + lags)
    for j, logged in enumerate(training.logged[:, : training.m].T):
        felt, rows = p + firsts[j], iter(range(firsts[j] + 1, firsts[j + 1]))
        u, move, span = parts.u(j, 0), parts.u(j, 0) - parts.u(j, 1), np.ptp(logged)
        parts.fixed(felt, u)
        for width, k in zip(widths[j][0] * span, rows, strict=False):
            stop = parts.term(parts.argument(PLAIN, parts.state(k) + move, -width, width))
            parts.fixed(p + k, stop)
            parts.free(felt, stop, prior=FIRMNESS)
        for width, k in zip(widths[j][1] * span, rows, strict=False):
            kept = parts.term(
                parts.argument(PLAIN, parts.state(k)), parts.argument(FADE, move / width)
            )
            gained = parts.term(parts.argument(RISE, move / width))
            parts.fixed(p + k, kept)
            parts.fixed(p + k, gained, width)
            parts.free(felt, kept, prior=FIRMNESS / 10)
            parts.tie(felt, gained, kept, width)
        for lag, k in zip(CREEPS, rows, strict=False):
            parts.fixed(p + k, parts.state(k) + (parts.state(firsts[j]) - parts.state(k)) / lag)
            for row in range(p):
                parts.free(row, parts.state(k, max(training.first[j], 1)), prior=1.0)
        for knot in (
            np.unique(np.quantile(logged, KNOTS)) if len(np.unique(logged)) > len(KNOTS) else ()
        ):
            bend = parts.within((u - knot * parts.one) / BEND, (logged - knot) / BEND, SIZE)
            parts.free(felt, parts.term(bend), prior=FIRMNESS / BEND**2)
    for row in range(p):
        for signal in (
            parts.one,
            *_lagged(training, parts, lags, lambda j, lag: parts.state(firsts[j], lag)),
        ):
            parts.free(row, signal)
    names = tuple(
        f"{name}: hysteresis, backlash and creep" for name in training.names[: training.m]
    )
    narx, free = parts.built(names, int(4 * CREEPS[-1]))
    assert free.prior is not None
    narx = _by_one_step(narx, free, training.simulated(), free.coefficients & (free.prior == 0))
    return training.fitted(
        narx, free, training.seen, [PIECE], 2 * STEPS, unscored=UNSCORED
    ).narx, free


def _of_one_sign(
    training: TrainingData, narx: Narx, widths: Sequence[tuple[Array, Array]]
) -> list[tuple[Array, Array]]:
    """Return the widths of the hysteresis operators to keep for each input.

    Those are kept whose gain has the same sign as most of that input's operators. Others only
    cancel. They would make the gain for small moves negative, and trap a planner.
    """
    kept, row, terms = [], training.p, narx.coefficients[:, 1 + narx.width :]
    for stops, dahls in widths:
        # An operator's own row has its first term with the coefficient 1.
        count = len(stops) + len(dahls)
        weights = terms[row, np.argmax(terms[row + 1 : row + 1 + count] != 0, axis=1)]
        agrees = weights * (weights @ np.append(stops, dahls)) > 0
        kept.append((stops[agrees[: len(stops)]], dahls[agrees[len(stops) :]]))
        row += 1 + count + len(CREEPS)
    return kept


def propose_hysteresis(training: TrainingData) -> Iterator[Candidate]:
    # An output that answers at once would need this sample's hidden states.
    if not (training.is_stable and training.m <= 3 and training.first.min() > 0):
        return
    widths = [(STOPS, DAHLS)] * training.m
    narx, free = _by_lags(training, partial(_hysteretic, training, widths=widths))
    while training.score(narx) < training.leading:
        fewer = _of_one_sign(training, narx, widths)
        if sum(len(own) for pair in fewer for own in pair) == sum(
            len(own) for pair in widths for own in pair
        ):
            break
        widths = fewer
        narx, free = _hysteretic(training, narx.past - int(training.first.max()), widths)
    yield Candidate(
        "hysteresis", narx, partial(training.finished, narx, free, [PIECE] * 2, STEPS, UNSCORED)
    )


def _scheduled(training: TrainingData, j: int, lags: int, steady: Array | None = None) -> Built:
    """Each coefficient is a cosine series in input j.

    With `steady`, the map from [1, u] to the steady outputs, only the way there varies.
    """
    parts, logged = (
        Builder(training.m, training.p, 0, int(training.first.max()) + lags),
        training.logged[:, j],
    )
    first, others = int(np.delete(training.first, j).min()), np.delete(range(training.m), j)
    scale, middle = TURN * np.pi / np.ptp(logged), (logged.max() + logged.min()) / 2
    angle = scale * (parts.u(j, first) - middle * parts.one) + np.pi / 2 * parts.one
    angles = scale * (logged - middle) + np.pi / 2
    waves = [
        parts.within(k * angle + np.pi / 2 * parts.one, k * angles + np.pi / 2, SINE)
        for k in range(1, WAVES)
    ]
    y = np.array([[parts.y(i, 1 + lag) for lag in range(lags)] for i in range(training.p)])
    u = np.array([[parts.u(i, training.first[i] + lag) for lag in range(lags)] for i in others])
    signals = [*np.concatenate(y), *np.concatenate(u)]
    varying = [parts.one, *signals]
    if steady is not None:
        away = y[:, 0] - steady[:, np.append(0, 1 + others)] @ [parts.one, *u[:, 0]]
        varying = [*away, *np.concatenate(np.diff(y, axis=1)), *np.concatenate(np.diff(u, axis=1))]
    plain = [parts.argument(PLAIN, signal) for signal in varying]
    terms = [parts.term(wave, factor) for wave in waves for factor in plain]
    # Older samples saw an older schedule.
    rate = parts.argument(
        PLAIN, (parts.u(j, first) - parts.u(j, first + 1)) / np.diff(logged).std()
    )
    terms += [parts.term(rate, factor, *wave) for wave in ((), waves[:1]) for factor in plain]
    for row in range(training.p):
        for part in (parts.one, *signals, *terms):
            parts.free(row, part)
    narx, free = parts.built((f"gains that follow {training.names[j]}",))
    narx, free = _by_one_step(narx, free, training.seen), _from_any_outputs(narx, free)
    return training.fitted(narx, free, training.seen, HORIZONS[1:], STEPS).narx, free


def _steady_map(training: TrainingData, narx: Narx) -> Array:
    """Return the matrix that gives the steady outputs from [1, u], with each term at its mean
    slope.
    """
    windows = narx.windows(narx.run(max(training.runs.signals, key=len)[: 4 * VALUES]))
    theta, D = narx.tangent(windows)
    by_u, by_y = np.split(
        theta[:, 1:].reshape(training.p, narx.past, -1).sum(axis=1), [training.m], axis=1
    )
    return np.linalg.solve(np.eye(training.p) - by_y, np.column_stack([theta[:, 0], by_u + D]))


def _best_schedule(training: TrainingData, j: int) -> Candidate:
    """A schedule often moves a resonance and leaves the steady state. That is far better known."""
    narx, free = _by_lags(training, partial(_scheduled, training, j))
    lags, whole = (
        narx.past - int(training.first.max()),
        training.finished(narx, free, HORIZONS[-1:], STEPS),
    )
    with contextlib.suppress(np.linalg.LinAlgError):
        settled = whole
        for _ in range(3):
            early, own = _scheduled(training, j, lags, _steady_map(training, settled))
            settled = training.finished(early, own, HORIZONS[-1:], STEPS)
        if training.score(early) < training.score(narx) + WORTH:
            return Candidate("schedule", early, lambda: settled)
    return Candidate("schedule", narx, lambda: whole)


def propose_schedules(training: TrainingData) -> Iterator[Candidate]:
    linear = training.linear
    # An input that moves slowly may be a schedule too, though nobody has called it known.
    slow = np.flatnonzero(linear.persistence > 0.99).tolist()
    for j in (linear.known or slow) if training.m > 1 and not linear.measured else ():
        yield _best_schedule(training, j)


def _axis(training: TrainingData, lags: int) -> Built:
    """Add, one at a time, the friction and the periodic terms that explain most of one step."""
    parts = Builder(training.m, training.p, 0, int(training.first.max()) + lags + 1)
    signals, names = [parts.one, *_lagged(training, parts, lags, parts.u)], []
    size = len(parts.one) - 1
    rows = [
        np.lib.stride_tricks.sliding_window_view(s[: 4 * VALUES].ravel(), size)[:: s.shape[1]]
        for s in training.seen
        if s.size >= size
    ]
    windows = np.pad(np.concatenate(rows), ((0, 0), (1, 0)), constant_values=1.0)
    for j, name in enumerate(training.names[training.m :]):
        for signal in signals:
            parts.free(j, signal)
        X, y, place = windows @ np.transpose(signals), windows @ parts.y(j, 0), parts.y(j, 1)
        speeds = [parts.y(j, lag) - parts.y(j, lag + 1) for lag in (1, 2)]
        speeds = [speed / (windows @ speed).std() for speed in speeds]
        frictions = [[(SIGN, speed / width) for speed in speeds] for width in FRICTION_WIDTHS]
        for _ in range(6):
            basis = np.linalg.qr(X)[0]
            left = y - basis @ (y @ basis)
            turns = _pitch(windows @ place, left, basis) * place
            options = [*frictions, [(SINE, turns), (SINE, turns + np.pi / 2 * parts.one)]]
            columns = [
                np.column_stack([shaped(kind, windows @ z) for kind, z in own]) for own in options
            ]
            gains = [_explained(own, left, basis) for own in columns]
            if not gains[best := int(np.argmax(gains))] > SHARE:
                break
            X = np.hstack([X, columns[best]])
            for kind, z in options[best]:
                parts.free(j, parts.term(parts.argument(kind, z, -1e9, 1e9)))
            pitch = 2 * np.pi * training.runs.scaling.y_unit[j] / np.abs(turns).max()
            names.append(
                f"{name}: "
                + (
                    "friction"
                    if best < len(frictions)
                    else f"periodic in {name}, with a pitch of {pitch:.4g}"
                )
            )
    if not names and lags == LAGS[0]:
        raise np.linalg.LinAlgError("Neither friction nor a period shows.")
    narx, free = parts.built(tuple(dict.fromkeys(names)))
    narx, free = _by_one_step(narx, free, training.seen), _from_any_outputs(narx, free)
    restart = None if training.horizon == HORIZONS[-1] else training.horizon
    lengths = [length for length in HORIZONS[1:] if length <= max(training.horizon, HORIZONS[1])]
    return replace(
        training.fitted(narx, free, training.seen, lengths, STEPS).narx, restart=restart
    ), free


def _explained(columns: Array, left: Array, basis: Array) -> float:
    """Return the share of `left` that some columns explain, beyond an orthonormal `basis`."""
    fresh = columns - basis @ (basis.T @ columns)
    gram = fresh.T @ fresh + (1e-9 * np.sum(columns**2) + 1e-300) * np.eye(columns.shape[1])
    return float((left @ fresh) @ np.linalg.solve(gram, left @ fresh) / (left @ left))


def _pitch(place: Array, left: Array, basis: Array) -> float:
    """Return the radians per unit of `place` of the sine that explains most of `left`."""
    span = np.ptp(place)
    sums = np.histogram(place, 16 * MOST_PERIODS, weights=left)[0]
    power = np.abs(np.fft.rfft(sums, 8 * len(sums)))[12 : 8 * MOST_PERIODS]
    peak, step = 12 + int(power.argmax()), 2 * np.pi / span / 8

    def missed(turns: float) -> float:
        return -_explained(
            np.column_stack([np.sin(turns * place), np.cos(turns * place)]), left, basis
        )

    found = minimize_scalar(
        missed, bounds=((peak - 3) * step, (peak + 3) * step), options={"xatol": 1e-4 * step}
    )
    return float(found.x)


def propose_axis(training: TrainingData) -> Iterator[Candidate]:
    if not training.linear.measured:
        narx, free = _by_lags(training, partial(_axis, training), modes=True)
        yield Candidate(
            "friction and cogging",
            narx,
            partial(training.finished, narx, free, [max(training.horizon, HORIZONS[1])], STEPS),
        )
