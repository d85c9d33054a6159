"""The options that make a controller of a problem."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from ..behavior.behavior import Behavior
from ..errors import DataError
from .options import box, option, values

if TYPE_CHECKING:
    from ..online.controller import Controller

LOOP = "Loop"
BANDWIDTH_HELP = "Of the offset estimate, in rad/sample. Default: chosen."
MOVES_HELP = "Free only the first N inputs, or hold the input over blocks of these lengths."
PERIOD_HELP = "Of a ripple to cancel, in samples. Repeat it for more."
TERMINAL_HELP = "End every plan in a steady state within the limits."


@dataclass(frozen=True)
class LoopFlags:
    horizon: Annotated[int, option(help="Samples to plan at each step.", value="N", panel=LOOP)]
    offset_free: Annotated[
        bool, option("--offset-free", help="Estimate and cancel constant loads.", panel=LOOP)
    ] = False
    bandwidth: Annotated[float | None, option(help=BANDWIDTH_HELP, panel=LOOP)] = None
    moves: Annotated[str | None, option(help=MOVES_HELP, value="N|A,B", panel=LOOP)] = None
    terminal: Annotated[str | None, option(help=TERMINAL_HELP, value="steady", panel=LOOP)] = None
    open_loop: Annotated[bool, option("--open-loop", help="Run without a sensor.", panel=LOOP)] = (
        False
    )
    adapt: Annotated[
        bool, option("--adapt", help="Learn the plant again when it changes.", panel=LOOP)
    ] = False
    valid_min: Annotated[str | None, values("--valid-min", "Lowest sound reading.", LOOP)] = None
    valid_max: Annotated[str | None, values("--valid-max", "Highest sound reading.", LOOP)] = None
    period: Annotated[list[float] | None, option(help=PERIOD_HELP, value="N", panel=LOOP)] = None

    def controller(
        self, behavior: Behavior, options: dict[str, Any], live: bool = False
    ) -> "Controller":
        """Return the controller. One that is `live` adapts in the background."""
        from ..online.controller import Controller
        from ..planning.tracker import Tracker

        tracker = Tracker(
            behavior, self.horizon, moves=_moves(self.moves), terminal=self.terminal, **options
        )
        ranged = self.valid_min is not None or self.valid_max is not None
        valid = box(self.valid_min, self.valid_max, "--valid-", len(behavior.output_names))
        return Controller(
            tracker,
            offset_free=self.offset_free,
            feedthrough=behavior.feedthrough,
            on_failure="fallback",
            bandwidth=self.bandwidth,
            open_loop=self.open_loop,
            periods=self.period or (),
            adapt="background" if self.adapt and live else self.adapt,
            valid=valid if ranged else None,
        )


def _moves(text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    try:
        lengths = [int(piece) for piece in text.split(",")]
    except ValueError:
        raise DataError(f"--moves is {text!r}; give whole numbers, such as 5 or 1,2,4,8.") from None
    return lengths if len(lengths) > 1 else lengths[0]


def loop_lines(controller: "Controller") -> dict[str, str]:
    """Say what was chosen for a loop, and what it can stand."""
    from ..online.controller import parts_of
    from .plan import rate_weight_line

    lines = rate_weight_line(parts_of(controller).core.design)
    if controller.bandwidth is not None:
        advice = "a higher --bandwidth rejects loads sooner, a lower one is calmer"
        lines["Bandwidth"] = f"{controller.bandwidth:.3g} rad/sample ({advice})"
    return {**lines, "Margins": str(controller.margins)}
