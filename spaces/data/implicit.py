"""Feature matrices that are too wide to store, and are known only by their products with vectors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ednm_dsl.spaces.data.units import call_users
from ednm_dsl.spaces.support.arrays import Array, finite_floats
from ednm_dsl.spaces.support.errors import ModelError
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import require_memory

#: A block of columns that is written out at once has about this many entries.
_BLOCK_ENTRIES = 1 << 22


class Binding(NamedTuple):
    """The columns in which an imbalance can be largest: as `columns` of narrower `features`, and by their `places`."""

    features: Implicit
    columns: Indices
    places: Indices


class Implicit(ABC):
    """A matrix with one row a unit. `matrix @ beta`, `weights @ matrix` and `matrix[rows]` work as for an array."""

    # Makes `vector @ matrix` come here, and not to NumPy.
    __array_ufunc__ = None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def __getitem__(self, rows: Indices) -> Implicit: ...

    @abstractmethod
    def __matmul__(self, beta: Floats) -> Floats: ...

    @abstractmethod
    def __rmatmul__(self, weights: Floats) -> Floats: ...

    @abstractmethod
    def columns(self, chosen: Indices) -> Floats:
        """These columns, written out."""

    @property
    def size(self) -> int:
        """About how many coefficients it takes in a program."""
        return self.shape[0] * self.shape[1]

    @property
    def identity(self) -> Array | None:
        """One row a unit, equal for units whose features are equal; None if unknown."""
        return None

    def largest_entry(self) -> float:
        """No entry is larger in size."""
        return np.inf

    @property
    def is_nested(self) -> bool:
        """Whether the columns are a few chains of nested sets. Then `approximate_inverse` is nearly exact."""
        return False

    def binding(self, target: Floats, pool: Indices) -> Binding:
        """Enough columns to find the largest imbalance of any weights on the pool that are a distribution."""
        every = np.arange(self.shape[1])
        return Binding(self, every, every)

    def approximate_inverse(self, chosen: Indices, mass: Floats, diagonal: Floats) -> Callable[[Floats], Floats]:
        """Roughly solves Φᵀ·diag(mass)·Φ + diag(diagonal), on the chosen columns. The rougher, the slower a solve."""
        return lambda right: right / (mass.sum() + diagonal)

    def tocsr(self) -> Any:
        from scipy import sparse

        rows, width = self.shape
        way_out = 'With p=1, solver="auto" needs no such matrix.'
        require_memory(24.0 * rows * width, f"A {rows:,} × {width:,} feature matrix", way_out)
        blocks = np.array_split(np.arange(width), min(rows * width // _BLOCK_ENTRIES + 1, width))
        return sparse.hstack([sparse.csr_array(self.columns(block)) for block in blocks], format="csr")


@dataclass(frozen=True, eq=False)
class Applied(Implicit):
    """Some rows of a user's `LinearOperator`."""

    operator: Any
    rows: Indices

    @staticmethod
    def checked(operator: Any) -> Applied:
        """All its rows. The error uses one product and the bound the other, so they must be each other's transpose."""
        applied = Applied(operator, np.arange(operator.shape[0]))
        random = np.random.default_rng(0)
        weights, beta = (random.normal(size=length) for length in operator.shape)
        values, sums = applied @ beta, weights @ applied
        if abs(weights @ values - sums @ beta) > 1e-9 * (abs(weights) @ abs(values) + abs(sums) @ abs(beta)):
            raise ModelError(
                "The features' rmatvec is not the transpose of their matvec. Check both against a small dense "
                "matrix, in double precision."
            )
        return applied

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.operator.shape[1]

    def __getitem__(self, rows: Indices) -> Applied:
        return replace(self, rows=self.rows[rows])

    def __matmul__(self, beta: Floats) -> Floats:
        return _checked(self.operator.matvec, "matvec", beta)[self.rows]

    def __rmatmul__(self, weights: Floats) -> Floats:
        return _checked(self.operator.rmatvec, "rmatvec", np.bincount(self.rows, weights, self.operator.shape[0]))

    def columns(self, chosen: Indices) -> Floats:
        found = np.empty((len(self.rows), len(chosen)))
        for place, column in enumerate(chosen):
            found[:, place] = self @ np.eye(1, self.shape[1], column)[0]
        return found


def _checked(product: Callable[[Floats], Any], name: str, vector: Floats) -> Floats:
    what = f"The features' {name}"
    return finite_floats(call_users(product, what, vector.astype(float)), f"{what}'s result")


def dense_columns(features: Any, chosen: Indices) -> Floats:
    """Of an array, a sparse matrix or an `Implicit`."""
    if isinstance(features, Implicit):
        return features.columns(chosen)
    columns = features[:, chosen]
    return np.asarray(columns if isinstance(columns, np.ndarray) else columns.toarray())
