"""The rule for ‖Φᵀa‖_∞ with many columns: keep those whose imbalance is or was nearly the largest.

Few of them bind, so the rest are left out until the weights break their limit. A β on the kept columns, with 0
elsewhere, lies in the whole ball.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.wide import Columns
from ednm_dsl.compilers.bound.restriction import Block, NormBlock
from ednm_dsl.compilers.bound.witnesses import Coefficients
from ednm_dsl.compilers.engines.composed.part import Extension, Part, Scope
from ednm_dsl.spaces.data.implicit import Implicit, dense_columns
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: With no more columns than this, an ordinary matrix keeps them all.
_FEW_COLUMNS = 100
#: A round lets in as many columns as there are, and at least this many.
_FEWEST_NEW = 200
#: A column whose imbalance is below this share of the largest is let go, while the gap is wide.
_IDLE = 0.5
#: Beyond this many columns, Newton's method takes only products with them.
_MOST_WRITTEN_OUT = 1500


def has_many_columns(features: Any) -> bool:
    return isinstance(features, Implicit) or features.shape[1] > _FEW_COLUMNS


class LargestPart(Part):
    def __init__(self, scope: Scope, features: Any, x: Floats) -> None:
        """The first columns are those that the weights `x` leave least balanced."""
        super().__init__(scope)
        self.matrix = features[scope.units]
        self.goal: Floats = scope.target @ features
        self.kept: Indices = np.zeros(0, dtype=int)
        self.widen(x, prune=False)

    def restricted(self, chosen: Indices, places: Indices) -> Block:
        matrix = self.matrix if len(chosen) == self.matrix.shape[0] else self.matrix[chosen]
        if isinstance(matrix, Implicit) and len(self.kept) > _MOST_WRITTEN_OUT:
            columns: Any = Columns(matrix, self.kept)
        else:
            columns = dense_columns(matrix, self.kept)
        return NormBlock(places, columns, self.goal[self.kept], np.inf, self.scope.factor, self.kept)

    def extended(self, multiplier: Floats) -> Extension:
        beta = np.bincount(self.kept, multiplier, len(self.goal))
        radius = float(abs(multiplier).sum()) / self.scope.factor
        return Extension(float(self.goal @ beta), self.matrix @ beta, radius, Coefficients(beta))

    def error(self, x: Floats, detail: Floats) -> float:
        return self.scope.factor * float(abs(self.goal - x @ self.matrix).max())

    def ceiling(self) -> float:
        largest = self.matrix.largest_entry() if isinstance(self.matrix, Implicit) else abs(self.matrix).max()
        return self.scope.factor * float(abs(self.goal).max() + largest)

    def widen(self, x: Floats, prune: bool) -> int:
        """Let in the columns that these weights leave further out than any that are kept. Returns how many."""
        sizes = abs(self.goal - x @ self.matrix)
        limit = sizes[self.kept].max(initial=-1)
        if prune:
            self.kept = self.kept[sizes[self.kept] >= _IDLE * limit]
        # Neighbouring columns tend to be alike, as steps at neighbouring thresholds are. So only the peaks come in.
        padded = np.pad(sizes, 1, constant_values=-1)
        is_peak = (sizes > padded[:-2]) & (sizes >= padded[2:])
        broken = np.flatnonzero(is_peak & (sizes > limit * (1 + 1e-11) + 1e-15 * abs(self.goal).max()))
        # Columns with the very same imbalance are mostly one column twice, or its complement.
        _, distinct = np.unique(np.round(sizes[broken] / (sizes.max() or 1), 11), return_index=True)
        new = _spaced(np.sort(broken[distinct]), sizes, max(_FEWEST_NEW, len(self.kept)))
        self.kept = np.append(self.kept, new)
        return len(new)


def _spaced(columns: Indices, sizes: Floats, most: int) -> Indices:
    """At most so many: the largest of each run, so that they do not all come from one hump."""
    if len(columns) <= most:
        return columns
    run = np.arange(len(columns)) * most // len(columns)
    order = np.lexsort((-sizes[columns], run))
    return columns[order[np.searchsorted(run, np.arange(most))]]
