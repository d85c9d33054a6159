"""The user's sets, weights and extra terms, checked once against a behavior."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, as_floats, as_trajectory, hold
from ..behavior.behavior import Behavior, model_of, record_of
from ..errors import DataError
from ..model.model import Model, require_in_scale
from ..model.uncertainty import Uncertainty
from .bounds import INPUT, OUTPUT, Bounds
from .limits import Actuators, Limits
from .sets import Box, Polytope
from .weights import Weights, as_weight

if TYPE_CHECKING:
    from ..plots.signals import Traces

Term: TypeAlias = Callable[[Any, Any], Any]

# A steady end lasts, so its cost counts for this many horizons. That outweighs any transient on the
# way to a better steady state (Fagiano and Teel, 2013).
LASTING = 100.0
FREE_OUTPUT = "To leave an output free there, give any number and an emphasis of 0 in feedforward."


@dataclass(frozen=True)
class Design:
    """What a plan must respect and what it minimises. `charge` adds to the rate weight.

    With `starts`, the chosen inputs change at those samples only. With `settled`, a plan ends in a
    steady state: `settled @ x` does not change over its last sample. Each sample keeps
    `backoff` further from the limits than the one before. `opened` says of u, du and y which
    `(2, channels)` sides, upper and lower, take their limits from the caller's bounds.
    """

    model: Model
    uncertainty: Uncertainty | None
    weights: Weights
    charge: Array
    actuators: Actuators
    outputs: Limits
    chosen: Array
    known: Array
    soft_outputs: bool
    constrain_tail: bool
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    dt: float | None
    starts: Array | None = None
    settled: Array | None = None
    backoff: float = 0.0
    opened: tuple[Array, ...] | None = None

    @property
    def sets(self) -> tuple[Limits, Limits, Limits]:
        return self.actuators.level, self.actuators.rate, self.outputs

    @cached_property
    def limits(self) -> tuple[Limits, ...]:
        """The rows that the problem has on u, du and y."""
        if self.opened is None:
            return self.sets
        return tuple(own.opened(self.opened[kind], kind) for kind, own in enumerate(self.sets))

    def opening(self, kinds: int) -> Design:
        """Return the design that takes any bounds of these kinds, which have a bit each."""
        chosen = np.isin(np.arange(self.model.m), self.chosen)
        covered = (chosen, chosen, np.ones(self.model.p, bool))
        sides = (np.tile(own & bool(kinds >> kind & 1), (2, 1)) for kind, own in enumerate(covered))
        return replace(self, opened=tuple(sides))

    @cached_property
    def needs_mending(self) -> bool:
        """Whether the inputs have limits that clipping does not enforce."""
        return bool(len(self.actuators.rate)) or not self.actuators.level.is_box

    @property
    def rate_weight(self) -> Array:
        """The weight on each chosen input's moves, with the charge, in the user's units."""
        scaled = np.diag(self.weights.rate + self.charge) / self.model.scaling.u_unit**2
        return scaled[self.chosen]

    @property
    def softens(self) -> bool:
        return self.soft_outputs and len(self.limits[OUTPUT]) > 0

    def held(self, samples: int) -> int:
        """Return how many of a plan's inputs are weighted and limited."""
        return samples if self.constrain_tail else samples - self.model.delay

    def lasting(self, samples: int) -> float:
        """Return for how many further samples the cost of a plan's last one counts."""
        return 0.0 if self.settled is None else LASTING * samples

    def holding(self, samples: int) -> Array:
        """Return the samples at which the chosen inputs repeat those of the sample before."""
        every = np.arange(samples)
        return every[:0] if self.starts is None else np.setdiff1d(every, self.starts)

    def limited(self, samples: int) -> list[tuple[Limits, Array]]:
        """Return the limits on u, du and y, each with the samples at which it has rows."""
        inputs = np.arange(self.held(samples)) if self.starts is None else self.starts
        return list(zip(self.limits, (inputs, inputs, np.arange(samples)), strict=True))

    def reference(self, value: ArrayLike, rows: int | None = None) -> Array:
        """Check a reference, and hold or cut it to `rows` rows."""
        reference = as_trajectory(value, "reference", self.model.p, FREE_OUTPUT)
        require_in_scale(reference, "reference", self.model.scaling.y_unit)
        return reference if rows is None else hold(reference, rows)

    def input_reference(
        self, value: ArrayLike | None, rows: int, name: str = "input_reference"
    ) -> Array:
        """Return a signal on the chosen inputs or on all of them, with every column."""
        full = np.zeros((rows, self.model.m))
        if value is not None:
            given = as_floats(value, name)
            every = given.ndim == 2 and given.shape[1] == self.model.m
            columns = np.arange(self.model.m) if every else self.chosen
            full[:, columns] = hold(as_trajectory(given, name, len(columns)), rows)
            require_in_scale(full, name, self.model.scaling.u_unit)
        return full

    def known_future(self, value: ArrayLike | None, rows: int) -> Array:
        """Return the future of the known inputs."""
        names = [self.input_names[j] for j in self.known]
        if value is None and names:
            raise DataError(f"known is missing. Give the future of {names}, like a reference.")
        if value is None:
            return np.zeros((rows, 0))
        if not names:
            raise DataError("known is given, but no input is known. Name them in known_inputs.")
        known = as_trajectory(value, "known", len(names))
        require_in_scale(known, "known", self.model.scaling.u_unit[self.known])
        return hold(known, rows)

    def traces(
        self, y: Array, y_label: str, u: Array, u_label: str, bounds: Bounds | None
    ) -> tuple[Traces, Traces]:
        """Return outputs and inputs with their names and limits, for drawing."""
        from ..plots.signals import Traces

        level = self.actuators.level.within(bounds, INPUT, slice(len(u)))
        limits = self.outputs.within(bounds, OUTPUT, slice(len(y)))
        labels = ["known" if j in self.known else u_label for j in range(self.model.m)]
        return (
            Traces(self.output_names, [y_label] * self.model.p, y, limits.lower, limits.upper),
            Traces(self.input_names, labels, u, level.lower, level.upper),
        )


