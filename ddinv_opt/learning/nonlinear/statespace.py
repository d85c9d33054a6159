"""State-space relations with a small nonlinear part, and with a static curve on each output.

The first is x(k+1), y(k) = M [x, u, 1, tanh(W [x, u, 1])], fitted to free runs from a linear start.
Fits from several starts agree where the log has evidence and part where it has none. So the
relation is their mean, and their disagreement is its band and counts against it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...model.dynamics import kalman_gain, radius, states_of
from ...model.fit import DRAWS
from ...model.narx import Narx
from ...model.plant import SETTLING
from ...model.shapes import REACH, SIGN, SIZE
from .builder import Builder
from .fitting import Freedom
from .terms import BEND
from .training import FINAL_VALUES, HOPELESS, SHORT, Candidate, TrainingData

UNITS, MOST_STATES = 10, 8
# The lengths of the pieces, and the steps on each: to compare orders, and to finish a fit.
LENGTHS, FIRST_STEPS, STEPS = (80, 400), 20, 60
# Starts for a log that is long, and for one that is short. Those within this factor of the best
# squared error make up the mean.
STARTS, GOOD = (3, 8), 3.0
# The prior's precision on the units' weights, which keeps them from cancelling each other.
DECAY = 10.0
# An order is raised while that lowers the logarithm of the squared error by this much.
WORTH = 0.15
# An output's curve may bend at these quantiles.
KNOTS = np.linspace(0.04, 0.96, 9)
# Samples of impulse response from which the first states are found.
RESPONSE = 120


def _linear_start(
    training: TrainingData, order: int, shifts: Array
) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D for inputs that are `shifts` late, with white states (Kung, 1978).

    States that the linear fit lacks are lags of the inputs, which no output shows yet.
    """
    m, p, whole = (
        training.m,
        training.p,
        training.linear.nominal.markov(2 * RESPONSE + int(shifts.max()) + 2),
    )
    markov = np.stack(
        [whole[shift : shift + 2 * RESPONSE + 1, :, j] for j, shift in enumerate(shifts)], axis=2
    )
    rows = np.add.outer(*[np.arange(RESPONSE)] * 2)
    now, later = (markov[k + rows].transpose(0, 2, 1, 3).reshape(RESPONSE * p, -1) for k in (1, 2))
    left, values, right = np.linalg.svd(now, full_matrices=False)
    n = min(order, int(np.sum(values > 1e-4 * values[0])))
    left, right, roots = left[:, :n], right[:n], np.sqrt(values[:n])
    A = np.diag(np.append(np.zeros(n), np.exp(-1 / np.geomspace(3, 30, order - n))))
    core = (left / roots).T @ later @ (right.T / roots)
    A[:n, :n] = core / max(radius(core) / 0.999, 1.0)
    B = np.vstack([roots[:, None] * right[:, :m], np.resize(np.eye(m), (order - n, m))])
    C = np.pad(left[:p] * roots, ((0, 0), (0, order - n)))
    x = states_of(A, np.zeros(order), training.logged[:10_000, :m] @ B.T)
    spread = x.T @ x / len(x)
    root = np.linalg.cholesky(spread + 1e-6 * np.diag(np.diag(spread)) + 1e-18 * np.eye(order))
    return np.linalg.solve(root, A @ root), np.linalg.solve(root, B), C @ root, markov[0]


def _with_states(
    training: TrainingData, matrices: Sequence[Array], shifts: Array, direct: bool
) -> tuple[Builder, list[Array]]:
    """Return a relation with free state equations, and its states and inputs as signals."""
    A, B, C, D = matrices
    parts = Builder(training.m, training.p, len(A), max(int(shifts.max()), 1))
    signals = [parts.state(j) for j in range(len(A))] + [
        parts.u(j, lag) for j, lag in enumerate(shifts)
    ]
    for row, values in enumerate(np.block([[C, D], [A, B]])):
        parts.free(row, parts.one)
        for signal, value in zip(signals, values, strict=True):
            if direct or row >= training.p:
                parts.free(row, signal, value)
    return parts, signals


def _from_any_state(narx: Narx, free: Freedom) -> Freedom:
    states = np.zeros((narx.past, narx.size), bool)
    states[-1, narx.p :] = True
    return replace(free, states=states)


