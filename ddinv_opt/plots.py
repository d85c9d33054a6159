"""Every figure. Importing this module loads matplotlib, so callers import it on use."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .arrays import Array
from .errors import DataError
from .files.atomic import PathLike, Writer, write_files
from .model.dynamics import radius
from .text import printable

if TYPE_CHECKING:
    from .behavior.report import Report
    from .planning.limits import Limits
    from .planning.plan import Plan

# Told apart with any colour vision (Okabe and Ito's palette).
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#555555"
WIDTH, ROW_HEIGHT = 9.0, 1.9
LONGEST_LABEL = 28
# A step response is drawn until it stays within this share of its peak from its end.
SETTLED = 0.02
STEP_SAMPLES = (20, 2000)


def image_format(path: PathLike) -> str:
    """Return the format that a file's name asks for."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix == "pgf" or suffix not in FigureCanvasBase.get_supported_filetypes():
        raise DataError(f"Cannot draw {path}: end its name with .png, .svg or .pdf.")
    return suffix


def image_writer(figure: Figure, path: PathLike) -> Writer:
    """Return what writes `figure` in the format of `path`."""
    form = image_format(path)

    def write(stream: IO[bytes]) -> None:
        with warnings.catch_warnings(), matplotlib.rc_context({"agg.path.chunksize": 10_000}):
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure.savefig(stream, format=form, dpi=120)

    return write


