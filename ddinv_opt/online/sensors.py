"""Step 1 of a loop: the check of each reading, before the filter sees it.

A reading is rejected if it is outside its range, or has leapt further than any input or load
explains. It is frozen if it stands still while it should have moved. A filter that estimates loads
explains any reading in the end, so "should have" is asked of a shadow filter, which has not seen
the suspect one. When the suspicion is borne out, the loop goes on from the shadow's estimate.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import hypot, isfinite
from operator import eq, le

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_sample
from ..errors import warn
from ..model.model import require_in_scale
from ..model.wrapping import nearest_turn
from ..tuning.tolerances import UNKNOWN_RESOLUTION
from .health import usual_noise
from .setup import Setup

_FLOAT = np.dtype(float)
OK, MISSING, REJECTED, FROZEN = STATES = ("ok", "missing", "rejected", "frozen")
# A leap must also exceed this many times the predicted move plus the error before it, which is
# what a plant with another gain would cause.
OTHER_GAIN = 15.0
# A rejected value that repeats to the last digit, this many leaps away, is a fault code.
CODE = 4.0
# A frozen reading is further from the shadow's prediction than so many steps of its resolution.
RESOLUTIONS = 4.0
# A repeat starts no count while the prediction stands still too, to this share of the spread.
SETTLED = 1e-5
# After so many rejected readings in a row, the estimate goes back to before the first suspect one.
LASTING = 3
# A rejection is reported once the sensor is back, or after so many in a row.
REPORTED = 10
# What a sensor is off by when it returns fades by this factor a sample.
EASING = 0.9


@dataclass(slots=True)
class Reading:
    """One sample of the outputs, shape `(p,)`, with NaN where there is no usable value.

    `missing` flags those outputs, or is None if there are none. `squares` is the sum of the
    squared prediction errors, in noise levels. `sound` is a memory and its prediction to go on
    from, in place of the filter's own.
    """

    y: Array
    missing: Array | None
    squares: float
    sound: tuple[Array, Array] | None = None


@dataclass(slots=True)
class SensorState:
    """What is known of one sensor. `outage` counts the samples since its last usable reading.

    `resolution` is its smallest move so far, and `offset` what is still taken off after a return.
    """

    state: str = OK
    repeats: int = 0
    outage: int = 0
    rejections: int = 0
    resolution: float = np.inf
    offset: float = 0.0
    unreported: str = ""


class Sensors:
    """Turns what the caller measured into a `Reading`.

    Steps that come in any order are not `guarded`: only their range is checked. A `quiet` loop
    gives no warnings.
    """

    def __init__(self, setup: Setup, quiet: bool) -> None:
        p, self._open = setup.core.design.model.p, setup.settings.open_loop
        self.missing: Array | None = None
        self.channels, self.guarded, self._quiet = [SensorState() for _ in range(p)], True, quiet
        # The last reading as it came and as it was used, its error, and the one before it.
        self._raw, self._used, self._errors = [np.nan] * p, [np.nan] * p, [0.0] * p
        self._before = self._raw
        self._calm, self._said = False, set[tuple[str, int]]()
        self.blind = False
        self.adopt(setup)

    def adopt(self, setup: Setup) -> None:
        """Go on with another loop for the same plant."""
        design, self._memory, self._limits = setup.core.design, setup.memory, setup.tolerances
        self._model = model = design.model
        self._names, self._shape, self._largest = (
            design.output_names,
            (model.p,),
            model.largest_square,
        )
        self._per_noise = 1 / (usual_noise(model) * model.scaling.y_unit)
        self._suspicious = float((self._limits.suspect * self._per_noise).min())
        self._feedthrough, self._valid = setup.settings.feedthrough, setup.settings.valid
        self._needed = design.needed_outputs
        self.forget_shadow()

    def forget_shadow(self) -> None:
        self._shadow: Array | None = None
        self._suspect = -1

    def read(self, y: ArrayLike | None) -> Array:
        """Return the caller's sample as floats, with NaN for an infinity. Nothing changes."""
        if self._open:
            return np.full(self._shape, np.nan)
        plain = type(y) is np.ndarray and y.shape == self._shape and y.dtype is _FLOAT
        if plain and np.vdot(y, y) < self._largest:  # type: ignore[arg-type]
            return y  # type: ignore[return-value]
        sample = as_sample(y, "y", self._model.p, gaps=True)  # type: ignore[arg-type]
        sample[~np.isfinite(sample)] = np.nan
        require_in_scale(self.in_range(sample), "y", self._model.scaling.y_unit)
        return sample

    def in_range(self, y: Array) -> Array:
        """Return a sample with NaN for each reading that is outside the valid range."""
        if self._valid is None:
            return y
        return np.where((y < self._valid[0]) | (y > self._valid[1]), np.nan, y)

    def check(self, y: Array, prior: Array, expected: Array) -> Reading:
        """Hold a sample against the outputs that the filter's `prior` memory expects."""
        raw, errors = y.tolist(), ((y - expected) * self._per_noise).tolist()
        size, valid = hypot(*errors), self._valid
        if (
            self._calm
            and size < self._suspicious
            and not any(map(eq, raw, self._raw))
            and (valid is None or (all(map(le, valid[0], raw)) and all(map(le, raw, valid[1]))))
        ):
            self._before, self._raw = self._raw, raw
            self._used, self._errors = raw, errors
            return Reading(y, None, size * size)
        if self._open:
            self.missing = np.ones(self._shape, bool)
            return Reading(y, self.missing, 0.0)
        return self._examined(y, prior, expected)

    def _examined(self, y: Array, prior: Array, expected: Array) -> Reading:
        raw, inside = y.tolist(), ~np.isnan(self.in_range(y))
        y, shadow = nearest_turn(y, self._model.wraps, expected), self._shadow_before(prior)
        used, suspects = np.where(inside, y, np.nan), []
        for j, channel in enumerate(self.channels):
            if not isfinite(raw[j]):
                channel.state = FROZEN if channel.state == FROZEN else MISSING
            elif self.guarded:
                doubted = shadow[1][j] if shadow and j == self._suspect else expected[j]
                channel.state = self._verdict(j, raw[j], y[j], inside[j], expected[j], doubted)
            else:
                channel.state = OK if inside[j] else REJECTED
            used[j] = self._usable(j, y[j], expected[j])
            far = abs(y[j] - expected[j]) > self._limits.suspect[j]
            if channel.state != FROZEN and (channel.repeats or far or channel.state == REJECTED):
                suspects.append(j)
        missing, sound = np.isnan(used), None
        if shadow and (
            (own := self.channels[self._suspect]).state == FROZEN or own.rejections == LASTING
        ):
            sound = (shadow[0].copy(), expected := shadow[1])
        self._follow(shadow, suspects, used, prior if sound is None else sound[0], expected)
        errors = np.nan_to_num((used - expected) * self._per_noise)
        self._before = self._raw
        self._raw = [new if isfinite(new) else old for new, old in zip(raw, self._raw, strict=True)]
        self._used, self._errors = np.where(missing, expected, used).tolist(), errors.tolist()
        self.missing = missing if missing.any() else None
        self._calm = self.missing is None and not (suspects or any(c.offset for c in self.channels))
        self._report()
        return Reading(used, self.missing, float(errors @ errors), sound)

    def _verdict(
        self, j: int, raw: float, y: float, inside: bool, expected: float, doubted: float
    ) -> str:
        """Return the state of a sensor that gave a number. `doubted` is the shadow's prediction."""
        channel, limits, unit = self.channels[j], self._limits, self._model.scaling.y_unit[j]
        repeated = raw == self._raw[j]
        moved = abs(abs(y - expected) - abs(self._errors[j]) / self._per_noise[j]) > SETTLED * unit
        channel.repeats = channel.repeats + 1 if repeated and (moved or channel.repeats) else 0
        for move in (raw - self._raw[j], self._raw[j] - self._before[j]):
            channel.resolution = min(channel.resolution, abs(move) or np.inf)
        if not inside:
            channel.unreported = f"{raw:.6g}, which is outside its valid range"
            return REJECTED
        if repeated and channel.state == FROZEN:
            return FROZEN
        # The longer the loop has done without this sensor, the further it may be off.
        leap = limits.leap[j] * (1 + channel.outage) + OTHER_GAIN * (
            abs(expected - self._used[j]) + abs(self._errors[j]) / self._per_noise[j]
        )
        code = repeated and channel.state == REJECTED and not self._model.exact
        code = code and abs(y - expected) > CODE * limits.leap[j]
        if code or abs(y - expected) > leap:
            channel.unreported = f"{raw:.6g} where {expected:.6g} was expected"
            return REJECTED
        if abs(y - expected) > limits.leap[j]:
            # The sensor has stood by its leap, so that was a load.
            channel.unreported = ""
        seen = channel.resolution if isfinite(channel.resolution) else UNKNOWN_RESOLUTION * unit
        coarse = RESOLUTIONS * max(min(seen, UNKNOWN_RESOLUTION * unit), limits.resolution[j])
        if channel.repeats >= limits.repeats[j] and abs(y - doubted) > limits.stuck[j] + coarse:
            channel.outage = max(channel.repeats, int(limits.outage[j]))
            return FROZEN
        return OK

    def _usable(self, j: int, y: float, expected: float) -> float:
        """Count a sensor's outage. Return what the filter is to take of its reading, or NaN."""
        channel = self.channels[j]
        channel.rejections = channel.rejections + 1 if channel.state == REJECTED else 0
        if channel.state != OK:
            channel.outage += self.guarded
            return np.nan
        channel.offset = EASING * (
            y - expected if channel.outage > self._limits.outage[j] else channel.offset
        )
        channel.offset *= abs(channel.offset) * self._per_noise[j] > 0.1
        channel.outage = 0
        return y - channel.offset

    def _shadow_before(self, prior: Array) -> tuple[Array, Array] | None:
        """Return the shadow's memory before this sample's reading, and what it expects."""
        memory, vector = self._memory, self._shadow
        if vector is None:
            return None
        vector[memory.u] = prior[memory.u if self._feedthrough else memory.last_u]
        vector = vector if self._feedthrough else memory.advanced(vector)
        return vector, memory.expected(vector)

    def _follow(
        self,
        shadow: tuple[Array, Array] | None,
        suspects: list[int],
        used: Array,
        prior: Array,
        expected: Array,
    ) -> None:
        """Give the shadow all readings but its suspect's. Once cleared, another may follow."""
        if shadow is None or self._suspect not in suspects:
            if not (suspects and self.guarded):
                return self.forget_shadow()
            self._suspect = max(suspects, key=lambda j: self.channels[j].repeats)
            shadow = (prior.copy(), expected)
        vector, expected = shadow
        unseen = np.isnan(used) | (np.arange(len(used)) == self._suspect)
        vector[self._memory.y] = np.where(unseen, expected, used)
        self._shadow = self._memory.advanced(vector) if self._feedthrough else vector

    def _report(self) -> None:
        """Set `blind`, and name each sensor's first fault of each kind."""
        self.blind = False
        for j, (channel, name) in enumerate(zip(self.channels, self._names, strict=True)):
            lasting = channel.outage > self._limits.outage[j]
            if channel.unreported and (channel.state == OK or channel.rejections >= REPORTED):
                self._say(
                    REJECTED,
                    j,
                    f"The sensor of {name!r} read {channel.unreported}. Such readings are "
                    "rejected, and "
                    "the prediction stands in. Check the sensor and its wiring.",
                )
                channel.unreported = ""
            if channel.state == FROZEN:
                self._say(
                    FROZEN,
                    j,
                    f"The sensor of {name!r} is frozen: it stays at {self._raw[j]:.6g} while the "
                    "output "
                    "should have moved. The prediction stands in. Check the sensor, and that the "
                    "inputs reach the plant.",
                )
            if channel.state == MISSING and not self._model.measured:
                self._say(
                    MISSING,
                    -1,
                    f"A measurement is missing, of {name!r}, and its prediction stands in. "
                    "Controller.sensors shows this at each step; the warning is not repeated.",
                )
            if lasting and self._needed[j]:
                self.blind = True
                if channel.state != FROZEN:
                    self._say(
                        "blind",
                        j,
                        f"The loop is blind: {name!r} has had no usable reading for "
                        f"{channel.outage} "
                        "samples, so loads on it go unanswered. Mend the sensor, or stop the "
                        "plant.",
                    )

    def _say(self, kind: str, j: int, message: str) -> None:
        if (kind, j) not in self._said and not self._quiet:
            self._said.add((kind, j))
            warn(message)
