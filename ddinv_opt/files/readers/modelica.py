"""The results that Dymola and OpenModelica save as MAT files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...arrays import Array
from ..variables import Variable


def variables(path: Path) -> list[Variable]:
    """Return each trajectory under its name. Parameters, which are in `data_1`, are left out."""
    from scipy.io import loadmat

    loaded = loadmat(path, appendmat=False, chars_as_strings=False)
    turned = "binTrans" in _words(loaded["Aclass"])
    parts = {key: own.T if turned else own for key, own in loaded.items() if key[0] != "_"}
    if "dataInfo" in parts:
        names, places = _words(parts["name"]), parts["dataInfo"][:, :2].astype(int).tolist()
    else:
        names = _words(parts["names"])
        parts["data_2"], places = parts["data"], [[2, j + 1] for j in range(len(names))]
    data = parts["data_2"]
    # An event has a row before it and one after it, at the same time.
    data = data[np.append(np.diff(data[:, 0]) > 0, True)].astype(float)
    clock = data[:, 0]
    # An alias has the column of another, with a minus if it is its negative.
    return [
        Variable(name, data[:, column - 1] if column > 0 else -data[:, -column - 1], (name,), clock)
        for name, (block, column) in zip(names, places, strict=True)
        if block != 1
    ]


def _words(letters: Array) -> list[str]:
    return ["".join(row).strip("\0 ") for row in letters.tolist()]
