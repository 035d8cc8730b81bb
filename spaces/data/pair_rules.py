"""Which pairs are admissible, beyond their distance. Each rule is symmetric, and never holds a table of all pairs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.data.units import call_users
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: Distances that differ by less than this share are equal but for rounding.
TIE = 1e-10
#: A user's rule gets frames of at most this many cells at a time.
_MOST_CELLS = 4_000_000


@dataclass(frozen=True, eq=False)
class PairRule(ABC):
    #: As the user wrote it.
    text: str

    @abstractmethod
    def allows(self, one: Indices, other: Indices) -> Mask:
        """For the units `one[k]` and `other[k]`."""

    @abstractmethod
    def take(self, rows: Indices) -> PairRule: ...

    @property
    def identity(self) -> Array | None:
        """One row a unit, equal for units that the rule cannot tell apart; None if unknown."""
        return None


@dataclass(frozen=True, eq=False)
class Window(PairRule):
    """The two values differ by at most `width`."""

    values: Floats
    width: float
    #: Set if the values are the codes of strata.
    strata: Partition | None = None

    @property
    def limit(self) -> float:
        return self.width * (1 + TIE)

    def allows(self, one: Indices, other: Indices) -> Mask:
        return np.asarray(abs(self.values[one] - self.values[other]) <= self.limit)

    def take(self, rows: Indices) -> PairRule:
        return replace(self, values=self.values[rows], strata=self.strata and self.strata.take(rows))

    @property
    def identity(self) -> Array:
        return self.values[:, None]


@dataclass(frozen=True, eq=False)
class Unequal(PairRule):
    """Like `Asked`, it speaks of a treated unit and a control. Two of one arm pass, or none could stand for itself."""

    codes: Indices
    #: 1 for the treated, 0 for the controls, and ½ for another population, which takes whichever part is free.
    side: Floats

    def allows(self, one: Indices, other: Indices) -> Mask:
        return np.asarray((self.codes[one] != self.codes[other]) | (self.side[one] == self.side[other]))

    def take(self, rows: Indices) -> PairRule:
        return replace(self, codes=self.codes[rows], side=self.side[rows])

    @property
    def identity(self) -> Array:
        return np.column_stack([self.codes, self.side])


@dataclass(frozen=True, eq=False)
class Reach(PairRule):
    """Another distance, which has a caliper, is finite."""

    distances: Any

    def allows(self, one: Indices, other: Indices) -> Mask:
        return np.asarray(np.isfinite(self.distances.paired(one, other)))

    def take(self, rows: Indices) -> PairRule:
        return replace(self, distances=self.distances.take(rows))

    @property
    def identity(self) -> Array | None:
        identity: Array | None = self.distances.identity
        return identity


@dataclass(frozen=True, eq=False)
class Asked(PairRule):
    """A user's function of two frames."""

    function: Callable[..., Any]
    table: pd.DataFrame
    #: Each unit's row in the table.
    row: Indices
    side: Floats

    def allows(self, one: Indices, other: Indices) -> Mask:
        flags = np.ones(len(one), dtype=bool)
        across = np.flatnonzero(self.side[one] != self.side[other])
        if not len(across):
            return flags
        batches = len(across) * self.table.shape[1] // _MOST_CELLS + 1
        for part in np.array_split(across, batches):
            is_first = self.side[one[part]] > self.side[other[part]]
            treated = self._frame(np.where(is_first, one[part], other[part]))
            controls = self._frame(np.where(is_first, other[part], one[part]))
            flags[part] = _flags(call_users(self.function, "The caliper's rule", treated, controls), len(part))
        return flags

    def _frame(self, units: Indices) -> pd.DataFrame:
        return self.table.take(self.row[units]).reset_index(drop=True)

    def take(self, rows: Indices) -> PairRule:
        return replace(self, row=self.row[rows], side=self.side[rows])


def _flags(result: Any, count: int) -> Mask:
    if np.shape(result) != (count,):
        raise ModelError(
            f"The caliper's rule returned the shape {np.shape(result)}. It needs {count} flags, one a pair."
        )
    flags = np.asarray(result)
    if flags.dtype != bool and (pd.isna(flags).any() or not np.isin(flags, (0, 1)).all()):
        raise ModelError("The caliper's rule must return True or False for each pair. Fill in missing values first.")
    return flags.astype(bool)
