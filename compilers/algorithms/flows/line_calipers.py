"""Flows on a line under calipers and strata: the largest, and of those the cheapest.

Some optimal flow has no crossing pairs, so a caliper only limits the mass that is carried past each point: no more
than the sources behind it that reach beyond it have. With those limits `line`'s sweep is exact, if all the supply
fits. In a crowded stretch all the room is used instead, so there the sweep runs with the roles exchanged (Dulmage
and Mendelsohn 1958). The bound is the dual of `assignment` over the admissible pairs, at prices rebuilt from the flow.
"""

from __future__ import annotations

from typing import no_type_check

import numpy as np

from ednm_dsl.compilers.algorithms.flows.line import in_order, loads
from ednm_dsl.compilers.algorithms.flows.line_reach import ROUNDING, Line, crowded
from ednm_dsl.compilers.algorithms.flows.routing import Routing
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.compiling import compiled


def flow_within_reach(line: Line, supply: Array, capacity: Array) -> Routing:
    amount, position = np.append(supply, -capacity)[line.order], np.append(0, np.cumsum(line.gaps))
    short = crowded(line, amount)
    source, sink, mass, price = _all_supply(line, amount * ~short)
    if short.any():
        *exchanged, _ = _all_supply(line, -amount * short)
        source, sink, mass = (
            np.append(source, exchanged[1]),
            np.append(sink, exchanged[0]),
            np.append(mass, exchanged[2]),
        )
    row, column = line.order[source], line.order[sink] - len(supply)
    unsent, prices = supply - np.bincount(row, mass, len(supply)), np.empty(len(amount))
    price[amount > 0], prices[line.order] = np.inf, price
    least = least_within_reach(line, price)
    bound = -np.inf if short.any() else float(amount[amount > 0] @ least[amount > 0] - capacity @ prices[len(supply) :])
    cost = float(mass @ abs(position[source] - position[sink]))
    unsent[unsent < 100 * ROUNDING * supply.sum()] = 0
    return Routing((row, column, mass), cost, bound, prices[len(supply) :], unsent)


def least_within_reach(line: Line, price: Array) -> Array:
    """For each unit on the line, the least of price plus distance over the units that it can reach."""
    position, here = np.append(0, np.cumsum(line.gaps)), np.arange(len(price))
    from_left = position + _least(price - position, line.first, here)
    from_right = _least(price + position, here, line.last) - position
    return np.asarray(np.minimum(from_left, from_right))


def _all_supply(line: Line, amount: Array) -> tuple[Array, Array, Array, Array]:
    """The source, sink and mass of each pair, and each unit's price."""
    sent, edge = np.append(0, np.cumsum(np.maximum(amount, 0))), np.arange(1, len(amount) + 1)
    most, least = sent[edge] - sent[np.append(line.first[1:], len(amount))], sent[edge] - sent[line.last + 1]
    load, dust = loads(np.append(line.gaps, 0.0), amount, least, most), ROUNDING * sent[-1]
    load[load < dust / 10] = 0
    source, sink, mass = in_order(amount, load, dust / 10)
    carried = np.cumsum(np.where(amount > 0, amount, -load))[:-1]
    # Where the carried mass is at its limit, the potential may jump.
    right = np.where(carried >= most[:-1] - dust, -np.inf, np.where(carried < -dust, line.gaps, -line.gaps))
    left = np.where(carried <= least[:-1] + dust, -np.inf, np.where(carried > dust, line.gaps, -line.gaps))
    price = np.maximum(_lowest_above(np.where(load > 0, 0.0, -np.inf), right, left), 0)
    is_near = (line.first[source] <= sink) & (sink <= line.last[source])  # All but slivers of rounding are.
    return source[is_near], sink[is_near], mass[is_near], price


@compiled()
@no_type_check
def _lowest_above(floor, step_right, step_left):
    for k in range(len(step_right)):
        floor[k + 1] = max(floor[k + 1], floor[k] + step_right[k])
    for k in range(len(step_left) - 1, -1, -1):
        floor[k] = max(floor[k], floor[k + 1] + step_left[k])
    return floor


@compiled()
@no_type_check
def _least(values, first, last):
    """The least of each run first[k] to last[k], both of which rise with k."""
    least, queue, head, tail, seen = np.empty(len(values)), np.empty(len(values), np.int64), 0, 0, 0
    for k in range(len(values)):
        while seen <= last[k]:
            while tail > head and values[queue[tail - 1]] >= values[seen]:
                tail -= 1
            queue[tail], tail, seen = seen, tail + 1, seen + 1
        while queue[head] < first[k]:
            head += 1
        least[k] = values[queue[head]]
    return least
