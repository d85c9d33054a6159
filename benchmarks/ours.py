"""The package as a policy, with nothing tuned."""

from __future__ import annotations

import tempfile

import ddinv_opt as dd
from loop import Case, Policy


def learn(case: Case, method: str = "auto") -> dd.Behavior:
    past = case.past if case.snr_db is None else None
    return dd.Behavior(dd.Experiment(*case.log()), past=past, method=method)


def make_tracker(case: Case, behavior: dd.Behavior | None = None, **options) -> dd.Tracker:
    options = {"input_set": dd.Box(-case.limit, case.limit), **options}
    return dd.Tracker(
        behavior or learn(case), case.horizon, input_weight=case.input_weight, **options
    )


def solving(tracker: dd.Tracker) -> Policy:
    return lambda now: tracker.solve(now.reference, now.u_past, now.y_past).u[0]


def stepping(tracker: dd.Tracker) -> Policy:
    controller = dd.Controller(tracker)
    return lambda now: controller.step(now.y, now.reference)


def exported(tracker: dd.Tracker) -> Policy:
    with tempfile.TemporaryDirectory() as folder:
        board = dd.export_c(dd.Controller(tracker), folder).load()
    return lambda now: board.step(now.y, now.reference)
