"""The numbers of a nonlinear controller: its recursion, its filter, and the cost of its passes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Array, root
from ..behavior.behavior import record_of
from ..errors import DataError
from ..feedback.kalman import StepErrorFilter
from ..model.narx import Narx
from ..model.shapes import REACH
from ..online.parts import Parts
from ..planning import sequential
from ..problem.check import ITERATED
from ..problem.design import SLACK_PENALTY, Design
from ..samplewise import each
from .backends import PASSES, backend_for
from .form import Form
from .plant import sorted_limits
from .rows import add_rows, limit_rows, looks_back, signal_maps
from .tables import FAR, Tables

# Steady states from which a start without a reset takes the nearest.
STEADY_STATES = 16


def blocked(design: Design, moves: int | None) -> Design:
    """Return the design with at most so many moves, in blocks that grow along the horizon."""
    own = np.setdiff1d(np.arange(design.samples - design.model.delay), design.holding)
    if moves is None or moves >= len(own):
        return design
    design.require_standstill("max_operations")
    places = np.geomspace(1, len(own) - moves + 1, moves, endpoint=False).astype(int) - 1
    return replace(design, starts=own[places + np.arange(moves)])


def add_nonlinear(tables: Tables, parts: Parts, design: Design, form: Form, narx: Narx) -> None:
    if design.terminal_constraint is not None:
        raise DataError(
            'terminal="steady" cannot be exported for a nonlinear behavior. Leave it out, and '
            "lengthen the horizon."
        )
    tables.algorithm = "passes"
    tables.counts(LAW=False)
    _add_recursion(tables, narx)
    _add_filter(tables, parts, narx)
    _add_plan(tables, design, narx)
    tables.say("The step control of the passes.")
    tables.counts(PASSES=form.passes or PASSES, WARMPASSES=sequential.WARM_PASSES)
    tables.counts(JUMPS=bool(design.equalities), PULLSTOEND=parts.setup.pulls_to_end)
    least = max(sequential.LEAST_WEIGHT, tables.precision.flat)
    tables.numbers(
        CONVERGED=sequential.CONVERGED,
        NEAR=sequential.NEAR,
        ASPROMISED=sequential.AS_PROMISED,
        DELIVERED=sequential.DELIVERED,
        SMALLWEIGHT=sequential.SMALL_WEIGHT,
        LEASTWEIGHT=least,
        WEIGHTSTEP=sequential.WEIGHT_STEP,
        PENALTYRATE=2 * sequential.PENALTY / SLACK_PENALTY,
    )


def _add_recursion(tables: Tables, narx: Narx) -> None:
    linear = np.vstack([narx.coefficients[:, : 1 + narx.width], narx.arguments])
    weights = narx.coefficients[:, 1 + narx.width :]
    uses = np.eye(1 + len(narx.kinds))[narx.factors].sum(axis=1)[:, 1:]
    feeding = (weights != 0) @ uses > 0
    tables.say("The recursion: [row, arguments] by the window, and the row by the terms.")
    tables.define("MATH(name)", "name##f" if tables.precision.name == "float" else "name")
    tables.counts(LAGS=narx.past, HIDDEN=narx.latent, ARGUMENTS=len(narx.kinds))
    tables.counts(GROWS=narx.restart is not None, SHAPED=np.count_nonzero(narx.kinds))
    tables.numbers(REACH=REACH)
    tables.sparse(byWindow=sp.csr_array(linear[:, 1:]), byTerm=sp.csr_array(weights))
    tables.reals(constants=linear[:, 0])
    tables.reals(lowArgument=narx.low.clip(-FAR, FAR), highArgument=narx.high.clip(-FAR, FAR))
    tables.indices(shapes=narx.kinds, termFactors=narx.factors.ravel())
    tables.say("The arguments on which each entry of the row depends.")
    tables.sparse(feeding=sp.csr_array(1.0 * feeding))
    tables.counts(FEEDS=int((feeding @ (narx.arguments[:, 1:] != 0).sum(axis=1)).sum()))
    reached = (linear[: narx.size, 1:] != 0) | (feeding @ (narx.arguments[:, 1:] != 0))
    tables.counts(FEDBACK=reached.reshape(narx.size, narx.past + 1, -1)[..., narx.m :].sum())


def _add_filter(tables: Tables, parts: Parts, narx: Narx) -> None:
    design, own = parts.core.design, parts.memory.filter
    model, states = design.model, []
    assert isinstance(own, StepErrorFilter)
    if parts.unstarted and not (parts.open_loop or backend_for(model).length):
        logged = np.vstack([np.hstack([x.u, x.y]) for x in record_of(parts.behavior).experiments])
        spread = np.linspace(0, len(logged) - 1, STEADY_STATES).astype(int)
        for row in logged[np.argsort(logged[:, model.m])[spread]]:
            row[design.chosen] = np.nan
            u, y, _ = model.steady(row[: model.m], row[model.m :])
            last = model.plant.start(model.held(u, y))[-1]
            states.append([last[model.m :][: model.p], last[design.known], last[: model.m]])
            states[-1].append(last[model.m + model.p :])
    tables.say("The filter, and the steady states for a start without a reset.")
    tables.counts(
        BATCH=bool(backend_for(model).length), SETTLING=narx.settling, STEADYSTATES=len(states)
    )
    tables.numbers(FOLLOWING=own.gain)
    least = np.zeros(0 if states else 2 * model.m + narx.size)
    steady = np.concatenate([least, *(part for state in states for part in state)])
    tables.reals(hiddenGain=narx.gain, steadyStates=steady)


def _add_plan(tables: Tables, design: Design, narx: Narx) -> None:
    model, samples, count = design.model, design.samples, len(design.chosen)
    moves, limits = np.setdiff1d(np.arange(samples), design.holding), sorted_limits(design)
    rows, earlier = limit_rows(design, moves, limits)
    add_rows(
        tables, design, limits, earlier, np.append(moves, samples), 0, 2 * design.size, ITERATED
    )
    free, back = count * len(moves), looks_back(design)
    felt = np.searchsorted(
        moves, np.arange(-back, samples), "right" if model.feedthrough else "left"
    )
    lengths = np.concatenate(
        [np.zeros(count * design.depth), 1 + np.arange(free), np.repeat(count * felt, model.p)]
    )
    tables.problem("tracking", 1.0 * (np.arange(free) < lengths[:, None]), rows, fixed=False)
    tables.counts(VARIABLES=free, BACK=back, BOUNDED=samples)
    tables.integers(moveOf=np.searchsorted(moves, np.arange(samples), "right") - 1)
    on_signals, on_given = _residuals(design, moves)
    tables.say("The cost is the squares of these rows over the signals, less their targets.")
    tables.sparse(residuals=on_signals, toTargets=-on_given)
    tables.indices(residualReach=((on_signals != 0) * lengths).max(axis=1).toarray().ravel())
    tables.sizes |= {
        "SIGNALS": len(lengths),
        "RESIDUALS": on_signals.shape[0],
        "PATH": (narx.past + samples) * (model.m + narx.size),
        "GAINS": max(int(tables.lengths["tracking"].sum()), 1),
        "EFFECTS": (narx.past + 1) * narx.size * (-(-free // 4) * 4 + 1),
    }


def _residuals(design: Design, moves: Array) -> tuple[sp.csr_array, sp.csr_array]:
    """Return the cost's residuals by the signals, and by rows of [reference, wanted, known]."""
    model, maps = design.model, signal_maps(design, moves)
    signals, width = maps["u"].shape[1], model.p + model.m
    given = {
        "reference": np.eye(model.p, width),
        "input_reference": np.eye(model.m)[:, design.chosen]
        @ np.eye(len(design.chosen), width, model.p),
    }
    total = signals + design.samples * width
    values = {name: rows @ sp.eye_array(signals, total) for name, rows in maps.items()}
    for name, pick in given.items():
        spread = sp.kron(sp.eye_array(design.samples), pick)
        values[name] = sp.csr_array(spread @ sp.eye_array(total - signals, total, k=signals))
    blocks = [
        each(root(cost.weight / design.size), cost.signal.flat(values), cost.samples)
        for cost in design.costs
    ]
    whole = sp.csr_array(sp.vstack(blocks))
    whole = whole[np.flatnonzero(abs(whole[:, :signals]).sum(axis=1) > 0)]
    return whole[:, :signals], whole[:, signals:]
