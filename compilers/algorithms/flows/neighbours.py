"""Exact nearest neighbours, optionally with a price on each candidate, by whichever search is fastest.

A KD-tree is over 10 times faster than a scan in 3 dimensions, and 3 times slower in 10. The compiled scan is 10
times faster than blocks of the distance matrix, which serve small searches and users' own distances. Calipers on other
columns, and strata, have a tree of their own. A rule that no tree can follow is asked of the nearest pairs first.
"""

from dataclasses import replace
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from ednm_dsl.spaces.data.costs import Capped
from ednm_dsl.spaces.data.distances import Distances, PointDistances
from ednm_dsl.spaces.data.pair_rules import TIE, Unequal, Window
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.resources import cores, map_blocks

#: A tree repays its building from this many queries, each for at most this many neighbours.
_TREE_QUERIES, _TREE_NEIGHBOURS = 500, 128
#: Ties are first sought among this many neighbours, and then among this many times more.
_FIRST_TIES, _MORE_TIES = 2, 8

#: Up to this many pairs, nothing repays loading the compiler.
_SMALL = 1e6
_TREE_DIMENSIONS = 6
#: A rule is asked of this many times the pairs wanted, then of this many times more, and of so many at once.
_ASKED, _MOST_ASKED = 4, 2_000_000


class Neighbours(NamedTuple):
    """For each of the `rows`, its nearest units among the `columns` and their distances, ascending."""

    rows: Array
    columns: Array
    found: Array
    cost: Array


def nearest(
    distances: Distances, rows: Array, columns: Array, k: int, prices: Array | None = None
) -> tuple[Array, Array]:
    """For each row, the positions in `columns` of the k least distance + price, and those sums, ascending.

    An infinite sum means that there are no more admissible columns.
    """
    found, cost = _searched(distances, rows, columns, min(k, len(columns)), prices)
    is_largest = all(found.size >= earlier.found.size for earlier in distances.searched)
    if prices is None and is_largest and len(rows) * len(columns) > _SMALL:
        distances.searched[:] = [Neighbours(rows.copy(), columns.copy(), columns[found], cost.copy())]
    return found, cost


def _searched(distances: Distances, rows: Array, columns: Array, k: int, prices: Array | None) -> tuple[Array, Array]:
    prices = np.zeros(len(columns)) if prices is None else prices
    if any(not isinstance(rule, Window | Unequal) for rule in distances.rules):
        return _by_asking(distances, rows, columns, k, prices)
    if _is_capped_norm(distances):
        return _under_ceiling(distances, rows, columns, k, prices)
    if not isinstance(distances, PointDistances) or len(rows) * len(columns) <= _SMALL:
        return _least(*_by_blocks(distances, rows, columns, k, prices), k)
    if distances.rules:
        return _least(*_by_rule_tree(distances, rows, columns, k, prices), k)
    free = np.flatnonzero(prices == 0)
    if not suits_tree(distances, len(rows), k) or len(free) < max(k, len(columns) / 2):
        return _least(*_by_scan(distances, rows, columns, k, prices), k)
    found, cost = _by_tree(distances, rows, columns[free], k)
    if len(free) == len(columns):
        return found, cost
    priced = np.flatnonzero(prices)
    others, other_cost = _by_scan(distances, rows, columns[priced], min(k, len(priced)), prices[priced])
    return _least(np.hstack([free[found], priced[others]]), np.hstack([cost, other_cost]), k)


def _is_capped_norm(distances: Distances) -> TypeGuard[Capped]:
    is_norm = isinstance(distances, Capped) and isinstance(distances.uncapped, PointDistances)
    return is_norm and not distances.is_restricted


def _under_ceiling(distances: Capped, rows: Array, columns: Array, k: int, prices: Array) -> tuple[Array, Array]:
    """Each of the k least is among the k least without the ceiling, or among the k lowest prices."""
    near, _ = _searched(distances.uncapped, rows, columns, k, prices)
    found = near
    if np.ptp(prices):
        cheap = np.argpartition(prices, k - 1)[:k]
        found = np.hstack([near, np.broadcast_to(cheap, near.shape)])
    apart = distances.paired(np.repeat(rows, found.shape[1]), columns[found.ravel()])
    cost = apart.reshape(found.shape) + prices[found]
    # A column that is on both lists counts once.
    order = np.argsort(found, axis=1, kind="stable")
    i, slot = np.nonzero(np.diff(np.take_along_axis(found, order, 1), axis=1) == 0)
    cost[i, order[i, slot + 1]] = np.inf
    return _least(found, cost, k)