@dataclass(frozen=True)
class Options:
    """The arguments that `Tracker` and `feedforward` share. `Tracker` documents them."""

    input_set: Box | Polytope | None = None
    rate_set: Box | Polytope | None = None
    output_set: Box | Polytope | None = None
    output_weight: ArrayLike = 1.0
    input_weight: ArrayLike = 0.0
    rate_weight: ArrayLike = 0.0
    terminal_weight: ArrayLike | None = None
    known_inputs: Iterable[int | str] | int | str = ()
    soft_outputs: bool = True
    constrain_tail: bool = True

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Options:
        """Pick the options from all the arguments of a call."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})


def make_design(behavior: Behavior, given: Options) -> Design:
    """Check the options against a behavior."""
    model = model_of(behavior)
    scaling, inputs, outputs = model.scaling, behavior.input_names, behavior.output_names
    known = _positions(given.known_inputs, inputs)
    chosen, every = np.setdiff1d(np.arange(model.m), known), np.arange(model.p)
    output = as_weight(given.output_weight, "output_weight", every, scaling.y_unit)
    weights = Weights(
        output,
        output
        if given.terminal_weight is None
        else as_weight(given.terminal_weight, "terminal_weight", every, scaling.y_unit),
        as_weight(given.input_weight, "input_weight", chosen, scaling.u_unit),
        as_weight(given.rate_weight, "rate_weight", chosen, scaling.u_unit),
    )
    actuators = Actuators(
        Limits.of(given.input_set, "input_set", inputs, chosen, scaling.u_center, scaling.u_unit),
        Limits.of(given.rate_set, "rate_set", inputs, chosen, np.zeros(model.m), scaling.u_unit),
    )
    return Design(
        model=model,
        uncertainty=None if model.exact else record_of(behavior).uncertainty,
        weights=weights,
        charge=np.zeros((model.m, model.m)),
        actuators=actuators,
        outputs=Limits.of(
            given.output_set, "output_set", outputs, every, scaling.y_center, scaling.y_unit
        ),
        chosen=chosen,
        known=known,
        soft_outputs=bool(given.soft_outputs),
        constrain_tail=bool(given.constrain_tail),
        input_names=inputs,
        output_names=outputs,
        dt=behavior.dt,
    )


def _positions(given: Iterable[int | str] | int | str, names: tuple[str, ...]) -> Array:
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    positions = []
    for item in items:
        if isinstance(item, numbers.Integral) and 0 <= int(item) < len(names):
            positions.append(int(item))
        elif item in names:
            positions.append(names.index(item))
        else:
            raise DataError(
                f"known_inputs has {item!r}, which is no input. Use a name from {list(names)} "
                f"or a position from 0 to {len(names) - 1}."
            )
    if len(set(positions)) < len(positions) or len(positions) == len(names):
        raise DataError(
            f"known_inputs is {items}; name each input once at most, and leave one to choose."
        )
    return np.array(positions, dtype=int)
