"""What every nonlinear candidate shares: the log, the way that it is fitted, and its score."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...experiment import Experiment
from ...model.dynamics import radius
from ...model.model import Model
from ...model.narx import Narx
from ...model.scaling import Scaling
from ..descent import descend
from ..judge import USELESS
from ..runs import Runs
from .fitting import HORIZONS, Freedom, FreeRun, stretches

# The share of the log that the candidates are fitted to, and the parts in which the rest is scored.
FITTED_SHARE, SCORED_PARTS = 0.6, 4
# Output values in one step of a fit, and in one of the winner's last fit.
VALUES, FINAL_VALUES = 6000, 24_000
# A log with fewer samples than this is short: one end of it is little to judge by.
SHORT = 3000
# A kind is given up once the logarithm of its squared error is this far above the best so far.
HOPELESS = 0.5


@dataclass(frozen=True)
class Candidate:
    """A relation as fitted to the first part of the log, and what fits it to the whole.

    `doubt` is the squared error, per output, that its plans risk beyond what held-out data show.
    """

    name: str
    early: Narx
    refitted: Callable[[], Narx]
    doubt: Array | float = 0.0


def centered_scaling(experiments: Sequence[Experiment], linear: Model) -> Scaling:
    """Return the linear fit's units, about the log's mean."""
    rows = np.concatenate([np.hstack([item.u, item.y]) for item in experiments])
    return Scaling(np.nanmean(rows, axis=0), linear.scaling.unit, linear.m)


class TrainingData:
    """The estimation and validation data on which every nonlinear candidate is fitted and scored.

    The log is scaled, with NaN where an output was not measured. `seen` is its estimation part, and
    `linear` the linear fit to beat. The score is the simulation error on the rest, over `horizon`
    samples at a time. `leading` is the best score so far.
    """

    def __init__(self, experiments: Sequence[Experiment], linear: Model) -> None:
        scaling = centered_scaling(experiments, linear)
        self.linear, self.runs = linear, Runs.of(experiments, scaling, True, False)
        self.m, self.p, self.total = linear.m, linear.p, self.runs.windows(0)
        self.names = experiments[0].input_names + experiments[0].output_names
        self.cut, self.logged = int(FITTED_SHARE * self.total), np.concatenate(self.runs.signals)
        self.seen = [signal[:last] for signal, _, last in self.runs.rows(0, self.cut)]
        # Each input acts from its first sample of response on.
        response = np.abs(linear.nominal.markov(linear.past + 2)).max(axis=1)
        self.first = np.argmax(response > 1e-9 * response.max(), axis=0)
        self.is_stable = radius(linear.nominal.A) < 0.9995
        self.horizon, self.leading = HORIZONS[-1], np.inf

    def free_run(
        self,
        narx: Narx,
        free: Freedom,
        signals: Sequence[Array],
        length: int,
        values: int,
        unscored: int = 0,
    ) -> FreeRun:
        """Return the relation on pieces of about this length, each but for its first samples."""
        lead, pieces = narx.past, []
        length = min(length, max(map(len, signals)) - lead)
        spans = [
            (k, int(start))
            for k, signal in enumerate(signals)
            if len(signal) > lead + unscored + 1
            for start in np.linspace(
                0, max(len(signal) - lead - length, 0), -((lead - len(signal)) // length)
            )
        ]
        if not spans:
            raise np.linalg.LinAlgError("The runs are shorter than the window.")
        picks = np.linspace(0, len(spans) - 1, min(len(spans), max(values // (self.p * length), 2)))
        states = {k: narx.observed(signals[k]) for k in {spans[int(pick)][0] for pick in picks}}
        for k, start in (spans[int(pick)] for pick in picks):
            piece = np.zeros((lead + length, narx.m + narx.size))
            rows, outputs = slice(start, start + len(piece)), slice(narx.m, narx.m + narx.p)
            piece[lead:, outputs] = np.nan
            own = states[k][rows]
            piece[: len(own)] = own
            piece[lead : len(own), outputs] = signals[k][rows][lead:, narx.m :]
            piece[lead : lead + unscored, outputs] = np.nan
            pieces.append(piece)
        return FreeRun(narx, free, np.array(pieces))

    def fitted(
        self,
        narx: Narx,
        free: Freedom,
        signals: Sequence[Array],
        lengths: Sequence[int],
        steps: int,
        values: int = VALUES,
        unscored: int = 0,
    ) -> FreeRun:
        """Return the fit after some steps on pieces of each of these lengths in turn."""
        for length in lengths:
            run = descend(
                self.free_run(narx, free, signals, length, values, unscored), steps, 1e-3, 5.0
            )
            narx = run.narx
        return run

    def finished(
        self, narx: Narx, free: Freedom, lengths: Sequence[int], steps: int, unscored: int = 0
    ) -> Narx:
        """Return the relation as fitted to the whole log, with draws of its error."""
        run = self.fitted(narx, free, self.runs.signals, lengths, steps, FINAL_VALUES, unscored)
        return replace(run.narx, errors=run.drawn(self.total))

    def misses(self, narx: Narx | None, seen: bool = False) -> Array:
        """Return the squared error of free runs, per unseen part and output.

        None is the linear fit. With `seen`, the parts are those that the fit was made to.
        """
        spans, model, scaling = (
            self.runs.rows(*(0, self.cut) if seen else (self.cut, self.total)),
            self.linear,
            self.runs.scaling,
        )
        lead, shown = max(model.past, int(self.first.max()) + 10), self.m + self.p
        horizon = min(self.horizon, max((self.total - self.cut) // 3, 1))

        def cut(rows: Sequence[Array]) -> Array:
            unseen = [
                own[max(first - lead, 0) : last]
                for own, (_, first, last) in zip(rows, spans, strict=True)
            ]
            return stretches(unseen, lead, horizon, 2 * VALUES)

        measured = cut([signal for signal, _, _ in spans])
        if narx is None:
            given = scaling.restore(measured)
            y = scaling.scale_y(
                np.array([model.predict(model.after(s[:lead]), s[lead:, : self.m]) for s in given])
            )
        else:
            starts = cut([narx.observed(signal) for signal, _, _ in spans])
            y = narx.run(starts[:, lead - narx.past :])[:, narx.past :, self.m : shown]
        squares = np.fmin((y - measured[:, lead:, self.m :]) ** 2, 10 * USELESS)
        scored = ~np.isnan(measured[:, lead:, self.m :])
        errors = np.fmin(
            np.sum(squares * scored, axis=1) / np.maximum(scored.sum(axis=1), 1), USELESS
        )
        return np.array(
            [
                part.mean(axis=0) + 1e-24
                for part in np.array_split(errors, min(SCORED_PARTS, len(errors)))
            ]
        )

    def score(self, narx: Narx) -> float:
        """Return the mean logarithm of the squared error on unseen data."""
        return float(np.log(self.misses(narx)).mean())

    def simulated(self) -> list[Array]:
        """Return the first part of the log with the linear fit's outputs, which have no noise."""
        dyn, start = self.linear.nominal, np.zeros(self.linear.nominal.n)
        dyn = replace(dyn, f=0 * dyn.f, d=0 * dyn.d)
        return [
            np.hstack([s[:VALUES, : self.m], dyn.simulate(start, s[:VALUES, : self.m])])
            for s in self.seen
        ]
