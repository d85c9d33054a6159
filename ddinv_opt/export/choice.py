"""The form of an export: the whole problem, or the best one that fits a budget of operations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ..errors import DataError, warn
from ..online.controller import unattended
from ..online.linear_filter import Filter
from ..online.parts import Parts
from .backends import backend_for
from .check import Recorded, agrees, drops_felt_limits, recorded, run_of, starved
from .compiler import find_compiler
from .draft import Draft
from .effort import largest_cap
from .form import Form

# The factors by which the default cap is raised, while it starves the loop on the learnt plant.
RAISES = (1.5, 2, 2, 3)
# So many of the solver's forms are tried in closed loop, beside the laws.
SOLVERS_TRIED = 3
# Forms differ only where limits bind. The steps of their comparison grow by these factors until
# that is so on this share of the samples.
GROWTHS, BINDING = (3.0, 9.0), 0.05
# A form is as good as a later one if its cost is within this share.
EQUAL = 0.002
# A reduced form warns once it costs this many times as much as Python.
COSTLY = 1.25


def whole(source: Parts | Filter, name: str, precision: str, cap: int | None) -> Draft:
    """Return the full solver. Inputs that must brake keep their limits through a dead time."""
    dense = isinstance(source, Parts) and source.core.design.depth > 1
    return Draft(source, name, precision, Form(cap=cap, dense=dense))


def mended(draft: Draft, python: Recorded, budget: float) -> tuple[Draft, Recorded]:
    """Return the full solver with the cap and the tables that its run beside Python asks for."""
    source = draft.source
    run = run_of(source, draft.load(), python.size)
    if not isinstance(source, Parts):
        return draft, run
    for factor in RAISES * (not (draft.form.cap or source.core.example.budget.iterations)):
        if not starved(python, run):
            break
        cap = round(factor * draft.tables.sizes["MAX_ITERATIONS"])
        if (raised := draft.remade(replace(draft.form, cap=cap))).worst > budget:
            break
        draft, run = raised, run_of(source, raised.load(), python.size)
    if drops_felt_limits(source, draft.tables) and not agrees(python, run):
        dense = draft.remade(replace(draft.form, dense=True))
        if dense.worst <= budget:
            return dense, run_of(source, dense.load(), python.size)
    return draft, run


def within(full: Draft, budget: int) -> Draft:
    """Return the form that controls the learnt plant best within so many operations a step."""
    source, seen = full.source, [full.worst]

    def fitting(drafts: Iterator[Draft]) -> Iterator[Draft]:
        for draft in drafts:
            seen.append(draft.worst)
            if draft.worst <= budget:
                yield draft

    if not isinstance(source, Parts):
        raise DataError(
            f"max_operations is {budget:,}, but this filter has one form, of {full.worst:,}."
        )
    drafts = list(islice(fitting(_solvers(full, source, budget)), SOLVERS_TRIED))
    backend = backend_for(full.model)
    drafts += fitting(full.remade(Form(method, moves=1)) for method in backend.laws)
    if not drafts:
        raise DataError(
            f"max_operations is {budget:,}, but the smallest form of this controller takes "
            f"{min(seen):,}. Allow that many, or use a shorter horizon or {backend.remedy}."
        )
    if find_compiler() is None:
        warn("Without a C compiler, what the reduced form costs in closed loop is not known.")
        return drafts[0]
    return _best(source, drafts)


def _solvers(full: Draft, source: Parts, budget: int) -> Iterator[Draft]:
    """Yield ever smaller solvers, each with the largest cap that fits, or else with the least."""
    moves = full.tables.constants["MOVES"]
    counts = [None, *(moves >> halvings for halvings in range(1, moves.bit_length()))]
    for count in counts:
        for most in backend_for(full.model).passes:
            form = replace(full.form, moves=count, passes=most)
            draft = full.remade(form)
            usual = draft.tables.sizes["MAX_ITERATIONS"]
            # A solver that cannot meet a limit and then check its answer never finishes.
            cap = max(min(largest_cap(draft.tables, budget), usual), min(usual, 3))
            yield (draft := draft.remade(replace(form, cap=cap)))
            if draft.worst <= budget:
                break


def _best(source: Parts, drafts: list[Draft]) -> Draft:
    python, design = recorded(source), source.core.design
    for growth in GROWTHS * (backend_for(design.model).reach == 1 and not design.model.plant.grows):
        if python.binding >= BINDING:
            break
        python = run_of(source, unattended(source.controller), growth)
    runs = [run_of(source, draft.load(), python.size) for draft in drafts]
    costs = np.array([run.judged if len(run.u) >= len(python.u) else np.inf for run in runs])
    best = int(np.argmax(costs <= costs.min() * (1 + EQUAL)))
    draft = drafts[best]
    draft.cost_ratio = ratio = float(costs[best] / python.judged) if python.judged else 1.0
    if ratio > COSTLY:
        warn(
            f"Within max_operations, the best form is the {draft.described}. On the learnt plant "
            f"it costs {ratio:.3g} times as much as the whole controller. Allow more operations."
        )
    if design.is_limited("y") and draft.tables.constants.get("REDUCED"):
        samples = 0 if draft.form.is_law else draft.tables.constants["LENGTH"]
        warn(
            f"The {draft.described} looks {samples} sample(s) ahead for the output limits, so the "
            "outputs may pass them. Allow more operations, or keep the reference well inside."
        )
    return draft
