"""A growing set of candidate arcs, and the cheapest way for each row to use them."""

from __future__ import annotations

import numpy as np

from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import members
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask
from ednm_dsl.spaces.support.resources import require_memory


class Arcs:
    """Between positions in `rows` and `columns`, sorted by row. A column stands for `count` units."""

    def __init__(self, distances: Distances, rows: Indices, columns: Indices, count: Indices | None = None) -> None:
        self.count = np.ones(len(columns), dtype=int) if count is None else count
        self.neighbours = None if distances.neighbours is None else distances.neighbours[rows]
        self.distances, self.rows, self.columns = distances, rows, columns
        self.tail: Indices = np.zeros(0, np.int64)
        self.head: Indices = np.zeros(0, np.int64)
        self.cost: Floats = np.zeros(0)

    def add(self, tail: Indices, head: Indices) -> int:
        """Add the arcs that are new and admissible, and say how many."""
        # An arc's key is its place in the whole table, so the keys that are known are sorted.
        width = len(self.columns)
        known = self.tail * width + self.head
        keys = np.sort(tail * width + head)
        place = np.searchsorted(known, keys)
        is_first = np.diff(keys, prepend=-1) > 0
        is_new = is_first & (np.append(known, -1)[place] != keys)
        tail, head = np.divmod(keys[is_new], width)
        cost = self.distances.paired(self.rows[tail], self.columns[head])
        kept = np.isfinite(cost)
        place = place[is_new][kept]
        self.tail = np.insert(self.tail, place, tail[kept])
        self.head = np.insert(self.head, place, head[kept])
        self.cost = np.insert(self.cost, place, cost[kept])
        return int(kept.sum())

    def keep(self, kept: Mask) -> None:
        self.tail, self.head, self.cost = self.tail[kept], self.head[kept], self.cost[kept]

    def cheapest(self, rows: Indices, wanted: Floats, prices: Floats | None = None) -> tuple[Indices, Indices, Floats]:
        """Row, column and distance + price of at least the `wanted` cheapest arcs of each row, ascending."""
        parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        # Rows that want about as many are searched together.
        for alike in members(np.ceil(np.log2(wanted)).astype(int)):
            k = min(int(wanted[alike].max()), len(self.columns))
            require_memory(100.0 * k * len(alike), f"{k * len(alike):,} candidate pairs", "Use a caliper or strata.")
            found, cost = nearest(self.distances, self.rows[rows[alike]], self.columns, k, prices)
            parts.append((np.repeat(rows[alike], k), found.ravel(), cost.ravel()))
        tail, head, cost = map(np.concatenate, zip(*parts, strict=True))
        return tail, head, cost

    def add_units(self, pairs: tuple[Indices, Indices] | None) -> None:
        """Add those of these pairs of units that join a row and a column."""
        if pairs is None:
            return
        row_of, column_of = np.full((2, len(self.distances)), -1)
        row_of[self.rows] = np.arange(len(self.rows))
        column_of[self.columns] = np.arange(len(self.columns))
        tail, head = row_of[pairs[0]], column_of[pairs[1]]
        joins = (tail >= 0) & (head >= 0)
        self.add(tail[joins], head[joins])

    def most(self, supply: Floats) -> Floats | None:
        """What each arc can carry, if that is limited."""
        return None if self.neighbours is None else (supply / self.neighbours)[self.tail] * self.count[self.head]

    def filled(self, tail: Indices, head: Indices, cost: Floats, ceiling: float) -> tuple[Floats, Floats]:
        """The mean cost of each row when it fills the cheapest of these arcs first, and the cost of its last.

        What finds no arc costs `ceiling`.
        """
        if self.neighbours is None:
            least = np.full(len(self.rows), ceiling)
            np.minimum.at(least, tail, cost)
            return least, least
        n = len(self.rows)
        order = np.lexsort((cost, tail))
        tail = tail[order]
        count = self.count[head[order]]
        cost = np.minimum(cost[order], ceiling)
        # An arc takes what the cheaper arcs of its row have left of that row's neighbours.
        before = np.cumsum(count) - count
        before_in_row = before - before[np.searchsorted(tail, tail)]
        taken = np.clip(self.neighbours[tail] - before_in_row, 0, count)
        is_used = taken > 0
        tail, taken, cost = tail[is_used], taken[is_used], cost[is_used]
        short = self.neighbours - np.bincount(tail, taken, n)
        last = np.zeros(n)
        last[tail] = cost
        total = np.bincount(tail, taken * cost, n) + short * np.where(short > 0, ceiling, 0)
        return total / self.neighbours, np.where(short > 0, ceiling, last)

    def filled_at(self, prices: Floats, ceiling: float) -> tuple[Floats, Floats]:
        return self.filled(self.tail, self.head, self.cost + prices[self.head], ceiling)
