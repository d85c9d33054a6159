"""From experiments to a model: every choice that a user would otherwise have to make."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import DataError
from ..experiment import Experiment
from ..model.fit import Fit
from ..model.model import Model
from .assembly import assemble, for_prediction
from .candidates import METHODS, QUICK, Method
from .clean import Outlier, clean
from .judge import Ruling, judge
from .log import PARTS, Log
from .proposal import Effort, Proposal
from .richness import weaknesses
from .survey import WINDOWS_PER_REGRESSOR, Choices, Survey, affords, scaled_runs, survey, too_short
from .tails import with_tails

# A noisy runaway log is used until it has grown this much; beyond, round-off rivals the noise.
RUNAWAY_REACH = 1e6
# The fraction of the work that is done after the survey, the proposals and the judging.
STAGES = (0.1, 0.65, 0.9)


@dataclass(frozen=True)
class Learnt:
    """A model with its cleaned log and the record of how it was chosen.

    `early` is the winner fitted to the log before row `cut` alone, if that is enough for it.
    """

    experiments: tuple[Experiment, ...]
    outliers: tuple[Outlier, ...]
    model: Model
    scores: dict[str, float]
    early: Model | None
    cut: int


def learn(
    experiments: Sequence[Experiment], choices: Choices, tick: Callable[[float], None]
) -> Learnt:
    """Clean the log, survey it, let every method propose, and take the judge's choice."""
    # A fit that overflows scores infinity, and loses.
    with np.errstate(all="ignore"):
        cleaned, outliers = clean(experiments)
        facts = survey(scaled_runs(cleaned, choices), choices, cleaned[0].input_names)
        facts, proposals = _proposals(
            facts, METHODS[choices.method], cleaned[0].input_names, _stage(tick, *STAGES[:2])
        )
        ruling = judge(facts, proposals, _stage(tick, *STAGES[1:]))
        if longer := with_tails(facts, ruling.winner):
            ruling = judge(facts, [ruling.winner, longer])
        learnt = _conclude(cleaned, outliers, facts, ruling)
    tick(1.0)
    return learnt


def quick_model(experiments: Sequence[Experiment], choices: Choices) -> Model:
    """Learn from clean data by the quickest candidates, for a relation and nothing else."""
    with np.errstate(all="ignore"):
        names = experiments[0].input_names
        facts = survey(scaled_runs(experiments, choices), choices, names)
        facts, proposals = _proposals(facts, QUICK, names, lambda _: None)
        ruling = judge(facts, proposals)
        return assemble(_as_fit(ruling.winner, ruling, False), facts.log.runs, None, ())


def _as_fit(proposal: Proposal, ruling: Ruling, drawn: bool) -> Fit:
    if proposal.exact is not None:
        return proposal.exact[0]
    past = ruling.past + int(proposal.relation.shift.max())
    return Fit.noisy(proposal.relation, past, proposal.draws() if drawn else [], proposal.name)


def _stage(tick: Callable[[float], None], start: float, stop: float) -> Callable[[float], None]:
    return lambda fraction: tick(start + fraction * (stop - start))


def _proposals(
    facts: Survey, methods: Sequence[Method], names: tuple[str, ...], tick: Callable[[float], None]
) -> tuple[Survey, list[Proposal]]:
    """Return the proposals, and the survey of the log that they were fitted to."""
    choices, runs = facts.choices, facts.centered.whole
    proposals: list[Proposal] = []
    for done, method in enumerate(methods):
        tick(done / len(methods))
        with contextlib.suppress(np.linalg.LinAlgError):
            for proposal in method(facts):
                if proposal.exact is not None:
                    return facts, [proposal]  # Nothing can do better.
                proposals.append(proposal)
        if choices.method == "exact":
            raise DataError(
                'method="exact" needs noise-free data, but no window of this log obeys an exact '
                'relation. Use method="auto", or a longer log if it is noise-free.'
            )
        if runs.runaway:
            return _proposals(
                survey(runs.before(RUNAWAY_REACH), choices, names), methods, names, tick
            )
        needed = choices.past or 2
        if not (
            affords(runs, needed, 1.5) and affords(runs, min(needed, 2), WINDOWS_PER_REGRESSOR)
        ):
            raise too_short(runs, needed)
    if not proposals:
        raise too_short(runs, choices.past or 2)
    return facts, proposals


def _conclude(
    experiments: tuple[Experiment, ...],
    outliers: tuple[Outlier, ...],
    facts: Survey,
    ruling: Ruling,
) -> Learnt:
    winner, log, doubts = ruling.winner, facts.log, list(facts.feedback.doubts)

    if winner.exact is not None:
        log = facts.centered if winner.exact[1] else facts.centered.uncentered()
    else:
        doubts = doubts or weaknesses(experiments, facts.centered.whole, facts.choices.known)
        if log.runs.windows(0) * log.runs.p > Effort.SEARCH.values:
            winner = winner.refit(log, Effort.FINAL)
    model = assemble(_as_fit(winner, ruling, True), log.runs, facts.choices.delay, doubts)
    model = replace(model, masked=bool(facts.feedback.doubts), known=facts.choices.known)
    early, cut = _fitted_early(winner, log)
    part = None if early is None else for_prediction(model, _as_fit(early, ruling, False))
    return Learnt(experiments, outliers, model, ruling.scores, part, cut)


def _fitted_early(winner: Proposal, log: Log) -> tuple[Proposal | None, int]:
    """Fit the winner to the first three parts, or else four. Also return where they end."""
    for parts in (PARTS - 2, PARTS - 1):
        early = replace(log, kept=tuple(range(parts)))
        if winner.exact or affords(early.runs, 2, WINDOWS_PER_REGRESSOR):
            with contextlib.suppress(np.linalg.LinAlgError, DataError):
                return winner.refit(early, Effort.VERDICT), log.edges[parts]
    return None, 0
