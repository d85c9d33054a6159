"""A behavior as a versioned npz file: plain arrays, and one JSON text for the rest.

The file holds the learnt relation itself, so that it plans the same in every release, and the
log, so that it can be judged again. docs/files.md describes the format.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np

from ..arrays import Array, frozen
from ..atomic import PathLike, Writer
from ..errors import DataError
from ..experiment import Experiment, as_experiments
from ..learning.clean import Outlier
from ..learning.deadtime import MAX_PAST
from ..learning.survey import Choices
from ..model.batch import BatchPlant
from ..model.dynamics import Dynamics
from ..model.linear import LinearPlant
from ..model.model import Model
from ..model.narx import Narx
from ..model.nonlinear import NarxPlant
from ..model.plant import Need, Plant
from ..model.scaling import Scaling
from ..model.shapes import RISE, SIZE
from .guards import checked_file, damaged

# A behavior is written in the oldest version that holds it, so that most releases open it.
VERSION = 4
MARKER = "ddinv_opt_behavior"
# Each array's shape, in states n, inputs m, outputs p, channels c and window entries w.
_RELATION = {
    "A": "nn",
    "B": "nm",
    "C": "pn",
    "D": "pm",
    "f": "n",
    "d": "p",
    "K": "np",
    "noise": "pp",
}
_SCALING = {"center": "c", "unit": "c"}
_MODEL = {
    "origin": "w",
    "span": "w*",
    "state": "nw",
    "gain": "np",
    "errors": "**pm",
    "input_mean": "m",
    "persistence": "m",
    "zeros": "*",
}
_NARX = ("coefficients", "arguments", "low", "high", "kinds", "factors", "errors")
_CHOICES = ("past", "method", "offset", "feedthrough")
_FACTS = {
    "past": int,
    "order": int,
    "delay": int,
    "inherent_delay": int,
    "rank": int,
    "offset": bool,
    "method": str,
    "doubts": tuple,
}
_NEWER: dict[str, Any] = {"known": tuple, "measured": tuple}
# Files without the fact `hidden` have these words in one of their doubts instead.
_HIDDEN = "follows from the outputs almost exactly, as under feedback"


@dataclass(frozen=True)
class Saved:
    """What a file holds. The log is the cleaned one, and `outliers` has the values as recorded.

    `held` is the held-out measurement, its prediction and the restart. It is empty if the log
    was too short to split, and None if the file does not say. `gaps` flags the outputs that were
    not measured, and `fit_as_given` is the held-out fit with the outliers left in. If the log
    stands for a measured `response`, that has its frequencies in rad/sample and its values.
    """

    experiments: tuple[Experiment, ...]
    choices: Choices
    model: Model
    outliers: tuple[Outlier, ...]
    scores: dict[str, float]
    held: tuple[Any, ...] | None
    gaps: Array | None = None
    fit_as_given: tuple[float, ...] | None = None
    response: tuple[Array, Array] | None = None


def _narx_of(model: Model) -> Narx | None:
    return model.plant.narx if isinstance(model.plant, NarxPlant) else None


def _batch_of(model: Model) -> tuple[int, tuple[float, ...]]:
    """Return a batch's length and its first [u, y], or 0 and nothing for any other plant."""
    plant = model.plant
    return (plant.length, plant.first) if isinstance(plant, BatchPlant) else (0, ())


def _version(model: Model) -> int:
    narx = _narx_of(model)
    if model.wraps:
        return 4
    if (
        model.known
        or model.measured
        or (narx and (narx.latent or narx.kinds.max(initial=0) > SIZE))
    ):
        return 3
    return 1 if narx is None else 2


