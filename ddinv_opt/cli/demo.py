"""The command `ddinv-opt demo`, which runs a whole example."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from ..arrays import Array
from ..atomic import write_files
from ..behavior.behavior import Behavior
from ..errors import DataError
from ..files.logs import read_experiment
from ..files.writing import csv_writer, time_column
from ..planning.excitation import excitation
from ..problem.sets import Box
from .console import say, show
from .plan import plan
from .problem import ProblemFlags, TaskFlags
from .sources import Source

DT, LIMIT, NOISE = 0.01, 1.0, 0.01
# The true plant: a mass on a spring, resonant at 3 Hz, with a steady gain of one.
POLE = 0.98 * np.exp(2j * np.pi * 3 * DT)


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("ddinv-demo"),
) -> None:
    """Log a simulated plant, plan from the log, and replay the plan. Needs no file."""
    from ..plots import canvas, signals

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot make the folder {out}: {error.strerror}. Choose another."
        ) from None
    log, wanted, planned, replay = (
        out / name for name in ("log.csv", "reference.csv", "plan.csv", "replay.png")
    )
    u = excitation(Box(-LIMIT, LIMIT), samples=1000, hold=2)[:, 0]
    y = _true_plant(u) + NOISE * np.random.default_rng(1).standard_normal(len(u))
    reference = np.repeat([0.0, 0.7, -0.5, 0.3], [30, 70, 70, 70])
    times = time_column(len(u), DT)[1]
    write_files(
        {
            log: csv_writer(["time", "force", "position"], np.column_stack([times, u, y.round(5)])),
            wanted: csv_writer(
                ["time", "position"], np.column_stack([times[: len(reference)], reference])
            ),
        }
    )
    show({"Plant": f"a noisy mass on a spring, logged in {log}"})
    limits = ProblemFlags(lower=f"{-LIMIT:g}", upper=f"{LIMIT:g}")
    plan(Source([log], "force", "position"), TaskFlags(wanted), limits, out=planned)

    from ..planning.feedforward import feedforward

    behavior = Behavior(read_experiment(log, inputs="force", outputs="position"))
    inputs = {
        "clipped inverse": np.clip(feedforward(behavior, reference).u[:, 0], -LIMIT, LIMIT),
        "plan": read_experiment(planned, inputs="force", outputs="position_predicted").u[:, 0],
    }
    runs = {label: (signal, _true_plant(signal)) for label, signal in inputs.items()}
    figure = signals.replay_figure(
        ["position", "force"], times[: len(reference)], reference, runs, LIMIT
    )
    canvas.finish(figure, replay)
    errors = {label: np.sqrt(np.mean((run[1] - reference) ** 2)) for label, run in runs.items()}
    show(
        {
            "True RMS error": ", ".join(
                f"{label} {errors[label]:.3f}" for label in reversed(errors)
            ),
            "Wrote": str(replay),
        }
    )
    files = [
        os.path.join(".", path) if str(path).startswith("-") else str(path)
        for path in (log, wanted, planned)
    ]
    command = [
        *("ddinv-opt", "plan", files[0], "--inputs", "force", "--outputs", "position"),
        *(
            "--reference",
            files[1],
            "--min",
            f"{-LIMIT:g}",
            "--max",
            f"{LIMIT:g}",
            "--out",
            files[2],
        ),
    ]
    say("\nTo repeat the plan:\n", shlex.join(command))


def _true_plant(u: Array) -> Array:
    y, gain = np.zeros(len(u) + 2), abs(1 - POLE) ** 2
    for k, force in enumerate(u):
        y[k + 2] = 2 * POLE.real * y[k + 1] - abs(POLE) ** 2 * y[k] + gain * force
    return y[1:-1]
