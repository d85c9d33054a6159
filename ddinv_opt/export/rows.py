"""A plan's limits as rows over the C's signals, for a plant of any kind.

The signals are the inputs before the plan, the chosen inputs at each move, and the outputs from any
that a limit looks back on.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..problem.check import SOLVED
from ..problem.design import SLACK_PENALTY, Design
from ..problem.terms import Limit
from .plant import rows_of, rows_on
from .tables import Tables


def looks_back(design: Design) -> int:
    """Return on how many outputs before the plan its limits look back."""
    return max(limit.signal.order for limit in design.limits_on("y"))


def signal_maps(design: Design, moves: Array) -> dict[str, sp.csr_array]:
    """Return the map from the C's signals to each source of a term."""
    m, p, back = design.model.m, design.model.p, looks_back(design)
    move = np.searchsorted(moves, np.arange(design.samples), "right") - 1
    which = np.append(np.arange(design.depth), design.depth + move)
    inputs = sp.kron(sp.eye_array(which[-1] + 1, format="csr")[which], np.eye(m)[:, design.chosen])
    every = sp.csr_array(sp.block_diag([inputs, sp.eye_array(p * (back + design.samples))]))
    past, end = design.depth * m, inputs.shape[0]
    now = end + p * back
    return {
        "u_past": every[:past],
        "u": every[past:end],
        "y_past": every[end:now],
        "y": every[now:],
    }


def limit_rows(design: Design, moves: Array, limits: Sequence[Limit]) -> tuple[sp.csr_array, Array]:
    """Return the rows over the signals, and for each the same one a sample earlier, or -1."""
    values = signal_maps(design, moves)
    blocks, earlier = [], np.zeros(0, int)
    for limit in limits:
        blocks.append(rows_on(limit, values, limit.samples))
        count = len(rows_of(limit)[0])
        follows = np.repeat(np.diff(limit.samples, prepend=-2) == 1, count)
        own = len(earlier) + np.arange(len(follows))
        earlier = np.append(earlier, np.where(follows, own - count, -1))
    return sp.vstack(blocks, format="csr"), earlier


def add_rows(
    tables: Tables,
    design: Design,
    limits: Sequence[Limit],
    earlier: Array,
    starts: Array,
    dead: int,
    scale: float,
    tolerance: float = SOLVED,
) -> None:
    """Add where the rows are, and how those on the outputs give way.

    `starts` has the sample of each move, and then the plan's length. The solver's objective is the
    cost over `scale`, and an output holds its limit within `tolerance`.
    """
    precision, curvature = tables.precision, design.size / scale
    tables.say("The plan: the samples at which it moves, and how its output limits give way.")
    inputs, outputs = ([x for x in limits if x.signal.source == source] for source in "uy")
    counts = {limit.name: len(limit.samples) * len(rows_of(limit)[0]) for limit in inputs}
    level, length = counts[design.level_of("u").name], int(starts[-1])
    tables.counts(MOVES=len(starts) - 1, LENGTH=length, DEAD=dead, HELD=design.held)
    tables.counts(FIRSTRATE=level, FIRSTOUTPUT=sum(counts.values()))
    tables.counts(PULLS=design.weights.input.any(), LIMITSOUTPUTS=design.is_limited("y"))
    tables.counts(LIMITSDIFFERENCES=any(len(x.rows) for x in inputs if x.signal.order))
    penalties = np.concatenate([np.tile(_penalties(x), len(x.samples)) for x in outputs])
    tables.reals(penalties=curvature * penalties)
    tables.numbers(PASSED=max(tolerance, precision.loose))
    tables.counts(SOFTENS=design.options.soft_outputs, PRICEALONE=design.has_price_alone)
    tables.numbers(SLACKRATE=0.5 / curvature, PRICERATE=1 / scale)
    tables.say("The samples at which each set has rows. Each list ends with the plan's length.")
    listed = [np.append(limit.samples, design.samples) for limit in limits]
    tables.integers(limitedAt=np.concatenate(listed), moveAt=starts)
    tables.numbers(BACKOFF=design.backoff and max(design.backoff, precision.backoff))
    tables.say("The row that each becomes a sample later, or -1, and whether none takes its place.")
    tables.indices(earlier=earlier, stays=~np.isin(np.arange(len(earlier)), earlier))
    tables.sizes |= {"ROWS": len(earlier), "MOST_GIVING": 2 * len(penalties)}


def _penalties(limit: Limit) -> Array:
    """Return the price of the slack on each of a sample's rows, which have two sides in the C."""
    prices = np.full(len(limit.set.A), SLACK_PENALTY) if limit.penalty is None else limit.penalty
    return prices[limit.set.sides // 2 :]
