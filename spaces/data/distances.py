"""The distance matrix of a study, computed a block at a time and never stored unless it was given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ednm_dsl.spaces.data.pair_rules import TIE, PairRule, Window
from ednm_dsl.spaces.data.units import call_users
from ednm_dsl.spaces.support.arrays import Array, finite_floats, members
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.resources import require_memory

#: As a caliper, this tells the compiler that only some pairs have a distance.
ANY_FINITE = float(np.finfo(np.float32).max)
#: The triangle inequality costs n³ to check, so beyond this many units it is checked on a sample.
TRIANGLE_SAMPLE = 1000
#: Detours through all the others are tried between at most this many units, and with about this many distances.
_DETOUR_ENDS, _DETOUR_ENTRIES = 30, 5_000_000
NEGATIVE_CYCLE = (
    "The cost is negative around a cycle of units, so no function can meet all its limits. "
    "Check its signs: cost(x, x′) is the most by which f(x) may exceed f(x′), so cost(x, x′) + cost(x′, x) ≥ 0."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Distances(ABC):
    floor: float = 0.0
    #: Pairs further apart than this are at infinite distance.
    caliper: float = np.inf
    #: So are those that break one of these.
    rules: tuple[PairRule, ...] = ()
    #: For each unit of the target, k: no one unit takes more than 1/k of it.
    neighbours: Array | None = None
    #: If not, the distance from one unit to another limits only how far the first's outcome can lie above the other's.
    is_symmetric: bool = True

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _raw(self, rows: Array, columns: Array) -> Array: ...

    @abstractmethod
    def _take(self, rows: Array) -> Distances: ...

    def take(self, rows: Array) -> Distances:
        neighbours = None if self.neighbours is None else self.neighbours[rows]
        return replace(self._take(rows), rules=tuple(rule.take(rows) for rule in self.rules), neighbours=neighbours)

    @property
    def _identity(self) -> Array | None:
        return None

    @cached_property
    def identity(self) -> Array | None:
        """One row a unit, equal for units that nothing here can tell apart; None if unknown."""
        parts = [self._identity, *(rule.identity for rule in self.rules)]
        parts += [] if self.neighbours is None else [self.neighbours[:, None]]
        known = [part for part in parts if part is not None]
        return None if len(known) < len(parts) else known[0] if len(known) == 1 else np.hstack(known)

    @cached_property
    def searched(self) -> list[Any]:
        """The largest search for neighbours so far, if any was large. Checking an answer then need not repeat it."""
        return []

    @property
    def is_restricted(self) -> bool:
        return self.caliper < np.inf or bool(self.rules) or self.neighbours is not None

    @property
    def may_forbid(self) -> bool:
        """Whether some distance may be infinite."""
        return self.is_restricted

    @property
    def is_metric(self) -> bool:
        """Whether the triangle inequality holds by construction."""
        return False

    def reversed(self) -> Distances:
        """With the two units of each pair swapped."""
        return self if self.is_symmetric else Reversed(self, is_symmetric=False)

    @property
    def strata(self) -> tuple[Window, ...]:
        return tuple(rule for rule in self.rules if isinstance(rule, Window) and rule.strata)

    def unrestricted(self) -> Distances:
        return replace(self, caliper=np.inf, rules=(), neighbours=None)

    def adjusted(self, raw: Array) -> Array:
        if self.floor:
            raw = np.where(raw > 0, np.maximum(raw, self.floor), 0.0)
        if self.caliper < np.inf:
            raw = np.where(raw <= self.caliper * (1 + TIE), raw, np.inf)
        return raw

    def between(self, rows: Array, columns: Array) -> Array:
        table = self.adjusted(self._raw(rows, columns))
        if self.rules:
            i, j = np.nonzero(np.isfinite(table))
            table[i, j] = self.ruled(table[i, j], rows[i], columns[j])
        return table

    def ruled(self, found: Array, one: Array, other: Array) -> Array:
        """`found`, made infinite in place for the pairs that break a rule."""
        left = np.flatnonzero(np.isfinite(found)) if self.rules else np.zeros(0, dtype=int)
        for rule in self.rules:
            allowed = rule.allows(one[left], other[left])
            found[left[~allowed]], left = np.inf, left[allowed]
        return found

    def paired(self, rows: Array, columns: Array) -> Array:
        """The distance from `rows[k]` to `columns[k]`, for each k."""
        return self.ruled(self.adjusted(self._paired(rows, columns)), rows, columns)

    def _paired(self, rows: Array, columns: Array) -> Array:
        found = np.empty(len(rows))
        for same in members(rows):
            found[same] = self._raw(rows[same[:1]], columns[same])[0]
        return found

    def sample(self) -> Array:
        """The table among the units on which costly checks are made."""
        rows = np.unique(np.linspace(0, len(self) - 1, TRIANGLE_SAMPLE).astype(int))
        return self.unrestricted().between(rows, rows)

    def obeys_triangle_inequality(self) -> bool:
        return self.is_metric or self._has_no_shortcut

    @cached_property
    def _has_no_shortcut(self) -> bool:
        direct = self.sample()
        rounding = TIE * abs(direct[np.isfinite(direct)]).max(initial=0)
        if not (direct <= _shortest(direct) + rounding).all():
            return False
        return len(self) <= TRIANGLE_SAMPLE or not self._has_shorter_detour(rounding)

    def _has_shorter_detour(self, rounding: float) -> bool:
        """Between a few units, by way of any other. One odd unit outside the sample can shorten every path."""
        everyone, free = np.arange(len(self)), self.unrestricted()
        ends = np.linspace(0, len(self) - 1, min(_DETOUR_ENDS, 2 + _DETOUR_ENTRIES // len(self))).astype(int)
        out, back = free.between(ends, everyone), free.between(everyone, ends)
        return any((own[ends] > (own[:, None] + back).min(axis=0) + rounding).any() for own in out)

    @cached_property
    def shortest_paths(self) -> Distances:
        if self.is_metric and not self.is_restricted:
            return self
        n = len(self)
        require_memory(48.0 * n * n, f"The full flow among {n:,} units", "Use a distance that is a metric.")
        everyone = np.arange(n)
        table = _shortest(self.between(everyone, everyone))
        return TableDistances(table, everyone, everyone, is_symmetric=self.is_symmetric)


@dataclass(frozen=True, eq=False)
class PointDistances(Distances):
    """The 1-norm or 2-norm between points: a metric by construction, and one that trees can search."""

    points: Array
    p: int

    def __len__(self) -> int:
        return len(self.points)

    @property
    def _identity(self) -> Array:
        return self.points

    def _raw(self, rows: Array, columns: Array) -> Array:
        from scipy.spatial.distance import cdist

        name = "euclidean" if self.p == 2 else "cityblock"
        return np.asarray(cdist(self.points[rows], self.points[columns], name))

    def _paired(self, rows: Array, columns: Array) -> Array:
        gaps = self.points[rows] - self.points[columns]
        return np.asarray(np.sqrt(np.einsum("ij,ij->i", gaps, gaps)) if self.p == 2 else abs(gaps).sum(1))

    def _take(self, rows: Array) -> Distances:
        return replace(self, points=self.points[rows])

    @property
    def is_metric(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class TableDistances(Distances):
    table: Array
    #: Each unit's row and column in the table.
    row_of: Array
    column_of: Array

    def __len__(self) -> int:
        return len(self.row_of)

    def _raw(self, rows: Array, columns: Array) -> Array:
        table: Array = self.table[np.ix_(self.row_of[rows], self.column_of[columns])]
        table[self.row_of[rows, None] == self.row_of[columns]] = 0  # A unit can be in the target and in the pool.
        return table

    def _take(self, rows: Array) -> Distances:
        return replace(self, row_of=self.row_of[rows], column_of=self.column_of[rows])


@dataclass(frozen=True, eq=False)
class CrossDistances(Distances):
    """A table of the treated by the controls. Inside an arm only a unit's distance to itself is known."""

    table: Array
    #: Each unit's row if it is treated, else its column.
    place: Array
    treated: Array

    def __len__(self) -> int:
        return len(self.place)

    def _raw(self, rows: Array, columns: Array) -> Array:
        left, right, down, across = self.place[rows], self.place[columns], self.treated[rows], self.treated[columns]
        found = np.where(left[:, None] == right, 0.0, np.inf)
        found[np.ix_(down, ~across)] = self.table[np.ix_(left[down], right[~across])]
        found[np.ix_(~down, across)] = self.table[np.ix_(right[across], left[~down])].T
        return found

    def _take(self, rows: Array) -> Distances:
        return replace(self, place=self.place[rows], treated=self.treated[rows])


