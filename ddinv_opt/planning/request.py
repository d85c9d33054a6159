"""All that one plan is given: its past, its signals and its bounds."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ..arrays import Array
from ..problem.bounds import Bounds, Pair
from ..problem.design import Design


@dataclass(slots=True)
class Request:
    """`parts` has arrays under the names of `Layout`, and `bounds` the limits of this call.

    `manual` has the positions of the inputs that an operator holds.
    """

    parts: dict[str, Array]
    bounds: Bounds | None
    manual: tuple[int, ...] = ()


def read_request(
    design: Design,
    reference: ArrayLike,
    input_reference: ArrayLike | None,
    known: ArrayLike | None,
    input_price: ArrayLike | None,
    input_bounds: Pair | None,
    rate_bounds: Pair | None,
    output_bounds: Pair | None,
) -> Request:
    """Check a caller's signals and bounds. The request still lacks its history."""
    rows, bounds = design.samples, None
    parts = {"reference": design.reference(reference, rows)}
    if input_reference is not None:
        parts["input_reference"] = design.input_reference(input_reference, rows)
    if known is not None or len(design.known):
        parts["known"] = design.known_future(known, rows)
    if input_price is not None:
        parts["input_price"] = design.input_price(input_price, rows)
    if not (input_bounds is None and rate_bounds is None and output_bounds is None):
        bounds = design.frame.read(input_bounds, rate_bounds, output_bounds)
    return Request(parts, bounds)
