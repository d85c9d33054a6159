"""Branch and bound over the levels of switched inputs.

Every node is the one compiled problem, with bounds that fix the first inputs. The branches follow
the samples in time, so a switch fixes the samples of its dwell at once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..problem.design import Design
from ..solvers.outcomes import Answer

# A plan with at most this many switched values is searched to its end.
WHOLE = 24
# Any other is searched for this many samples, or for twice its longest dwell, after the delay.
# Outside a loop there is time for about twice that.
FIRST = 5
# The most solves of a search to the end, and of one over the first inputs for each switch.
MOST_SOLVES, FIRST_SOLVES = 20_000, 24
# A branch must promise to be better by this share.
GAP = 1e-9
# A solver's input is at a level if it is within this share of the gap between levels.
AT_LEVEL = 1e-6
# The share of the move suppression that a switched input keeps where no output has a weight. Its
# dwell keeps it calm, and this only decides between plans of equal cost.
TIE_BREAK = 1e-3


class Node(NamedTuple):
    """A solved problem: its cost, its inputs as `(samples, m)`, and the solver's answer."""

    cost: float
    u: Array
    answer: Answer


@dataclass(frozen=True)
class Branched:
    """Whether a search has found the optimum, and how many rows of its plan are at levels."""

    converged: bool
    levelled: int
    iterated: bool = False


class Spent(Exception):
    """The search has used up its budget."""


def for_branching(design: Design) -> Design:
    """Return the design that each node solves."""
    kept = np.ones(design.model.m)
    kept[[switch.position for switch in design.switched]] = (
        0.0 if design.weights.output.any() else TIE_BREAK**0.5
    )
    return replace(design, suppression=design.suppression * np.outer(kept, kept), cautious=False)


def searched_samples(design: Design, in_loop: bool) -> int:
    """Return how many of a plan's first samples a search puts at levels."""
    every = min(design.held, design.shown)
    if not in_loop and every * len(design.switched) <= WHOLE:
        return every
    longest = max(int(switch.dwell.max()) for switch in design.switched)
    first = max(FIRST, 2 * longest - 1)
    return min(every, design.model.delay + (first if in_loop else 2 * first - 1))


class LevelSearch:
    """A depth-first search that tries the level nearest to the relaxed input first.

    `solve(fixed, best)` returns the node in which the inputs have the values of `fixed`, which is
    `(depth, m)` with NaN for a free one. It returns None if there is none that could beat `best`,
    and it may raise `Spent`.
    """

    def __init__(
        self,
        design: Design,
        depth: int,
        past: Array,
        solve: Callable[[Array, Node | None], Node | None],
    ) -> None:
        self._switches, self._depth, self._solve = design.switched, depth, solve
        whole = depth == min(design.held, design.shown) and depth * len(self._switches) <= WHOLE
        self._left = (
            MOST_SOLVES if whole else FIRST_SOLVES * len(self._switches) * max(depth // 6, 1)
        )
        self._past, self._root = past, np.full((depth, design.model.m), np.nan)
        for switch in self._switches:
            level, owed = switch.owed(past[:, switch.position])
            if owed:
                self._root[:owed, switch.position] = switch.levels[level]
        self.best: Node | None = None
        self._best_fixed = self._root

    def run(self, guess: Array | None) -> bool:
        """Search from a guess of the inputs, and return whether the search came to its end."""
        try:
            if guess is not None:
                fixed = self.rounded(guess)
                self._branch(fixed, self._solved(fixed))
            self._branch(self._root, self._solved(self._root))
        except Spent:
            return False
        return True

    def rounded(self, u: Array) -> Array:
        """Return the fixed values that are nearest to some inputs and keep the dwell."""
        fixed = self._root.copy()
        for switch in self._switches:
            j = switch.position
            fixed[:, j] = switch.rounded(u[: self._depth, j], self._past[:, j])
        return fixed

    def _solved(self, fixed: Array) -> Node | None:
        self._left -= 1
        if self._left < 0 and (self.best is not None or self._left < -MOST_SOLVES):
            raise Spent
        return self._solve(fixed, self.best)

    def _promises(self, node: Node) -> bool:
        return self.best is None or node.cost < self.best.cost - GAP * abs(self.best.cost)

    def _branch(self, fixed: Array, node: Node | None) -> None:
        if node is None or not self._promises(node):
            return
        free = np.argwhere(np.isnan(fixed[:, [switch.position for switch in self._switches]]))
        if not len(free):
            u = node.u.copy()
            np.copyto(u[: self._depth], fixed, where=~np.isnan(fixed))
            self.best, self._best_fixed = node._replace(u=u), fixed
            return
        k, switch = free[0, 0], self._switches[free[0, 1]]
        j = switch.position
        before = switch.index(fixed[k - 1, j] if k else self._past[-1, j])
        for number in np.argsort(np.abs(switch.levels - node.u[k, j])).tolist():
            child, end = fixed.copy(), k + (1 if number == before else switch.dwell[number])
            child[k:end, j] = switch.levels[number]
            if not self._promises(node) or np.array_equal(child, self._best_fixed, equal_nan=True):
                continue
            off = np.abs(node.u[: self._depth][k:end, j] - switch.levels[number]).max()
            same = off <= AT_LEVEL * np.diff(switch.levels).min()
            self._branch(child, node if same else self._solved(child))
