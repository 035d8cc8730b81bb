"""Flows on a line, such as a propensity score: exact by dynamic programming, however bad the overlap.

On a line the cost is the integral of the mass carried past each point, so one sweep finds the load of each sink, and
pairing in order is optimal (Karp and Li 1975). The bound is not taken on trust: it is the dual of `assignment`, at
prices rebuilt from the flow.
"""

import heapq
from typing import no_type_check

import numpy as np

from ednm_dsl.compilers.algorithms.flows.routing import Routing
from ednm_dsl.spaces.support.compiling import compiled
from ednm_dsl.spaces.support.kinds import Floats, Indices


def line_flow(sources: Floats, supply: Floats, sinks: Floats, capacity: Floats) -> Routing:
    """`sources` and `sinks` are positions. The capacities must suffice."""
    position = np.concatenate([sources, sinks])
    order = np.argsort(position, kind="stable")
    is_source = order < len(sources)
    amount = np.concatenate([supply, -capacity])[order]
    gaps = np.diff(position[order])

    no_limits = np.zeros(0)
    load = loads(np.append(gaps, 0.0), amount, no_limits, no_limits)
    dust = 1e-13 * supply.sum()
    load[load < dust] = 0
    source, sink, mass = in_order(amount, load, dust)
    row, column = order[source], order[sink] - len(sources)
    cost = float(mass @ abs(sources[row] - sinks[column]))

    # The least potential that is 0 or more where mass is taken, and falls at slope 1 along the flow.
    rightward = np.cumsum(np.where(is_source, amount, -load))[:-1]
    floor = np.where(load > 0, 0.0, -np.inf)
    potential = _envelope(floor, np.where(rightward < -dust, gaps, -gaps), np.where(rightward > dust, gaps, -gaps))
    price = np.where(is_source, np.inf, np.maximum(potential, 0))
    least = -_envelope(-price, -gaps, -gaps)[is_source]
    prices = np.empty(len(sinks))
    prices[order[~is_source] - len(sources)] = price[~is_source]
    bound = float(amount[is_source] @ least - capacity @ prices)
    return Routing((row, column, mass), cost, bound, prices, np.zeros(len(sources)))


def in_order(amount: Floats, load: Floats, dust: float) -> tuple[Indices, Indices, Floats]:
    """Source, sink and mass of the pairs that do not cross: the running totals, cut wherever any unit ends."""
    sources, sinks = np.flatnonzero(amount > 0), np.flatnonzero(amount < 0)
    sent, taken = np.cumsum(amount[sources]), np.cumsum(load[sinks])
    cuts = np.unique(np.concatenate([[0], sent, taken]))
    mass = np.diff(cuts)
    is_real = mass > dust
    middle = (cuts[:-1] + mass / 2)[is_real]
    return sources[np.searchsorted(sent[:-1], middle)], sinks[np.searchsorted(taken[:-1], middle)], mass[is_real]


def _envelope(floor: Floats, step_right: Floats, step_left: Floats) -> Floats:
    """The least f ≥ floor with f[k+1] ≥ f[k] + step_right[k] and f[k] ≥ f[k+1] + step_left[k]."""
    right, left = (np.concatenate([[0], np.cumsum(steps)]) for steps in (step_right, step_left))
    from_left = right + np.maximum.accumulate(floor - right)
    from_right = np.maximum.accumulate((floor + left)[::-1])[::-1] - left
    return np.asarray(np.maximum(from_left, from_right))


@compiled()
@no_type_check
def loads(gaps, amount, least, most):
    """How much each sink (a negative `amount`) takes. `least` and `most`, unless empty, limit what is carried on.

    The least cost so far is convex and piecewise linear in the mass carried rightwards. Its kinks on
    either side of the minimum sit in two heaps, as (distance from a moving origin, change of slope).
    """
    left, right = [(0.0, np.inf)], [(0.0, np.inf)]
    left_origin = right_origin = 0.0
    best_carried = np.zeros(len(amount))
    for k in range(len(amount)):
        best_carried[k] = right_origin + right[0][0]
        left_origin += amount[k]
        right_origin += max(amount[k], 0.0)
        if len(most):
            _cut_off(left, right, left_origin, right_origin, most[k])
            _cut_off(right, left, -right_origin, -left_origin, -least[k])
        # Add gaps[k]·|carried|, a kink at 0, then move the minimum towards it.
        if left_origin - left[0][0] > 0:
            _pull_minimum(left, right, left_origin, right_origin - left_origin, gaps[k])
        elif right_origin + right[0][0] < 0:
            _pull_minimum(right, left, -right_origin, right_origin - left_origin, gaps[k])
        elif gaps[k] > 0:
            heapq.heappush(left, (left_origin, gaps[k]))
            heapq.heappush(right, (-right_origin, gaps[k]))
    # Walk back from the right end, past which nothing is carried.
    load = np.zeros(len(amount))
    carried = 0.0
    for k in range(len(amount) - 1, -1, -1):
        if amount[k] < 0:
            load[k] = min(max(best_carried[k] - carried, 0.0), -amount[k])
        carried += load[k] - max(amount[k], 0.0)
    return load


@compiled()
@no_type_check
def _pull_minimum(near, far, key, width, slope):
    """Put a kink of 2·slope into `near`, and move kinks worth `slope` from its top over to `far`."""
    if slope > 0:
        heapq.heappush(near, (key, 2 * slope))
    while slope > 0:
        place, change = heapq.heappop(near)
        moved = min(change, slope)
        if change > moved:
            heapq.heappush(near, (place, change - moved))
        heapq.heappush(far, (-place - width, moved))
        slope -= moved


@compiled()
@no_type_check
def _cut_off(near, far, near_origin, far_origin, end):
    """End the function's domain with a kink of infinite slope in `far`. Kinks of `near` beyond it gather there."""
    slope = 0.0
    while near and near_origin - near[0][0] > end:
        slope += heapq.heappop(near)[1]
    if slope:
        heapq.heappush(near, (near_origin - end, slope))
    heapq.heappush(far, (end - far_origin, np.inf))