def suits_tree(distances: PointDistances, queries: int, k: int) -> bool:
    return distances.points.shape[1] <= _TREE_DIMENSIONS and queries >= _TREE_QUERIES and k <= _TREE_NEIGHBOURS


def _least(found: Array, cost: Array, k: int) -> tuple[Array, Array]:
    order = np.argsort(cost, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(found, order, 1), np.take_along_axis(cost, order, 1)


def _stacked(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return np.vstack([found for found, _ in parts]), np.vstack([cost for _, cost in parts])


def _by_blocks(distances: Distances, rows: Array, columns: Array, k: int, prices: Array) -> tuple[Array, Array]:
    def search(part: slice) -> tuple[Array, Array]:
        cost = distances.between(rows[part], columns) + prices
        found = np.argpartition(cost, k - 1, axis=1)[:, :k].copy()
        return found, np.take_along_axis(cost, found, 1)

    return _stacked(map_blocks(search, len(rows), len(columns), 1 << 20))


def _by_scan(distances: PointDistances, rows: Array, columns: Array, k: int, prices: Array) -> tuple[Array, Array]:
    from ednm_dsl.compilers.algorithms.flows.scan import TILE, scan

    padding = -len(columns) % TILE
    points = distances.points[np.pad(columns, (0, padding), mode="edge")]
    tiles = np.ascontiguousarray(points.reshape(-1, TILE, points.shape[1]).transpose(0, 2, 1))
    prices = np.pad(prices, (0, padding), constant_values=np.inf)
    limits = float(distances.floor), distances.caliper * (1 + TIE)

    def search(part: slice) -> Any:
        return scan(np.ascontiguousarray(distances.points[rows[part]]), tiles, prices, k, distances.p, *limits)

    return _stacked(map_blocks(search, len(rows), 1, 32))


def _by_rule_tree(distances: PointDistances, rows: Array, columns: Array, k: int, prices: Array) -> tuple[Array, Array]:
    from ednm_dsl.compilers.algorithms.flows.rule_tree import build, search

    windows = [rule for rule in distances.rules if isinstance(rule, Window)]
    unequal = [rule for rule in distances.rules if isinstance(rule, Unequal)]
    limits = np.array([rule.limit for rule in windows], dtype=float)

    def placed(units: Array) -> tuple[Array, Array]:
        marks = [np.zeros(len(units)), *(rule.codes[units] for rule in unequal)]
        marks[0] = unequal[0].side[units] if unequal else marks[0]
        points = np.column_stack([distances.points[units], *(rule.values[units] for rule in windows)])
        return np.ascontiguousarray(points), np.column_stack(marks)

    X, codes = placed(columns)
    order, *tree = build(X, limits, prices)
    sorted_out = X[order], codes[order], prices[order], tuple(tree), limits, k, distances.p
    bounds = float(distances.floor), distances.caliper * (1 + TIE)
    # Queries that walk the same leaves go together, and those then stay in cache.
    queries, marks = placed(rows)
    turn = np.lexsort(queries.T)
    parts = map_blocks(
        lambda part: search(queries[turn[part]], marks[turn[part]], *sorted_out, *bounds), len(rows), 1, 256
    )
    found, cost = (np.empty_like(each) for each in _stacked(parts))
    found[turn], cost[turn] = _stacked(parts)
    return order[found], cost


def _by_asking(distances: Distances, rows: Array, columns: Array, k: int, prices: Array) -> tuple[Array, Array]:
    plain = replace(distances, rules=tuple(rule for rule in distances.rules if isinstance(rule, Window | Unequal)))
    asked = replace(distances, rules=tuple(rule for rule in distances.rules if rule not in plain.rules))
    found, cost = np.zeros((len(rows), k), dtype=np.int64), np.empty((len(rows), k))
    pending, wide = np.arange(len(rows)), k
    while len(pending):
        wide, unfinished = min(_ASKED * max(wide, _ASKED), len(columns)), []
        for batch in np.array_split(pending, min(len(pending) * wide // _MOST_ASKED + 1, len(pending))):
            near, sums = nearest(plain, rows[batch], columns, wide, prices)
            has_more, (i, slot) = np.isfinite(sums[:, -1]) & (wide < len(columns)), np.nonzero(np.isfinite(sums))
            sums[i, slot] = asked.ruled(sums[i, slot], rows[batch[i]], columns[near[i, slot]])
            found[batch], cost[batch] = _least(near, sums, k)
            unfinished.append(batch[has_more & np.isinf(cost[batch, -1])])
        pending = np.concatenate(unfinished)
    return found, cost


def tree_of(points: Array) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)


def _by_tree(distances: PointDistances, rows: Array, columns: Array, k: int) -> tuple[Array, Array]:
    tree, queries = tree_of(distances.points[columns]), distances.points[rows]
    # Neighbouring queries walk the same leaves, which then stay in cache.
    order = tree_of(queries).indices
    raw, found = np.empty((len(rows), k)), np.empty((len(rows), k), dtype=np.int64)
    raw[order], found[order] = tree.query(queries[order], range(1, k + 1), p=distances.p, workers=cores())
    return found, distances.adjusted(raw)


def tied_nearest(distances: Distances, rows: Array, columns: Array, count: Array) -> tuple[Array, Array, Array, Array]:
    """Row, column and distance of each pair up to the row's last neighbour, ties included; and that last distance.

    A column stands for `count` units. Beyond a ceiling all would tie, so there the nearest are taken.
    """
    if _is_capped_norm(distances):
        return _nearest_under_ceiling(distances, rows, columns, count)
    wanted = np.ones(len(rows), dtype=int) if distances.neighbours is None else distances.neighbours[rows]
    found, cost = nearest(distances, rows, columns, wanted.max() - 1 + _FIRST_TIES)
    place = np.minimum((np.cumsum(count[found], axis=1) < wanted[:, None]).sum(axis=1), cost.shape[1] - 1)
    last, pending, pairs = cost[np.arange(len(rows)), place], np.arange(len(rows)), []
    while True:
        tied = (cost <= last[pending, None] * (1 + TIE)) & np.isfinite(cost)
        unfinished = tied[:, -1] & (cost.shape[1] < len(columns))
        i, slot = np.nonzero(tied & ~unfinished[:, None])
        pairs.append((pending[i], found[i, slot], cost[i, slot]))
        if not (pending := pending[unfinished]).size:
            row, column, apart = map(np.concatenate, zip(*pairs, strict=True))
            return row, column, apart, last
        found, cost = nearest(distances, rows[pending], columns, _MORE_TIES * cost.shape[1])


def _nearest_under_ceiling(
    distances: Capped, rows: Array, columns: Array, count: Array
) -> tuple[Array, Array, Array, Array]:
    plain = replace(distances.uncapped, floor=0.0)

    def capped(raw: Array) -> Array:
        return np.minimum(distances.uncapped.adjusted(raw), distances.ceiling)

    row, column, apart, last = tied_nearest(plain, rows, columns, count)
    distances.searched[:] = [earlier._replace(cost=capped(earlier.cost)) for earlier in plain.searched]
    return row, column, capped(apart), capped(last)


def longest(distances: Distances, rows: Array, columns: Array) -> float:
    """No admissible pair's distance is larger in size than this."""
    if isinstance(distances, Capped) and distances.is_metric:
        return distances.ceiling
    if isinstance(distances, PointDistances):
        span = distances.points.max() - distances.points.min()
        return float(min(max(span * distances.points.shape[1], distances.floor), distances.caliper))

    def largest(part: slice) -> float:
        block = replace(distances, rules=()).between(rows[part], columns)
        return float(abs(block[np.isfinite(block)]).max(initial=0))

    return max(map_blocks(largest, len(rows), len(columns), 1 << 20))
