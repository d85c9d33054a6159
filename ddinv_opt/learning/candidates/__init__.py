"""One file per way of fitting a log. Each has `propose(survey)`, which yields proposals."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..drift import detrended
from ..proposal import Proposal
from ..survey import Survey
from . import box_jenkins, causal, damped, exact, output_error, per_output, reduced, subspace

Method = Callable[[Survey], Iterator[Proposal]]


def _detrended(method: Method) -> Method:
    return lambda survey: (detrended(item, survey.log) for item in method(survey))


_JOINT = (causal, damped, reduced, output_error, box_jenkins)

# The candidates behind each `method=`.
METHODS: dict[str, tuple[Method, ...]] = {
    "auto": (exact.propose, *(_detrended(kind.propose) for kind in _JOINT), per_output.propose),
    "exact": (exact.propose,),
    "causal": (causal.propose,),
    "subspace": (subspace.propose,),
}
# For where learning is repeated, and its result is checked by other means.
QUICK: tuple[Method, ...] = (exact.propose, reduced.propose, output_error.propose)
