"""What was learnt from a log, and whether the log is good enough."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..experiment import sample_time
from ..learning.hankel import compress
from ..learning.richness import chosen_runs, excitation_order
from ..learning.runs import Runs
from ..model.dynamics import FADING, NEAR_ONE, radius
from ..model.model import Model
from ..model.plant import Need
from ..model.uncertainty import WIDTH, Uncertainty
from ..text import by_name, printable, spell_zeros
from .record import Record, spell_outliers
from .spectra import fine_grid, measured_response
from .validation import Validation
from .verdict import MOST_SAMPLES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The excitation is checked this many samples beyond the window.
EXTRA_DEPTH = 20
# A well sampled plant has faded to this share of its peak gain at about this many rad/sample. A
# resampled log should keep this many samples.
FADED, WANTED_BAND = 0.1, 0.8
LEAST_RESAMPLED = 200
MOST_TERMS = 8
# A step response is drawn until it stays within this share of its peak from its end.
SETTLED = 0.02
STEP_SAMPLES = (20, 2000)


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Facts about a behavior and a verdict on its log. Print it, or use `to_dict`.

    Attributes
    ----------
    usable : bool
    reasons : tuple of str
        Why the log is poor. Empty if it is usable.
    advice : str
        What to do next.
    fit : (p,) array or None
        Free-running fit, in percent, on the last 40% of the log after learning on the rest.
        It is measured on the log as it was given, with any values that were set aside. For batches,
        it is that of each when left out. None if the log is too short to split.
    noise : (p,) array
        Standard deviation of the one-step prediction error, in the user's units.
    excitation_order : int
        Order of persistent excitation, checked up to `past + 21` as far as the log allows.
    operating_input, operating_output : arrays
        The steady state nearest to the log's mean, or zeros if there is no operating point.
    outliers : tuple of (experiment, row, channel name)
        Each value that was set aside. Experiments and rows count from 0.
    candidate : str
        The kind of fit that won.
    scores : dict
        For the winner and its close rivals, the RMS error of their forecasts on unseen data, as a
        share of the outputs' spread.
    band : (float, float)
        The frequencies that the log covers, in cycles per unit of `dt`.
    gains, gain_margins : (p, m) arrays
        Each output's steady change per unit of each input, and the half-width of its 95% band. A
        gain is infinite where the response does not settle. With terms, they are mean values.
    nonlinear : bool
        Whether nonlinear terms predict unseen data clearly better.

    The other attributes are those of `Behavior`.
    input_names, output_names, experiments, samples, dt
        What the log holds.
    exact, past, order, delay, feedthrough, invertible, zeros, offset, terms
        As on the `Behavior`.

    Examples
    --------
    >>> report = behavior.report()
    >>> report.usable, report.gains.round(1)
    (True, array([[1.]]))
    """

    usable: bool
    reasons: tuple[str, ...]
    advice: str
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    experiments: int
    samples: int
    dt: float | None
    excitation_order: int
    exact: bool
    past: int
    order: int
    delay: int
    feedthrough: bool
    invertible: bool
    zeros: Array
    offset: bool
    operating_input: Array
    operating_output: Array
    noise: Array
    fit: Array | None
    outliers: tuple[tuple[int, int, str], ...]
    candidate: str
    scores: dict[str, float]
    nonlinear: bool
    terms: tuple[str, ...]
    band: tuple[float, float]
    gains: Array
    gain_margins: Array
    _model: Model
    _uncertainty: Uncertainty
    _held: Validation | None
    _singular_values: Array
    _response: tuple[Array, Array]

    @property
    def verdict(self) -> str:
        """The word for `usable`: "usable" or "poor"."""
        return "usable" if self.usable else "poor"

    def to_dict(self) -> dict[str, Any]:
        """Return the report as JSON types. A zero is [real, imaginary].

        Returns
        -------
        dict

        Examples
        --------
        >>> behavior.report().to_dict()["delay"]
        1
        """
        facts = {f.name: getattr(self, f.name) for f in fields(self) if not f.name.startswith("_")}
        facts["zeros"] = np.column_stack([self.zeros.real, self.zeros.imag])
        for name, value in facts.items():
            if isinstance(value, np.ndarray):
                facts[name] = np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
            elif isinstance(value, tuple):
                facts[name] = [list(item) if isinstance(item, tuple) else item for item in value]
        return {"verdict": self.verdict, **facts}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw singular values, zeros, the held-out prediction, and step and frequency responses.

        With `path`, save the figure there. Otherwise it is left open in pyplot.

        Parameters
        ----------
        path : path, optional
            Where to save the figure. Its ending gives the format.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = behavior.report().plot("figure.png")
        """
        from ..plots.canvas import finish

        return finish(draw_report(self, path is None), path)

    def __str__(self) -> str:
        return "\n".join(f"{label:<16} {printable(text)}" for label, text in summary(self).items())

    def __repr__(self) -> str:
        return str(self)


def summary(report: Report) -> dict[str, str]:
    """Return the report in words, by label."""
    outputs, unstable = report.output_names, int(np.sum(np.abs(report.zeros) > 1))
    shares = report._model.measured
    point = [*report.operating_input, *report.operating_output]
    fit = "not checked: the log is too short to split"
    if report.fit is not None and report._held is not None:
        fit = by_name(outputs, report.fit, "{:.1f}%")
        if report.outliers:
            cleaned = by_name(outputs, report._held.fit, "{:.1f}%")
            fit += f" as given; {cleaned} without the values set aside"
        fit += f" (unstable: restarted every {report._held.restart})" * bool(report._held.restart)
    return {
        "Log": f"{report.samples:,} samples in {report.experiments} experiment(s)"
        + (f", dt = {report.dt:.6g}" if report.dt else ""),
        **(
            {"Set aside": spell_outliers(report.outliers, report.experiments)}
            if report.outliers
            else {}
        ),
        **({"Measured": by_name(outputs, shares, "{:.0%}") + " of the samples"} if shares else {}),
        "Excitation": f"persistently exciting of order {report.excitation_order}"
        + " or more" * (report.excitation_order > report.past + EXTRA_DEPTH),
        "Frequencies": "{:.3g} to {:.3g} cycles per ".format(*report.band)
        + ("unit of time" if report.dt else "sample"),
        "Learnt": f"{report.candidate} fit, window {report.past}, order {report.order}, "
        + f"delay {report.delay}, "
        + "feedthrough, " * report.feedthrough
        + ("invertible" if report.invertible else "not invertible"),
        "Zeros": (spell_zeros(report.zeros) or "none")
        + f" ({unstable} outside the unit circle)" * bool(unstable),
        "Operating point": by_name(report.input_names + outputs, point)
        if report.offset
        else "none",
        **{
            f"Gain to {printable(name)}": ", ".join(
                map(_spell_gain, report.input_names, gains, margins)
            )
            for name, gains, margins in zip(outputs, report.gains, report.gain_margins, strict=True)
            if not report._model.plant.lacks(Need.ENDLESS)
        },
        "Noise": "none: the data are exact"
        if report.exact
        else by_name(outputs, report.noise, "{:.3g}"),
        "Held-out fit": fit,
        **({"Terms": spell_terms(report.terms)} if report.terms else {}),
        "Verdict": " ".join([f"{report.verdict}.", *report.reasons]),
        "Next": report.advice,
    }


def make_report(record: Record) -> Report:
    experiments, model, held, verdict = (
        record.experiments,
        record.model,
        record.held,
        record.verdict,
    )
    runs = _thinned(Runs.of(experiments, model.scaling, model.offset, False), model.past)
    depth = model.past + EXTRA_DEPTH
    while depth > model.past and runs.windows(depth) <= model.m * (depth + 1):
        depth -= 1
    values = np.linalg.svd(compress(runs, model.past).R, compute_uv=False)
    point, gains = model.operating_point, _steady_gains(record)
    low, high = record.uncertainty.covered
    return Report(
        usable=not verdict.reasons,
        reasons=verdict.reasons,
        advice=verdict.advice + _on_terms(record) + _oversampling(record),
        input_names=experiments[0].input_names,
        output_names=experiments[0].output_names,
        experiments=len(experiments),
        samples=sum(map(len, experiments)),
        dt=sample_time(experiments),
        excitation_order=excitation_order(compress(chosen_runs(runs, model.known), depth)),
        exact=model.exact,
        past=int(model.past),
        order=int(model.order),
        delay=int(model.delay),
        feedthrough=model.feedthrough,
        invertible=model.invertible,
        zeros=model.zeros.copy(),
        offset=bool(model.offset),
        operating_input=point[: model.m],
        operating_output=point[model.m :],
        noise=np.sqrt(np.diag(model.nominal.noise)) * model.scaling.y_unit,
        fit=None if held is None else np.array(record.saved.fit_as_given or held.fit),
        outliers=record.outliers,
        candidate=model.method,
        scores=dict(record.saved.scores),
        nonlinear=bool(model.plant.terms) or record.gain_by_terms is not None,
        terms=model.plant.terms,
        band=(low / (dt := sample_time(experiments) or 1.0), high / dt),
        gains=gains[0],
        gain_margins=gains[1],
        _model=model,
        _uncertainty=record.uncertainty,
        _held=held,
        _response=record.saved.response or measured_response(experiments),
        _singular_values=values[: len(values) - (not model.offset)] / values[0],
    )


def _steady_gains(record: Record) -> tuple[Array, Array]:
    """Return the gains in the user's units, and the half-widths of their bands."""
    model, doubt = record.model, record.uncertainty
    units = model.scaling.y_unit[:, None] / model.scaling.u_unit
    # A response that settles is the same just beside the frequency 0 as a little further from it.
    gains, beside = model.nominal.response(1 + np.array([1e-10, NEAR_ONE / 10])).real
    settles = (np.abs(gains - beside) <= 0.5 * np.abs(gains) + 1e-6) & (not model.plant.grows)
    if model.exact or model.masked:
        margins = np.full(gains.shape, np.inf if model.masked else 0.0)
    else:
        steps = np.eye(model.m)[:, None] * np.ones((len(_step_responses(model, doubt.samples)), 1))
        margins = WIDTH * np.sqrt([doubt.caused_by(step, step)[-1] for step in steps]).T
    return np.where(settles, gains, np.inf) * units, np.where(settles, margins, np.inf) * units


