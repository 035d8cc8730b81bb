"""Theorem 2: Lipschitz functions give nearest-neighbour matching."""

import math
from dataclasses import dataclass, replace

from ednm_dsl.spaces.balls import Ball, Differences, Preimage, Source
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.parts.metrics import Metric
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.support.printing import call, show


@dataclass(frozen=True)
class Lipschitz(Space):
    """‖f‖ is the largest |f(x) − f(x′)| / δ(x, x′)."""

    metric: Metric
    caliper: float | None

    def unit_ball(self) -> Ball:
        meaning = f"the distances between units under {self.metric!r}"
        if self.caliper is not None:
            meaning += f", infinite beyond the caliper {show(self.caliper)}"
        distances = Source("D", "D", meaning, self._distances)
        return Preimage(Differences(distances, self.metric._is_proven, self.caliper is not None), math.inf)

    def _distances(self, units: Units) -> Distances:
        distances = self.metric._bind(units)
        return distances if self.caliper is None else replace(distances, caliper=self.caliper)

    def __repr__(self) -> str:
        return call("Space.lipschitz", self.metric, caliper=self.caliper)
