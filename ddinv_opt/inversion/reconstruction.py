"""Deconvolution with a prior that the record chooses, and a band on the answer."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import oaconvolve

from ..arrays import Array, as_band, as_signal, as_trajectory, frozen, require_choice
from ..behavior.behavior import Behavior
from ..errors import DataError, warn
from ..model.inverse import require_invertible
from ..model.model import Model, require_in_scale
from ..model.plant import Need
from ..model.uncertainty import WIDTH
from ..model.window import estimate_state
from ..model.wrapping import unwrapped
from ..problem.design import Design, Options, make_design
from ..problem.sets import Box, Polytope
from ..qp.spectral import band_passed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .evidence import Search
    from .priors import Prior, Start

# Draws of the fit's error that are passed through the smoother, and the passes for a nonlinear
# plant.
DRAWS, PASSES = 8, 2
# A fit that misses this share of an output's variance on unseen data cannot tell priors apart.
TOO_ROUGH = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """The input behind a record, with its band. Frozen, in the user's units.

    Attributes
    ----------
    u : (samples - delay, m) array
        Row k has the time of the record's row k.
    u_margin : (samples - delay, m) array
        The half-width of a 95% band around `u`. It counts the noise, what the sensors cannot see,
        and the behavior's own error.
    y : (samples, p) array
        The outputs that this input explains, with any offset of the sensors.
    noise : (p,) array
        The standard deviation of the record's noise: as given, or as found.
    prior : tuple of str
        What was assumed of each input: "smooth", "steps", "hits" or "logged".
    outliers : tuple of int
        The rows in which a value was set aside, as a spike or as clipped.

    Examples
    --------
    >>> found = dd.reconstruct(behavior, plant(np.sin(np.arange(100) / 10)) + noise(100))
    >>> found.u_margin.shape
    (99, 1)
    """

    u: Array
    u_margin: Array
    y: Array
    noise: Array
    prior: tuple[str, ...]
    outliers: tuple[int, ...]
    _record: Array = field(kw_only=True)
    _design: Design = field(kw_only=True)
    _first_order: tuple[Array, Array] = field(kw_only=True)
    _from_rest: bool = field(kw_only=True)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the input with its band, the record against what is explained, and the residual.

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
        >>> found = dd.reconstruct(behavior, plant(np.sin(np.arange(100) / 10)) + noise(100))
        >>> figure = found.plot("figure.png")
        """
        from ..plots.canvas import finish

        return finish(draw_reconstruction(self, live=path is None), path)

    def __repr__(self) -> str:
        noise = np.array2string(self.noise, precision=3)
        return f"Reconstruction(samples={len(self.u)}, prior={self.prior}, noise={noise})"


def draw_reconstruction(
    found: Reconstruction, times: Array | None = None, live: bool = False
) -> Figure:
    """Return the figure of a reconstruction. With `live`, it belongs to pyplot."""
    from ..plots.inversion import reconstruction_figure

    design = found._design
    if times is None and design.dt:
        times = design.dt * np.arange(len(found.y))
    inputs = (design.input_names, found.u, found.u_margin)
    return reconstruction_figure(
        inputs, (design.output_names, found._record, found.y), found.outliers, times, live
    )


