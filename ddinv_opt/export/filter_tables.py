"""The numbers of an input estimator or a disturbance observer."""

from __future__ import annotations

from ..arrays import Array
from ..behavior.behavior import model_of
from ..online.linear_filter import Filter, affine
from .plant import add_limits, channel_tables, split_past
from .tables import FAR, Precision, Tables


def filter_tables(own: Filter, precision: Precision) -> Tables:
    model, memory = model_of(own.behavior), own.memory()
    tables, scaling = channel_tables(model, precision), model.scaling
    tables.sizes |= {"DELAY": own.source.delay, "MEMORY": len(memory)}

    def started(past: Array) -> Array:
        u, y = split_past(model, past)
        return own.after(scaling.restore_u(u), scaling.restore_y(y)).state()

    tables.say("From the memory to [next state, estimate] and to y, and from a past to the state.")
    tables.counts(STATES=len(own.state()))
    update, expected = own.matrices(first=False)
    start = affine(started, model.past * (model.m + model.p))
    tables.sparse(filter=update, toOutput=expected, toStart=start)
    tables.reals(exportedMemory=memory)
    if own.limit is not None:
        update, expected = own.matrices(first=True)
        tables.sparse(firstFilter=update, firstOutput=expected)
        tables.counts(RUNNING=own.running)
        tables.numbers(SLACKRATE=1.0)
        tables.reals(penalties=FAR)
        add_limits(tables, [own.limit])
        tables.sizes |= {"FEEDTHROUGH": own.feedthrough, "MOST_GIVING": 1}
    return tables
