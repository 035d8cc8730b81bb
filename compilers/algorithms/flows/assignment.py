"""Min-cost flow over all pairs while holding only a few: solve on candidate arcs, price the rest, repeat.

Shortest paths on the candidates give prices p ≥ 0 on the columns. By LP duality no flow on any arcs costs less than
Σᵢ supplyᵢ·minⱼ(Dᵢⱼ + pⱼ) − Σⱼ capacityⱼ·pⱼ, and the arcs that attain those minima are the next candidates
(Ahuja, Magnanti and Orlin 1993). Where an arc takes at most 1/k of its row, the minimum is the mean of the k least.
Two cases go elsewhere: points on a line, which is over 100 times faster there,
and rows that crowd one edge of the columns, over 5 times.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.algorithms.flows.arcs import Arcs
from ednm_dsl.compilers.algorithms.flows.crowded import crowded_flow
from ednm_dsl.compilers.algorithms.flows.neighbours import longest, nearest
from ednm_dsl.compilers.algorithms.flows.routing import MOST_DENSE_ARCS, Routing
from ednm_dsl.spaces.data.distances import PointDistances
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Up to this many rows the candidate arcs are fast whatever the data, and choose between tied pairs as in 0.1.0.
FEW_ROWS = 300
#: Rounds in which stuck rows are offered arcs greedily, and how many rows are served at once.
_GREEDY_ROUNDS, _GREEDY_BATCH = 3, 128
#: Compiled code cannot be interrupted, so it routes this many rows at a time, in at most this many pieces.
_PIECE, _MOST_PIECES = 500, 50

#: Candidate arcs of each row, beyond those that its supply needs.
_EXTRA_NEIGHBOURS = 12
#: The flow is crowded once each contested pair has been scanned this often, and the scans are not few.
_PATIENCE, _FEW_SCANS = 15, 3e7


@dataclass(frozen=True, eq=False)
class _Flow:
    """The cheapest flow on some arcs."""

    #: On each arc.
    mass: Floats
    #: For each column.
    spare: Floats
    prices: Floats
    #: How many arcs were scanned to find it.
    scans: int


def cheapest_flow(arcs: Arcs, supply: Floats, capacity: Floats) -> Iterator[Routing]:
    """Ever better routings of the rows' supplies within the columns' capacities; the last is optimal.

    The search starts from the arcs given, and adds to them.
    """
    distances, rows, columns = arcs.distances, arcs.rows, arcs.columns
    is_free = not distances.may_forbid and capacity.sum() >= supply.sum()
    if isinstance(distances, PointDistances) and distances.points.shape[1] == 1 and not distances.floor:
        from ednm_dsl.compilers.algorithms.flows.line import line_flow
        from ednm_dsl.compilers.algorithms.flows.line_calipers import flow_within_reach
        from ednm_dsl.compilers.algorithms.flows.line_reach import line_of

        if is_free:
            yield line_flow(distances.points[rows, 0], supply, distances.points[columns, 0], capacity)
            return
        if len(rows) > FEW_ROWS and (line := line_of(distances, rows, columns, for_costs=True)):
            yield flow_within_reach(line, supply, capacity)
            return
    for routing, scanned in _on_candidate_arcs(arcs, supply, capacity):
        yield routing
        contested = len(rows) * len(np.unique(routing.arcs[1]))
        is_open = routing.cost - routing.bound > 1e-9 * routing.cost and not routing.unsent.any()
        is_crowded = scanned > max(_PATIENCE * contested, _FEW_SCANS)
        if is_free and is_open and is_crowded and contested < MOST_DENSE_ARCS:
            yield from crowded_flow(distances, rows, supply, columns, capacity, routing)
            return


def _on_candidate_arcs(arcs: Arcs, supply: Floats, capacity: Floats) -> Iterator[tuple[Routing, int]]:
    """Each routing comes with the number of arcs scanned so far."""
    rows, columns = arcs.rows, arcs.columns
    need = np.maximum(np.ceil(supply / np.median(capacity)), 1 if arcs.neighbours is None else arcs.neighbours)
    horizon = _add_nearest(arcs, 2 * need + _EXTRA_NEIGHBOURS)
    # Dearer than any chain of reassignments, so that mass stays unsent only when it must.
    penalty = (min(len(rows), len(columns)) + 1) * (longest(arcs.distances, rows, columns) or 1.0)

    greedy_rounds = _GREEDY_ROUNDS
    scanned = 0
    while True:
        flow = _solve(arcs, supply, capacity, penalty)
        scanned += flow.scans
        unsent = supply - np.bincount(arcs.tail, flow.mass, len(supply))
        unsent = np.where(unsent > 1e-9 * supply, unsent, 0.0)
        stuck = unsent * np.isfinite(horizon)
        if stuck.any() and greedy_rounds:
            greedy_rounds -= 1
            if arcs.add(*_greedy_arcs(arcs, stuck, flow.spare)):
                continue

        # Price all pairs, but only for the rows that could gain from an arc beyond their horizon.
        value, last = arcs.filled_at(flow.prices, penalty)
        doubtful = np.flatnonzero(last > horizon)
        tail, head, cost = arcs.cheapest(doubtful, need[doubtful] + _EXTRA_NEIGHBOURS, flow.prices)
        offered, _ = arcs.filled(tail, head, cost, penalty)
        least = np.minimum(value, offered)
        bound = float(supply @ least - capacity @ flow.prices)

        used = np.flatnonzero(flow.mass > 1e-12 * supply[arcs.tail])
        in_use = (arcs.tail[used], arcs.head[used], flow.mass[used])
        candidates = (rows[arcs.tail], columns[arcs.head])
        yield Routing(in_use, float(flow.mass @ arcs.cost), bound, flow.prices, unsent, candidates), scanned
        improvable = (least < value * (1 - 1e-13))[tail] & np.isfinite(cost)
        if not arcs.add(tail[improvable], head[improvable]):
            return


def _add_nearest(arcs: Arcs, wanted: Floats) -> Floats:
    """Add each row's nearest arcs, and return its horizon: no other arc is shorter, and prices are never negative."""
    tail, head, cost = arcs.cheapest(np.arange(len(arcs.rows)), wanted)
    is_admissible = np.isfinite(cost)
    arcs.add(tail[is_admissible], head[is_admissible])
    horizon = np.full(len(arcs.rows), -np.inf)
    np.maximum.at(horizon, tail, cost)
    horizon[np.bincount(tail) == len(arcs.columns)] = np.inf
    return horizon


