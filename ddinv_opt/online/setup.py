"""All that a controller works out once for a tracker, and its warning of thin margins."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ..behavior.behavior import record_of
from ..errors import warn
from ..feedback.memory import Memory
from ..feedback.targets import SteadyInput
from ..planning.planner import Planner
from ..planning.tracker import Tracker, compiled
from ..tuning.loop import Tuning, tune, with_periods
from ..tuning.ranges import falls_short, thinnest_margins, tune_over_log
from .failures import require_stable
from .health import Symptoms
from .lagged import require_feedthrough_flag
from .watch import Watch

# A pole of the loop beyond this is no round-off of one on the unit circle.
UNSTABLE = 1 + 1e-6


@dataclass(frozen=True)
class Settings:
    """The arguments of `Controller` that shape its loop."""

    offset_free: bool
    feedthrough: bool
    bandwidth: float | None
    open_loop: bool
    periods: tuple[float, ...]


@dataclass(frozen=True)
class Setup:
    """A tracker's tuned loop. `doubt` says how its margins fall short, if they do."""

    tracker: Tracker
    tuning: Tuning
    core: Planner
    memory: Memory
    watch: Watch
    symptoms: Symptoms
    doubt: str

    @classmethod
    def of(cls, tracker: Tracker, settings: Settings) -> Setup:
        core, record = compiled(tracker), record_of(tracker.behavior)
        design, feedthrough = with_periods(core.design, settings.periods), settings.feedthrough
        require_feedthrough_flag(design.model, feedthrough)
        if settings.open_loop:
            require_stable(design.model)
        fixed = settings.open_loop or core.extras is not None
        choices = (settings.offset_free, feedthrough, settings.bandwidth, fixed)
        tangents = design.model.plant.tangents(record.experiments)
        tuning = (
            tune_over_log(design, tangents, *choices) if core.by_passes else tune(design, *choices)
        )
        memory, doubt = tuning.memory(feedthrough, settings.open_loop), ""
        if tuning.law.radius > UNSTABLE and not core.by_passes:
            doubt = (
                "Apart from its limits and any extra terms, this loop is unstable: it grows "
                f"{tuning.law.radius:.4g} times per sample. Lengthen the horizon, add an "
                "input_weight, or use offset_free=True."
            )
        elif not (design.model.exact or settings.open_loop):
            margins = thinnest_margins(tuning, memory, tangents, feedthrough)
            doubt = falls_short(margins, design)
        watch = Watch(record, tuning.design)
        symptoms = Symptoms(tuning.design, memory, record.experiments)
        design.model.plant.prepare()
        return cls(tracker, tuning, core.variant(tuning.design), memory, watch, symptoms, doubt)

    @cached_property
    def has_gaps(self) -> bool:
        """Whether the filter changes the readings that it keeps."""
        return self.memory.filter.gaps is not None

    @property
    def pulls_to_end(self) -> bool:
        """Whether the steady input is known only along a plan, and so comes from the last one."""
        return self.core.by_passes and self.tuning.steady is not None

    @property
    def steady(self) -> SteadyInput | None:
        return None if self.pulls_to_end else self.tuning.steady

    def warn_of_doubt(self) -> None:
        if self.doubt:
            warn(self.doubt)
