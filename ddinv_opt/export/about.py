"""What the header says of an export, in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..behavior.behavior import Behavior, model_of
from ..online.linear_filter import Filter
from ..online.parts import Parts
from ..problem.design import Design
from ..problem.terms import Limit
from .form import Form
from .tables import Tables


def about_controller(parts: Parts) -> list[str]:
    design, samples = parts.core.design, parts.core.samples
    features = [f"a horizon of {samples - design.model.delay} samples"]
    if design.starts is not None:
        features.append(f"moves at samples {', '.join(map(str, design.starts))}")
    features += [f"{len(terms)} nonlinear terms"] if (terms := design.model.plant.terms) else []
    features += ["a steady end"] * (design.terminal_constraint is not None)
    features += (
        ["no sensor"]
        if parts.open_loop
        else ["offset-free action"] * bool(parts.controller.bandwidth)
    )
    features += [f"a notch at a period of {period:g} samples" for period in design.model.periods]
    features.append(
        f"output limits that {'give way' if design.options.soft_outputs else 'are hard'}"
    )
    return [
        f"A predictive controller, learnt from a log. It has {'; '.join(features)}.",
        f"While no limit binds, the loop stands {parts.controller.margins}.",
        *_channels(parts.behavior, design.known.tolist()),
        *_limits(design.limits),
        *_weights(design),
    ]


def about_form(tables: Tables, form: Form) -> str:
    if form.is_law:
        regions = tables.constants["REGIONS"]
        return f"explicit law with {regions} regions" if regions else "affine law with a projection"
    cap, moves = tables.sizes["MAX_ITERATIONS"], tables.constants["MOVES"]
    size = "full solver" if form.moves is None else f"solver on {moves} move{'s' * (moves > 1)}"
    passes = tables.constants.get("PASSES")
    return f"{size}, at most {cap} iterations" + f" in {passes} passes" * bool(passes)


def _weights(design: Design) -> list[str]:
    scaling, weights, lines = design.model.scaling, design.weights, ["", "Weights, in your units:"]
    for name, weight, unit in (
        ("output_weight", weights.output, scaling.y_unit),
        ("terminal_weight", weights.terminal, scaling.y_unit),
        ("input_weight", weights.input, scaling.u_unit),
        ("rate_weight, as given or chosen", weights.rate + design.suppression, scaling.u_unit),
    ):
        own = weight / np.outer(unit, unit)
        rows = [np.diag(own)] if np.count_nonzero(own) == np.count_nonzero(np.diag(own)) else own
        lines.append(f"  {name}: " + "; ".join(", ".join(f"{v:.6g}" for v in row) for row in rows))
    if design.options.output_priority is not None:
        lines.append(f"  output_priority: {np.asarray(design.options.output_priority).tolist()}")
    return lines


def about_filter(own: Filter) -> list[str]:
    if own.limit is None:
        return ["An estimator of a plant's inputs from its outputs.", *_channels(own.behavior, [])]
    opening = "A disturbance observer: it makes a loaded plant act as if it received the command."
    return [opening, *_channels(own.behavior, []), *_limits([own.limit])]


def _channels(behavior: Behavior, known: Sequence[int]) -> list[str]:
    scaling, dt = model_of(behavior).scaling, behavior.dt
    lines = [
        "",
        f"Sample time: {f'{dt:.9g}' if dt else 'that of the log'}. Call it once per sample.",
        "",
        "Channels. Each is in the units of its column in the log, which had this mean and spread:",
    ]
    places = [f"u[{j}]" for j in range(scaling.m)] + [f"y[{j}]" for j in range(len(scaling.y_unit))]
    for j, name in enumerate(behavior.input_names + behavior.output_names):
        role = ", known" * (j in known)
        lines.append(
            f"  {places[j]} {name!r}{role}: {scaling.center[j]:.6g}, {scaling.unit[j]:.3g}"
        )
    return lines


def _limits(limits: Sequence[Limit]) -> list[str]:
    lines = []
    for own, row in ((limit.set, row) for limit in limits for row in limit.rows):
        numbers = (
            f": [{', '.join(f'{value:g}' for value in own.A[row])}] times it <= {own.b[row]:g}"
        )
        lines.append(f"  {own.names[row]}{numbers * bool(row >= own.sides)}")
    return ["", "Limits:" if lines else "Limits: none.", *lines]
