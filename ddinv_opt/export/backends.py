"""The choice of the C that runs a kind of plant. No other part of the export asks for the kind."""

from __future__ import annotations

from dataclasses import dataclass

from ..model.batch import BatchPlant
from ..model.model import Model
from ..model.narx import Narx
from ..model.nonlinear import NarxPlant
from ..model.plant import Need
from .form import AFFINE, EXPLICIT

# A step's most passes. Beyond a loop's usual ones, they go to a cold start and to hard limits.
PASSES = 3
# The share of the usual test steps that keeps a nonlinear plant within its log.
WITHIN_LOG = 0.4


@dataclass(frozen=True)
class Backend:
    """What the C offers for a plant. The defaults are those of a linear one.

    `recursion` is the NARX relation that a search by passes runs. `passes` and `laws` are the
    smaller forms that a budget may choose from, and `remedy` is the advice if none fits. The
    export's check takes steps of `reach` times their usual size. A batch ends after `length`
    samples, which is 0 for a plant that runs on.
    """

    recursion: Narx | None = None
    passes: tuple[int | None, ...] = (None,)
    laws: tuple[str, ...] = (EXPLICIT, AFFINE)
    remedy: str = "fewer sets"
    reach: float = 1.0
    length: int = 0


def backend_for(model: Model) -> Backend:
    """Return the back end of a model's plant, or raise if the C cannot run it."""
    plant = model.plant
    plant.require(Need.COEFFICIENTS, "An export")
    if not isinstance(plant, NarxPlant):
        return Backend()
    length = plant.length if isinstance(plant, BatchPlant) else 0
    passes = tuple(range(PASSES, 0, -1))
    return Backend(plant.narx, passes, (), "behavior.linearized(u, y)", WITHIN_LOG, length)