def saver(saved: Saved) -> Writer:
    """Return what writes a behavior's file."""
    experiments, model = saved.experiments, saved.model
    model.plant.require(Need.COEFFICIENTS, "Saving")
    first = experiments[0]
    facts = {name: kind(getattr(model, name)) for name, kind in _FACTS.items()}
    facts.update(
        hidden=bool(model.masked),
        choices={name: getattr(saved.choices, name) for name in _CHOICES},
        outliers=saved.outliers,
        scores=saved.scores,
        input_names=first.input_names,
        output_names=first.output_names,
        dt=[item.dt for item in experiments],
    )
    arrays: dict[str, Any] = {MARKER: (version := _version(model))}
    if (narx := _narx_of(model)) is not None:
        arrays |= {f"terms_{name}": getattr(narx, name) for name in _NARX}
        facts.update(terms=narx.names, terms_restart=narx.restart)
        if narx.latent:
            arrays["terms_gain"], facts["terms_settling"] = narx.gain, narx.settling
    if version > 2:
        facts.update({name: getattr(model, name) for name in _NEWER})
        facts["batch"], facts["batch_start"] = _batch_of(model)
    if version > 3:
        facts["wraps"] = model.wraps
    if saved.response is not None:
        arrays["response_omega"], arrays["response"] = saved.response
    if saved.gaps is not None:
        arrays["log_gaps"] = saved.gaps
    if saved.fit_as_given is not None:
        facts["fit_as_given"] = saved.fit_as_given
    if saved.held is not None:
        arrays["held"] = np.array(saved.held[:2])
        facts["restart"] = saved.held[2] if saved.held else None
    arrays["facts"] = json.dumps(facts)
    for owner, shapes in ((model.nominal, _RELATION), (model.scaling, _SCALING), (model, _MODEL)):
        arrays.update({name: getattr(owner, name) for name in shapes})
    arrays["lengths"] = [len(item) for item in experiments]
    arrays["log_u"] = np.concatenate([item.u for item in experiments])
    arrays["log_y"] = np.concatenate([item.y for item in experiments])

    def write(stream: IO[bytes]) -> None:
        np.savez(stream, **arrays)

    return write


def is_saved(path: PathLike) -> bool:
    """Say whether a file is a saved behavior, of any version."""
    return f"{MARKER}.npy" in checked_file(path)[2]


def load(path: PathLike) -> Saved:
    """Read and check a behavior's file."""
    if not is_saved(path):
        raise DataError(
            f"{path} is not a saved behavior. Write one with Behavior.save, or read a log with "
            "read_experiment."
        )
    try:
        with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as archive:
            version = int(archive[MARKER])
            if version <= VERSION:
                return _contents({name: archive[name] for name in archive.files})
    except Exception as error:  # zipfile, numpy and json each have their own types.
        raise damaged(path) from error
    raise DataError(
        f"{path} has format version {version}, which is newer than the {VERSION} that this "
        "release reads. Upgrade ddinv-opt."
    )


def _contents(arrays: dict[str, Array]) -> Saved:
    facts = json.loads(str(arrays["facts"]))
    facts.setdefault("hidden", any(_HIDDEN in doubt for doubt in facts["doubts"]))
    m, p = len(facts["input_names"]), len(facts["output_names"])
    sizes = {"n": len(arrays["A"]), "m": m, "p": p, "c": m + p, "w": 1 + facts["past"] * (m + p)}
    for name, letters in (_RELATION | _SCALING | _MODEL).items():
        shape = zip(letters, arrays[name].shape, strict=True)
        if (
            any(sizes.get(k, size) != size for k, size in shape)
            or not np.isfinite(arrays[name]).all()
        ):
            raise ValueError(f"{name} is malformed")
    model = Model(
        nominal=Dynamics(**{name: arrays[name] for name in _RELATION}),
        scaling=Scaling(arrays["center"], arrays["unit"], m),
        **{name: arrays[name] for name in _MODEL},  # type: ignore[arg-type]
        **{name: kind(facts[name]) for name, kind in _FACTS.items()},
        masked=bool(facts["hidden"]),
        **{name: kind(facts[name]) for name, kind in _NEWER.items() if arrays[MARKER] > 2},
        wraps=tuple(map(float, facts["wraps"])) if arrays[MARKER] > 3 else (),
        kind=_kind(arrays, facts, m, p),
    )
    _require_consistent(model, arrays, facts)
    cuts = np.cumsum(arrays["lengths"])[:-1]
    names = {key: facts[key] for key in ("input_names", "output_names")}
    parts = zip(
        np.split(arrays["log_u"], cuts), np.split(arrays["log_y"], cuts), facts["dt"], strict=True
    )
    experiments = as_experiments([Experiment(u, y, dt=dt, **names) for u, y, dt in parts])
    outliers = tuple(Outlier(*item) for item in facts.get("outliers", ()))
    if not all(0 <= bad.channel < m + p for bad in outliers):
        raise ValueError("outliers is malformed")
    held: tuple[Any, ...] | None = None
    if "held" in arrays:
        rows = arrays["held"]
        held = (*frozen(rows.reshape(2, -1, p)), facts["restart"]) if rows.size else ()
        if held and not (np.isfinite(held[0]) | (np.isnan(held[0]) & bool(model.measured))).all():
            raise ValueError("held is not finite")
        if held and not (held[2] is None or (type(held[2]) is int and held[2] > 0)):
            raise ValueError("restart is malformed")
    choices = Choices(
        **facts["choices"], known=model.known, batch=bool(_batch_of(model)[0]), wraps=model.wraps
    )
    fit = tuple(map(float, facts["fit_as_given"])) if "fit_as_given" in facts else None
    if fit is not None and (len(fit) != p or not isinstance(facts["fit_as_given"], list)):
        raise ValueError("fit_as_given is malformed")
    scores = facts.get("scores", {})
    response = (arrays["response_omega"], arrays["response"]) if "response" in arrays else None
    if response and (
        response[1].shape != (len(response[0]), p, m) or not np.isfinite(response[1]).all()
    ):
        raise ValueError("response is malformed")
    return Saved(
        experiments, choices, model, outliers, scores, held, arrays.get("log_gaps"), fit, response
    )


