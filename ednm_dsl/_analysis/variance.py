"""Each unit's residual variance, from its nearest neighbours in its own group (Abadie and Imbens 2006)."""

import numpy as np

from ednm_dsl.compilers.algorithms.neighbours import nearest
from ednm_dsl.spaces.data.distances import PointDistances
from ednm_dsl.spaces.data.pair_rules import TIE
from ednm_dsl.spaces.support.arrays import Array, distinct_rows

NEIGHBOURS = 3


def residual_variances(points: Array, y: Array, wanted: Array) -> Array:
    """J/(J+1)·(yᵢ − mean of its J neighbours)² for the `wanted` units of one group; NaN if it stands alone.

    J is 3, or more where further units tie with the third.
    """
    if len(y) < 2:
        return np.full(len(wanted), np.nan)
    first, group = distinct_rows(points)
    count, total = np.bincount(group), np.bincount(group, y)
    distances, everyone = PointDistances(points[first], 2), np.arange(len(first))
    # Over each class's neighbourhood, which includes the class itself.
    size, outcome_sum = np.zeros(len(first)), np.zeros(len(first))
    for batch in np.array_split(np.unique(group[wanted]), len(wanted) // 400_000 + 1):
        k = NEIGHBOURS + 2
        while len(batch):
            found, apart = nearest(distances, batch, everyone, k)
            last = np.minimum((np.cumsum(count[found], axis=1) <= NEIGHBOURS).sum(axis=1), found.shape[1] - 1)
            near = apart <= np.take_along_axis(apart, last[:, None], 1) * (1 + TIE)
            size[batch], outcome_sum[batch] = (
                (count[found] * near).sum(axis=1),
                (total[found] * near).sum(axis=1),
            )
            batch, k = batch[near[:, -1] & (k < len(first))], 4 * k
    others, own = size[group[wanted]] - 1, y[wanted]
    return np.asarray(others / (others + 1) * (own - (outcome_sum[group[wanted]] - own) / others) ** 2)