@dataclass(frozen=True, eq=False)
class FunctionDistances(Distances):
    function: Callable[..., Any]
    X: Array

    def __len__(self) -> int:
        return len(self.X)

    @property
    def _identity(self) -> Array:
        return self.X

    def _raw(self, rows: Array, columns: Array) -> Array:
        table = pairwise(self.function, "The distance function", self.X[rows], self.X[columns])
        refuse_negative(table)
        return table

    def _take(self, rows: Array) -> Distances:
        return replace(self, X=self.X[rows])


@dataclass(frozen=True, eq=False)
class Reversed(Distances):
    """The transpose of distances that are not symmetric. It states the functions −f."""

    original: Distances

    def __len__(self) -> int:
        return len(self.original)

    @property
    def _identity(self) -> Array | None:
        return self.original.identity

    @property
    def may_forbid(self) -> bool:
        return self.is_restricted or self.original.may_forbid

    def _raw(self, rows: Array, columns: Array) -> Array:
        return np.ascontiguousarray(self.original.between(columns, rows).T)

    def _paired(self, rows: Array, columns: Array) -> Array:
        return self.original.paired(columns, rows)

    def _take(self, rows: Array) -> Distances:
        return replace(self, original=self.original.take(rows))

    def reversed(self) -> Distances:
        return super().reversed() if self.is_restricted else self.original

    def obeys_triangle_inequality(self) -> bool:
        return self.original.obeys_triangle_inequality()

    @cached_property
    def shortest_paths(self) -> Distances:
        return self.original.shortest_paths.reversed()


