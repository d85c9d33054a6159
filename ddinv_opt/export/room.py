"""The numbers with which the C keeps room from its output limits."""

from __future__ import annotations

import numpy as np

from ..online import room
from ..online.parts import Parts
from .plant import rows_of
from .tables import Tables

# Steps of Heron's method from 1. They are enough for a spread of a millionth of the log's.
ROOT_STEPS = 26


def add_room(tables: Tables, parts: Parts) -> None:
    """Add the tube of a loop that plans its outputs. A reduced one has it for its sets alone."""
    design, p = parts.core.design, parts.core.design.model.p
    used = design.tightened or (parts.setup.may_tighten and not tables.constants.get("REDUCED"))
    own = parts.setup.room if used else None
    tables.say("How the output limits follow the prediction errors, and the room kept from them.")
    tables.sizes["FADING"] = len(own.tube.fade) if own else 0
    tables.counts(TIGHTENED=design.tightened, ROOTSTEPS=ROOT_STEPS)
    tables.numbers(
        DEVIATIONS=own.deviations if own else 0.0,
        MEANRATE=own.mean_rate if own else 0.0,
        LEARNTOVER=float(room.LEARNT_OVER),
        LOGCOUNTS=float(room.LOG_COUNTS),
        CHANCE=room.CHANCE,
        MOSTTAUGHT=room.MOST_TAUGHT,
        LEASTVARIANCE=room.LEAST_NOISE**2,
    )
    names = {
        "fade": "fade",
        "errorEffect": "effect",
        "mostShift": "most",
        "trueVariance": "variance",
        "usualSquares": "squares",
        "sensorNoise": "noise",
        "hardRoom": "inside",
    }
    none, state = np.zeros(p), parts.progress.room
    tables.reals(**{name: getattr(own.tube, part) if own else none for name, part in names.items()})
    tables.reals(widestRoom=own.widest if own else none)
    tables.reals(outputPolytope=rows_of(design.level_of("y"))[0][p:])
    tables.counts(EXPORTEDROOM=0 if state is None or not own else state.size)
    tables.reals(exportedRoom=[] if state is None or not own else state)
