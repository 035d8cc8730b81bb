"""What an estimate is computed from: the weights, the outcome, the base weights and the clusters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: An estimate compares two arms, which go by their codes.
TREATED, CONTROL = ARMS = (1, 0)


@dataclass(frozen=True, eq=False)
class Sample:
    """Each array has one entry a unit."""

    units: Units
    #: NaN where it is unknown, or the unit can have no weight.
    y: Floats
    weights: Floats
    target: Floats
    #: Codes from 0, or None if every unit stands alone.
    clusters: Indices | None

    @cached_property
    def seen(self) -> dict[int, Indices]:
        """The units of each arm that have an outcome."""
        return {arm: np.flatnonzero(self.units.arm(arm) & np.isfinite(self.y)) for arm in ARMS}

    @cached_property
    def base(self) -> Floats | None:
        """The base weights, with a mean of 1 among each arm's seen units. None if they are alike in each arm."""
        base = self.units.base
        if base is None or not any(np.ptp(base[rows]) for rows in self.seen.values()):
            return None
        scaled = np.zeros(len(base))
        for rows in self.seen.values():
            scaled[rows] = base[rows] / base[rows].mean()
        return scaled

    @property
    def cluster_codes(self) -> Indices:
        """`clusters`, or else a code of its own for each unit."""
        return np.arange(len(self.y)) if self.clusters is None else self.clusters

    def base_at(self, rows: Indices) -> Floats:
        return np.ones(len(rows)) if self.base is None else self.base[rows]

    def own_weights(self, arm: int) -> Floats:
        """The weights, with 0 outside this arm."""
        return np.asarray(self.weights * self.units.arm(arm))

    def mean(self, arm: int, values: Floats) -> float:
        rows = self.seen[arm]
        return float(self.weights[rows] @ values[rows])
