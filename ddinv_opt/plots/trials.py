"""How the error falls from trial to trial."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Array
from .canvas import BLUE, ORANGE, RED, WIDTH, dots, name_axis, new_figure


def trials_figure(
    names: Sequence[str],
    errors: Array,
    misses: Array,
    rejected: Sequence[int],
    dt: float | None,
    live: bool = False,
) -> Figure:
    """For each output, its RMS error by trial beside the first and the last trial's error."""
    figure = new_figure((WIDTH, 0.8 + 2.4 * len(names)), live)
    grid = figure.subplots(len(names), 2, squeeze=False, sharex="col")
    x = (dt or 1) * np.arange(misses.shape[1])
    for j, (left, right) in enumerate(grid):
        shown, kept = np.maximum(errors[:, j], 1e-16), np.setdiff1d(range(len(errors)), rejected)
        left.semilogy(1 + kept, shown[kept], "o-", color=BLUE)
        if rejected:
            left.semilogy(np.add(rejected, 1), shown[[*rejected]], "x", color=RED, label="rejected")
            left.legend(fontsize="small")
        left.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        name_axis(left, names[j])
        first, last = kept[[0, -1]] if len(kept) else (0, len(errors) - 1)
        for k, color in {first: ORANGE, last: BLUE}.items():
            miss = misses[k, :, j]
            right.plot(x, miss, color=color, linewidth=1, label=f"trial {k + 1}", **dots(miss))
        right.legend(fontsize="small")
    for ax in grid.flat:
        ax.grid(alpha=0.3, which="both")
    grid[0, 0].set_title("RMS tracking error")
    grid[0, 1].set_title("Tracking error")
    grid[-1, 0].set_xlabel("trial")
    grid[-1, 1].set_xlabel("time" if dt else "sample")
    return figure
