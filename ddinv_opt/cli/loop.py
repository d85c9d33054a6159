"""The options that make a controller of a problem."""

from dataclasses import dataclass
from typing import Annotated, Any

import ddinv_opt as dd

from ..behavior.behavior import Behavior
from .options import option

LOOP = "Loop"
BANDWIDTH_HELP = "Of the offset estimate, in rad/sample. Default: chosen."


@dataclass(frozen=True)
class Loop:
    horizon: Annotated[int, option(help="Samples to plan at each step.", value="N", panel=LOOP)]
    offset_free: Annotated[
        bool, option("--offset-free", help="Estimate and cancel constant loads.", panel=LOOP)
    ] = False
    bandwidth: Annotated[float | None, option(help=BANDWIDTH_HELP, panel=LOOP)] = None

    def controller(self, behavior: Behavior, options: dict[str, Any]) -> "dd.Controller":
        tracker = dd.Tracker(behavior, self.horizon, **options)
        return dd.Controller(
            tracker,
            offset_free=self.offset_free,
            feedthrough=behavior.feedthrough,
            on_failure="fallback",
            bandwidth=self.bandwidth,
        )


def loop_lines(controller: "dd.Controller") -> dict[str, str]:
    """Say what was chosen for a loop, and what it can stand."""
    from ..online.controller import parts_of
    from .plan import rate_weight_line

    lines = rate_weight_line(parts_of(controller).core.design)
    if controller.bandwidth is not None:
        advice = "a higher --bandwidth rejects loads sooner, a lower one is calmer"
        lines["Bandwidth"] = f"{controller.bandwidth:.3g} rad/sample ({advice})"
    return {**lines, "Margins": str(controller.margins)}
