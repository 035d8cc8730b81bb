"""What it costs each unit of the target, at the least, to send its weight to controls that each have a price."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.algorithms.flows.assignment import FEW_ROWS
from ednm_dsl.compilers.algorithms.flows.neighbours import Neighbours, nearest
from ednm_dsl.spaces.data.distances import Distances, PointDistances
from ednm_dsl.spaces.support.kinds import Floats, Indices


@dataclass(frozen=True, eq=False)
class Offers:
    """The controls that can take weight. The other arrays have one entry a unit."""

    columns: Indices
    #: None is negative, and those of units outside `columns` are infinite.
    prices: Floats
    #: How many identical controls each stands for.
    count: Indices


def least_costs(distances: Distances, sources: Indices, offers: Offers) -> Floats:
    """For each source, the least of distance plus price. With k neighbours, the mean of the k least."""
    wanted = np.ones(len(sources), dtype=int) if distances.neighbours is None else distances.neighbours[sources]
    least = np.full(len(sources), np.nan)
    for earlier in distances.searched:
        least = _from_earlier(earlier, sources, wanted, offers)
    left = np.flatnonzero(np.isnan(least))
    if len(left):
        least[left] = _by_search(distances, sources[left], wanted[left], offers)
    return least


def _from_earlier(earlier: Neighbours, sources: Indices, wanted: Indices, offers: Offers) -> Floats:
    """NaN where the neighbours that were found do not settle it. No other control is nearer than the last of them."""
    least = np.full(len(sources), np.nan)
    was_searched = np.zeros(len(offers.prices), dtype=bool)
    was_searched[earlier.columns] = True
    if not was_searched[offers.columns].all():
        return least
    row_of = np.full(len(offers.prices), -1)
    row_of[earlier.rows] = np.arange(len(earlier.rows))
    known = np.flatnonzero(row_of[sources] >= 0)
    rows = row_of[sources[known]]
    found, apart = earlier.found[rows], earlier.cost[rows]
    mean, last = _mean_of_least(apart + offers.prices[found], offers.count[found], wanted[known])
    least[known] = np.where(last <= apart[:, -1], mean, np.nan)
    return least


def _by_search(distances: Distances, sources: Indices, wanted: Indices, offers: Offers) -> Floats:
    columns = offers.columns
    if isinstance(distances, PointDistances) and distances.points.shape[1] == 1 and len(sources) > FEW_ROWS:
        from ednm_dsl.compilers.algorithms.flows.line_calipers import least_within_reach
        from ednm_dsl.compilers.algorithms.flows.line_reach import line_of

        if line := line_of(distances, sources, columns, for_costs=True):
            prices = np.append(np.full(len(sources), np.inf), offers.prices[columns])
            least = np.empty(len(line.order))
            least[line.order] = least_within_reach(line, prices[line.order])
            return least[: len(sources)]
    found, cost = nearest(distances, sources, columns, int(wanted.max()), offers.prices[columns])
    return _mean_of_least(cost, offers.count[columns[found]], wanted)[0]


def _mean_of_least(cost: Floats, count: Indices, wanted: Indices) -> tuple[Floats, Floats]:
    """For each row, the mean and the last of its `wanted` least costs, each of which stands `count` times."""
    if not len(wanted) or wanted.max() == 1:
        least = cost.min(axis=1)
        return least, least
    order = np.argsort(cost, axis=1)
    cost, count = np.take_along_axis(cost, order, 1), np.take_along_axis(count, order, 1)
    taken = np.clip(wanted[:, None] - (np.cumsum(count, axis=1) - count), 0, count)
    cost = np.where(taken > 0, cost, 0.0)
    is_short = taken.sum(axis=1) < wanted
    mean = np.where(is_short, np.inf, (taken * cost).sum(axis=1) / wanted)
    last = np.where(is_short, np.inf, cost.max(axis=1))
    return mean, last
