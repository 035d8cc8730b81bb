"""Theorem 2: Lipschitz functions give nearest-neighbour matching.

If they are also monotone in some columns, f(x) − f(x′) is limited by the distance with only the positive part of the
difference in those columns (Armstrong and Kolesár 2021).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ednm_dsl.spaces.balls import Ball, Differences, Limited, Preimage, Source
from ednm_dsl.spaces.data.costs import OneWayDistances, directions_of
from ednm_dsl.spaces.data.distances import Distances, PointDistances
from ednm_dsl.spaces.data.pair_rules import Asked, Reach
from ednm_dsl.spaces.data.units import Needs, Units
from ednm_dsl.spaces.parts.calipers import Caliper
from ednm_dsl.spaces.parts.metrics import Metric
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.printing import call, show


@dataclass(frozen=True)
class Lipschitz(Space):
    """‖f‖ is the largest |f(x) − f(x′)| / δ(x, x′)."""

    metric: Metric
    caliper: float | Caliper | None
    neighbours: int = 1

    def unit_ball(self) -> Ball:
        rule = self.caliper
        meaning = f"the distances between units under {self.metric!r}"
        if isinstance(rule, Caliper):
            meaning += f", infinite for pairs that break {rule!r}"
        elif rule is not None:
            meaning += f", infinite beyond the caliper {show(rule)}"
        needs = rule._needs if isinstance(rule, Caliper) else Needs()
        distances = Source("D", "D", meaning, self._distances, needs)
        is_restricted = rule is not None or self.metric._forbids or self.neighbours > 1
        reads_covariates = self.metric._reads_covariates
        stated = Differences(distances, self.metric._is_proven, is_restricted, self.neighbours, reads_covariates)
        return Preimage(stated, math.inf)

    def _distances(self, units: Units) -> Distances:
        distances = self.metric._bind(units)
        if self.neighbours > 1:
            distances = replace(distances, neighbours=np.full(len(units), self.neighbours))
        if isinstance(self.caliper, Caliper):
            # A rule that is costly to ask sees only the pairs that the others allow.
            rules = sorted(
                self.caliper._bind(units), key=lambda rule: (isinstance(rule, Asked), isinstance(rule, Reach))
            )
            return replace(distances, rules=tuple(rules))
        return distances if self.caliper is None else replace(distances, caliper=self.caliper)

    def __repr__(self) -> str:
        neighbours = self.neighbours if self.neighbours > 1 else None
        return call("Space.lipschitz", self.metric, caliper=self.caliper, neighbours=neighbours)


@dataclass(frozen=True)
class MonotoneLipschitz(Space):
    """The metric is Euclidean or Manhattan."""

    metric: Metric
    increasing: tuple[str, ...]
    decreasing: tuple[str, ...]

    def unit_ball(self) -> Ball:
        meaning = f"the distances under {self.metric!r}, where a monotone column counts only if f can rise along it"
        distances = Source("D", "D", meaning, self._distances)
        return Limited(Differences(distances, is_metric=True, has_caliper=False, is_symmetric=False))

    def _distances(self, units: Units) -> Distances:
        both_ways = self.metric._bind(units)
        assert isinstance(both_ways, PointDistances)
        directions = directions_of(units, self.increasing, self.decreasing)
        return OneWayDistances(both_ways.points, both_ways.p, directions, is_symmetric=False)

    def __repr__(self) -> str:
        return call(
            "Space.lipschitz", self.metric, increasing=self.increasing or None, decreasing=self.decreasing or None
        )
