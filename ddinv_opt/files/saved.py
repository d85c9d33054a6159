"""A behavior as a versioned npz file: plain arrays, and one JSON text for the rest.

The file holds the learnt relation itself, so that it plans the same in every release, and the
log, so that it can be judged again. docs/files.md describes the format.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..arrays import Array, frozen
from ..atomic import PathLike, Writer
from ..errors import DataError
from ..experiment import Experiment, as_experiments
from ..learning.clean import Outlier
from ..learning.survey import Choices
from ..model.dynamics import Dynamics
from ..model.model import Model
from ..model.narx import Narx
from ..model.scaling import Scaling
from .guards import checked_file, damaged

# A linear behavior is still written as version 1, which every release opens.
VERSION = 2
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
    "hidden": bool,
}
# Files without the fact `hidden` have these words in one of their doubts instead.
_HIDDEN = "follows from the outputs almost exactly, as under feedback"


@dataclass(frozen=True)
class Saved:
    """What a file holds. The log is the cleaned one, and `outliers` has the values as recorded.

    `held` is the held-out measurement, its prediction and the restart. It is empty if the log
    was too short to split, and None if the file does not say.
    """

    experiments: tuple[Experiment, ...]
    choices: Choices
    model: Model
    outliers: tuple[Outlier, ...]
    scores: dict[str, float]
    held: tuple[Any, ...] | None


def saver(saved: Saved) -> Writer:
    """Return what writes a behavior's file."""
    experiments, model = saved.experiments, saved.model
    first = experiments[0]
    facts = {name: kind(getattr(model, name)) for name, kind in _FACTS.items()}
    facts.update(
        choices={name: getattr(saved.choices, name) for name in _CHOICES},
        outliers=saved.outliers,
        scores=saved.scores,
        input_names=first.input_names,
        output_names=first.output_names,
        dt=[item.dt for item in experiments],
    )
    arrays: dict[str, Any] = {MARKER: 1}
    if model.narx is not None:
        arrays = {MARKER: VERSION} | {f"terms_{name}": getattr(model.narx, name) for name in _NARX}
        facts.update(terms=model.narx.names, terms_restart=model.narx.restart)
    if saved.held is not None:
        arrays["held"] = np.array(saved.held[:2])
        facts["restart"] = saved.held[2] if saved.held else None
    arrays["facts"] = json.dumps(facts)
    for owner, shapes in ((model.dynamics, _RELATION), (model.scaling, _SCALING), (model, _MODEL)):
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
        if any(sizes.get(k, size) != size for k, size in shape) or np.isnan(arrays[name]).any():
            raise ValueError(f"{name} is malformed")
    model = Model(
        dynamics=Dynamics(**{name: arrays[name] for name in _RELATION}),
        scaling=Scaling(arrays["center"], arrays["unit"], m),
        **{name: arrays[name] for name in _MODEL},  # type: ignore[arg-type]
        **{name: kind(facts[name]) for name, kind in _FACTS.items()},
        narx=_narx(arrays, facts, m, p) if arrays[MARKER] > 1 else None,
    )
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
    return Saved(
        experiments, Choices(**facts["choices"]), model, outliers, facts.get("scores", {}), held
    )


def _narx(arrays: dict[str, Array], facts: dict[str, Any], m: int, p: int) -> Narx:
    parts = [arrays[f"terms_{name}"] for name in _NARX]
    restart = None if facts["terms_restart"] is None else max(int(facts["terms_restart"]), 1)
    narx = Narx(*parts, m, tuple(map(str, facts["terms"])), restart)  # type: ignore[call-arg,arg-type]
    # One step has the right shape only if all the parts fit together.
    step = narx.slopes(np.zeros((1, (facts["past"] + 1) * (m + p))))
    if (
        step.shape[1] != p
        or narx.errors.shape[1:] != narx.coefficients.shape
        or not all(np.isfinite(part).all() for part in parts)
    ):
        raise ValueError("the terms are malformed")
    return narx
