"""The cap on a controller's step, and the floating-point operations that no step exceeds.

Each function counts one part of the C, and only what that part can execute with these tables.
"""

from __future__ import annotations

import numpy as np

from ..problem.design import Design
from .tables import Tables

# The default cap allows about this many operations: under a box alone, and for each further set. A
# Cortex-M4 takes three to four instructions for each.
BOX_OPERATIONS, FURTHER_OPERATIONS = 90_000, 1_100_000
# Beside its iterations, a solve may spend this many on its start: the factors of the guess.
START = 4
# The most that the C's counter holds.
MOST = 2_000_000_000
# The operations in a call of the C library's tanh, exp, sin or sqrt.
FUNCTION = 60


class _Counts:
    """The sizes of an export as attributes, and its tables' lengths by `[name]`."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables

    def __getattr__(self, name: str) -> int:
        return (self.tables.constants | self.tables.sizes).get(name, 0)

    def __getitem__(self, name: str) -> int:
        return self.tables.entries.get(name, 0)


def add_cap(tables: Tables, design: Design, cap: int | None) -> None:
    """Add the cap, and the operations that follow from it, as macros of the header.

    An iteration is allowed the operations of a usual one. The solver counts them, and stops at
    whichever of the two limits comes first.
    """
    own, sizes = _Counts(tables), tables.sizes
    n, box = sizes["MOST_VARIABLES"], design.level_of("u")
    further = sum(len(limit.rows) > 0 for limit in design.limits if limit is not box)
    each = (2 + bool(further)) * n * n + 24 * n
    # A cold solve takes up to about an iteration per variable under a box, and three otherwise.
    least, most = (n, 3 * n) if further else (n // 6, 2 * n)
    usual = min(max((further * FURTHER_OPERATIONS or BOX_OPERATIONS) // each, least), most)
    other = _framing(own)
    if tables.algorithm == "law":
        each, other = 0, other + _linear_filter(own) + _posing(own) + _law(own)
    elif tables.algorithm == "solver":
        # An iteration also inspects every row, which is most of it in a reduced plan.
        each += _inspection(own) * own.REDUCED
        other += (
            _linear_filter(own) + _posing(own) + _overrun(own, design) + _cut_short(own, design)
        )
    else:
        usual, other = 2 * usual, other + _passes(own, design)
    sizes["MAX_ITERATIONS"] = min(cap or usual, MOST)
    sizes |= {"ITERATION_OPERATIONS": each, "OTHER_OPERATIONS": other}
    countable = MOST // max(each, 1) - START
    tables.macros = {
        "SOLVER_OPERATIONS": f"(NAME_MAX_ITERATIONS > {countable} ? {MOST}l : \\\n"
        f"    ((long)NAME_MAX_ITERATIONS + {START}) * NAME_ITERATION_OPERATIONS)",
        "WORST_OPERATIONS": "(NAME_SOLVER_OPERATIONS + NAME_OTHER_OPERATIONS)",
    }


def _one_sample(own: _Counts) -> int:
    """Return the operations that hold one input against all its rows."""
    return 2 * own["nearbyValues"] + 8 * own.INPUTROWS


def _framing(own: _Counts) -> int:
    """Return those of every form: the bounds, the braking, the delivery and the health."""
    bounds = 9 * own.BOUNDED * (2 * own.CHOSEN + own.OUTPUTS)
    stop = own.BRAKING * (_one_sample(own) + own.CHOSEN * (75 + 3 * own.DEPTH))
    channels = own.INPUTS + own.OUTPUTS
    return (
        bounds
        + _guards(own)
        + _room(own) * (not own.LAW)
        + 3 * own.PRICEALONE * own.SAMPLES * own.CHOSEN
        + (1 + own.BISECTIONS) * stop
        + 45 * channels
        + 6 * own.SPANS * own.OUTPUTS
        + 2 * own.ESTIMATES
        + 30
    )


def _guards(own: _Counts) -> int:
    """Return those that check the readings, recentre them, and hold an operator's inputs."""
    p = own.OUTPUTS
    moving = own.RECENTRES * p * (4 * own.MEMORY + 20)
    moving += bool(own.WRAPS or own.RECENTRES) * own.SAMPLES * p * (9 + 8 * own.WRAPS)
    lifting = (3 * own["nearbyValues"] + 3 * own.INPUTROWS) * (1 if own.LAW else 12 * own.SAMPLES)
    return 70 * p + 2 * own["loadEffectValues"] + 25 * own.CHOSEN + moving + lifting


