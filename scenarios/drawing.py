"""The one plot that every scenario makes."""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def draw(title: str, panels: dict[str, dict[str, np.ndarray]]) -> None:
    """Save one panel per quantity."""
    figure = Figure(figsize=(8, 0.8 + 1.8 * len(panels)), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for ax, (name, curves) in zip(axes, panels.items(), strict=True):
        for (label, values), style in zip(curves.items(), ("-", "--", ":"), strict=False):
            ax.plot(values, style, label=label)
        ax.set_ylabel(name)
        ax.grid(alpha=0.3)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    axes[0].set_title(title)
    axes[-1].set_xlabel("sample")
    figure.savefig(target(), dpi=110)


def target() -> Path:
    """Return the plot's path, in the folder given on the command line or else in out/."""
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{Path(sys.argv[0]).stem}.png"
    print(f"Writing {path}")
    return path
