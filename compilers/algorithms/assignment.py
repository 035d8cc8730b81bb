"""Min-cost flow over all pairs while holding only a few: solve on candidate arcs, price the rest, repeat.

Shortest paths on the candidates give prices p ≥ 0 on the columns. By LP duality no flow on any arcs costs less than
Σᵢ supplyᵢ·minⱼ(Dᵢⱼ + pⱼ) − Σⱼ capacityⱼ·pⱼ, and the arcs that attain those minima are the next candidates
(Ahuja, Magnanti and Orlin 1993). Two cases go elsewhere: points on a line, which is over 100 times faster there,
and rows that crowd one edge of the columns, over 5 times.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.algorithms.crowded import crowded_flow
from ednm_dsl.compilers.algorithms.neighbours import longest, nearest
from ednm_dsl.compilers.algorithms.routing import MOST_DENSE_ARCS, Routing
from ednm_dsl.spaces.data.distances import Distances, PointDistances
from ednm_dsl.spaces.support.arrays import Array, members
from ednm_dsl.spaces.support.resources import require_memory

#: Rounds in which stuck rows are offered arcs greedily, and how many rows are served at once.
_GREEDY_ROUNDS, _GREEDY_BATCH = 3, 128
#: Compiled code cannot be interrupted, so it routes this many rows at a time, in at most this many pieces.
_PIECE, _MOST_PIECES = 500, 50

#: Candidate arcs of each row, beyond those that its supply needs.
_EXTRA_NEIGHBOURS = 12
#: The flow is crowded once each contested pair has been scanned this often, and the scans are not few.
_PATIENCE, _FEW_SCANS = 15, 3e7


class Arcs:
    """A growing set of candidate arcs between positions in `rows` and `columns`, sorted by row."""

    def __init__(self, distances: Distances, rows: Array, columns: Array) -> None:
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

    def least_of_rows(self, prices: Array, ceiling: float) -> Array:
        least = np.full(len(self.rows), ceiling)
        np.minimum.at(least, self.tail, self.cost + prices[self.head])
        return least


def cheapest_flow(
    distances: Distances, rows: Array, supply: Array, columns: Array, capacity: Array
) -> Iterator[Routing]:
    """Ever better routings of the rows' supplies within the columns' capacities; the last is optimal."""
    is_free = distances.caliper == np.inf and capacity.sum() >= supply.sum()
    if is_free and isinstance(distances, PointDistances) and distances.points.shape[1] == 1 and not distances.floor:
        from ednm_dsl.compilers.algorithms.line import line_flow

        yield line_flow(distances.points[rows, 0], supply, distances.points[columns, 0], capacity)
        return
    for routing, scanned in _on_candidate_arcs(Arcs(distances, rows, columns), supply, capacity):
        yield routing
        contested = len(rows) * len(np.unique(routing.arcs[1]))
        is_open = routing.cost - routing.bound > 1e-9 * routing.cost and not routing.unsent.any()
        if is_free and is_open and max(_PATIENCE * contested, _FEW_SCANS) < scanned and contested < MOST_DENSE_ARCS:
            yield from crowded_flow(distances, rows, supply, columns, capacity, routing)
            return


def _on_candidate_arcs(arcs: Arcs, supply: Array, capacity: Array) -> Iterator[tuple[Routing, int]]:
    """Each routing comes with the number of arcs scanned so far."""
    distances, rows, columns = arcs.distances, arcs.rows, arcs.columns
    need = np.ceil(supply / np.median(capacity))
    tail, head, cost = arcs.cheapest(np.arange(len(rows)), 2 * need + _EXTRA_NEIGHBOURS)
    arcs.add(tail[np.isfinite(cost)], head[np.isfinite(cost)])
    # No arc outside a row's first list is shorter than its horizon, and prices are never negative.
    horizon = np.zeros(len(rows))
    np.maximum.at(horizon, tail, cost)
    horizon[np.bincount(tail) == len(columns)] = np.inf
    # Dearer than any chain of reassignments, so that mass stays unsent only when it must.
    penalty = (min(len(rows), len(columns)) + 1) * (longest(distances, rows, columns) or 1.0)

    greedy_rounds, scanned = _GREEDY_ROUNDS, 0
    while True:
        flow, spare, prices, unsent, scans = _solve(arcs, supply, capacity, penalty)
        scanned += scans
        if unsent.any() and greedy_rounds:
            greedy_rounds -= 1
            if arcs.add(*_greedy_arcs(arcs, unsent, spare)):
                continue
        value = arcs.least_of_rows(prices, penalty)
        doubtful = np.flatnonzero(value > horizon)
        tail, head, cost = arcs.cheapest(doubtful, need[doubtful] + _EXTRA_NEIGHBOURS, prices)
        least = value.copy()
        np.minimum.at(least, tail, cost)
        used = np.flatnonzero(flow > 1e-12 * supply[arcs.tail])
        bound = float(supply @ least - capacity @ prices)
        yield (
            Routing((arcs.tail[used], arcs.head[used], flow[used]), float(flow @ arcs.cost), bound, prices, unsent),
            scanned,
        )
        improvable = (least < value * (1 - 1e-13))[tail] & np.isfinite(cost)
        if not arcs.add(tail[improvable], head[improvable]):
            return


def _solve(arcs: Arcs, supply: Array, capacity: Array, penalty: float) -> tuple[Array, Array, Array, Array, int]:
    from ednm_dsl.compilers.algorithms.shortest_paths import route

    def starts(ends: Array, count: int) -> Array:
        return np.concatenate([[0], np.cumsum(np.bincount(ends, minlength=count))])

    leaving = (starts(arcs.tail, len(supply)), arcs.tail, arcs.head, arcs.cost)
    entering = (starts(arcs.head, len(capacity)), np.argsort(arcs.head, kind="stable"))
    flow, spare, prices = np.zeros(len(arcs.cost)), capacity.astype(float), np.zeros(len(capacity))
    pieces = np.array_split(np.arange(len(supply)), min(len(supply) // _PIECE + 1, _MOST_PIECES))
    scans = sum(route(piece, supply.astype(float), leaving, entering, penalty, flow, spare, prices) for piece in pieces)
    unsent = supply - np.bincount(arcs.tail, flow, len(supply))
    return flow, spare, prices, np.where(unsent > 1e-9 * supply, unsent, 0.0), scans


def _greedy_arcs(arcs: Arcs, unsent: Array, spare: Array) -> tuple[Array, Array]:
    """Arcs that would place all unsent mass. Pricing alone would offer every crowded row the same few."""
    spare, stuck = spare.copy(), np.flatnonzero(unsent)
    tails, heads = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for batch in np.array_split(stuck, len(stuck) // _GREEDY_BATCH + 1):
        if not (roomy := np.flatnonzero(spare > 0)).size:
            break
        k = int(2 * unsent[batch].sum() / np.median(spare[roomy])) + 1
        found, cost = nearest(arcs.distances, arcs.rows[batch], arcs.columns[roomy], k)
        for row, options, reachable in zip(batch, roomy[found], np.isfinite(cost), strict=True):
            room = spare[options] * reachable
            taken = np.clip(unsent[row] - (np.cumsum(room) - room), 0, room)
            spare[options] -= taken
            heads.append(options[taken > 0])
            tails.append(np.full(len(heads[-1]), row))
    return np.concatenate(tails), np.concatenate(heads)