def _spell_gain(name: str, gain: float, margin: float) -> str:
    if np.isinf(gain):
        return f"{printable(name)}: does not settle"
    return f"{printable(name)}: {gain:.4g}" + f" +- {margin:.2g}" * bool(margin)


def spell_terms(terms: tuple[str, ...]) -> str:
    more = len(terms) - MOST_TERMS
    return "; ".join(terms[:MOST_TERMS]) + f"; and {more} more" * (more > 0)


def _on_terms(record: Record) -> str:
    """Recommend terms, or say that the log's levels could not show a curve."""
    words, first = "", record.experiments[0]
    if gain := record.gain_by_terms:
        words = (
            f" The plant is nonlinear: with terms, the error on unseen data is about {gain:.0%} of "
            "this fit's. Use nonlinear=True (--nonlinear)."
        )
    inputs = np.concatenate([item.u for item in record.experiments])
    few = [
        name
        for j, name in enumerate(first.input_names)
        if len(np.unique(inputs[:, j])) < 3 and j not in record.model.known
    ]
    if few and not record.model.exact:
        words += (
            f" With only two levels of {', '.join(map(repr, few))}, the log cannot tell whether "
            "the "
            "gain is curved between them; excite --kind levels would."
        )
    return words


def _oversampling(record: Record) -> str:
    """Suggest a factor if every output's response has faded far below the sample rate."""
    doubt, samples = record.uncertainty, sum(map(len, record.experiments))
    gain = np.abs(doubt.response).max(axis=2)
    fastest = doubt.omega[(gain > FADED * gain.max(axis=0)).any(axis=1)].max(initial=doubt.omega[1])
    factor = int(min(WANTED_BAND / fastest, samples / LEAST_RESAMPLED))
    if (
        factor < 4
        or radius(record.model.nominal.A) > FADING
        or record.verdict.reasons
        or record.saved.choices.batch
    ):
        return ""
    dt = sample_time(record.experiments)
    return (
        f" It is oversampled: a factor of {factor} would shorten every horizon as much "
        f"(Experiment.resampled({factor}), or --resample {factor * (dt or 1):.6g})."
    )


