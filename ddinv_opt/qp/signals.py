"""A plan's signals as dense matrices over g, and the layout of its parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arrays import Array
from ..model.bases import PredictionMatrices, correction_size, ripple_matrix
from ..model.prediction import Prediction
from ..problem.design import Design
from ..problem.weights import fit_error_factor


def signal_matrices(design: Design, matrices: PredictionMatrices) -> dict[str, Array]:
    """Return each source that a term can use, over the columns [g, 1, correction, u(k-1)]."""
    m = design.model.m
    found = {
        "u": matrices.U,
        "y": matrices.Y,
        "final": np.vstack([matrices.final_state, matrices.U[-m:]]),
        "final_change": matrices.final_change,
    }
    found = {name: np.hstack([rows, np.zeros((len(rows), m))]) for name, rows in found.items()}
    past = np.eye(m, found["u"].shape[1], found["u"].shape[1] - m)
    if design.model.periods:
        ripple = np.pad(
            ripple_matrix(design.model, np.arange(-1, design.samples)),
            ((0, 0), (matrices.size + 1, m)),
        )
        past = past + ripple[:m]
        found |= {"u": found["u"] - ripple[m:], "drive": found["u"], "drive_past": past}
    if design.cautious:
        factor = fit_error_factor(design.model, design.weights, design.samples)
        held = factor.reshape(len(factor), -1, m).sum(axis=1)
        found["fit_error"] = factor @ found.get("drive", found["u"]) - held @ past
    return found


class Layout:
    """Where each part is in the flat parameters of a plan, which are in the user's units.

    The correction and the goal are scaled. The vector may stop short, and is zero from there, or
    go on with the values of the user's own parameters. The room has a column for each output's
    upper limit, and then for each lower one. A price unit that is not zero says by what the user's
    price was divided.
    """

    def __init__(self, design: Design) -> None:
        model, samples, self.design = design.model, design.samples, design
        sizes = {
            "history": model.history_size,
            "reference": samples * model.p,
            "correction": correction_size(model),
            "goal": 0 if design.terminal_cost is None else len(design.terminal_cost),
            "input_reference": samples * model.m,
            "known": samples * len(design.known),
            "input_price": samples * model.m * design.priced,
            "price_unit": int(design.priced),
            "probe": samples * model.m * design.probed,
            "room": samples * 2 * model.p * design.tightened,
        }
        ends = pairwise([0, *accumulate(sizes.values())])
        self.parts = {name: slice(*pair) for name, pair in zip(sizes, ends, strict=True)}
        self.size = sum(sizes.values())
        self.history, self.reference, self.correction, self.goal, self.wanted, self.known = list(
            self.parts.values()
        )[:6]
        self.price = self.parts["input_price"]
        self._zeros = [(name, np.zeros(size)) for name, size in sizes.items()]
        middle, end = 1 + model.past * model.m, 1 + model.past * (model.m + model.p)
        self.recent = slice(middle - design.depth * model.m, middle)
        self.recent_outputs = slice(end - design.depth * model.p, end)

    def padded(self, parameters: Array) -> Array:
        """Return a copy of the parameters, with the zeros that a short vector leaves out."""
        return np.concatenate((parameters, np.zeros(max(self.size - len(parameters), 0))))

    def pack(self, parts: Mapping[str, Array]) -> Array:
        """Return the parameters for some parts, by name. Those that are left out are zero."""
        pieces, left = [], len(parts)
        for name, zeros in self._zeros:
            pieces.append(piece := parts.get(name, zeros))
            if not (left := left - (piece is not zeros)):
                break
        return np.concatenate(pieces, None)

    def rows(self, parameters: Array, name: str) -> Array:
        """Return a part that has a row per sample."""
        part = self.parts[name]
        flat = (parameters if len(parameters) >= part.stop else self.padded(parameters))[part]
        return flat.reshape(self.design.samples, len(flat) // self.design.samples)

    def signals(self, parameters: Array) -> tuple[Array, ...]:
        """Return the reference, the input reference and the known inputs, a row per sample."""
        names = ("reference", "input_reference", "known")
        return tuple(self.rows(parameters, name) for name in names)

    def demands(self, recent: Sequence[Array]) -> Array:
        """Return the reference and the known inputs at both ends of each of some plans."""
        p, known = self.design.model.p, len(self.design.known)
        places = np.append(self.reference.start + np.arange(p), self.known.start + np.arange(known))
        places = np.append(
            places, places + (self.design.samples - 1) * np.repeat([p, known], [p, known])
        )
        return np.array([parameters.take(places) for parameters in recent]).reshape(-1, len(places))

    def values(self, parameters: Array) -> dict[str, Array]:
        """Return what the terms need beside u and y, scaled and with a row per sample."""
        model, known = self.design.model, self.design.known
        scaling, (reference, wanted, given) = model.scaling, self.signals(parameters)
        return {
            "reference": scaling.scale_y(reference),
            "input_reference": scaling.scale_u(wanted),
            "known": (given - scaling.u_center[known]) / scaling.u_unit[known],
            "u_past": scaling.scale_u(model.split(parameters[self.history])[0]),
            "input_price": parameters[self.price].reshape(-1, model.m) * scaling.u_unit,
            "probe": scaling.scale_u(parameters[self.parts["probe"]].reshape(-1, model.m)),
            "room": parameters[self.parts["room"]].reshape(-1, 2 * model.p)
            / np.tile(scaling.y_unit, 2),
        }

    def prediction(self, parameters: Array) -> Prediction:
        """Return the plant at the start of a plan whose stages vary.

        A loop's correction has a shift of y(0) and a constant on the outputs. Both are added to
        steps of the plant.
        """
        model, samples = self.design.model, self.design.samples
        plant, history, n, p = model.plant, parameters[self.history], model.nominal.n, model.p
        state, offsets = plant.start(history), None
        if len(correction := parameters[self.correction]):
            offsets = np.zeros((samples, len(plant.held_row(state))))
            offsets[:, :p] = correction[-p:]
            offsets[0] += plant.corrected(correction[n : n + p])
        y_past = model.scaling.scale_y(model.split(history)[1])
        return Prediction(plant, state, y_past, np.zeros((samples, p)), offsets)

    def maps(self, width: int) -> dict[str, Any]:
        """Return the sparse map from `width` parameters to each scaled value that terms can use."""
        model, known, every = (
            self.design.model,
            self.design.known,
            sp.eye_array(width, format="csr"),
        )
        scaling = model.scaling

        def scaled(part: slice, center: Array, unit: Array) -> Any:
            center, unit = (np.resize(v, part.stop - part.start) for v in (center, unit))
            rows = np.tile(np.arange(len(unit)), 2)
            columns = np.append(np.arange(part.start, part.stop), np.zeros(len(unit), int))
            entries = np.append(1 / unit, -center / unit)
            return sp.csr_array((entries, (rows, columns)), shape=(len(unit), width))

        return {
            "window": sp.csr_array(model.to_coordinates) @ every[self.history],
            "u_past": scaled(self.recent, scaling.u_center, scaling.u_unit),
            "y_past": scaled(self.recent_outputs, scaling.y_center, scaling.y_unit),
            "reference": scaled(self.reference, scaling.y_center, scaling.y_unit),
            "input_price": scaled(self.price, 0 * scaling.u_unit, 1 / scaling.u_unit),
            "probe": scaled(self.parts["probe"], scaling.u_center, scaling.u_unit),
            "room": scaled(self.parts["room"], 0 * scaling.y_unit, scaling.y_unit),
            "correction": every[self.correction],
            "goal": every[self.goal],
            "input_reference": scaled(self.wanted, scaling.u_center, scaling.u_unit),
            "known": scaled(self.known, scaling.u_center[known], scaling.u_unit[known]),
        }
