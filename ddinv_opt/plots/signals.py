"""Inputs and outputs over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array
from .canvas import BLUE, GREEN, GREY, ORANGE, RED, dots, stack, with_legends
from .spectra import is_dense, replication_figure


@dataclass(frozen=True)
class Traces:
    """Signals of one kind, `(samples, channels)`, with their names and limits.

    `lower` and `upper` have a row per sample too. `labels` says what each
    channel's line is, and `margin` is the half-width of a band around it. With `errors`, each
    channel also gets a panel of its error, with any `tolerance`. `room` is kept from the upper
    limits, and then from the lower ones.
    """

    names: Sequence[str]
    labels: Sequence[str]
    values: Array
    lower: Array
    upper: Array
    margin: Array | None = None
    errors: bool = False
    tolerance: Array | None = None
    room: Array | None = None


def tracking_figure(
    title: str,
    outputs: Traces,
    reference: Array,
    inputs: Sequence[Traces],
    dt: float | None,
    times: Array | None = None,
    live: bool = False,
    arrival: int | None = None,
    shaded: Mapping[str, Array] | None = None,
) -> Figure:
    """Outputs against the reference, above inputs against their limits.

    `shaded` flags, by their label, the rows to mark in every panel.
    """
    if not shaded and is_dense(reference):
        return replication_figure(title, outputs, reference, inputs, dt, live)
    rows = len(inputs[0].values)
    if times is None and dt:
        times = dt * np.arange(rows)
    x, axes = stack(
        [name for own in (outputs, *inputs) for name in own.names]
        + [f"{name} error" for name in outputs.names] * outputs.errors,
        times,
        rows,
        title,
        live,
    )
    # The outputs after the horizon are shown too: with a short one, they are the response.
    step = x[1] - x[0] if rows > 1 else dt or 1
    longer = np.append(x, x[-1] + step * np.arange(1, len(reference) - rows + 1))
    for j, y in enumerate(outputs.values.T):
        axes[j].plot(
            longer, reference[:, j], "--", color=GREY, label="reference", **dots(reference[:, j])
        )
        axes[j].plot(longer, y, color=BLUE, label=outputs.labels[j])
        if outputs.margin is not None and 0 < outputs.margin[:, j].max() < np.inf:
            band = y - outputs.margin[:, j], y + outputs.margin[:, j]
            axes[j].fill_between(longer, *band, color=BLUE, alpha=0.2, lw=0, label="95% band")
        _limits(axes[j], longer, outputs, j)
        if arrival is not None:
            axes[j].axvline(longer[arrival], color=ORANGE, linewidth=1, label="arrival")
    panels = [(own, j) for own in inputs for j in range(len(own.names))]
    for (own, j), ax in zip(panels, axes[len(outputs.names) :], strict=False):
        at = longer[: len(own.values)]
        ax.step(at, own.values[:, j], where="post", color=GREEN, label=own.labels[j])
        _limits(ax, at, own, j)
    for j, ax in enumerate(axes[len(outputs.names) + len(panels) :]):
        _error(ax, longer, outputs, j, outputs.values[:, j] - reference[:, j], arrival)
    for (label, rows_in), color in zip(
        (shaded or {}).items(), (ORANGE, RED, GREY, GREEN, BLUE), strict=False
    ):
        for ax in axes:
            across = ax.get_xaxis_transform()
            ax.fill_between(
                x, 0, 1, where=rows_in, transform=across, color=color, alpha=0.2, lw=0, label=label
            )
    return with_legends(axes)


def _error(ax: Any, x: Array, outputs: Traces, j: int, error: Array, arrival: int | None) -> None:
    """Draw an output's error. For a move, the scale is that of its tolerance."""
    ax.plot(x, error, color=BLUE, label=outputs.labels[j], **dots(error))
    if outputs.margin is not None and 0 < outputs.margin[:, j].max() < np.inf:
        margin = outputs.margin[:, j]
        ax.fill_between(
            x, error - margin, error + margin, color=BLUE, alpha=0.2, lw=0, label="95% band"
        )
    if outputs.tolerance is not None and arrival is not None:
        for bound, label in ((outputs.tolerance[j], "tolerance"), (-outputs.tolerance[j], "_")):
            ax.axhline(bound, color=RED, linestyle=":", label=label)
        ax.axvline(x[arrival], color=ORANGE, linewidth=1, label="arrival")
        ax.set_ylim(-3 * outputs.tolerance[j], 3 * outputs.tolerance[j])


def inversion_figure(
    names: Sequence[str], times: Array | None, y: Array, u: Array, undetermined: int
) -> Figure:
    """The measured outputs, above the inputs recovered from them. `names` are in that order."""
    x, axes = stack(names, times, len(y), "Measured output and recovered input", False)
    for ax, signal in zip(axes, y.T, strict=False):
        ax.plot(x, signal, color=BLUE, linewidth=1, label="measured")
    for ax, signal in zip(axes[y.shape[1] :], u.T, strict=True):
        ax.step(x[: len(u)], signal, where="post", color=GREEN, linewidth=1, label="recovered")
        if undetermined:
            first = x[max(len(u) - undetermined, 0)]
            ax.axvspan(first, x[len(u) - 1], color=ORANGE, alpha=0.25, label="undetermined")
    return with_legends(axes)


def excitation_figure(
    names: Sequence[str], times: Array | None, u: Array, title: str = "Excitation signal"
) -> Figure:
    x, axes = stack(names, times, len(u), title, False)
    for ax, signal in zip(axes, u.T, strict=True):
        ax.step(x, signal, where="post", color=GREEN, linewidth=1)
    return axes[0].figure


def replay_figure(
    names: Sequence[str],
    times: Array,
    reference: Array,
    runs: dict[str, tuple[Array, Array]],
    limit: float,
) -> Figure:
    """Two inputs for a single-channel plant, and what the true plant does under each."""
    x, (top, bottom) = stack(names, times, len(times), "Replayed on the true plant", False)
    top.plot(x, reference, "--", color=GREY, label="reference")
    for (label, (u, y)), color in zip(runs.items(), (ORANGE, BLUE), strict=True):
        top.plot(x, y, color=color, label=label)
        bottom.step(x, u, where="post", color=color, label=label)
    for bound, label in ((-limit, "limit"), (limit, "_")):
        bottom.axhline(bound, color=RED, linestyle=":", label=label)
    return with_legends([top, bottom])


def _limits(ax: Any, x: Array, traces: Traces, channel: int) -> None:
    """Draw a channel's bounds, except those so far away that they would flatten the signal."""
    low, high = ax.get_ylim()
    reach, label = 3 * (high - low), "limit"
    for side, bounds in enumerate((traces.upper, traces.lower)):
        bound = bounds[:, channel]
        near = (low - reach <= bound) & (bound <= high + reach)
        if near.any():
            ax.step(x, np.where(near, bound, np.nan), ":", where="post", color=RED, label=label)
            if traces.room is not None:
                room = traces.room[:, side * len(traces.names) + channel] * (2 * side - 1)
                ends = np.where(near, [bound, bound + room], np.nan)
                shown = "_" if label == "_" else "room for confidence"
                ax.fill_between(x, *ends, step="post", color=RED, alpha=0.15, lw=0, label=shown)
            label = "_"
