"""An error as a sum of multiples of terms."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import sympy

from ednm_dsl.compilers.symbolic import expressions as ex

#: Where a ball need not hold −f with f, a summand may count only for a positive bias, or only for a negative one.
UP, BOTH, DOWN = 1, 0, -1


def summands(term: Any, factor: float = 1.0) -> Iterator[tuple[float, Any]]:
    """Each factor and term. What both signs of an asymmetric ball share comes out of the maximum."""
    if isinstance(term, sympy.Add):
        for part in term.args:
            yield from summands(part, factor)
    elif isinstance(term, sympy.Mul):
        multiple, rest = ex.split_factor(term)
        yield from summands(rest, factor * multiple)
    elif isinstance(term, ex.Larger):
        up, down = (list(summands(side)) for side in term.args)
        for multiple, part in up:
            if (multiple, part) in down:
                yield factor * multiple, part
        yield factor, ex.Larger(_sum_without(up, down), _sum_without(down, up))
    elif not term.is_number:
        yield factor, term


def _sum_without(own: list[tuple[float, Any]], others: list[tuple[float, Any]]) -> Any:
    return sympy.Add(*(ex.number(multiple) * part for multiple, part in own if (multiple, part) not in others))


def leaves(error: Any) -> Iterator[Any]:
    """The terms that become parts, in whatever strata."""
    for _, term in summands(error):
        if isinstance(term, ex.OverStrata):
            yield from leaves(term.args[2])
        elif isinstance(term, ex.Larger):
            for side in term.args:
                yield from leaves(side)
        else:
            yield term


def total_error(by_sign: dict[int, float]) -> float:
    """From the sum of the summands of each sign."""
    return by_sign.get(BOTH, 0.0) + max(by_sign.get(UP, 0.0), by_sign.get(DOWN, 0.0))


def share_of(sign: int, share_up: float) -> float:
    """How much of a dual's radius goes to the summands of this sign."""
    return {BOTH: 1.0, UP: share_up, DOWN: 1 - share_up}[sign]
