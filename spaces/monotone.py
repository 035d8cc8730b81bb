"""Monotone functions with a range of at most 1.

f(x) − f(x′) is at most 0 where x′ is at least as far along as x in every column, and at most 1 otherwise. The error is
the largest difference in the share of any upper set (Strassen 1965). With one column, that is the Kolmogorov–Smirnov
distance.
"""

from dataclasses import dataclass

from ednm_dsl.spaces.balls import Ball, Differences, Limited, Source
from ednm_dsl.spaces.data.costs import Capped, OneWayDistances, directions_of
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.printing import call


@dataclass(frozen=True)
class Monotone(Space):
    increasing: tuple[str, ...]
    decreasing: tuple[str, ...]

    def unit_ball(self) -> Ball:
        meaning = f"Dᵢⱼ = 0 if {self!r} puts unit i no higher than unit j, and otherwise 1"
        costs = Source("D", "D", meaning, self._costs)
        return Limited(Differences(costs, is_metric=True, has_caliper=False, is_symmetric=False))

    def _costs(self, units: Units) -> Distances:
        directions = directions_of(units, self.increasing, self.decreasing)
        used = directions != 0
        return Capped.of(OneWayDistances(units.X[:, used], 1, directions[used], floor=1.0, is_symmetric=False), 1.0)

    def __repr__(self) -> str:
        return call("Space.monotone", increasing=self.increasing or None, decreasing=self.decreasing or None)
