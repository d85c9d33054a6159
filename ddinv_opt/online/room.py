"""The room that a loop keeps from its output limits, sample by sample.

It has two parts. The limits follow the recent prediction errors, as `Tube` says. And a `confidence`
keeps so many deviations of the true output, which are the log's until the loop has met larger ones.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..problem.design import Design
from ..tuning.riding import Tube
from .health import LEAST_NOISE

# Samples over which the spread is learnt. Their mean square is uncertain by CHANCE of itself.
LEARNT_OVER = 400
CHANCE = 3 / LEARNT_OVER**0.5
# At the start, the log's spread counts as this many of them.
LOG_COUNTS = 100
# One sample counts for at most this many times the variance so far, so that a spike teaches little.
MOST_TAUGHT = 50.0
# The spread is itself an estimate, so the room is this much wider.
CAUTION = 1.1
# Without integral action, errors have a mean. It is taken over this many samples, and not followed.
MEAN_OVER = 100
# The room from each side is at most this share of a zone's width.
OF_ZONE = 0.45


class Room:
    """Maps a state and a sample's prediction errors to the next state and the room.

    The state is scaled, and has a column per output. Its rows are the shift of the limits at each
    sample ahead, the part of the room that is not yet kept there, and then five: its age, the
    errors' mean, the shift's and the errors' mean squares beyond the log's, and the room. It starts
    at zero.
    """

    def __init__(self, design: Design, tube: Tube, offset_free: bool, feedthrough: bool) -> None:
        self.tube, self._unit, level = tube, design.model.scaling.y_unit, design.level_of("y").set
        self.shape = (2 * len(tube.fade) + 5, design.model.p)
        self.deviations = CAUTION * design.deviations
        self.mean_rate = 0.0 if offset_free else 1 / MEAN_OVER
        self.widest = np.minimum(OF_ZONE * (level.upper - level.lower) / self._unit, 1e6)
        self.least = 0.0 if not design.options.soft_outputs else -np.inf
        self._ahead, self._samples = int(feedthrough), design.samples

    def advanced(self, state: Array | None, error: Array) -> tuple[Array, Array]:
        """Return the next state, and the room in the user's units, `(samples, 2 p)`."""
        tube, rows, error = self.tube, len(self.tube.fade), error / self._unit
        old = np.zeros(self.shape) if state is None else state
        new = np.concatenate((old[1 : 2 * rows], old[-6:]))
        new[rows - 1] = new[2 * rows - 1] = 0.0
        shift, owed, mean = new[:rows], new[rows:-5], new[-4]
        mean += self.mean_rate * (error - mean)
        wanted = tube.inside
        if self.deviations:
            foreseen = np.clip(shift[0], -tube.most, tube.most) if tube.most.any() else shift[0]
            wanted = wanted + self.deviations * np.sqrt(self._variance(new, foreseen, error))
        wanted = np.minimum(wanted, self.widest)
        shift += tube.effect @ (error - mean)
        owed += tube.fade * (wanted - new[-1])
        new[-1] = wanted
        ahead = slice(self._ahead, self._ahead + self._samples)
        followed, kept = np.clip(shift[ahead], -tube.most, tube.most), wanted - owed[ahead]
        room = np.empty((self._samples, 2, len(error)))
        room[len(kept) :] = wanted
        room[: len(kept), 0], room[: len(kept), 1] = kept - followed, kept + followed
        return new, (np.maximum(room, self.least) * self._unit).reshape(self._samples, -1)

    def kept(self, state: Array | None) -> Array:
        """Return the steady room from each output's limits, in the user's units."""
        return 0 * self._unit if state is None else state[-1] * self._unit

    def _variance(self, state: Array, foreseen: Array, error: Array) -> Array:
        """Learn from a sample, and return the variance of each true output on its limit.

        The measured output is `foreseen + error` from there, and the sensor's noise is no part of
        the true one.
        """
        tube, power, squares = self.tube, state[-3], state[-2]
        usual = tube.variance + tube.noise + np.maximum(power, 0) + np.maximum(squares, 0)
        most = MOST_TAUGHT * (usual + LEAST_NOISE**2)
        seen = foreseen * (foreseen + 2 * error) + tube.squares - tube.noise - tube.variance
        state[-5] = np.minimum(state[-5] + 1, LEARNT_OVER - LOG_COUNTS)
        power += (np.clip(seen, -most, most) - power) / (LOG_COUNTS + state[-5])
        squares += (np.minimum(error**2 - tube.squares, most) - squares) / LEARNT_OVER
        return tube.variance + np.maximum(power + np.maximum(squares - CHANCE * tube.squares, 0), 0)
