"""Each unit's residual variance, from its nearest neighbours in its own group (Abadie and Imbens 2006)."""

import numpy as np

from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.spaces.data.distances import PointDistances
from ednm_dsl.spaces.data.pair_rules import TIE
from ednm_dsl.spaces.data.scaling import total_whitened
from ednm_dsl.spaces.data.units import Units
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


def unit_variances(units: Units, y: Array) -> Array:
    """For every unit of the study that has an outcome; NaN for the others."""
    points, found = total_whitened(units), np.full(len(units), np.nan)
    for treated in (True, False):
        rows = np.flatnonzero(units.arm(treated) & np.isfinite(y))
        found[rows] = residual_variances(points[rows], y[rows], np.arange(len(rows)))
    return found


def means_nearby(points: Array, y: Array, among: Array, asked: Array) -> tuple[Array, Array]:
    """For each unit `asked`, the mean outcome of its neighbours `among` an arm, and that mean's variance.

    No unit is its own neighbour.
    """
    if len(among) < 2:
        return np.full(len(asked), np.nan), np.full(len(asked), np.nan)
    everyone = np.union1d(among, asked)
    mean, size = _nearby(points, y[among], among, everyone)
    inside, at = np.searchsorted(everyone, among), np.searchsorted(everyone, asked)
    variances = np.zeros(len(everyone))
    variances[inside] = size[inside] / (size[inside] + 1) * (y[among] - mean[inside]) ** 2
    # A unit of the arm has a variance of its own. The others take their neighbours'.
    if (others := np.setdiff1d(at, inside)).size:
        variances[others] = _nearby(points, variances[inside], among, everyone[others])[0]
    return mean[at], (variances / size)[at]


def _nearby(points: Array, values: Array, among: Array, asked: Array) -> tuple[Array, Array]:
    """The mean of `values` over each unit's neighbours, and how many those are."""
    (senders, sender), (takers, taker) = distinct_rows(points[asked]), distinct_rows(points[among])
    both, count, total = np.append(asked[senders], among[takers]), np.bincount(taker), np.bincount(taker, values)
    distances, columns = PointDistances(points[both], 2), np.arange(len(senders), len(both))
    # A unit of the arm finds itself, and is taken out afterwards.
    is_own = np.isin(asked, among)
    wanted = NEIGHBOURS + (np.bincount(sender, is_own) > 0)
    size, sums = np.zeros((2, len(senders)))
    batch, k = np.arange(len(senders)), NEIGHBOURS + 2
    while len(batch):
        found, apart = nearest(distances, batch, columns, k)
        last = np.minimum((np.cumsum(count[found], axis=1) < wanted[batch, None]).sum(axis=1), found.shape[1] - 1)
        near = apart <= np.take_along_axis(apart, last[:, None], 1) * (1 + TIE)
        size[batch], sums[batch] = (count[found] * near).sum(axis=1), (total[found] * near).sum(axis=1)
        batch, k = batch[near[:, -1] & (k < len(takers))], 4 * k
    size, sums = size[sender] - is_own, sums[sender]
    sums[is_own] -= values[np.searchsorted(among, asked[is_own])]
    return sums / size, size
