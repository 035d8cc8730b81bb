"""An error as a sum of multiples of terms."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import sympy

from ednm_dsl.compilers.symbolic import expressions as ex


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
        yield from ((factor * multiple, part) for multiple, part in up if (multiple, part) in down)
        rest = (
            sympy.Add(*(ex.number(c) * part for c, part in own if (c, part) not in other))
            for own, other in ((up, down), (down, up))
        )
        yield factor, ex.Larger(*rest)
    elif not term.is_number:
        yield factor, term


def leaves(error: Any) -> Iterator[Any]:
    """The terms that become parts, in whatever strata."""
    for _, term in summands(error):
        yield from leaves(term.args[2]) if isinstance(term, ex.OverStrata) else [term]
