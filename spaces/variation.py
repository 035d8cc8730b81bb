"""Sums of indicators of subgroups. The error is the largest difference in any subgroup's share.

At depth 1 these are the additive functions whose total variations add up to at most 1, and the error is the largest
Kolmogorov–Smirnov distance (Müller 1997). At depth 2, corners of two covariates count too, as they do in the
sectional variation norm of the highly adaptive lasso (Benkeser and van der Laan 2016).
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ednm_dsl.spaces.balls import Ball, Image, Source
from ednm_dsl.spaces.data.indicators import Indicators
from ednm_dsl.spaces.data.thresholds import PAIR_KNOTS, Cuts
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.printing import call
from ednm_dsl.spaces.support.resources import require_memory


@dataclass(frozen=True)
class Variation(Space):
    """f is a sum of multiples of indicators, and ‖f‖ is the least that the multiples' sizes can add up to."""

    depth: int
    knots: int | None

    def unit_ball(self) -> Ball:
        cut_by = "one covariate" if self.depth == 1 else "one or two covariates"
        meaning = f"Hᵢⱼ = 1 if unit i lies in subgroup j, of all that thresholds in {cut_by} cut"
        return Image(Source("H", "H", meaning, self._indicators), 1, "the largest difference in a subgroup's share")

    def _indicators(self, units: Units) -> Any:
        knots = PAIR_KNOTS if self.depth == 2 and self.knots is None else self.knots
        cuts = tuple(Cuts.of(np.ascontiguousarray(x), units.in_study, knots) for x in units.X.T)
        varying = [k for k, own in enumerate(cuts) if len(own.thresholds)]
        if not varying:
            return np.zeros((len(units), 1))
        groups = [group for size in range(1, self.depth + 1) for group in combinations(varying, size)]
        indicators = Indicators(units.names, cuts, tuple(groups))
        width = indicators.shape[1]
        require_memory(100.0 * width, f"A list of {width:,} subgroups", "Use fewer knots, or a depth of 1.")
        return indicators

    def __repr__(self) -> str:
        return call("Space.variation", depth=None if self.depth == 1 else self.depth, knots=self.knots)
