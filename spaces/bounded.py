"""Any function of the covariates with a range of at most 1.

The error is the total variation distance between the arms (Müller 1997). Joined by & to a Lipschitz ball, it gives the
bounded Lipschitz distance of Dudley (2002, Section 11.3).
"""

from dataclasses import dataclass

from ednm_dsl.spaces.balls import Ball, Differences, Limited, Source
from ednm_dsl.spaces.data.costs import Capped
from ednm_dsl.spaces.data.distances import Distances, PointDistances
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space


@dataclass(frozen=True)
class Bounded(Space):
    def unit_ball(self) -> Ball:
        costs = Source("E", "E", "Eᵢⱼ = 1 if units i and j differ in any covariate, and otherwise 0", _costs)
        return Limited(Differences(costs, is_metric=True, has_caliper=False, is_discrete=True))

    def __repr__(self) -> str:
        return "Space.bounded()"


def _costs(units: Units) -> Distances:
    return Capped.of(PointDistances(units.X, 1, floor=1.0), 1.0)
