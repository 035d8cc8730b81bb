"""A growing set of candidate arcs, and the cheapest way for each row to use them."""

from __future__ import annotations

import numpy as np

from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array, members
from ednm_dsl.spaces.support.resources import require_memory


class Arcs:
    """Between positions in `rows` and `columns`, sorted by row. A column stands for `count` units."""

    def __init__(self, distances: Distances, rows: Array, columns: Array, count: Array | None = None) -> None:
        self.count = np.ones(len(columns), dtype=int) if count is None else count
        self.neighbours = None if distances.neighbours is None else distances.neighbours[rows]
        self.distances, self.rows, self.columns = distances, rows, columns
        self.tail: Array = np.zeros(0, np.int64)
        self.head: Array = np.zeros(0, np.int64)
        self.cost: Array = np.zeros(0)

    def add(self, tail: Array, head: Array) -> int:
        """Add the arcs that are new and admissible, and say how many."""
        width = len(self.columns)
        known, keys = self.tail * width + self.head, np.sort(tail * width + head)
        place = np.searchsorted(known, keys)
        new = (np.diff(keys, prepend=-1) > 0) & (np.append(known, -1)[place] != keys)
        tail, head = np.divmod(keys[new], width)
        cost = self.distances.paired(self.rows[tail], self.columns[head])
        kept = np.isfinite(cost)
        self.tail, self.head, self.cost = (
            np.insert(old, place[new][kept], fresh[kept])
            for old, fresh in ((self.tail, tail), (self.head, head), (self.cost, cost))
        )
        return int(kept.sum())

    def keep(self, kept: Array) -> None:
        self.tail, self.head, self.cost = self.tail[kept], self.head[kept], self.cost[kept]

    def cheapest(self, rows: Array, wanted: Array, prices: Array | None = None) -> tuple[Array, Array, Array]:
        """Row, column and distance + price of at least the `wanted` cheapest arcs of each row, ascending."""
        parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        for alike in members(np.ceil(np.log2(wanted)).astype(int)):
            k = min(int(wanted[alike].max()), len(self.columns))
            require_memory(100.0 * k * len(alike), f"{k * len(alike):,} candidate pairs", "Use a caliper or strata.")
            found, cost = nearest(self.distances, self.rows[rows[alike]], self.columns, k, prices)
            parts.append((np.repeat(rows[alike], k), found.ravel(), cost.ravel()))
        tail, head, cost = map(np.concatenate, zip(*parts, strict=True))
        return tail, head, cost

    def add_units(self, pairs: tuple[Array, Array] | None) -> None:
        """Add those of these pairs of units that join a row and a column."""
        if pairs is not None:
            row_of, column_of = np.full((2, len(self.distances)), -1)
            row_of[self.rows], column_of[self.columns] = np.arange(len(self.rows)), np.arange(len(self.columns))
            tail, head = row_of[pairs[0]], column_of[pairs[1]]
            self.add(*(end[(tail >= 0) & (head >= 0)] for end in (tail, head)))

    def most(self, supply: Array) -> Array | None:
        """What each arc can carry, if that is limited."""
        return None if self.neighbours is None else (supply / self.neighbours)[self.tail] * self.count[self.head]

    def filled(self, tail: Array, head: Array, cost: Array, ceiling: float) -> tuple[Array, Array]:
        """The mean cost of each row when it fills the cheapest of these arcs first, and the cost of its last.

        What finds no arc costs `ceiling`.
        """
        if self.neighbours is None:
            least = np.full(len(self.rows), ceiling)
            np.minimum.at(least, tail, cost)
            return least, least
        order, n = np.lexsort((cost, tail)), len(self.rows)
        tail, count, cost = tail[order], self.count[head[order]], np.minimum(cost[order], ceiling)
        before = np.cumsum(count) - count
        taken = np.clip(self.neighbours[tail] - (before - before[np.searchsorted(tail, tail)]), 0, count)
        tail, taken, cost = tail[taken > 0], taken[taken > 0], cost[taken > 0]
        short, last = self.neighbours - np.bincount(tail, taken, n), np.zeros(n)
        last[tail] = cost
        total = np.bincount(tail, taken * cost, n) + short * np.where(short > 0, ceiling, 0)
        return total / self.neighbours, np.where(short > 0, ceiling, last)

    def filled_at(self, prices: Array, ceiling: float) -> tuple[Array, Array]:
        return self.filled(self.tail, self.head, self.cost + prices[self.head], ceiling)