def finish(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        write_files({path: image_writer(figure, path)})
    return figure


def plan_figure(plan: Plan, times: Array | None = None, live: bool = False) -> Figure:
    """Outputs against the reference, above inputs against their limits."""
    design, rows = plan._layout.design, len(plan.u)
    names = design.output_names + design.input_names
    if times is None and design.dt:
        times = design.dt * np.arange(rows)
    x, axes = _stack(names, times, rows, "Planned input and predicted output", live)
    # The outputs after the horizon are shown too: with a short one, they are the response.
    later = x[-1] + (x[1] - x[0] if rows > 1 else design.dt or 1) * np.arange(
        1, len(plan.y) - rows + 1
    )
    for j in range(design.model.p):
        axes[j].plot(np.append(x, later), plan.reference[:, j], "--", color=GREY, label="reference")
        axes[j].plot(np.append(x, later), plan.y[:, j], color=BLUE, label="predicted")
        _limits(axes[j], design.outputs, j)
    for j, ax in enumerate(axes[design.model.p :]):
        ax.step(
            x,
            plan.u[:, j],
            where="post",
            color=GREEN,
            label="known" if j in design.known else "planned",
        )
        _limits(ax, design.actuators.level, j)
    return _with_legends(axes)


def inversion_figure(
    names: Sequence[str], times: Array | None, y: Array, u: Array, undetermined: int
) -> Figure:
    """The measured outputs, above the inputs recovered from them. `names` are in that order."""
    x, axes = _stack(names, times, len(y), "Measured output and recovered input", False)
    for ax, signal in zip(axes, y.T, strict=False):
        ax.plot(x, signal, color=BLUE, linewidth=1, label="measured")
    for ax, signal in zip(axes[y.shape[1] :], u.T, strict=True):
        ax.step(x[: len(u)], signal, where="post", color=GREEN, linewidth=1, label="recovered")
        if undetermined:
            first = x[max(len(u) - undetermined, 0)]
            ax.axvspan(first, x[len(u) - 1], color=ORANGE, alpha=0.25, label="undetermined")
    return _with_legends(axes)


def excitation_figure(names: Sequence[str], times: Array | None, u: Array) -> Figure:
    x, axes = _stack(names, times, len(u), "Excitation signal", False)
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
    x, (top, bottom) = _stack(names, times, len(times), "Replayed on the true plant", False)
    top.plot(x, reference, "--", color=GREY, label="reference")
    for (label, (u, y)), color in zip(runs.items(), (ORANGE, BLUE), strict=True):
        top.plot(x, y, color=color, label=label)
        bottom.step(x, u, where="post", color=color, label=label)
    for bound, label in ((-limit, "limit"), (limit, "_")):
        bottom.axhline(bound, color=RED, linestyle=":", label=label)
    return _with_legends([top, bottom])


def report_figure(report: Report, live: bool = False) -> Figure:
    """Singular values and zeros, then for each output its prediction and its step responses."""
    model, p = report._model, len(report.output_names)
    figure = _figure((11, 3.2 + 2.1 * p), live)
    figure.suptitle(f"Verdict: the log is {report.verdict}")
    grid = figure.subplots(1 + p, 2, width_ratios=(5, 3), height_ratios=[3] + [2] * p)
    values = np.maximum(report._singular_values, 1e-17)
    grid[0, 0].semilogy(1 + np.arange(len(values)), values, ".", color=BLUE)
    rank = model.m * (model.past + 1) + model.order + model.offset
    grid[0, 0].axvline(
        rank + 0.5, color=RED, linestyle=":", label=f"inputs and {model.order} states"
    )
    grid[0, 0].set(title="Singular values of the Hankel matrix", xlabel="index")
    grid[0, 0].legend(loc="upper right", fontsize="small")
    _draw_zeros(grid[0, 1], report.zeros, np.linalg.eigvals(model.dynamics.A))

    slowest = abs(np.log(max(radius(model.dynamics.A), 1e-3)))
    count = model.delay + int(np.clip(4 / max(slowest, 1e-9), *STEP_SAMPLES))
    responses = np.cumsum(model.dynamics.markov(min(count, max(report.samples, 20))), axis=0)
    moving = (
        np.abs(responses - responses[-1])
        > SETTLED * np.abs(responses).max(axis=(0, 2), keepdims=True)
    ).any(axis=(1, 2))
    responses = responses[: STEP_SAMPLES[0] + int(1.5 * np.flatnonzero(moving).max(initial=0))]
    responses *= model.scaling.y_unit[:, None] / model.scaling.u_unit
    held, dt = report._held, report.dt or 1
    for j, (left, right) in enumerate(grid[1:]):
        _label(left, report.output_names[j])
        if held is None:
            left.set_title("The log is too short to hold data out")
        else:
            x = dt * np.arange(len(held.measured))
            left.plot(x, held.measured[:, j], color=GREY, linewidth=1, label="measured")
            left.plot(x, held.predicted[:, j], color=BLUE, linewidth=1, label="predicted")
            left.set_title(f"Held-out data: fit {held.fit[j]:.1f}%")
            left.margins(y=0.2)
            left.legend(
                loc="upper right", fontsize="small", ncols=2, borderaxespad=0.1, frameon=False
            )
        lines = right.plot(dt * np.arange(len(responses)), responses[:, j])
        right.set_title("Unit step responses, by input")
        legend = right.legend(lines, [" "] * len(lines), fontsize="small")
        for text, name in zip(legend.get_texts(), report.input_names, strict=True):
            text.set(text=_short(name), parse_math=False, usetex=False)
    for ax in grid[-1]:
        ax.set_xlabel("time" if report.dt else "sample")
    for ax in grid.flat:
        ax.grid(alpha=0.3)
    return figure


def _draw_zeros(ax: Any, zeros: Array, poles: Array) -> None:
    circle, near = np.exp(2j * np.pi * np.linspace(0, 1, 200)), np.abs(zeros) < 5
    ax.plot(circle.real, circle.imag, color=GREY, linewidth=0.8)
    ax.plot(poles.real, poles.imag, "x", color=BLUE, label="poles")
    ax.plot(zeros[near].real, zeros[near].imag, "o", color=RED, fillstyle="none", label="zeros")
    ax.set_aspect("equal", "datalim")
    ax.set_title("Zeros and poles" + f" ({np.sum(~near)} far out)" * (not near.all()))
    ax.legend(loc="upper left", fontsize="small")


def _figure(size: tuple[float, float], live: bool) -> Figure:
    """With `live`, the figure belongs to pyplot, so that a notebook or `show` displays it."""
    if live:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    return Figure(figsize=size, layout="constrained")


def _stack(
    names: Sequence[str], times: Array | None, rows: int, title: str, live: bool
) -> tuple[Array, Any]:
    """Return the horizontal values, and one labelled axes per name."""
    figure = _figure((WIDTH, 0.9 + ROW_HEIGHT * len(names)), live)
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for ax, name in zip(axes, names, strict=True):
        _label(ax, name)
        ax.grid(alpha=0.3)
    axes[0].set_title(title)
    axes[-1].set_xlabel("sample" if times is None else "time")
    return np.arange(rows) if times is None else times, axes


def _short(name: str) -> str:
    text = printable(name)
    return text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 3] + "..."


def _label(ax: Any, name: str) -> None:
    ax.set_ylabel(_short(name), parse_math=False, usetex=False)


def _limits(ax: Any, limits: Limits, channel: int) -> None:
    """Draw a channel's bounds, except those so far away that they would flatten the signal."""
    low, high = ax.get_ylim()
    reach, label = 3 * (high - low), "limit"
    for bound in (limits.lower[channel], limits.upper[channel]):
        if low - reach <= bound <= high + reach:
            ax.axhline(bound, color=RED, linestyle=":", label=label)
            label = "_"


def _with_legends(axes: Sequence[Any]) -> Figure:
    for ax in axes:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return axes[0].figure
