"""All that a controller works out once for a tracker, and its warning of thin margins."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..behavior.behavior import record_of
from ..errors import warn
from ..feedback.margins import Margins
from ..feedback.memory import Memory
from ..feedback.targets import SteadyInput
from ..model.model import Model
from ..planning.planner import Planner
from ..planning.tracker import Tracker, compiled
from ..problem.design import Design, with_manual
from ..tuning.loop import IDLE, RIDING_IDLE, Tuning, tune, with_periods
from ..tuning.ranges import falls_short, thinnest, thinnest_margins, tune_over_log
from ..tuning.riding import (
    follows_errors,
    limited_outputs,
    on_its_limits,
    tube_for,
    zone_suppression,
)
from ..tuning.tolerances import Tolerances
from .failures import require_open_loop
from .health import Symptoms
from .lagged import require_feedthrough_flag
from .reach import Reach
from .room import Room
from .watch import Watch

# A pole of the loop beyond this is no round-off of one on the unit circle.
UNSTABLE = 1 + 1e-6


@dataclass(frozen=True)
class Settings:
    """The arguments of `Controller` that shape its loop. `valid` has the lowest and the highest
    readings.
    """

    offset_free: bool
    feedthrough: bool
    bandwidth: float | None
    open_loop: bool
    periods: tuple[float, ...]
    valid: tuple[list[float], list[float]] | None = None


@dataclass(frozen=True)
class Setup:
    """A tracker's tuned loop. `doubt` says how it falls short, if it does."""

    tracker: Tracker
    settings: Settings
    tuning: Tuning
    core: Planner
    memory: Memory
    watch: Watch
    symptoms: Symptoms
    tolerances: Tolerances
    doubt: str = ""

    @classmethod
    def of(cls, tracker: Tracker, settings: Settings, rehearsal: Rehearsal) -> Setup:
        """Tune the loop for a tracker. `rehearsal` tries it, and may have another one built."""
        core, record = compiled(tracker), record_of(tracker.behavior)
        design = with_periods(core.design, settings.periods)
        require_feedthrough_flag(design.model, settings.feedthrough)
        if settings.open_loop:
            require_open_loop(design)
        elif follows_errors(design) and len(design.level_of("y").rows) and not design.tightened:
            design = replace(design, tightened=True)
        tangents = design.model.plant.tangents(record.experiments)
        design.model.plant.prepare()

        def built(design: Design) -> Setup:
            tuning = _tuned(design, core, tangents, settings)
            memory = tuning.memory(settings.feedthrough, settings.open_loop)
            watch, planner = Watch(record, tuning.design), core.variant(tuning.design)
            symptoms = Symptoms(tuning.design, memory, record.experiments)
            return cls(
                tracker, settings, tuning, planner, memory, watch, symptoms, Tolerances.of(record)
            )

        setup, doubt = built(design), ""
        if not settings.open_loop:
            setup, doubt = rehearsal(setup, built)
        return replace(setup, doubt=setup._thin_margins(tangents) or doubt)

    def _thin_margins(self, tangents: Sequence[Model]) -> str:
        tuning, design = self.tuning, self.tuning.design
        if tuning.law.radius > UNSTABLE and not self.core.by_passes:
            return (
                "Apart from its limits and any extra terms, this loop is unstable: it grows "
                f"{tuning.law.radius:.4g} times per sample. Lengthen the horizon, add an "
                "input_weight, or use offset_free=True."
            )
        if design.model.exact or self.settings.open_loop:
            return ""
        margins = thinnest_margins(tuning, self.memory, tangents, self.settings.feedthrough)
        return falls_short(self.with_riding(margins), design)

    def with_riding(self, tracking: Margins) -> Margins:
        """Return the margins of the loop both away from its output limits and on each of them."""
        design = self.core.design
        tracks = bool(design.weights.output.any())
        if tracks and not (follows_errors(design) and len(design.level_of("y").rows)):
            return tracking
        riding = [self.room.tube.margins[output] for output in limited_outputs(design)]
        return thinnest(riding + [tracking] * tracks)

    @property
    def may_tighten(self) -> bool:
        """Whether a call's bounds on the outputs get room, as a set does."""
        return follows_errors(self.core.design) and not self.settings.open_loop

    @cached_property
    def room(self) -> Room:
        tube, settings = tube_for(self.tuning, self.memory), self.settings
        return Room(self.core.design, tube, settings.offset_free, settings.feedthrough)

    @cached_property
    def reach(self) -> Reach:
        return Reach(self.core.design, self.memory)

    @cached_property
    def softened(self) -> Planner | None:
        """The planner whose output limits give way, if those of `core` do not."""
        design = self.core.design
        if design.options.soft_outputs:
            return None
        return self.core.variant(
            replace(design, options=replace(design.options, soft_outputs=True))
        )

    def prepare_probe(self) -> None:
        """Compile the problem that takes a probe, so that no step waits for that."""
        self.core.prepare("probe")

    def holding(self, inputs: tuple[int, ...]) -> tuple[Planner, SteadyInput | None]:
        """Return the planner and the steady target while an operator holds these inputs.

        They are known inputs then. The first use of each choice compiles its problem.
        """
        if inputs not in self._held:
            design = with_manual(self.core.design, inputs)
            steady = SteadyInput(design) if self.steady and len(design.chosen) else None
            self._held[inputs] = (self.core.variant(design), steady)
        return self._held[inputs]

    @cached_property
    def _held(self) -> dict[tuple[int, ...], tuple[Planner, SteadyInput | None]]:
        return {}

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


# Takes a loop and what builds one for another design. Returns the loop to use, and any doubt.
Rehearsal = Callable[[Setup, Callable[[Design], Setup]], tuple[Setup, str]]


def _tuned(design: Design, core: Planner, tangents: Sequence[Model], settings: Settings) -> Tuning:
    """Tune a loop. One without output weights gets the filter that it needs on its limits."""
    fixed = settings.open_loop or core.extras is not None

    def tuned(design: Design, bandwidth: float | None, fixed: bool, idle: float = IDLE) -> Tuning:
        choices = (settings.offset_free, settings.feedthrough, bandwidth, fixed)
        if core.by_passes:
            return tune_over_log(design, tangents, *choices)
        return tune(design, *choices, idle=idle)

    if fixed or design.weights.output.any():
        return tuned(design, settings.bandwidth, fixed)
    bandwidth = tuned(on_its_limits(design), settings.bandwidth, False, RIDING_IDLE).bandwidth
    if design.weights.input.any():
        return tuned(design, bandwidth, False)
    if not design.weights.size:
        design = replace(design, suppression=zone_suppression(design))
    return tuned(design, bandwidth, True)
