"""How a plan ends: the terminal cost, the terminal constraint, and the samples left to settle."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from ..arrays import Array, require_choice, root
from ..errors import DataError
from ..model.dynamics import GROWING, powers, radius
from ..model.model import Model
from ..problem.design import Design
from ..qp.law import LEAST_WEIGHT, Regulator

# Beside the strongest, a direction of the state that is this weak is round-off.
UNSEEN = 1e-9
# Samples of response, beyond the order, from which the directions are told apart.
RESPONSE = 100
# A plan that brakes at the last moment leaves the next one a single feasible point, which round-off
# can destroy. With each sample this much further inside, in logged spreads, there is room.
BACKOFF = 1e-8
# A decay by this share a sample, so in about ten samples, is quick enough on any plant. Short of
# that, a decay is slow if it has less than SLOW_SHARE of the rate that the plant allows.
QUICK = 0.1
SLOW_SHARE = 0.5
# A step response has hardly any effect while it is below this share of its peak.
HARDLY = 0.15
# The reference is held for this many of the plant's slowest time constants, within these bounds.
SETTLING_CONSTANTS = 6
SETTLE_RANGE = (20, 500)


def settling_samples(model: Model) -> int:
    """Return for how long a plan holds its last row, so that its end does not sag."""
    # An unstable pole or zero sets a time constant too: the one with which a plan looks ahead.
    sizes = np.abs(np.append(np.linalg.eigvals(model.nominal.A), model.zeros))
    slowest = np.abs(np.log(sizes[sizes > 0])).min(initial=np.inf)
    return model.delay + int(np.clip(SETTLING_CONSTANTS / max(slowest, 1e-9), *SETTLE_RANGE))


def holdable(design: Design) -> Array:
    """Say of each output whether the chosen inputs can hold it at a new level.

    An AC-coupled one cannot be: its step response fades to a small share of its peak.
    """
    dyn = design.model.nominal
    if radius(dyn.A) > GROWING:
        return np.ones(dyn.p, bool)
    peak, final = _step_sizes(design)
    return final >= HARDLY * peak


def with_terminal_cost(design: Design, regulator: Regulator) -> Design:
    """Return the design that pays for the infinite remainder, if its loop is slow without that.

    With an unstable zero and no input weight, each plan would track exactly and put off the growing
    input for later.
    """
    own = regulator.law(design).radius
    if 1 - own > QUICK or design.terminal_constraint is not None:
        return design
    dyn, m = design.model.nominal, design.model.m
    n, pick = dyn.n + m, np.eye(m)[:, design.chosen]
    A, B = block_diag(dyn.A, np.zeros((m, m))), np.vstack([dyn.B @ pick, pick])
    u, y = np.hstack([np.zeros((m, n)), pick]), np.hstack([dyn.C, 0 * dyn.D, dyn.D @ pick])
    values = {"u": u, "y": y, "u_past": np.eye(m, u.shape[1], dyn.n)}
    values |= {"drive": u, "drive_past": values["u_past"]}
    stage = LEAST_WEIGHT * u.T @ u
    for cost in design.over(design.samples + 1).costs:
        if cost.samples is not None and cost.samples[0] == 0:
            signal = replace(cost.signal, target=None).flat(values)
            stage += signal.T @ cost.weight @ signal / design.size
    stage = (stage + stage.T) / 2
    try:
        P = design.size * solve_discrete_are(A, B, stage[:n, :n], stage[n:, n:], s=stage[:n, n:])
    except (np.linalg.LinAlgError, ValueError):
        return design
    factor = root(P + 1e-12 * np.abs(P).max() * np.eye(n))
    ended = replace(design, terminal_cost=np.pad(factor, ((0, n - len(factor)), (0, 0))))
    best = regulator.law(ended).radius
    return ended if best < 1 and 1 - own < SLOW_SHARE * (1 - best) else design


def with_terminal(design: Design, terminal: str | None) -> Design:
    """Return the design whose plans stop in a steady state, which the next plan can extend."""
    require_choice(terminal, "terminal", (None, "steady"))
    if terminal is None:
        return design
    if not design.options.constrain_tail:
        raise DataError('terminal="steady" ends within the limits, so leave constrain_tail=True.')
    design.require_standstill('terminal="steady"')
    if design.depth > 1:
        # The higher differences have stopped too only once the last inputs are all the same.
        starts = np.arange(design.samples) if design.starts is None else design.starts
        design = replace(design, starts=starts[starts <= design.samples - design.depth])
    rows = _directions(design)
    moves, needed = design.samples - len(design.holding), len(rows) // len(design.chosen) + 1
    if moves < needed:
        raise DataError(
            f'terminal="steady" needs {needed} moves or more to take this plant from one steady '
            f"state to another, and there are {moves}. Lengthen the horizon, or give more moves."
        )
    return replace(design, terminal_constraint=rows, backoff=BACKOFF)


def _directions(design: Design) -> Array:
    """Return the rows that show what of the state the inputs move and the outputs reveal.

    The rest cannot be brought to a stop, or is below the noise.
    """
    dyn = design.model.nominal
    A, count = dyn.A / max(radius(dyn.A), 1.0), dyn.n + RESPONSE
    seen = powers(dyn.C, A, count).reshape(count * dyn.p, dyn.n)
    driven = powers(dyn.B[:, design.chosen].T, A.T, count).reshape(
        count * len(design.chosen), dyn.n
    )
    seen, driven = np.linalg.qr(seen).R, np.linalg.qr(driven).R
    left, values, _ = np.linalg.svd(seen @ driven.T)
    floor = max(UNSEEN * values.max(initial=0.0), np.sqrt(np.diag(dyn.noise).min()))
    rows = left[:, values > floor].T @ seen
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def cut_short(design: Design, reference: Array) -> Array:
    """Say of each output whether its reference ends in motion, where no allowed input can hold it.

    A plant that overshoots passes such levels in full swing. To ask it to stay there would spoil
    the samples before. Exact data mean the user's own problem, as it is, and so have none.
    """
    model = design.model
    moving = reference[-1] != reference[max(len(reference) - 2, 0)]
    if model.exact or model.plant.grows or not (moving.any() and design.is_limited("u")):
        return np.zeros(model.p, bool)
    holding, (peak, final) = model.steady(None, reference[-1])[0], _step_sizes(design)
    beyond = (design.level_of("u").set.excess(holding) > 0).any()
    return moving & beyond & (peak > (1 + HARDLY) * final)


def _step_sizes(design: Design) -> tuple[Array, Array]:
    """Return the peak and the final size of each output's answer to a step of a chosen input."""
    markov = design.model.nominal.markov(design.model.delay + 2 * SETTLE_RANGE[1])
    steps = np.abs(np.cumsum(markov, axis=0))[:, :, design.chosen].max(axis=2)
    return steps.max(axis=0), steps[-SETTLE_RANGE[1] :].mean(axis=0)
