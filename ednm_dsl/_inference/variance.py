"""Each unit's residual variance, from its nearest neighbours in its own group (Abadie and Imbens 2006)."""

import numpy as np

from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.spaces.data.distances import PointDistances
from ednm_dsl.spaces.data.pair_rules import TIE
from ednm_dsl.spaces.data.scaling import total_whitened
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.support.arrays import distinct_rows
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

NEIGHBOURS = 3


def residual_variances(points: Floats, y: Floats, wanted: Indices) -> Floats:
    """J/(J+1)·(yᵢ − mean of its J neighbours)² for the `wanted` units of one group; NaN if it stands alone.

    J is 3, or more where further units tie with the third.
    """
    if len(y) < 2:
        return np.full(len(wanted), np.nan)
    first, group = distinct_rows(points)
    count, total = np.bincount(group), np.bincount(group, y)
    distances = PointDistances(points[first], 2)
    everyone = np.arange(len(first))
    # Over each class's neighbourhood, which includes the class itself.
    size, outcome_sum = np.zeros(len(first)), np.zeros(len(first))
    for batch in np.array_split(np.unique(group[wanted]), len(wanted) // 400_000 + 1):
        k = NEIGHBOURS + 2
        while len(batch):
            found, apart = nearest(distances, batch, everyone, k)
            near = _nearest_with_ties(apart, count[found], NEIGHBOURS + 1)
            size[batch] = (count[found] * near).sum(axis=1)
            outcome_sum[batch] = (total[found] * near).sum(axis=1)
            # Where even the last one found is near, more may tie with it.
            batch = batch[near[:, -1] & (k < len(first))]
            k *= 4
    own = y[wanted]
    others = size[group[wanted]] - 1
    others_mean = (outcome_sum[group[wanted]] - own) / others
    return np.asarray(others / (others + 1) * (own - others_mean) ** 2)


def _nearest_with_ties(apart: Floats, counts: Indices, wanted: Indices | int) -> Mask:
    """In each row of sorted distances, the points that it takes to hold `wanted` units, and any that tie with those."""
    too_few = np.cumsum(counts, axis=1) < wanted
    last = np.minimum(too_few.sum(axis=1), counts.shape[1] - 1)
    return np.asarray(apart <= np.take_along_axis(apart, last[:, None], 1) * (1 + TIE))


def unit_variances(units: Units, y: Floats) -> Floats:
    """For every unit of the study that has an outcome; NaN for the others."""
    points = total_whitened(units)
    found = np.full(len(units), np.nan)
    for arm in units.arms:
        rows = np.flatnonzero(units.arm(arm) & np.isfinite(y))
        found[rows] = residual_variances(points[rows], y[rows], np.arange(len(rows)))
    return found


def means_nearby(points: Floats, y: Floats, among: Indices, asked: Indices) -> tuple[Floats, Floats]:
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
    others = np.setdiff1d(at, inside)
    if others.size:
        variances[others] = _nearby(points, variances[inside], among, everyone[others])[0]
    return mean[at], (variances / size)[at]


def _nearby(points: Floats, values: Floats, among: Indices, asked: Indices) -> tuple[Floats, Floats]:
    """The mean of `values` over each unit's neighbours, and how many those are."""
    senders, sender = distinct_rows(points[asked])
    takers, taker = distinct_rows(points[among])
    count, total = np.bincount(taker), np.bincount(taker, values)
    both = np.append(asked[senders], among[takers])
    distances = PointDistances(points[both], 2)
    columns = np.arange(len(senders), len(both))
    # A unit of the arm finds itself, and is taken out afterwards.
    is_own = np.isin(asked, among)
    wanted = NEIGHBOURS + (np.bincount(sender, is_own) > 0)
    size, sums = np.zeros((2, len(senders)))
    batch = np.arange(len(senders))
    k = NEIGHBOURS + 2
    while len(batch):
        found, apart = nearest(distances, batch, columns, k)
        near = _nearest_with_ties(apart, count[found], wanted[batch, None])
        size[batch] = (count[found] * near).sum(axis=1)
        sums[batch] = (total[found] * near).sum(axis=1)
        batch = batch[near[:, -1] & (k < len(takers))]
        k *= 4
    size = size[sender] - is_own
    sums = sums[sender]
    sums[is_own] -= values[np.searchsorted(among, asked[is_own])]
    return sums / size, size
