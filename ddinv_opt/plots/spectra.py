"""Long signals with many channels, as envelopes and spectra on a page of ordinary size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array
from .canvas import BLUE, GREEN, GREY, RED, name_axis, new_figure

if TYPE_CHECKING:
    from .signals import Traces

# A signal that crosses its mean more often than this would be solid ink.
MOST_CROSSINGS = 250
# The page in inches, the stretches of an envelope, and the samples behind a line of a spectrum.
PAGE, STRETCHES, SEGMENT = (11.0, 11.0), 200, 1024


def is_dense(reference: Array) -> bool:
    """Say whether a reference swings too often to be drawn as a line."""
    centred = np.nan_to_num(reference - np.nan_to_num(reference).mean(axis=0))
    return bool((centred[1:] * centred[:-1] < 0).sum(axis=0).max() > MOST_CROSSINGS)


def envelope(x: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return the start of each stretch, and the lowest and the highest value in it."""
    starts = np.unique(np.linspace(0, len(values), STRETCHES, endpoint=False).astype(int))
    return x[starts], np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)


def replication_figure(
    title: str,
    outputs: Traces,
    reference: Array,
    inputs: Sequence[Traces],
    dt: float | None,
    live: bool,
) -> Figure:
    """Draw a row for each output: its envelope and spectra, beside an input's envelope."""
    from scipy.signal import welch

    drives = [(own, j) for own in inputs for j in range(len(own.names))]
    rows, x = max(len(outputs.names), len(drives)), (dt or 1) * np.arange(len(reference))
    figure = new_figure((PAGE[0], min(PAGE[1], 1.2 + 1.8 * rows)), live)
    axes = figure.subplots(rows, 3, sharex="col", squeeze=False)
    for j, name in enumerate(outputs.names):
        y, wanted = outputs.values[:, j], reference[:, j]
        curves = (
            ("reference", wanted, GREY),
            (outputs.labels[j], y, BLUE),
            ("error", y - wanted, RED),
        )
        for label, values, color in curves:
            axes[j, 0].fill_between(*envelope(x, values), color=color, alpha=0.4, lw=0)
            lines, power = welch(
                np.nan_to_num(values), 1 / (dt or 1), nperseg=min(SEGMENT, len(x) // 4)
            )
            axes[j, 1].semilogy(lines[1:], power[1:] + 1e-300, color=color, lw=1, label=label)
        top = max(np.max(line.get_ydata()) for line in axes[j, 1].lines)
        axes[j, 1].set_ylim(1e-7 * top, 3 * top)
        name_axis(axes[j, 0], name)
    for (own, j), ax in zip(drives, axes[:, 2], strict=False):
        ax.fill_between(*envelope(x, own.values[:, j]), color=GREEN, alpha=0.6, lw=0)
        name_axis(ax, own.names[j])
    limited = [(outputs, j, axes[j, 0]) for j in range(len(outputs.names))]
    for own, j, ax in limited + [
        (*drive, ax) for drive, ax in zip(drives, axes[:, 2], strict=False)
    ]:
        for bound in (own.lower[:, j], own.upper[:, j]):
            ax.plot(x[: len(bound)], np.where(np.isfinite(bound), bound, np.nan), ":", color=RED)
    heads = ("outputs", "power spectra", "inputs")
    units = ("time", "frequency", "time") if dt else ("sample", "cycles per sample", "sample")
    for column, head, unit, used in zip(
        axes.T, heads, units, (*[len(outputs.names)] * 2, len(drives)), strict=True
    ):
        column[0].set_title(head, fontsize="medium")
        column[used - 1].set_xlabel(unit)
        column[used - 1].tick_params(labelbottom=True)
        for ax in column[used:]:
            ax.remove()
    figure.suptitle(title)
    figure.legend(*axes[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
