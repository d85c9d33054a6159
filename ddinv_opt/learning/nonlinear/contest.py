"""The nonlinear candidates, before one judge: their free runs on the end of the log, unseen."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import warn
from ...experiment import Experiment
from ..judge import beats
from ..learn import Learnt
from .fitting import HORIZONS
from .search import FULL, WORTH, find_terms
from .statespace import propose_curves, propose_neural
from .structures import propose_axis, propose_hysteresis, propose_schedules
from .tangents import with_terms
from .training import SHORT, Candidate, TrainingData

# After the generic terms, from the most structured to the most flexible.
PROPOSERS: tuple[Callable[[TrainingData], Iterator[Candidate]], ...] = (
    propose_axis,
    propose_schedules,
    propose_curves,
    propose_hysteresis,
    propose_neural,
)
# The best of a dozen equal fits scores this many standard errors better than it is.
OPTIMISM = 1.6
# A fit is far likelier if the other has this many times its squared error on what both have seen.
FAR_LIKELIER = 4.0


def with_nonlinear_part(
    learnt: Learnt, measured: Sequence[Experiment], tick: Callable[[float], None]
) -> Learnt:
    """Return what was learnt, with the nonlinear relation that predicts best if there is one."""
    linear = learnt.model
    if not linear.exact:
        with np.errstate(all="ignore"):
            learnt = _judged(learnt, measured, tick)
    if learnt.model is linear:
        warn(
            "nonlinear=True is given, but no nonlinear candidate predicts unseen data clearly "
            "better than the linear fit, so that is kept. To show a curve, log at more levels."
        )
    return learnt


def _judged(
    learnt: Learnt, measured: Sequence[Experiment], tick: Callable[[float], None]
) -> Learnt:
    """Each candidate in turn takes the title if its error, with its doubt, is clearly lower."""
    linear, training = learnt.model, TrainingData(measured, learnt.model)
    finding = (
        None if linear.measured else find_terms(measured, linear, FULL, lambda done: tick(done / 3))
    )
    training.horizon = finding.horizon if finding else HORIZONS[-1 if training.is_stable else 2]
    winner = Candidate("nonlinear", finding.early, finding.refitted) if finding else None
    try:
        plain = training.misses(None)
    except np.linalg.LinAlgError:
        return learnt
    held = plain if winner is None else training.misses(winner.early)
    # The generic terms are the best of many on these very parts, which flatters them by chance.
    held = held * np.exp(
        OPTIMISM * np.log(held / plain).mean(axis=1).std(ddof=len(held) > 1) / np.sqrt(len(held))
    )
    shares = {} if finding is None else {"nonlinear": finding.gain}
    # What the sensors' noise alone explains, nothing can gain.
    floor = np.log(np.diag(linear.nominal.noise))
    for done, propose in enumerate(PROPOSERS):
        if np.log(held).mean() < floor.mean() + WORTH and winner is None:
            break
        training.leading = float(np.log(held).mean())
        with contextlib.suppress(np.linalg.LinAlgError):
            for candidate in propose(training):
                own = training.misses(candidate.early)
                shares[candidate.name] = float(np.exp(np.log(own / plain).mean() / 2))
                own = own + candidate.doubt
                if _takes_title(training, candidate, own, winner, held):
                    winner, held = candidate, own
        tick((2 + done) / (1 + len(PROPOSERS)))
    scores = learnt.scores | {
        name: share * learnt.scores.get(linear.method, 1.0) for name, share in shares.items()
    }
    if winner is None:
        return learnt
    early, model = (
        with_terms(own, training.runs, linear, winner.name)
        for own in (winner.early, winner.refitted())
    )
    return replace(learnt, model=model, early=early, cut=training.cut, scores=scores)


def _takes_title(
    training: TrainingData, rival: Candidate, own: Array, holder: Candidate | None, held: Array
) -> bool:
    """Compare squared errors on the unseen parts. A `holder` of None is the linear fit."""
    gain, is_short = np.log(held / own).mean(), training.total < SHORT
    if holder is None:
        # The linear fit is the simpler one by far. On a long log, a gain must hold in every part.
        return bool(gain > 2 * WORTH and (is_short or beats(np.log(own), np.log(held))))
    if gain > WORTH or not is_short:
        return bool(gain > WORTH)
    # The end of a short log tells good fits apart poorly. As among linear fits, one that is far
    # likelier then wins, unless it forecasts clearly worse.
    likelier = np.log(
        training.misses(holder.early, True) / training.misses(rival.early, True)
    ).mean()
    return bool(likelier > np.log(FAR_LIKELIER) and gain > -WORTH)