def _room(own: _Counts) -> int:
    """Return those that move the room on, take it off the limits, and check the outputs."""
    p, settings = own.OUTPUTS, 3 + 3 * own.PASSES
    advancing = p * (own.FADING * (2 * p + 6) + 50 + 3 * own.ROOTSTEPS)
    adding = own.LENGTH * p * (14 + 5 * (own.OUTPUTROWS - p))
    return (
        bool(own.FADING) * (advancing + settings * adding)
        + 2 * own["trackingValues"]
        + 7 * own.ROWS
    )


def _linear_filter(own: _Counts) -> int:
    start = 2 * (own["startSteadyValues"] + own["toSteadyInputValues"])
    start += 8 * (own.INPUTS + own.OUTPUTS)
    # The first step makes no estimate, unless the plant has feedthrough.
    step = 2 * own["toEstimateValues"] + 2 * own.ESTIMATES
    shadow = 2 * own["toOutputValues"] + step
    return (
        shadow
        + 2 * own["toOutputValues"]
        + max(step, own.UNSTARTED * (start + step * own.FEEDTHROUGH))
    )


def _posing(own: _Counts) -> int:
    signals = own.DEPTH * own.CHOSEN + own.CHOSEN if own.LAW else own.SIGNALS
    features = 2 * (own["toFeatures"] + own["toFewFeaturesValues"])
    features += 2 * own.FEATURES * (own.VARIABLES + signals)
    changes = ("originByReference", "originByWanted", "originByKnown", "offsetByKnown")
    used = 2 * sum(own[name] for name in (*changes, "originByGoal", "steadyByMemoryValues"))
    used += 2 * own.DEAD * own.OUTPUTS * own.VARIABLES
    row = 8 * (own.OUTPUTS + own.KNOWN) + (2 + 6 * own.PULLS) * own.CHOSEN
    row += 2 * own["steadyByRowValues"] + 2 * own.STEADIES
    price = own.SAMPLES * own.CHOSEN * 6 + 2 * own["laterGains"]
    price += 2 * int(own.tables.lengths["tracking"][: (own.DEPTH + own.MOVES) * own.CHOSEN].sum())
    if own.STEADIES and not own.LAW:
        used, row = used + 3 * own.SIDE_OPERATIONS // 2, row + 60 * (own.INPUTS + own.OUTPUTS)
    return features + used + own.SAMPLES * row + price


def _law(own: _Counts) -> int:
    level = 4 * own.LEVELROWS * (own.CHOSEN + 2)
    regions = 2 * own["regionInverses"] + 3 * own["regionLimits"] + own.REGIONS + _one_sample(own)
    projection = own.INPUTSETS * own.CHOSEN * (2 * own.DEPTH + 6) + 2 * level
    # With limits on the level alone, the first scaling is enough but for bounds.
    projection += 4 * _one_sample(own)
    return 2 * _one_sample(own) + bool(own.REGIONS) * regions + projection + 30 * own.CHOSEN


def _inspection(own: _Counts) -> int:
    return 2 * int(own.tables.lengths["tracking"].sum()) + 2 * own["trackingValues"] + 16 * own.ROWS


def _overrun(own: _Counts, design: Design) -> int:
    """Return what can lie between two looks at the solver's count, and the setting of its rows.

    That is a split with its refinements, or an inspection and the check after it.
    """
    n, costs = own.MOST_VARIABLES, own.tables.costs["tracking"]
    product = n * n + 8 * n + int(np.sort(costs)[-n - 1 :].sum())
    checked = 3 * product + _inspection(own) + 2 * int(costs.sum()) * design.is_limited("y")
    return max(8 * product + 2 * n * n, checked) + 8 * own.ROWS


