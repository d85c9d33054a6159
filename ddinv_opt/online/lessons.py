"""What a probed stretch of a loop teaches: a better loop, or the reason why there is none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import mean_of_measured
from ..behavior.behavior import Behavior, behavior_of, record_of
from ..behavior.record import Record
from ..behavior.validation import Validation, validate
from ..errors import DdinvError, silenced
from ..experiment import Experiment, excerpt, with_signals
from ..learning.nonlinear.refitting import refitted_to
from ..model.plant import Need
from ..planning.tracker import Tracker
from .rehearsal import rehearsed
from .setup import Settings, Setup

# A new behavior must have at most this share of the old one's error on unseen samples, and this
# fit. After half of the tries, less will do.
BETTER, GOOD_FIT, TRIES = 0.7, 90.0, 5
# A known input has stood still if it moved by less than this share of its logged spread.
STILL = 0.2
# What the old log still counts for when nonlinear terms are fitted again, and the share of the
# probed samples that they are fitted to.
LOG_WEIGHT, FITTED = 1e-4, 0.6


@dataclass(frozen=True)
class Lesson:
    """The new loop, or else the `reason` for none. Unless it is `final`, more samples may help."""

    reason: str
    setup: Setup | None = None
    final: bool = False
    unchanged: bool = False


def learnt_again(
    log: Experiment,
    old: Behavior,
    remake: Callable[[Behavior], Tracker],
    settings: Settings,
    had_doubt: bool,
    tries: int,
) -> Lesson:
    """Learn from a probed `log`, and tune the loop that `remake` gives for the new behavior."""
    before = record_of(old)
    try:
        with silenced():
            record = (
                _refitted(before, log)
                if old.terms
                else _relearnt(old, log := _with_known(before, log))
            )
            if record.verdict.reasons or (held := record.held) is None:
                return Lesson("a probe that does no harm is too small to show the plant")
            theirs = validate(before.model, [log], [len(log) - len(held.measured)])
            if _unexplained(held) > BETTER * _unexplained(theirs):
                sure = tries > 1 or np.nanmin(theirs.fit) > GOOD_FIT
                return Lesson("the logged behavior predicts as well as a new one", None, sure, True)
            if np.nanmin(held.fit) < GOOD_FIT and tries <= TRIES // 2:
                return Lesson("the new behavior predicts poorly")
            setup = Setup.of(remake(behavior_of(record)), settings, rehearsed)
    except DdinvError as error:
        return Lesson(f"learning failed ({error})")
    unstable = setup.tuning.law.radius >= 1 and setup.core.design.weights.output.any()
    if unstable or (setup.doubt and not had_doubt):
        return Lesson("the loop for the new behavior would have thin margins")
    setup.prepare_probe()
    return Lesson("", setup, True)


def _with_known(old: Record, log: Experiment) -> Experiment:
    """Return the log as if its still known inputs had moved, with their effect as it was logged.

    The probe cannot show that effect, so a new behavior keeps the old one's.
    """
    model = old.model
    still = [j for j in model.known if log.u[:, j].std() < STILL * model.scaling.u_unit[j]]
    if not still:
        return log
    moved = np.zeros_like(log.u)
    moved[:, still] = (
        np.random.default_rng(0)
        .standard_normal((len(log) // 3 + 1, len(still)))
        .repeat(3, 0)[: len(log)]
    )
    moved *= (log.y.std(axis=0, where=~np.isnan(log.y)) / model.scaling.y_unit).max()
    dyn = replace(model.nominal, f=0 * model.nominal.f, d=0 * model.nominal.d)
    effect = dyn.simulate(np.zeros(dyn.n), moved) * model.scaling.y_unit
    return with_signals(log, log.u + moved * model.scaling.u_unit, log.y + effect)


def _relearnt(old: Behavior, log: Experiment) -> Record:
    """Learn a linear behavior, in the old one's units.

    A probe is small beside the range in which the loop works, and by which it is tuned.
    """
    record = record_of(
        Behavior(log, known_inputs=old.known_inputs, feedthrough=old.feedthrough, wraps=old.wraps)
    )
    ratios = record_of(old).model.scaling.u_unit / record.model.scaling.u_unit
    factor = float(np.exp(np.log(np.delete(ratios, record.model.known)).mean()))
    widened = Record(replace(record.saved, model=record.model.widened(max(factor, 1.0))))
    widened.verdict = record.verdict
    return widened


def _refitted(old: Record, log: Experiment) -> Record:
    """Fit a nonlinear behavior's coefficients again. Its terms stay: no small probe could show
    them.
    """
    old.model.plant.require(Need.COEFFICIENTS, "adapt")
    cut = int(FITTED * len(log))
    early = refitted_to(old.model, old.measured, [excerpt(log, 0, cut)], LOG_WEIGHT)
    held, model = (
        validate(early, [log], [cut]),
        refitted_to(old.model, old.measured, [log], LOG_WEIGHT),
    )
    record = Record(replace(old.saved, model=model))
    record.uncertainty, record.verdict, record.held = (
        replace(old.uncertainty, model=model),
        old.verdict,
        held,
    )
    # The linear fit of the old log is no rival of this one.
    record.rivalled = False
    return record


def _unexplained(found: Validation) -> float:
    """Return the RMS error over the outputs' spread, but for a constant, which a load explains."""
    errors = found.measured - found.predicted
    spread = mean_of_measured((found.measured - mean_of_measured(found.measured)) ** 2)
    return float(
        np.sqrt(np.nanmean(mean_of_measured((errors - mean_of_measured(errors)) ** 2) / spread))
    )
