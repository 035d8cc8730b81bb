"""The k cheapest points for each query, by a compiled scan. Trees are no help beyond a few dimensions."""

from typing import no_type_check

import numpy as np

from ednm_dsl.spaces.support.compiling import compiled

TILE = 512


@compiled(fastmath={"contract"})
@no_type_check
def scan(queries, tiles, prices, k, p, floor, caliper):
    """Max-heaps of the least distance + price. `tiles[t, :, j]` is point t·TILE + j; padding has price ∞."""
    costs = np.full((len(queries), k), np.inf)
    found = np.zeros((len(queries), k), np.int64)
    power = np.empty(TILE)
    for t in range(len(tiles)):
        tile, price = tiles[t], prices[t * TILE : (t + 1) * TILE]
        for i in range(len(queries)):
            power[:] = 0.0
            for axis in range(tile.shape[0]):
                x = queries[i, axis]
                if p == 2:
                    for j in range(TILE):
                        power[j] += (x - tile[axis, j]) * (x - tile[axis, j])
                else:
                    for j in range(TILE):
                        power[j] += abs(x - tile[axis, j])
            for start in range(0, TILE, 64):
                # A branch-free count, which vectorises, clears most runs without a square root.
                worst, hits = costs[i, 0], 0
                run, run_price = power[start : start + 64], price[start : start + 64]
                for j in range(64):
                    room = worst - run_price[j]
                    hits += run[j] < (room * abs(room) if p == 2 else room)
                if hits:
                    _offer(costs[i], found[i], run, run_price, t * TILE + start, p, floor, caliper)
    return found, costs


@compiled()
@no_type_check
def _offer(costs, found, powers, prices, first, p, floor, caliper):
    for j in range(len(powers)):
        room = costs[0] - prices[j]
        if not powers[j] < (room * abs(room) if p == 2 else room):
            continue
        distance = np.sqrt(powers[j]) if p == 2 else powers[j]
        distance = max(distance, floor) if distance > 0 else 0.0
        cost = distance + prices[j]
        if distance <= caliper and cost < costs[0]:
            replace_largest(costs, found, cost, first + j)


@compiled(inline="always")
@no_type_check
def replace_largest(costs, found, cost, point):
    """In a max-heap."""
    slot = 0
    while 2 * slot + 1 < len(costs):
        child = 2 * slot + 1
        if child + 1 < len(costs) and costs[child + 1] > costs[child]:
            child += 1
        if costs[child] <= cost:
            break
        costs[slot], found[slot] = costs[child], found[child]
        slot = child
    costs[slot], found[slot] = cost, point
