"""The loop as it is while an output limit binds: a tube around the limit, and its margins.

Noise moves the predicted output across a limit that the plant rides on. To put each such move right
at once would throw the inputs about, and to allow for it on one side only would leave a bias. So
the limit itself follows each prediction error, to both sides alike, and fades back to its place.
The loop on the limit is then linear. Its fade is the shortest that leaves it calm and with wide
margins.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..feedback.margins import Loop, Margins
from ..feedback.memory import Memory
from ..model.dynamics import GROWING, radius
from ..model.uncertainty import sensor_noise
from ..problem.design import Design
from .loop import RIDING_IDLE, Requirements, Tuning
from .suppression import for_loops, room

# The lengths of a fade that are tried, in samples.
FADES = np.unique(np.geomspace(3, 240, 14).round().astype(int))
# An input has reached an output once its effect is this share of the largest.
FELT = 1e-3
# A limit follows the errors for up to this many deviations. Beyond that, they are a load.
FOLLOWED = 4.0
# A hard limit cannot follow the errors outwards, so it starts this many deviations inside.
HARD = 3.0
# In a loop with no weights, a move over an input's whole range costs this much. The price is scaled
# to 1 per logged spread and sample.
ZONE_MOVE = 2.0


@dataclass(frozen=True)
class Tube:
    """How the output limits of a loop follow its prediction errors. All is scaled.

    `fade` is `(rows, p)`, and `effect[k] @ error` moves the limits k samples after an error, by at
    most `most`. On a limit, each true output has the `variance`, and its error the mean square
    `squares`, of which `noise` is the sensor's. `inside` is the room that a hard limit keeps.
    `margins` has those of the loop on each output's limit.
    """

    fade: Array
    effect: Array
    most: Array
    variance: Array
    squares: Array
    noise: Array
    inside: Array
    margins: tuple[Margins, ...]


def limited_outputs(design: Design) -> Array:
    """Return the outputs that `output_set` limits, or else all: a call's bounds may limit any."""
    limit = design.level_of("y")
    found = np.flatnonzero(limit.set.A[limit.rows].any(axis=0))
    return found if len(found) else np.arange(design.model.p)


def follows_errors(design: Design) -> bool:
    """Say whether limits follow the errors. An unstable plant has no time for that."""
    return not design.model.exact and radius(design.model.nominal.A) < GROWING


def on_its_limits(design: Design) -> Design:
    """Return the design that tracks on each limited output: a binding limit is a set point."""
    weight = np.diag(np.isin(np.arange(design.model.p), limited_outputs(design)) * design.size)
    return for_loops(
        replace(design, weights=replace(design.weights, output=weight, terminal=weight))
    )


def zone_suppression(design: Design) -> Array:
    """Return the move suppression of a loop with no weights, which leaves a plant at rest alone."""
    weights = np.zeros(design.model.m)
    weights[design.chosen] = ZONE_MOVE / room(design) ** 2
    return np.diag(weights * (1e-4 if design.model.exact else 1.0))


def tube_for(tuning: Tuning, memory: Memory) -> Tube:
    """Choose the fade of each output's limits."""
    design, observer = tuning.design, memory.filter.observer()
    dyn, wanted = design.model.nominal, Requirements(on_its_limits(design), RIDING_IDLE)
    omega, points, plant = wanted.spectrum.omega, wanted.spectrum.points, wanted.spectrum.plant
    steps = np.abs(np.cumsum(dyn.markov(design.samples + 1), axis=0))[..., design.chosen].max(
        axis=2
    )
    firsts = np.argmax(steps > FELT * steps.max(axis=0), axis=0)
    fades = FADES if follows_errors(design) else [1]
    rows = np.arange(firsts.max() + fades[-1] + 1)
    effects, waves = observer.noise_filter().markov(len(rows)), points[:, None] ** -rows
    whitening = np.linalg.inv(observer.noise_filter().response(points))
    shares = np.zeros(dyn.m)
    shares[design.chosen] = room(design) ** 2

    def tried(output: int, length: int) -> tuple[float, Array, Loop]:
        """Return how far a fade is from what is wanted, the fade, and the loop that it makes."""
        fade = np.cos(np.pi / 2 * np.clip((rows - firsts[output] + 1) / length, 0, 1)) ** 2
        fade[fade < 1e-12] = 0.0
        kept = np.einsum("wi,wij->wj", waves @ (fade[:, None] * effects[:, output]), whitening)
        gain = plant[:, output]
        inverse = shares * gain.conj() / (np.abs(gain) ** 2 @ shares + 1e-300)[:, None]
        noise = inverse[:, :, None] * (kept - np.eye(dyn.p)[output])[:, None]
        loop = Loop(omega, noise, noise @ plant, 0.0)
        risk, unrest = np.maximum(wanted.of(loop), 1.0)
        return risk**10 * unrest, fade, loop

    chosen, margins = [], []
    for output in range(dyn.p):
        found = []
        for length in fades:
            found.append(tried(output, length))
            if found[-1][0] == 1:
                break
        least = min(miss for miss, _, _ in found)
        _, fade, loop = next(item for item in found if item[0] <= 1.2 * least)
        chosen.append(fade)
        margins.append(loop.margins(design.chosen))
    fade = np.array(chosen).T
    fade = fade[: max(np.count_nonzero(fade.any(axis=1)), 2)]
    effect = fade[..., None] * effects[: len(fade)]
    errors = whitening @ dyn.noise_filter().response(points)

    def variance(response: Array) -> Array:
        power = np.einsum("wij,jk,wik->wi", response, dyn.noise, response.conj()).real
        return np.trapezoid(power, omega, axis=0) / np.pi

    noise = sensor_noise(dyn)
    ahead = np.tensordot(waves[:, 1 : len(fade)], effect[1:], (1, 0)) @ errors
    measured = variance(ahead + errors)
    return Tube(
        fade,
        effect,
        FOLLOWED * np.sqrt(measured) * follows_errors(design),
        np.maximum(measured - noise, variance(ahead)),
        variance(errors),
        noise,
        HARD * np.sqrt(variance(ahead)) * (not design.options.soft_outputs),
        tuple(margins),
    )
