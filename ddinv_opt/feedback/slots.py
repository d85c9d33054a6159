"""The places in the flat vector that a controller remembers."""

from __future__ import annotations

import numpy as np

from ..model.model import Model

# Rows of a long past from which the disturbances are first estimated.
LONGEST_START = 200
# Samples that a loop keeps, and from which `switch` starts another model's estimate.
REMEMBERED = 512


class Slots:
    """At sample k the vector is [1, u_past, y_past, hidden states, y(k), u(k), estimate].

    The signals are in the user's units. The estimate has `states` scaled values, and is a filter's.
    `older` says from which place each entry comes a sample later.
    """

    def __init__(self, model: Model, states: int) -> None:
        m, p, past = model.m, model.p, model.past
        middle, end = 1 + past * m, 1 + past * (m + p)
        now = model.history_size
        self.history, self.y, self.u = slice(now), slice(now, now + p), slice(now + p, now + p + m)
        self.latent = slice(end, now)
        self.last_u, self.last_y = slice(middle - m, middle), slice(end - p, end)
        self.estimate = slice(self.u.stop, self.u.stop + states)
        self.size = self.estimate.stop
        index = np.arange(self.size)
        inputs = np.append(index[1 + m : middle], index[self.u])
        outputs = np.append(index[middle + p : end], index[self.y])
        self.older = np.concatenate([[0], inputs, outputs, index[end:]])
