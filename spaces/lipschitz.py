"""Theorem 2: Lipschitz functions give nearest-neighbour matching."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ednm_dsl.spaces.balls import Ball, Differences, Preimage, Source
from ednm_dsl.spaces.data.distances import Distances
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
        return Preimage(Differences(distances, self.metric._is_proven, is_restricted, self.neighbours), math.inf)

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
