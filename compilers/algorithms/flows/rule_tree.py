"""The k cheapest admissible points for each query, by a compiled KD-tree (Friedman, Bentley and Finkel 1977).

A node is split on a caliper's column while it is wider than that caliper, and then on its widest coordinate. A
search skips each node whose box breaks a caliper, or whose least distance plus least price cannot beat the k it has.
So it looks at little more than the admissible pairs, and in few dimensions at far fewer.
"""

from __future__ import annotations

from typing import no_type_check

import numpy as np

from ednm_dsl.compilers.algorithms.flows.scan import replace_largest
from ednm_dsl.spaces.support.compiling import compiled

_LEAF = 32


@compiled()
@no_type_check
def build(X, limits, prices):
    """`X` has the points, then a column for each of `limits`. Node k has the children 2k + 1 and 2k + 2."""
    n = len(X)
    d = X.shape[1] - len(limits)
    leaves = 1
    while leaves * _LEAF < n:
        leaves *= 2
    order = np.arange(n)
    # For each node: where its points start and stop in `order`, their box, and their least price.
    ends = np.zeros((2 * leaves - 1, 2), np.int64)
    low, high = np.full((len(ends), X.shape[1]), np.inf), np.full((len(ends), X.shape[1]), -np.inf)
    cheapest = np.full(len(ends), np.inf)
    ends[0, 1] = n
    for node in range(len(ends)):
        start, stop = ends[node]
        for j in order[start:stop]:
            cheapest[node] = min(cheapest[node], prices[j])
            for axis in range(X.shape[1]):
                low[node, axis], high[node, axis] = min(low[node, axis], X[j, axis]), max(high[node, axis], X[j, axis])
        if node < leaves - 1:
            extent = high[node] - low[node]
            excess = extent[d:] / (limits + 1e-300)
            is_wider_than_caliper = len(limits) > 0 and excess.max() > 1
            axis = d + np.argmax(excess) if is_wider_than_caliper else np.argmax(extent[:d])
            members = order[start:stop]
            middle = (start + stop) // 2
            order[start:stop] = members[np.argpartition(X[:, axis][members], middle - start)]
            ends[2 * node + 1, 0], ends[2 * node + 1, 1] = start, middle
            ends[2 * node + 2, 0], ends[2 * node + 2, 1] = middle, stop
    return order, ends, low, high, cheapest


@compiled(fastmath={"contract", "reassoc"})
@no_type_check
def search(queries, marks, X, codes, prices, tree, limits, k, p, floor, caliper):
    """Max-heaps of the least distance + price, with `X`, `codes` and `prices` in the tree's order.

    `marks` and `codes` have each unit's side, then the codes in which two units of different sides must differ.
    """
    ends, low, high, cheapest = tree
    d = X.shape[1] - len(limits)
    first_leaf = len(ends) // 2
    costs, found = np.full((len(queries), k), np.inf), np.zeros((len(queries), k), np.int64)
    # The nodes still to visit, and the least cost that each could offer.
    stack, floors = np.empty(128, np.int64), np.empty(128)
    for i in range(len(queries)):
        query = queries[i]
        stack[0], floors[0] = 0, -np.inf
        depth = 1
        while depth:
            depth -= 1
            node = stack[depth]
            if floors[depth] >= costs[i, 0]:
                continue
            if node < first_leaf:
                left = _least_cost(query, low, high, 2 * node + 1, limits, p, caliper) + cheapest[2 * node + 1]
                right = _least_cost(query, low, high, 2 * node + 2, limits, p, caliper) + cheapest[2 * node + 2]
                # The more promising child goes on top.
                stack[depth] = 2 * node + 2 if left <= right else 2 * node + 1
                stack[depth + 1] = 2 * node + 1 if left <= right else 2 * node + 2
                floors[depth], floors[depth + 1] = max(left, right), min(left, right)
                depth += 2
                continue
            for j in range(ends[node, 0], ends[node, 1]):
                room = costs[i, 0] - prices[j]
                power = 0.0
                for axis in range(d):
                    gap = query[axis] - X[j, axis]
                    power += gap * gap if p == 2 else abs(gap)
                could_beat = power < (room * abs(room) if p == 2 else room)
                if could_beat and _obeys_rules(query, marks, i, X, codes, j, limits):
                    distance = np.sqrt(power) if p == 2 else power
                    distance = max(distance, floor) if power > 0 else 0.0
                    if distance <= caliper and distance + prices[j] < costs[i, 0]:
                        replace_largest(costs[i], found[i], distance + prices[j], j)
    return found, costs


@compiled(forceinline=True, _nrt=False)  # Counting references to these arrays would cost more than the checks.
@no_type_check
def _obeys_rules(query, marks, i, X, codes, j, limits):
    """Whether query i and point j lie within each caliper on a column, and differ in each code in which they must."""
    d = len(query) - len(limits)
    obeys = True
    for axis in range(len(limits)):
        obeys &= abs(query[d + axis] - X[j, d + axis]) <= limits[axis]
    if obeys:
        for axis in range(1, codes.shape[1]):
            obeys &= marks[i, axis] != codes[j, axis] or marks[i, 0] == codes[j, 0]
    return obeys


@compiled(inline="always")
@no_type_check
def _least_cost(query, low, high, node, limits, p, caliper):
    """The distance from the query to the node's box, or ∞ if no point in the box can be admissible."""
    d = len(query) - len(limits)
    power = 0.0
    for axis in range(len(query)):
        gap = max(low[node, axis] - query[axis], query[axis] - high[node, axis], 0.0)
        if axis < d:
            power += gap * gap if p == 2 else gap
        elif gap > limits[axis - d]:
            power = np.inf
    distance = np.sqrt(power) if p == 2 else power
    return distance if distance <= caliper else np.inf