def _mending(own: _Counts, design: Design) -> int:
    """Return the operations that move a whole plan within its limits."""
    polytope = any(not limit.set.is_box for limit in design.limits_on("u"))
    tries = 1 + own.INPUTSETS + (own.DEPTH > 1)
    return own.LENGTH * (2 * tries * _one_sample(own) + 30 * own.CHOSEN) + polytope * (
        3 * own.SIDE_OPERATIONS // 2
    )


def _cut_short(own: _Counts, design: Design) -> int:
    """Return those of a linear step's fallback, and of its searches for a better plan."""
    searches, mending = 1 if own.REDUCED else 2, _mending(own, design)
    return (1 + 5 * searches) * _inspection(own) + (1 + searches) * mending + mending // own.LENGTH


def _passes(own: _Counts, design: Design) -> int:
    size, samples, n = own.OUTPUTS + own.HIDDEN, own.SAMPLES, own.VARIABLES
    window = (own.LAGS + 1) * (own.INPUTS + size)
    row = 2 * own["byWindowValues"] + 3 * own.ARGUMENTS + FUNCTION * own.SHAPED
    row += 4 * own["byTermValues"] + 6 * size + 2 * size * own.OUTPUTS
    slopes = row + 5 * own.ARGUMENTS + FUNCTION * own.SHAPED // 2 + 9 * own["byTermValues"]
    slopes += 2 * own["byWindowValues"] + 2 * own.FEEDS + own["feedingValues"]
    lengths, squares = own.tables.lengths["tracking"], own["residualsValues"]
    chained = own.FEDBACK * (n + 10) + size * (own.LAGS + 1) * (own.CHOSEN + 2 * size)
    condensing = samples * (slopes + chained) + 4 * squares + own.RESIDUALS
    factorising = 2 * int(lengths @ (lengths + 4)) + n * (4 * squares + 2 * own.RESIDUALS)
    factorising += n * (4 * own.SIGNALS + 2 * n + FUNCTION) + int(
        own.tables.costs["tracking"].sum()
    )
    factorising += own.ROWS * (2 * n + 8 + FUNCTION)
    predicting = samples * (slopes + (2 * size + 1) * window)
    merit = 2 * (n + squares + own["trackingValues"]) + 3 * own.RESIDUALS + 8 * own.ROWS
    tried = samples * row + merit + 3 * own.PATH
    one_pass = condensing + factorising + predicting + merit + 4 * tried + 3 * own.PATH
    one_pass += 12 * own.ROWS + _inspection(own)
    start = own.UNSTARTED * (own.PAST * row + 4 * own["steadyStates"])
    posing = 5 * row + 2 * own["toTargetsValues"] + 14 * samples * (own.INPUTS + own.OUTPUTS)
    # A solve that is cut short ends the passes, so only one overruns or is mended.
    once = start + posing + tried + _overrun(own, design) + 3 * _mending(own, design)
    return own.PASSES * one_pass + once


def worst_operations(tables: Tables) -> int:
    """Return the bound on any one step. A filter uses each of its tables once at most."""
    sizes = tables.sizes
    if "MAX_ITERATIONS" not in sizes:
        return 4 * sum(tables.entries.values()) + 2 * sizes.get("SIDE_OPERATIONS", 0) * (
            sizes.get("MOST_ROWS", 0) > sizes["INPUTS"]
        )
    return (
        min((sizes["MAX_ITERATIONS"] + START) * sizes["ITERATION_OPERATIONS"], MOST)
        + sizes["OTHER_OPERATIONS"]
    )


def largest_cap(tables: Tables, operations: int) -> int:
    """Return the most iterations with which a solver's step keeps within so many operations."""
    sizes = tables.sizes
    return (operations - sizes["OTHER_OPERATIONS"]) // sizes["ITERATION_OPERATIONS"] - START
