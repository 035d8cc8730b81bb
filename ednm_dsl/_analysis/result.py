"""A solved model as plain data: all that the analysis needs to know about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.checking.certify import Solution
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arrays import Array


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
    def ess(self) -> float:
        return 1 / float(self.solution.weights @ self.solution.weights)

    @property
    def dropped(self) -> pd.Index:
        gone = np.ones(len(self.units.index), dtype=bool)
        gone[self.units.row] = self.units.treated & (self.instance.target == 0)
        return self.units.index[gone]
