"""A solved model as plain data: all that the analysis needs to know about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.checking.certify import Solution
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arrays import Array

_SOLVER_NOISE = 1e-9


@dataclass(frozen=True, eq=False)
class Result:
    units: Units
    instance: Instance
    solution: Solution
    #: The model as it prints, and the outcome that it was tuned on.
    model: str
    tuned_on: str | None

    @property
    def signed(self) -> Array:
        return self.instance.signed(self.solution.weights)

    @property
    def error(self) -> float:
        """The error, or 0 if it is only what a solver leaves of 0."""
        return self.solution.error if self.solution.error > _SOLVER_NOISE * self.instance.gap_unit else 0.0

    @property
    def ess(self) -> float:
        return self.solution.ess

    @property
    def dropped(self) -> pd.Index:
        gone = np.ones(len(self.units.index), dtype=bool)
        gone[self.units.row] = self.units.treated & (self.instance.target == 0)
        return self.units.index[gone]