def _require_consistent(model: Model, arrays: dict[str, Array], facts: dict[str, Any]) -> None:
    """Raise if the parts of a file contradict each other, or its version."""
    m, p, lengths, noise = model.m, model.p, arrays["lengths"], model.nominal.noise
    gaps = arrays.get("log_gaps")
    holds = {
        "version": _version(model) == arrays[MARKER]
        and ("terms" in facts) == bool(_narx_of(model)),
        "unit": (model.scaling.unit > 0).all(),
        "noise": np.linalg.eigvalsh(noise + noise.T).min() >= -1e-9 * np.abs(noise).max(),
        "log": lengths.min() > 0 and arrays["log_y"].shape == (lengths.sum(), p),
        "log_y": np.isfinite(arrays["log_y"]).all(),
        "structure": min(model.past - 1, model.order, model.delay, model.inherent_delay) >= 0,
        "delay": max(model.delay, model.inherent_delay) <= 10 * MAX_PAST,
        "rank": 0 <= model.rank <= min(m, p),
        "known": set(model.known) < set(range(m)),
        "wraps": len(model.wraps) in (0, p) and all(0 <= period < np.inf for period in model.wraps),
        "gaps": gaps is None
        or (
            gaps.shape == arrays["log_y"].shape
            and gaps.dtype == bool
            and bool(model.measured)
            and not gaps.all(axis=0).any()
        ),
        "measured": len(model.measured) in (0, p)
        and all(0 < share <= 1 for share in model.measured),
    }
    for name in [name for name, held in holds.items() if not held]:
        raise ValueError(f"{name} contradicts the rest")


def _kind(
    arrays: dict[str, Array], facts: dict[str, Any], m: int, p: int
) -> Callable[[Model], Plant]:
    """Return what makes the file's plant."""
    length, first = (facts["batch"], facts["batch_start"]) if arrays[MARKER] > 2 else (0, ())
    has_terms = any(name.startswith("terms_") for name in arrays)
    if not (
        0 <= length <= arrays["lengths"].max()
        and len(first) == (m + p) * bool(length)
        and np.isfinite(first).all()
        and (has_terms or not length)
    ):
        raise ValueError("batch contradicts the rest")
    if not has_terms:
        return LinearPlant
    narx = _narx(arrays, facts, m, p)
    if length:
        return partial(BatchPlant, narx=narx, length=int(length), first=tuple(first))
    return partial(NarxPlant, narx=narx)


def _narx(arrays: dict[str, Array], facts: dict[str, Any], m: int, p: int) -> Narx:
    parts = [arrays[f"terms_{name}"] for name in _NARX]
    restart = None if facts["terms_restart"] is None else max(int(facts["terms_restart"]), 1)
    narx = Narx(*parts, m, tuple(map(str, facts["terms"])), restart)  # type: ignore[call-arg,arg-type]
    if "terms_gain" in arrays:
        narx = replace(narx, gain=arrays["terms_gain"], settling=int(facts["terms_settling"]))
        parts.append(narx.gain)
    # One step has the right shape only if all the parts fit together. The compiled loops check
    # none.
    narx.slopes(np.zeros((1, (narx.past + 1) * (m + narx.size))))
    if (
        narx.p != p
        or (narx.latent and narx.gain.shape != (narx.latent, p))
        or not (1 <= narx.past <= facts["past"] and 0 <= narx.settling <= 1e5)
        or not narx.low.shape == narx.high.shape == narx.kinds.shape == (len(narx.arguments),)
        or not ((narx.low <= narx.high).all() and (np.diff(narx.kinds) >= 0).all())
        or not np.isin(narx.kinds, range(RISE + 1)).all()
        or narx.factors.shape != (narx.coefficients.shape[1] - 1 - narx.width, 3)
        or not np.isin(narx.factors, range(len(narx.kinds) + 1)).all()
        or narx.errors.shape[1:] != narx.coefficients.shape
        or not all(np.isfinite(part).all() for part in parts)
    ):
        raise ValueError("the terms are malformed")
    return narx
