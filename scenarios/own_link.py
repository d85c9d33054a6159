"""A link of one's own, to the model of the Temperature Control Lab in the `tclab` package.

The model runs 200 times as fast as the board would, so a sample of 4 s takes 20 ms.
"""

import random

import numpy as np
from tclab import TCLabModel

import ddinv_opt as dd
from drawing import draw

SAMPLE, WANTED = 4.0, 50.0
random.seed(0)  # Of the model's noise.


class LabLink:
    """All that `operate` needs is `period`, `read` and `write`. `safe` is optional."""

    period = 0.02

    def __init__(self) -> None:
        self.lab, self.seconds, self.safe = TCLabModel(synced=False), 0.0, {"heater": 0.0}

    def read(self) -> dict[str, float]:
        self.seconds += SAMPLE
        self.lab.update(self.seconds)
        return {"heater": self.lab.Q1(), "temp": self.lab.T1}

    def write(self, values: dict[str, float]) -> None:
        self.lab.Q1(values["heater"])


link, heater, temp = LabLink(), dd.excitation(dd.Box(10, 90), samples=900, hold=15), []
for (power,) in heater:
    temp.append(link.read()["temp"])
    link.write({"heater": power})
behavior = dd.Behavior(dd.Experiment(heater, temp, input_names=["heater"], output_names=["temp"]))
tracker = dd.Tracker(behavior, 30, input_set=dd.Box(0, 100))
run = dd.operate(dd.Controller(tracker, offset_free=True), link, WANTED, steps=200, write=True)

error = abs(np.nanmean(run.y[-30:]) - WANTED)
print(f"Mean error at the end: {error:.2f} K. The heater is left at {link.lab.Q1()}%")
lines = {"measured": run.y, "set point": run.reference}
draw("A loop on a link of one's own", {"temperature": lines, "heater": {"applied": run.u}})