def _neural(training: TrainingData, order: int, seed: int) -> tuple[Narx, Freedom]:
    parts, signals = _with_states(
        training, _linear_start(training, order, training.first), training.first, True
    )
    random, basis = np.random.default_rng([order, seed]), np.array([parts.one, *signals])
    for _ in range(UNITS):
        weights = random.standard_normal(len(basis)) / np.append(
            1.0, np.full(len(signals), len(signals) ** 0.5)
        )
        unit = parts.term(parts.argument(SIGN, weights @ basis))
        for row in range(training.p + order):
            parts.free(row, unit, prior=DECAY)
    narx, free = parts.built((), SETTLING)
    return narx, replace(_from_any_state(narx, free), arguments=narx.arguments != 0)


def with_observer(training: TrainingData, narx: Narx) -> Narx:
    """Return the relation with the gain on its hidden states that predicts one step best."""
    signal = max(training.runs.signals, key=len)[:4000]
    windows = narx.windows(narx.observed(signal))
    last = narx.slopes(windows).mean(axis=0).reshape(narx.size, narx.past + 1, -1)
    C, A = np.split(last[:, -2, -narx.latent :], [narx.p])
    B, options = last[narx.p :, :, : narx.m].sum(axis=1), []
    for trust in (0.0, 1e-2, 1.0, 1e2):
        Q = trust * (B @ B.T + 0.01 * np.eye(len(A)))
        own = replace(narx, gain=kalman_gain(A, C, Q, np.eye(narx.p)) if trust else 0 * narx.gain)
        errors = (
            own.output(own.windows(own.observed(signal)))[:, : narx.p]
            - signal[narx.past :, narx.m :]
        )
        # A little trust in the measurements costs next to nothing, and recovers from a wrong start.
        errors = np.nan_to_num(errors[~np.isnan(signal[narx.past :, narx.m :])], nan=REACH)
        options.append((np.mean(errors**2) * (1 + 0.1 * (not trust)), own))
    return min(options, key=lambda option: option[0])[1]


def _mean_of(training: TrainingData, members: Sequence[Narx]) -> Narx:
    """Return the relation whose outputs are the members' mean, with their scatter as its error."""
    first, count, p = members[0], len(members), training.p
    parts = Builder(training.m, p, count * first.latent, first.past)
    owners: list[tuple[int, list[int], Array, Array]] = []
    for k, member in enumerate(members):
        channels = [
            *range(training.m + p),
            *(training.m + p + k * first.latent + np.arange(first.latent)),
        ]
        basis = np.array(
            [parts.one, *(parts.u(j, lag) for lag in range(first.past, -1, -1) for j in channels)]
        )
        units = [parts.term(parts.argument(SIGN, row @ basis)) for row in member.arguments]
        columns = np.append(basis.argmax(axis=1), units)
        owners.append(
            (
                k,
                [*range(p), *(np.array(channels[training.m + p :]) - training.m)],
                columns,
                member.coefficients,
            )
        )
    name = (
        f"{first.latent} hidden states with a nonlinear part"
        + f", as the mean of {count} fits" * (count > 1)
    )
    narx = parts.built((name,), SETTLING)[0]
    each = np.zeros((count, *narx.coefficients.shape))
    for k, rows, columns, coefficients in owners:
        each[k][np.ix_(np.array(rows, int), np.array(columns, int))] = coefficients
    coefficients, errors = each.sum(axis=0), np.zeros((DRAWS, *narx.coefficients.shape))
    coefficients[:p] /= count
    shares = np.random.default_rng(0).standard_normal((DRAWS, count)) / np.sqrt(max(count - 1, 1))
    errors[:, :p] = np.tensordot(shares, each[:, :p] - coefficients[:p], 1)
    return with_observer(training, replace(narx, coefficients=coefficients, errors=errors))


def _planned_inputs(training: TrainingData) -> Array:
    """Return inputs as a plan would have them: smooth moves and pauses within the logged range."""
    random, u = np.random.default_rng(0), training.logged[:, : training.m]
    low, high = np.quantile(u, [0.1, 0.9], axis=0)
    stops = random.uniform(low, high, (13, training.m))
    share = (1 - np.cos(np.pi * np.minimum(np.arange(50) / 30, 1)))[:, None, None] / 2
    return (stops[:-1] + share * np.diff(stops, axis=0)).swapaxes(0, 1).reshape(-1, training.m)