def _solve(arcs: Arcs, supply: Floats, capacity: Floats, penalty: float) -> _Flow:
    most = arcs.most(supply)
    if most is None:
        return _routed(arcs.tail, arcs.head, arcs.cost, supply, capacity, penalty)
    # Each arc becomes a row that holds all it can carry. What it does not send goes back, at no cost, to a column
    # of its own row, which has room for all but that row's supply. The dearest arcs come first, to fill that.
    order = np.argsort(-arcs.cost, kind="stable")
    room_back = np.maximum(np.bincount(arcs.tail, most, len(supply)) - supply, 0)
    # Each such row has two arcs: the one back, and then the real one.
    tail = np.arange(2 * len(order)) // 2
    head = np.column_stack([len(capacity) + arcs.tail[order], arcs.head[order]]).ravel()
    cost = np.column_stack([np.zeros(len(order)), arcs.cost[order]]).ravel()
    both = _routed(tail, head, cost, most[order], np.append(capacity, room_back), penalty)
    mass = np.empty(len(order))
    mass[order] = both.mass[1::2]
    return _Flow(mass, both.spare[: len(capacity)], both.prices[: len(capacity)], both.scans)


def _routed(tail: Indices, head: Indices, cost: Floats, supply: Floats, capacity: Floats, penalty: float) -> _Flow:
    from ednm_dsl.compilers.algorithms.flows.shortest_paths import route

    def starts(ends: Indices, count: int) -> Indices:
        return np.concatenate([[0], np.cumsum(np.bincount(ends, minlength=count))])

    leaving = (starts(tail, len(supply)), tail, head, cost)
    entering = (starts(head, len(capacity)), np.argsort(head, kind="stable"))
    mass = np.zeros(len(cost))
    spare = capacity.astype(float)
    prices = np.zeros(len(capacity))
    pieces = np.array_split(np.arange(len(supply)), min(len(supply) // _PIECE + 1, _MOST_PIECES))
    scans = 0
    for piece in pieces:
        scans += route(piece, supply.astype(float), leaving, entering, penalty, mass, spare, prices)
    return _Flow(mass, spare, prices, scans)


def _greedy_arcs(arcs: Arcs, unsent: Floats, spare: Floats) -> tuple[Indices, Indices]:
    """Arcs that would place all unsent mass. Pricing alone would offer every crowded row the same few."""
    spare = spare.copy()
    stuck = np.flatnonzero(unsent)
    tails, heads = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for batch in np.array_split(stuck, len(stuck) // _GREEDY_BATCH + 1):
        roomy = np.flatnonzero(spare > 0)
        if not roomy.size:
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
