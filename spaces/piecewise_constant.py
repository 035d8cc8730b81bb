"""Theorem 4: piecewise constant functions give coarsened exact matching."""

import math
from dataclasses import dataclass

from ednm_dsl.spaces.balls import Ball, Image, Source
from ednm_dsl.spaces.parts.coarsenings import Coarsening
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.printing import call


@dataclass(frozen=True)
class PiecewiseConstant(Space):
    """f takes one value a cell, and ‖f‖ is the largest in size."""

    coarsening: Coarsening

    def unit_ball(self) -> Ball:
        meaning = f"Cᵢⱼ = 1 if unit i lies in cell j of {self.coarsening!r}"
        cells = Source("C", "C", meaning, self.coarsening._bind)
        return Image(cells, math.inf, "the sum over cells of |treated share − control weight| (Theorem 4)")

    def __repr__(self) -> str:
        return call("Space.piecewise_constant", self.coarsening)
