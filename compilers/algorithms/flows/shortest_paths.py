"""Min-cost flow on sparse arcs by successive shortest paths (Jonker and Volgenant 1987), compiled.

Each search stops at the first column with room, so on well-mixed groups it stays local and the whole
is nearly linear. A network simplex is quadratic there.
"""

import heapq
from typing import no_type_check

import numpy as np

from ednm_dsl.spaces.support.compiling import compiled


@compiled()
@no_type_check
def route(sources, supply, arcs, entering, penalty, flow, spare, prices):
    """Send each source's supply, updating `flow`, `spare` and `prices`. Returns the number of arcs scanned.

    Mass left unsent costs `penalty`.
    """
    first_arc, tail, head, cost = arcs
    first_in, in_arcs = entering
    label, via = np.full(len(spare), np.inf), np.zeros(len(spare), np.int64)
    reached_by = np.zeros(len(supply), np.int64)
    row_seen, settled = np.zeros(len(supply), np.int64), np.zeros(len(spare), np.int64)
    touched, search, scans = np.zeros(len(spare), np.int64), 0, 0
    for source in sources:
        left, dust = supply[source], 1e-13 * supply[source]
        while left > dust:
            search += 1
            best, end_column, end_row, count = np.inf, -1, -1, 0
            heap = [(0.0, -1)]
            while heap and heap[0][0] < best:
                reach, column = heapq.heappop(heap)
                if column >= 0 and settled[column] == search:
                    continue
                low, high = (0, 1) if column < 0 else (first_in[column], first_in[column + 1])
                if column >= 0:
                    settled[column] = search
                for slot in range(low, high):
                    row, base = source, 0.0
                    if column >= 0:  # Leave the column backwards, along an arc that carries flow.
                        back = in_arcs[slot]
                        if flow[back] <= 0 or row_seen[tail[back]] == search:
                            continue
                        row, base = tail[back], reach - cost[back] - prices[column]
                        reached_by[row] = back
                    row_seen[row] = search
                    scans += first_arc[row + 1] - first_arc[row]
                    if base + penalty < best:
                        best, end_column, end_row = base + penalty, -1, row
                    for arc in range(first_arc[row], first_arc[row + 1]):
                        j = head[arc]
                        length = base + cost[arc] + prices[j]
                        if length >= best or length >= label[j] or settled[j] == search:
                            continue
                        if label[j] == np.inf:
                            touched[count] = j
                            count += 1
                        label[j], via[j] = length, arc
                        if spare[j] > 0:
                            best, end_column, end_row = length, j, row
                        else:
                            heapq.heappush(heap, (length, j))
            for j in touched[:count]:
                if settled[j] == search:
                    prices[j] += max(best - label[j], 0.0)
                label[j] = np.inf

            amount, row = (left if end_column < 0 else min(left, spare[end_column])), end_row
            while row != source:
                amount = min(amount, flow[reached_by[row]])
                row = tail[via[head[reached_by[row]]]]
            if end_column >= 0:
                flow[via[end_column]] += amount
                spare[end_column] -= amount
            row = end_row
            while row != source:
                forward = via[head[reached_by[row]]]
                flow[reached_by[row]] -= amount
                flow[forward] += amount
                row = tail[forward]
            left -= amount
    return scans
