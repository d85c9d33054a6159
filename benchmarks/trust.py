"""Default plans from the logs of `families`, replayed on the true plants."""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import NamedTuple

import numpy as np

import ddinv_opt as dd
from beside import beside
from families import FAMILIES, Rig, rig, rms
from loop import table

SEEDS = 20


class Outcome(NamedTuple):
    """`excess` is the true error over what is allowed, and `inside` the share within the band."""

    excess: float
    warned: bool
    inside: float
    crashed: bool = False


def replay(case: Rig) -> Outcome:
    """Plan about the log's operating point. A refusal is a warning; a note of outliers is not."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            behavior = dd.Behavior(dd.Experiment(case.u, case.y))
            rest = [np.full((behavior.past, s.shape[1]), v) for s, v in ((case.u, 5), (case.y, 20))]
            plan = dd.feedforward(behavior, case.reference + 20, *rest, input_set=dd.Box(4, 6))
        except Exception as error:
            refused = isinstance(error, dd.DdinvError)
            return Outcome(np.inf, refused, np.nan, not refused)
    y, rows = case.respond(plan.u - 5), len(plan.u)
    allowed = 2 * case.best_error() + 3 * rms(case.noise)
    margin = getattr(plan, "y_margin", np.nan * plan.y)[:rows]
    warned = any("set aside" not in str(item.message) for item in caught)
    inside = np.mean(np.abs(y + 20 - plan.y[:rows]) <= margin)
    return Outcome(rms(y - case.reference) / allowed, warned, float(inside))


def _row(name: str, outcomes: list[Outcome]) -> list[object]:
    good = [item for item in outcomes if item.excess <= 1]
    bad = [item for item in outcomes if not item.excess <= 1]
    return [
        name,
        len(outcomes),
        sum(not item.warned for item in bad),
        sum(item.warned for item in bad),
        f"{sum(item.warned for item in good)} of {len(good)}",
        sum(item.crashed for item in outcomes),
        f"{np.nanmean([item.inside for item in outcomes]):.0%}",
    ]


def measure() -> list[list[object]]:
    found = {name: [replay(rig(name, seed)) for seed in range(SEEDS)] for name in FAMILIES}
    found["all"] = [item for outcomes in found.values() for item in outcomes]
    return [_row(*item) for item in found.items()]


def families(options: Namespace) -> None:
    header = ("family", "plants", "silent failures", "failures with a warning")
    header += ("good plans with a warning", "foreign exceptions", "inside the band")
    for title, rows in beside(options.baseline, measure):
        table(f"Default plans on the true plant{title}", header, rows)