def propose_neural(training: TrainingData) -> Iterator[Candidate]:
    if not training.is_stable or training.p > MOST_STATES // 2:
        return

    def fit(order: int, seed: int) -> tuple[float, Narx, Freedom]:
        narx, free = _neural(training, order, seed)
        narx = training.fitted(narx, free, training.seen, LENGTHS, FIRST_STEPS).narx
        return training.score(narx), narx, free

    order = int(np.clip(training.linear.order - int(training.first.sum()), 2, 3)) + training.p - 1
    best, misses = fit(order, 0), 0
    # On a long log, two starts that are both far behind spare the rest.
    if training.total >= SHORT and min(best[0], fit(order + 1, 1)[0]) > training.leading + HOPELESS:
        return
    for higher in range(order + 1, MOST_STATES + 1):
        if (other := fit(higher, 0))[0] < best[0] - WORTH:
            best, order, misses = other, higher, 0
        elif (misses := misses + 1) > (training.total >= SHORT):
            break
    fits = [best, *(fit(order, seed) for seed in range(1, STARTS[training.total < SHORT]))]

    def mean(
        signals: Sequence[Array], starts: Sequence[Narx], values: int
    ) -> tuple[Narx, list[Narx]]:
        runs = [
            training.fitted(narx, best[2], signals, LENGTHS[-1:], STEPS, values) for narx in starts
        ]
        sizes = np.array([np.mean(np.log(run.spread**2)) for run in runs])
        good = [
            run.narx
            for run, size in zip(runs, sizes, strict=True)
            if size <= np.nanmin(sizes) + np.log(GOOD)
        ]
        return _mean_of(training, good), good

    early, members = mean(training.seen, [narx for _, narx, _ in fits], FINAL_VALUES // 4)
    u = _planned_inputs(training)
    signals = np.hstack([u, np.full((len(u), training.p), np.nan)])
    outputs = np.array(
        [member.observed(signals)[:, training.m : training.m + training.p] for member in members]
    )
    doubt = np.median(outputs.var(axis=0), axis=0) / max(len(members) - 1, 1)
    yield Candidate(
        "state-space",
        early,
        lambda: mean(training.runs.signals, members, FINAL_VALUES // 2)[0],
        doubt,
    )


def _curved(training: TrainingData, order: int) -> tuple[Narx, Freedom]:
    """Return linear states, of which the first p pass through a curve each to give the outputs."""
    p, shifts = training.p, training.first - 1
    A, B, C, _ = _linear_start(training, order, shifts)
    to_outputs = np.vstack([C, np.linalg.svd(C)[2][p:]])
    matrices = (
        to_outputs @ A @ np.linalg.inv(to_outputs),
        to_outputs @ B,
        0 * C,
        np.zeros((p, training.m)),
    )
    parts, _ = _with_states(training, matrices, shifts, False)
    for j in range(p):
        parts.free(j, parts.state(j), 1.0, prior=1e-3)
        for knot in np.nanquantile(training.logged[:, training.m + j], KNOTS):
            bend = parts.argument(SIZE, (parts.state(j) - knot * parts.one) / (BEND / 2))
            parts.free(j, parts.term(bend), prior=1 / BEND)
    names = tuple(
        f"{name}: a static curve after linear dynamics" for name in training.names[training.m :]
    )
    narx, free = parts.built(names, SETTLING)
    return narx, _from_any_state(narx, free)


def propose_curves(training: TrainingData) -> Iterator[Candidate]:
    if not training.is_stable or training.first.min() < 1:
        return
    best = None
    for order in range(training.p, MOST_STATES + 1):
        narx, free = _curved(training, order)
        narx = training.fitted(narx, free, training.seen, LENGTHS, FIRST_STEPS).narx
        score = training.score(narx)
        if best is None or score < best[0] - WORTH:
            best = (score, narx, free)
        elif order > best[1].latent + 1:
            break
    if best is not None:
        _, narx, free = best
        yield Candidate(
            "output curve",
            with_observer(training, narx),
            lambda: with_observer(training, training.finished(narx, free, LENGTHS[-1:], STEPS)),
        )