def _thinned(runs: Runs, past: int) -> Runs:
    """Thin a very long log to about `MOST_SAMPLES`, taken from the middle of each run."""
    keep = max(MOST_SAMPLES // len(runs.signals), 4 * (past + EXTRA_DEPTH))
    signals = (s[max(len(s) - keep, 0) // 2 :][:keep] for s in runs.signals)
    return Runs(tuple(signals), runs.scaling, runs.offset, False)


def draw_report(report: Report, live: bool = False) -> Figure:
    """Return the figure of a report. With `live`, it belongs to pyplot."""
    from ..plots.diagnostics import Diagnostics, report_figure

    model, held, doubt = report._model, report._held, report._uncertainty
    units = model.scaling.y_unit[:, None] / model.scaling.u_unit
    omega = fine_grid(model, min(doubt.omega[1], report._response[0][0]))
    band = np.apply_along_axis(
        lambda own: np.interp(omega, doubt.omega, own), 0, doubt.response_band()
    )
    shown = Diagnostics(
        verdict=report.verdict,
        input_names=report.input_names,
        output_names=report.output_names,
        dt=report.dt,
        singular_values=report._singular_values,
        rank=model.m * (model.past + 1) + model.order + model.offset,
        order=model.order,
        zeros=report.zeros,
        poles=np.linalg.eigvals(model.nominal.A),
        steps=_step_responses(model, report.samples),
        omega=omega,
        response=model.nominal.response(np.exp(1j * omega)) * units,
        band=band * units,
        measured=report._response,
        power=(doubt.omega[1:], doubt.power[1:]),
        held=None if held is None else (held.measured, held.predicted, held.fit),
    )
    return report_figure(shown, live)


def _step_responses(model: Model, samples: int) -> Array:
    slowest = abs(np.log(max(radius(model.nominal.A), 1e-3)))
    count = model.delay + int(np.clip(4 / max(slowest, 1e-9), *STEP_SAMPLES))
    responses = np.cumsum(model.nominal.markov(min(count, max(samples, 20))), axis=0)
    moving = (
        np.abs(responses - responses[-1])
        > SETTLED * np.abs(responses).max(axis=(0, 2), keepdims=True)
    ).any(axis=(1, 2))
    responses = responses[: STEP_SAMPLES[0] + int(1.5 * np.flatnonzero(moving).max(initial=0))]
    return responses * model.scaling.y_unit[:, None] / model.scaling.u_unit
