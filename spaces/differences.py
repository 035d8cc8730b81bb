"""Functions with a limit on each difference: f(x) − f(x′) ≤ cost(x, x′).

The largest bias in one direction is the least cost of transport (Kantorovich duality; Villani 2009, Theorem 5.10).
That in the other direction is the same with the cost's two arguments swapped.
"""

from dataclasses import dataclass

from ednm_dsl.spaces.balls import Ball, Differences, Limited, Source
from ednm_dsl.spaces.data.costs import FunctionCosts
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.hints import PairwiseFunction
from ednm_dsl.spaces.support.printing import call, show


@dataclass(frozen=True)
class LimitedDifferences(Space):
    cost: PairwiseFunction

    def unit_ball(self) -> Ball:
        costs = Source("D", "D", f"the cost {show(self.cost)} from each unit to each other", self._costs)
        return Limited(Differences(costs, is_metric=False, has_caliper=False, is_symmetric=False))

    def _costs(self, units: Units) -> Distances:
        return FunctionCosts.checked(self.cost, units.X)

    def __repr__(self) -> str:
        return call("Space.differences", self.cost)
