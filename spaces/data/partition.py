"""A division of the units into cells: the indicator matrix, kept as one code a unit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Indices


@dataclass(frozen=True, eq=False)
class Partition:
    codes: Indices
    #: For each column that defines the cells: its name, and each unit's value.
    keys: tuple[tuple[str, Array], ...] = ()

    @staticmethod
    def crossing(columns: Iterable[Array], keys: tuple[tuple[str, Array], ...] = ()) -> Partition:
        """One cell for each combination of values that occurs."""
        codes = np.zeros(1, dtype=np.int64)
        count = 1
        for column in columns:
            values, levels = pd.factorize(column, use_na_sentinel=False)
            if count * len(levels) >= 1 << 62:  # Renumber before the mixed radix can overflow.
                codes, used = pd.factorize(codes)
                count = len(used)
            codes = codes * len(levels) + values
            count *= len(levels)
        return Partition(pd.factorize(codes)[0], keys)

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def take(self, rows: Indices) -> Partition:
        keys = tuple((name, values[rows]) for name, values in self.keys)
        return replace(self, codes=pd.factorize(self.codes[rows])[0], keys=keys)

    def indicators(self) -> Any:
        from scipy import sparse

        n = len(self.codes)
        return sparse.csr_array((np.ones(n), (np.arange(n), self.codes)), shape=(n, self.count))

    def name_at(self, unit: int) -> str:
        """The cell of this unit, in the user's terms."""
        return ", ".join(f"{name}={values[unit : unit + 1].tolist()[0]!r}" for name, values in self.keys)
