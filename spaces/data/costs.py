"""Limits on f(x) − f(x′) that are not ordinary distances: one-way, capped, or from a user's function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ednm_dsl.spaces.data.distances import NEGATIVE_CYCLE, Distances, pairwise
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arrays import Array, distinct_rows
from ednm_dsl.spaces.support.errors import ModelError, listing
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: About so many distances are worked out at a time.
_IN_CACHE = 1 << 15


@dataclass(frozen=True, eq=False)
class OneWayDistances(Distances):
    """The 1-norm or 2-norm of x − x′, where a monotone column counts only in the direction in which f can rise."""

    points: Floats
    p: int
    #: For each column: 1 if f increases in it, −1 if it decreases, and otherwise 0.
    directions: Indices

    def __len__(self) -> int:
        return len(self.points)

    @property
    def _identity(self) -> Array:
        return self.points

    @property
    def is_metric(self) -> bool:
        return True

    def _raw(self, rows: Array, columns: Array) -> Array:
        left, right = self.points[rows].T[:, :, None], np.ascontiguousarray(self.points[columns].T)[:, None, :]
        table = np.empty((len(rows), len(columns)))
        step = _IN_CACHE // (len(columns) + 1) + 1
        for start in range(0, len(rows), step):
            table[start : start + step] = self._lengths(left[:, start : start + step], right)
        return table

    def _paired(self, rows: Array, columns: Array) -> Array:
        return self._lengths(self.points[rows].T, self.points[columns].T)

    def _lengths(self, left: Floats, right: Floats) -> Floats:
        total = np.zeros(np.broadcast_shapes(left.shape[1:], right.shape[1:]))
        gap = np.empty_like(total)
        for one, other, direction in zip(left, right, self.directions, strict=True):
            np.subtract(*((other, one) if direction < 0 else (one, other)), out=gap)
            if direction:
                np.maximum(gap, 0, out=gap)
            else:
                np.abs(gap, out=gap)
            total += gap if self.p == 1 else np.square(gap, out=gap)
        return total if self.p == 1 else np.sqrt(total)

    def _take(self, rows: Array) -> Distances:
        return replace(self, points=self.points[rows])

    def reversed(self) -> Distances:
        return replace(self, directions=-self.directions)


@dataclass(frozen=True, eq=False)
class Capped(Distances):
    """The lesser of some distances and a constant."""

    uncapped: Distances
    ceiling: float

    @staticmethod
    def of(distances: Distances, ceiling: float) -> Capped:
        if isinstance(distances, Capped):
            return replace(distances, ceiling=min(distances.ceiling, ceiling))
        return Capped(distances, ceiling, is_symmetric=distances.is_symmetric)

    def __len__(self) -> int:
        return len(self.uncapped)

    @property
    def _identity(self) -> Array | None:
        return self.uncapped.identity

    @property
    def is_metric(self) -> bool:
        return self.uncapped.is_metric

    def _raw(self, rows: Array, columns: Array) -> Array:
        return np.minimum(self.uncapped.between(rows, columns), self.ceiling)

    def _paired(self, rows: Array, columns: Array) -> Array:
        return np.minimum(self.uncapped.paired(rows, columns), self.ceiling)

    def _take(self, rows: Array) -> Distances:
        return replace(self, uncapped=self.uncapped.take(rows))


@dataclass(frozen=True, eq=False)
class FunctionCosts(Distances):
    """A user's cost. It may be negative or infinite, and is 0 between units with the same covariates."""

    function: Callable[..., Any]
    X: Floats
    #: Equal for units with the same covariates.
    codes: Indices

    @staticmethod
    def checked(function: Callable[..., Any], X: Floats) -> FunctionCosts:
        costs = FunctionCosts(function, X, distinct_rows(X)[1], is_symmetric=False)
        if costs.sample().min() < 0:
            costs.obeys_triangle_inequality()  # The search for shortcuts refuses a negative cycle.
        return costs

    def __len__(self) -> int:
        return len(self.X)

    @property
    def _identity(self) -> Array:
        return self.X

    @property
    def may_forbid(self) -> bool:
        return True

    def _raw(self, rows: Array, columns: Array) -> Array:
        table = pairwise(self.function, "The cost function", self.X[rows], self.X[columns], or_infinite=True)
        is_same = self.codes[rows, None] == self.codes[columns]
        rounding = 1e-12 * max(abs(table[np.isfinite(table)]).max(initial=0), 1)
        if np.isneginf(table).any() or (table[is_same] < -rounding).any():
            raise ModelError(NEGATIVE_CYCLE)
        table[is_same] = 0
        return table

    def _take(self, rows: Array) -> Distances:
        return replace(self, X=self.X[rows], codes=self.codes[rows])


def checked_directions(increasing: str | Sequence[str], decreasing: str | Sequence[str]) -> tuple[tuple[str, ...], ...]:
    """Both lists of names, as tuples."""
    up, down = (tuple([names] if isinstance(names, str) else names) for names in (increasing, decreasing))
    _refuse_both([name for name in up if name in down])
    return up, down


def directions_of(units: Units, increasing: Sequence[str], decreasing: Sequence[str]) -> Indices:
    """For each encoded column: 1 if it is increasing, −1 if it is decreasing, and otherwise 0."""
    up, down = ([_one_column(units, name) for name in names] for names in (increasing, decreasing))
    _refuse_both([units.names[k] for k in up if k in down])
    directions = np.zeros(len(units.names), dtype=int)
    directions[up], directions[down] = 1, -1
    return directions


def _refuse_both(names: list[str]) -> None:
    if names:
        raise ModelError(
            f"{listing(names)} is both increasing and decreasing. Name it in one of the two. "
            "If the outcome does not depend on it, leave it out with .on(...)."
        )


def _one_column(units: Units, name: str) -> int:
    if name in units.names:
        return units.names.index(name)
    levels = units.columns([name])
    if len(levels) > 1:
        raise ModelError(
            f"{name!r} is a factor, so its values have no order to be monotone in. Code it as numbers, "
            f"or name one of its levels: {listing([units.names[k] for k in levels])}."
        )
    return levels[0]
