"""What every figure shares: colours, stacked axes, labels and saving."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import matplotlib
import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ..arrays import Array
from ..atomic import PathLike, Writer, write_files
from ..errors import DataError
from ..text import printable

# Told apart with any colour vision (Okabe and Ito's palette).
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#555555"
WIDTH, ROW_HEIGHT = 9.0, 1.9
LONGEST_LABEL = 28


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


def new_figure(size: tuple[float, float], live: bool) -> Figure:
    """With `live`, the figure belongs to pyplot, so that a notebook or `show` displays it."""
    if live:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    return Figure(figsize=size, layout="constrained")


def stack(
    names: Sequence[str], times: Array | None, rows: int, title: str, live: bool
) -> tuple[Array, Any]:
    """Return the horizontal values, and one labelled axes per name."""
    figure = new_figure((WIDTH, 0.9 + ROW_HEIGHT * len(names)), live)
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for ax, name in zip(axes, names, strict=True):
        name_axis(ax, name)
        ax.grid(alpha=0.3)
    axes[0].set_title(title)
    axes[-1].set_xlabel("sample" if times is None else "time")
    return np.arange(rows) if times is None else times, axes


def short(name: str) -> str:
    text = printable(name)
    return text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 3] + "..."


def name_axis(ax: Any, name: str) -> None:
    ax.set_ylabel(short(name), parse_math=False, usetex=False)


def with_legends(axes: Sequence[Any]) -> Figure:
    for ax in axes:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return axes[0].figure


def dots(signal: Array) -> dict[str, Any]:
    """Return the style that marks the ends of each stretch between gaps, however short it is."""
    there = np.pad(np.isfinite(signal), 1, constant_values=True)
    ends = there[1:-1] & ~(there[:-2] & there[2:])
    return {"marker": "o", "markersize": 5, "markevery": ends} if ends.any() else {}