def reconstruct(
    behavior: Behavior,
    y: ArrayLike,
    u_past: ArrayLike | None = None,
    y_past: ArrayLike | None = None,
    *,
    prior: str | Sequence[str] = "auto",
    noise: ArrayLike | None = None,
    input_set: Box | Polytope | None = None,
    progress: Callable[[float], None] | None = None,
    band: ArrayLike | None = None,
) -> Reconstruction:
    """Recover the input that produced a record, with a band. This is also called deconvolution.

    The record's noise and what each input is like are chosen from the record itself. A sensor's
    offset, gaps and spikes are allowed for, and a channel that no input explains is named in a
    warning. Time and memory are linear in the length.

    Parameters
    ----------
    behavior : Behavior
        The plant, or the sensor, that the input has passed through.
    y : (samples, p) array_like
        The record. NaN means not measured.
    u_past, y_past : (at least past, m) and (at least past, p) array_like, optional
        They end just before `y[0]`. Left out, the start is estimated.
    prior : {"auto", "smooth", "steps", "hits", "logged"}, or one for each input
        What the input is like. "logged" varies as the log's input did.
    noise : scalar or (p,) array_like, optional
        The standard deviation of the record's white noise. Default: found from the record.
    input_set : Box or Polytope, optional
        Limits that the input is known to keep, such as a dose that is never negative.
    progress : f(fraction), optional
        Called as the work advances.
    band : (low, high), optional
        In cycles per unit of `dt`. Only this part of the input is returned, with its outputs.

    Returns
    -------
    Reconstruction

    Raises
    ------
    NotInvertibleError
        If the outputs do not determine the inputs.
    DataError
        If an argument is malformed, or the record is too short.

    Examples
    --------
    >>> true = np.repeat([0.0, 1.0, 0.4], 50)
    >>> found = dd.reconstruct(behavior, plant(true) + noise(150))
    >>> found.prior, bool(abs(found.u[:, 0] - true[:-1]).max() < 0.02)
    (('steps',), True)
    """
    from .evidence import Search, chosen, kinds_of, noise_of
    from .faults import warn_of_unexplained, without_faults

    design = make_design(behavior, Options(input_set=input_set))
    design = replace(design, chosen=np.arange(design.model.m), known=np.arange(0))
    model, scaling, tick = design.model, design.model.scaling, progress or (lambda _: None)
    record, given = checked_record(model, y), not (u_past is None and y_past is None)
    kinds, variances = _checked_kinds(prior, model.m), _checked_noise(noise, model)
    passed = None if band is None else as_band(band, design.dt)
    history = model.history(u_past, y_past) if given else model.usual
    usable = scaling.scale_y(without_faults(record, design.output_names))
    starts = _starts(model, history, given or bool(model.plant.lacks(Need.ENDLESS)))

    curved = not model.plant.constant
    # The tracking problem has costs on differences, which cannot state a prior that rings.
    search = Search(model, usable.copy(), kinds, variances, not (curved or design.is_limited("u")))
    if design.uncertainty is not None and not curved:
        # What the fit missed on unseen data, it misses here too. That must not be taken for input.
        search.least += design.uncertainty.misfit * np.nan_to_num(usable).var(axis=0).clip(0, 1)
        if design.uncertainty.misfit.max() > TOO_ROUGH:
            search.kinds = ["logged" if kind == "auto" else kind for kind in kinds]
    best, simple = chosen(search, starts, tick)
    found = search.smooth(best)
    u, explained = found.mean[:, : model.m], found.mean[:, model.m : model.m + model.p]
    for done in range(
        PASSES if curved else int((design.level_of("u").set.excess(scaling.restore_u(u)) > 0).any())
    ):
        if done:
            # The linear search goes on with the record as the mean linearisation would have made
            # it.
            bent = explained - model.nominal.simulate(starts[-1].mean, u)
            search = replace(search, y=usable - bent)
            best, simple = chosen(search, starts, lambda _: None)
            found = search.smooth(best)
        # The first, linear search takes a curve for another start or for a sensor's offset.
        stated = best.start is starts[-1] or (given and curved)
        start = history if stated else _settled(model, u, search.y)
        u, explained = _within_limits(
            design,
            start,
            np.where(np.isnan(search.y), np.nan, usable),
            replace(best, offset=False) if curved and not done else best,
            found.mean,
            u,
        )
    wary = search.smooth(search.wary(best)).variance[:, : model.m]
    variance = np.maximum(wary, 0.0) + _from_the_fit(search, best, found.mean)
    if curved and design.uncertainty is not None:
        # A fit with terms states its error along this input, as the band of a plan.
        doubt = design.uncertainty.margin(
            history, scaling.restore_u(u), scaling.restore_y(explained)
        )
        moved = replace(search, y=search.y + doubt / (WIDTH * scaling.y_unit)).smooth(best).mean
        variance = variance + (moved - found.mean)[:, : model.m] ** 2
    tick(1.0)

    logged = np.diag(model.nominal.noise) + (
        0 if design.uncertainty is None else design.uncertainty.misfit
    )
    warn_of_unexplained(
        usable,
        np.where(np.isnan(search.y), np.nan, usable - explained),
        logged,
        design.output_names,
    )
    if passed:
        # A prior knows nothing of bands, so the whole input is found, and then this part is taken.
        kept = band_passed(u - scaling.scale_u(np.zeros(model.m)), passed) + scaling.scale_u(
            np.zeros(model.m)
        )
        still = replace(model.nominal, f=0 * model.nominal.f, d=0 * model.nominal.d)
        u, explained = kept, explained + still.simulate(np.zeros(still.n), kept - u)
    rows, aside = len(record) - model.delay, np.isnan(search.y) & ~np.isnan(record)
    level = design.level_of("u").set
    poles, steps = zip(
        *((np.exp(-1 / own.time), own.chain[2] ** 0.5) for own in simple.backgrounds), strict=True
    )
    return Reconstruction(
        frozen(np.clip(scaling.restore_u(u), level.lower, level.upper)[:rows]),
        frozen(
            np.full((rows, model.m), np.inf)
            if model.masked
            else WIDTH * np.sqrt(variance[:rows]) * scaling.u_unit
        ),
        frozen(scaling.restore_y(explained)),
        frozen(np.sqrt(noise_of(model, best)) * scaling.y_unit),
        kinds_of(best, u, search.logged(best.start)),
        tuple(np.flatnonzero(aside[:, ~np.isnan(search.y).all(axis=0)].any(axis=1)).tolist()),
        _record=record,
        _design=design,
        _first_order=(np.array(poles), np.array(steps) * scaling.u_unit),
        _from_rest=best.start is starts[-1] or (given and curved),
    )


