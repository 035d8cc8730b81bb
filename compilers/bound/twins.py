"""Controls that nothing in a model can tell apart."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.simplex import in_proportion
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.data.gram import Gram
from ednm_dsl.spaces.data.implicit import Implicit
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array, distinct_rows, ranks
from ednm_dsl.spaces.support.kinds import Floats, Indices


@dataclass(frozen=True, eq=False)
class Classes:
    """Identical controls, merged so that an engine solves only for each class's total weight x.

    Members share x in proportion to their base weights, so the penalty ΣW²/b becomes Σx²/base.
    """

    #: One control from each class, and the class of each control.
    first: Array
    group: Array
    #: Each control's base weight, or None if all are 1.
    member_base: Array | None

    @cached_property
    def count(self) -> Array:
        return np.bincount(self.group)

    @cached_property
    def base(self) -> Array:
        return self.count if self.member_base is None else np.bincount(self.group, self.member_base)

    def spread(self, x: Array) -> Array:
        """Each control's weight."""
        weights: Array = (x / self.base)[self.group]
        return weights if self.member_base is None else weights * self.member_base


def twins_of(view: View, allowed: WeightSet) -> Indices:
    """A class for each control."""
    all_apart = np.arange(view.in_pool.sum())
    columns = [band.matrix for band in allowed.bands]
    for value in view.values.values():
        match value:
            case Partition():
                value = value.codes[:, None]
            case Gram():
                value = value.points
            case Distances() | Implicit():
                value = value.identity
        if not isinstance(value, np.ndarray):
            return all_apart
        columns.append(value[view.in_pool])
    return all_apart if allowed.rules else distinct_rows(np.hstack(columns))[1]


def dealt(twins: Indices, weights: Floats, size: int, seed: int) -> Floats:
    """Each class's copies, dealt out in turn to its members in a random order."""
    order = np.random.default_rng(seed).permutation(len(weights))
    turn = np.empty(len(weights))
    turn[order] = ranks(twins[order])
    each, extra = np.divmod(np.round(size * np.bincount(twins, weights)), np.bincount(twins))
    return np.asarray((each[twins] + (turn < extra[twins])) / size)


def dealt_by_base(twins: Array, weights: Array, size: int, seed: int, base: Array, most_copies: int) -> Array:
    """The same in proportion to the base weights. Copies left over go where they add least to ΣW²/base."""
    totals = np.round(size * np.bincount(twins, weights))
    counts = np.floor(in_proportion(twins, totals, base, most_copies) + 1e-9)
    cost_of_next = np.where(counts < most_copies, (2 * counts + 1) / base, np.inf)
    order = np.lexsort((np.random.default_rng(seed).permutation(len(weights)), cost_of_next))
    turn = np.empty(len(weights))
    turn[order] = ranks(twins[order])
    left_over = totals - np.bincount(twins, counts)
    return np.asarray((counts + (turn < left_over[twins])) / size)
