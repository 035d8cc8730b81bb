"""Controls that nothing in a model can tell apart."""

from __future__ import annotations

import numpy as np

from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.data.gram import Gram
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array, distinct_rows, ranks


def twins_of(view: View, allowed: WeightSet) -> Array:
    """A class for each control."""
    columns, apart = [band.matrix for band in allowed.bands], np.arange(view.in_pool.sum())
    for value in view.values.values():
        match value:
            case Partition():
                value = value.codes[:, None]
            case Gram():
                value = value.points
            case Distances():
                value = value.identity
        if not isinstance(value, np.ndarray):
            return apart
        columns.append(value[view.in_pool])
    return apart if allowed.rules else distinct_rows(np.hstack(columns))[1]


def dealt(twins: Array, weights: Array, size: int, seed: int) -> Array:
    """Each class's copies, dealt out in turn to its members in a random order."""
    order, turn = np.random.default_rng(seed).permutation(len(weights)), np.empty(len(weights))
    turn[order] = ranks(twins[order])
    each, extra = np.divmod(np.round(size * np.bincount(twins, weights)), np.bincount(twins))
    return np.asarray((each[twins] + (turn < extra[twins])) / size)
