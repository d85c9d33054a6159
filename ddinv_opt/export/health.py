"""The numbers with which the C watches a loop's health."""

from __future__ import annotations

from ..online import health, reach
from ..online.parts import Parts
from ..tuning.suppression import room
from ..tuning.tradeoff import StepTask
from .tables import FAR, Tables

# A demand has stepped once it changes by this share of its logged spread in one sample.
STEPPED = 0.1
# The errors after a step are summed over so many spans. Together these last for the delay and a
# rise time, of which at most LONGEST samples count.
SPANS, LONGEST = 8, 32
# A spike and a step together can ring for the swings that Python counts, and here no history tells
# those apart.
SWINGS = health.SWINGS + 4
# Two steps' errors are alike from this squared cosine on.
ALIKE = 0.6


def add_health(tables: Tables, parts: Parts) -> None:
    design = parts.core.design
    width = room(design)
    rise = StepTask(design.model, design.weights, design.chosen, width).rise
    tables.say("Health: the usual errors, the swings that count, and the samples after a step.")
    tables.reals(perNoise=1 / health.usual_noise(design.model), leastSwing=health.SWING * width)
    tables.numbers(MOVED=health.MOVED, STEPPED=STEPPED, LASTING=health.LASTING)
    tables.numbers(ALARMING=health.ALARMING, DIVERGED=health.DIVERGED, ALIKE=ALIKE)
    tables.counts(SWINGS=SWINGS, LONGESTSWING=health.SWING_WINDOW)
    tables.counts(SPAN=-(-(design.model.delay + min(rise, LONGEST)) // SPANS))
    tables.sizes["SPANS"] = SPANS
    own = parts.setup.reach
    tables.say(
        "When the plant is lost: the loads' effect, the inputs' reach, and the error that counts."
    )
    tables.sparse(loadEffect=own.effect)
    tables.reals(reach=own.reach, farOff=own.far)
    tables.reals(lowestFree=own.lowest.clip(-FAR), highestFree=own.highest.clip(None, FAR))
    tables.integers(weighted=1 * own.weighted)
    tables.counts(BEYOND=reach.BEYOND, PINNED=own.pinned)
    tables.numbers(FALLEN=reach.FALLEN)