def _shortest(direct: Array) -> Array:
    """The least cost of getting from each unit to each other, by any detour."""
    from scipy.sparse.csgraph import NegativeCycleError, csgraph_from_dense, floyd_warshall

    if direct.min() < 0:  # A cycle that costs exactly 0 may seem to cost a little less.
        direct = direct + 1e-14 * abs(direct[np.isfinite(direct)]).max() * (1 - np.eye(len(direct)))
    try:
        return np.asarray(floyd_warshall(csgraph_from_dense(direct, null_value=np.inf)))
    except NegativeCycleError:
        raise ModelError(NEGATIVE_CYCLE) from None


def pairwise(function: Callable[..., Any], what: str, left: Array, right: Array, or_infinite: bool = False) -> Array:
    """A user's function of two 2-D arrays, with its result checked."""
    if not len(left) or not len(right):
        return np.zeros((len(left), len(right)))
    table = finite_floats(call_users(function, what, left.copy(), right.copy()), f"{what}'s result", or_infinite)
    if table.shape != (len(left), len(right)):
        raise ModelError(
            f"{what} returned the shape {table.shape} for {len(left)} and {len(right)} rows. "
            "It must return one entry for each pair of rows."
        )
    return table


def refuse_negative(table: Array) -> None:
    if table.size and table.min() < 0:
        raise ModelError(f"A distance is negative ({table.min():.6g}). Distances must be 0 or more.")


def refuse_asymmetric(table: Array, what: str) -> None:
    finite = np.isfinite(table)
    if (finite != finite.T).any():
        raise ModelError(f"{what} forbids a pair one way only. Forbid both, or give the treated by the controls.")
    table = np.where(finite, table, 0)
    if (skew := abs(table - table.T).max()) > 1e-7 * abs(table).max():
        raise ModelError(
            f"{what} is not symmetric: entries (i, j) and (j, i) differ by up to {skew:.3g}. "
            "Average it with its transpose if that is only rounding."
        )
