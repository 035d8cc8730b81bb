"""Exact nearest neighbours, optionally with a price on each candidate, by whichever search is fastest.

A KD-tree is over 10 times faster than a scan in 3 dimensions, and 3 times slower in 10. The compiled scan is 10
times faster than blocks of the distance matrix, which serve small searches and users' own distances.
"""

from typing import Any

import numpy as np

from ednm_dsl.spaces.data.distances import TIE, Distances, PointDistances
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.resources import cores, map_blocks

#: A tree repays its building from this many queries, each for at most this many neighbours.
_TREE_QUERIES, _TREE_NEIGHBOURS = 500, 128
#: Ties are first sought among this many neighbours, and then among this many times more.
_FIRST_TIES, _MORE_TIES = 2, 8

#: Up to this many pairs, nothing repays loading the compiler.
_SMALL = 1e6
_TREE_DIMENSIONS = 6


def nearest(
    distances: Distances, rows: Array, columns: Array, k: int, prices: Array | None = None
) -> tuple[Array, Array]:
    """For each row, the positions in `columns` of the k least distance + price, and those sums, ascending.

    An infinite sum means that there are no more admissible columns.
    """
    k = min(k, len(columns))
    prices = np.zeros(len(columns)) if prices is None else prices
    if not isinstance(distances, PointDistances) or len(rows) * len(columns) <= _SMALL:
        return _least(*_by_blocks(distances, rows, columns, k, prices), k)
    free = np.flatnonzero(prices == 0)
    if not suits_tree(distances, len(rows), k) or len(free) < max(k, len(columns) / 2):
        return _least(*_by_scan(distances, rows, columns, k, prices), k)
    found, cost = _by_tree(distances, rows, columns[free], k)
    if len(free) == len(columns):
        return found, cost
    priced = np.flatnonzero(prices)
    others, other_cost = _by_scan(distances, rows, columns[priced], min(k, len(priced)), prices[priced])
    return _least(np.hstack([free[found], priced[others]]), np.hstack([cost, other_cost]), k)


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
    from ednm_dsl.compilers.algorithms.scan import TILE, scan

    padding = -len(columns) % TILE
    points = distances.points[np.pad(columns, (0, padding), mode="edge")]
    tiles = np.ascontiguousarray(points.reshape(-1, TILE, points.shape[1]).transpose(0, 2, 1))
    prices = np.pad(prices, (0, padding), constant_values=np.inf)
    limits = float(distances.floor), distances.caliper * (1 + TIE)

    def search(part: slice) -> Any:
        return scan(np.ascontiguousarray(distances.points[rows[part]]), tiles, prices, k, distances.p, *limits)

    return _stacked(map_blocks(search, len(rows), 1, 32))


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


def tied_nearest(distances: Distances, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Every (row, column) position at that row's least distance, and the least distance of each row."""
    found, cost = nearest(distances, rows, columns, _FIRST_TIES)
    least, pending, pairs = cost[:, 0], np.arange(len(rows)), []
    while True:
        tied = (cost <= least[pending, None] * (1 + TIE)) & np.isfinite(cost)
        unfinished = tied[:, -1] & (cost.shape[1] < len(columns))
        i, slot = np.nonzero(tied & ~unfinished[:, None])
        pairs.append((pending[i], found[i, slot]))
        if not (pending := pending[unfinished]).size:
            row, column = map(np.concatenate, zip(*pairs, strict=True))
            return row, column, least
        found, cost = nearest(distances, rows[pending], columns, _MORE_TIES * cost.shape[1])


def longest(distances: Distances, rows: Array, columns: Array) -> float:
    """No admissible pair is further apart than this."""
    if isinstance(distances, PointDistances):
        span = distances.points.max() - distances.points.min()
        return float(min(max(span * distances.points.shape[1], distances.floor), distances.caliper))

    def largest(part: slice) -> float:
        block = distances.between(rows[part], columns)
        return float(block[np.isfinite(block)].max(initial=0))

    return max(map_blocks(largest, len(rows), len(columns), 1 << 20))