def checked_record(model: Model, y: ArrayLike) -> Array:
    """Return an unwrapped record that is long enough to invert. NaN means not measured."""
    require_invertible(model, model.delay)
    record = as_signal(y, "y", model.p, None)
    if np.isinf(record).any() or np.isnan(record).all(axis=0).any():
        raise DataError(
            "y has an infinity, or an output with nothing but NaN. Give finite values, and NaN "
            "where "
            "some were not measured."
        )
    require_in_scale(record, "y", model.scaling.y_unit)
    if len(record) <= model.delay:
        raise DataError(
            f"y is too short: it has {len(record)} row(s), and an input takes delay="
            f"{model.delay} samples to show. Give at least {model.delay + 1}."
        )
    return unwrapped(record, model.wraps)


def _checked_kinds(prior: str | Sequence[str], inputs: int) -> list[str]:
    from .evidence import KINDS

    kinds = list(prior) if isinstance(prior, list | tuple) else [prior] * inputs
    if len(kinds) != inputs:
        raise DataError(
            f"prior has {len(kinds)} entries; give one, or one for each of {inputs} input(s)."
        )
    for kind in kinds:
        require_choice(kind, "prior", KINDS)
    return list(map(str, kinds))


def _checked_noise(noise: ArrayLike | None, model: Model) -> Array | None:
    from .evidence import LEAST_NOISE

    if noise is None:
        return None
    spread = as_trajectory(noise, "noise", model.p)
    if len(spread) > 1 or (spread < 0).any():
        raise DataError("noise must be one standard deviation per output, each zero or more.")
    return np.maximum((spread[0] / model.scaling.y_unit) ** 2, LEAST_NOISE)


def _starts(model: Model, history: Array, known: bool) -> list[Start]:
    """Return the starts that a record may have. The last is that after the history."""
    from .priors import Start

    dyn, level = model.nominal, model.scaling.scale_u(model.split(history)[0][-1])
    spread = (
        np.zeros((dyn.n, 0))
        if model.exact or not known
        else estimate_state(dyn, model.past - model.older).spread
    )
    stated = Start(model.to_state @ history, spread @ spread.T, level)
    usual = model.input_mean if model.offset and np.abs(level).max() > 3 else level
    return [stated] if known else [Start.unknown(dyn, usual), stated]


def _settled(model: Model, u: Array, y: Array) -> Array:
    """Return the history of a plant that has long been where a scaled record begins."""
    first = np.array([own[~np.isnan(own)][:1].sum() for own in y.T])
    return model.held(model.scaling.restore_u(u[0]), model.scaling.restore_y(first))


def _within_limits(
    design: Design, history: Array, y: Array, prior: Prior, smoothed: Array, guess: Array
) -> tuple[Array, Array]:
    from .tracking import tracked

    offset = smoothed[:, -design.model.p :] * prior.offset
    u, explained = tracked(design, history, y - offset, prior, guess, None)
    return u, explained + offset


def _from_the_fit(search: Search, prior: Prior, smoothed: Array) -> Array | float:
    """Return the variance of the scaled input that the behavior's own error causes."""
    model, draws = search.model, search.model.errors[:DRAWS]
    u, variance = smoothed[:, : model.m], 0.0
    moved = (u - model.input_mean * model.offset)[:, None]
    for errors in draws:
        missed = oaconvolve(moved, errors[: len(u)], axes=0)[: len(u)].sum(axis=2)
        other = replace(search, y=search.y + missed).smooth(prior).mean[:, : model.m]
        variance = variance + (other - u) ** 2 / len(draws)
    return variance


def warn_of_start(found: Reconstruction) -> None:
    """Tell a caller who counts on a start at rest that the record has none."""
    if not found._from_rest:
        warn(
            "The record does not start at rest, so its start is estimated, and the first samples "
            "are "
            "less certain. Give u_past and y_past if you have them."
        )
