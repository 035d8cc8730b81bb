"""Subgroups that are cut from the covariates at thresholds, and sums over all of them at once."""

from __future__ import annotations

import math
from dataclasses import dataclass
from keyword import iskeyword
from typing import NamedTuple

import numpy as np

from ednm_dsl.spaces.data.scaling import is_binary
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask
from ednm_dsl.spaces.support.printing import show

#: How many thresholds a column has by default, where it is crossed with another.
PAIR_KNOTS = 31


class Side(NamedTuple):
    """One side of a threshold in one column."""

    column: int
    threshold: float
    is_above: bool

    def in_words(self, name: str, x: Floats) -> str:
        """As `DataFrame.query` reads it, for the column `x`."""
        if is_binary(x):
            return f"{quoted(name)} == {int(self.is_above)}"
        threshold = shortest_between(self.threshold, x[x > self.threshold].min())
        return f"{quoted(name)} {'>' if self.is_above else '<='} {show(threshold)}"


def quoted(name: str) -> str:
    return name if name.isidentifier() and not iskeyword(name) else "`" + name.replace("`", "``") + "`"


@dataclass(frozen=True, eq=False)
class Cuts:
    """A column's thresholds. A unit's bin is how many of them lie below its value."""

    thresholds: Floats
    bins: Indices

    @staticmethod
    def of(x: Floats, in_study: Mask, knots: int | None) -> Cuts:
        """At every value, or at the study's quantiles if it has over `knots` + 1 values."""
        values = np.unique(x)
        if knots is not None and len(values) > knots + 1:
            quantiles = np.quantile(x[in_study], np.arange(1, knots + 1) / (knots + 1), method="inverted_cdf")
            thresholds = np.unique(quantiles[quantiles < values[-1]])
            return Cuts(thresholds, np.searchsorted(thresholds, x).astype(np.int32))
        # Sorting again is faster than searching among so many.
        return Cuts(values[:-1], np.unique(x, return_inverse=True)[1].astype(np.int32))

    def side(self, cut: int, is_above: bool) -> Mask:
        """Which units are on this side of a threshold."""
        return np.asarray(self.bins > cut if is_above else self.bins <= cut)

    def sums(self, mass: Floats) -> Floats:
        """The mass at or below each threshold, and in a second row the mass above it."""
        below = np.cumsum(np.bincount(self.bins, mass, len(self.thresholds) + 1))
        return np.stack([below[:-1], below[-1] - below[:-1]])

    def corner_sums(self, other: Cuts, mass: Floats) -> Floats:
        """The mass in each corner, by: this column's side, the other's side, this threshold, the other's threshold."""
        shape = len(self.thresholds) + 1, len(other.thresholds) + 1
        cells = np.bincount(self.bins * shape[1] + other.bins, mass, math.prod(shape)).reshape(shape)
        below = cells.cumsum(axis=0).cumsum(axis=1)
        both = below[:-1, :-1]
        first, second = below[:-1, -1:], below[-1:, :-1]
        return np.array([[both, first - both], [second - both, below[-1, -1] - first - second + both]])


def shortest_between(low: float, high: float) -> float:
    """A number with few digits that is at least `low` and below `high`."""
    for digits in range(1, 17):
        for guess in (low, low + (high - low) / 2):
            short = float(f"{guess:.{digits}g}")
            if low <= short < high:
                return short
    return float(low)
