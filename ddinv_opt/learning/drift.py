"""Modes that belong to a disturbance, such as sensor drift or hum, and not to the plant.

A fit explains them with a pole near the unit circle that a zero all but cancels. The remainder is
estimation error, yet it decides the steady gain, and the pole may even lie outside the circle.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce

import numpy as np

from ..model.delays import Delayed
from ..model.dynamics import Dynamics, radius, with_stable_predictor
from ..model.fit import DRAW_STEP
from ..model.structure import SIGNIFICANT
from .integrators import barely_unstable, integrating, projector
from .log import Log
from .proposal import Effort, Proposal
from .recursions import slowest_fade

SLOW = 0.99
# Cutting such a mode off from the inputs may change this many samples of the step response by
# FAINT of their size. Half of that excuses a growing mode even if its coupling is significant.
STEP_SAMPLES = 30
FAINT = 0.15
# Samples over which the mean of a disturbance is taken.
AVERAGED = 20_000


def detrended(proposal: Proposal, log: Log) -> Proposal:
    """Return the proposal with any such mode cut off from the inputs, and none barely unstable."""
    dynamics = proposal.relation.core
    poles = np.linalg.eigvals(dynamics.A)
    draws = cache(lambda: [draw.core for draw in proposal.draws()])
    slow = poles[(np.abs(poles) > SLOW) & (poles.imag >= 0)]
    false = [pole for pole in slow if _is_false(dynamics, draws, pole)]
    return _with_integrators(_proposal(proposal, false, log), log)


def _with_integrators(whole: Proposal, log: Log) -> Proposal:
    def refit(part: Log, effort: Effort) -> Proposal:
        return _with_integrators(whole.refit(part, effort), part)

    old, new = whole.relation.core, None
    if len(poles := barely_unstable(old, log.whole)):
        with contextlib.suppress(np.linalg.LinAlgError):
            new = integrating(whole.relation, poles, log.runs)[0]
    if new is None:
        return replace(whole, refit=refit)

    def draws() -> list[Delayed]:
        # The draws keep the doubt about the pole: it is chosen, not known.
        parts = {name: getattr(new, name) - getattr(old, name) for name in "ABfK"}
        return [
            replace(
                d, core=replace(d.core, **{k: getattr(d.core, k) + v for k, v in parts.items()})
            )
            for d in whole.draws()
        ]

    return replace(whole, relation=replace(whole.relation, core=new), refit=refit, draws=draws)


def _proposal(whole: Proposal, poles: list[complex], log: Log) -> Proposal:
    runs = log.runs.delayed(whole.relation.shift)
    slowest = slowest_fade(max(map(len, runs.signals)))

    # Fitted to another part of the log, the relation may not have these modes at all.
    own = np.linalg.eigvals(whole.relation.core.A)
    poles = [pole for pole in poles if np.abs(own - pole).min() < 2 * (1 - SLOW)]
    if not poles:
        return whole

    def cut(relation: Delayed) -> Delayed:
        return replace(relation, core=reduce(partial(_cut, slowest=slowest), poles, relation.core))

    dynamics = with_stable_predictor(cut(whole.relation).core)
    if max(map(abs, poles)) > slowest and runs.offset and radius(dynamics.A) < 1:
        # What the disturbance added on average is now part of the operating point.
        signal, m = max(runs.signals, key=len)[:AVERAGED], runs.m
        errors = signal[:, m:] - dynamics.simulate(np.zeros(dynamics.n), signal[:, :m])
        dynamics = replace(dynamics, d=dynamics.d + errors.mean(axis=0))
    return Proposal(
        whole.name,
        replace(whole.relation, core=dynamics),
        whole.parameters - runs.m * sum(1 + bool(pole.imag) for pole in poles),
        lambda part, effort: _proposal(whole.refit(part, effort), poles, part),
        lambda: [cut(draw) for draw in whole.draws()],
        whole.window,
    )


def _is_false(dynamics: Dynamics, draws: Callable[[], list[Dynamics]], pole: complex) -> bool:
    steps = [np.cumsum(d.markov(STEP_SAMPLES), 0) for d in (dynamics, _cut(dynamics, pole, np.inf))]
    # Each response is judged by itself, so that a weak input keeps the one mode that it has.
    # With a single output, though, an input may well have no effect at all.
    change, size = np.linalg.norm(steps[1] - steps[0], axis=0), np.linalg.norm(steps[0], axis=0)
    by_input = size.max(axis=0) if dynamics.p > 1 else size.max()
    share = (change / np.minimum(by_input, size.max(axis=1)[:, None]).clip(1e-300)).max()
    if not (share < FAINT and (share > 1e-9 or abs(pole) > 1)):
        return False
    if abs(pole) > 1 and share < FAINT / 2:
        return True
    residue, *drawn = (d.C @ projector(d.A, pole)[0] @ d.B for d in (dynamics, *draws()))
    error = np.sqrt(np.mean(np.abs(np.array(drawn) - residue) ** 2, axis=0)) / DRAW_STEP
    return bool((np.abs(residue) <= SIGNIFICANT * error).all())


def _cut(dynamics: Dynamics, pole: complex, slowest: float) -> Dynamics:
    onto, own = projector(dynamics.A, pole)
    onto = onto * (2 if pole.imag else 1)
    A, f = dynamics.A, dynamics.f
    if abs(pole) > slowest:
        A, f = A + ((slowest / abs(own) - 1) * own * onto).real, f - onto.real @ f
    return replace(dynamics, A=A, B=dynamics.B - onto.real @ dynamics.B, f=f)
