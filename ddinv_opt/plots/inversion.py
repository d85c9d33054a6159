"""A recovered input with its band, above the record that it explains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array
from .canvas import BLUE, GREEN, GREY, RED, stack, with_legends

Signals: TypeAlias = tuple[Sequence[str], Array, Array]
# Samples whose band is this many times the usual one do not set the scale.
UNDETERMINED = 3.0


def reconstruction_figure(
    inputs: Signals, outputs: Signals, outliers: Sequence[int], times: Array | None, live: bool
) -> Figure:
    """`inputs` is the names, u and its margin, and `outputs` the names, the record and its fit."""
    (u_names, u, margin), (y_names, record, explained) = inputs, outputs
    names = [*u_names, *y_names, *(f"{name} residual" for name in y_names)]
    x, axes = stack(
        names, times, len(record), "Recovered input, and the record that it explains", live
    )
    for ax, own, half in zip(axes, u.T, margin.T, strict=False):
        ax.step(x[: len(u)], own, where="post", color=GREEN, linewidth=1, label="recovered")
        if np.isfinite(half).all():
            ax.fill_between(
                x[: len(u)],
                own - half,
                own + half,
                step="post",
                color=GREEN,
                alpha=0.25,
                lw=0,
                label="95% band",
            )
            sure = half <= UNDETERMINED * np.median(half) + 0.1 * np.ptp(own)
            low, high = (own - half)[sure].min(), (own + half)[sure].max()
            if high > low:
                ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    aside = np.isin(np.arange(len(record)), outliers)
    for j, (y, fit) in enumerate(zip(record.T, explained.T, strict=True)):
        above, below = axes[len(u_names) + j], axes[len(u_names) + len(y_names) + j]
        above.plot(x, np.where(aside, np.nan, y), color=GREY, linewidth=1, label="record")
        above.plot(x, fit, color=BLUE, linewidth=1, label="explained")
        if aside.any():
            above.plot(x[aside], fit[aside], "x", color=RED, label="set aside")
        below.plot(x, np.where(aside, np.nan, y - fit), color=GREY, linewidth=1, label="residual")
    return with_legends(axes)
