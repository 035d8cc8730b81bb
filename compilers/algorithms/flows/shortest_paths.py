"""Min-cost flow on sparse arcs by successive shortest paths (Jonker and Volgenant 1987), compiled.

Each search stops at the first column with room, so on well-mixed groups it stays local and the whole
is nearly linear. A network simplex is quadratic there.
"""

import heapq
from typing import no_type_check

import numpy as np

from ednm_dsl.spaces.support.compiling import compiled

#: These allocate nothing, and counting references to their arrays would cost as much as a short search.
_per_search = compiled(forceinline=True, _nrt=False)


@compiled()
@no_type_check
def route(sources, supply, arcs, entering, penalty, flow, spare, prices):  # noqa: C901, PLR0912
    """Send each source's supply, updating `flow`, `spare` and `prices`. Returns the number of arcs scanned.

    Mass left unsent costs `penalty`. Dijkstra's search stays in this one function, in spite of its branches: most
    searches scan a dozen arcs, and passing it all these arrays would cost more than that.
    """
    first_arc, tail, head, cost = arcs
    first_in, in_arcs = entering
    # For each column, the length of the best path to it and that path's last arc. For each row, the arc it came by.
    label = np.full(len(spare), np.inf)
    via = np.zeros(len(spare), np.int64)
    reached_by = np.zeros(len(supply), np.int64)
    # These hold the number of the last search that got there, so they are never cleared.
    row_seen, settled = np.zeros(len(supply), np.int64), np.zeros(len(spare), np.int64)
    touched = np.zeros(len(spare), np.int64)
    search = scans = 0
    for source in sources:
        left = supply[source]
        dust = 1e-13 * supply[source]
        while left > dust:
            # The best path so far ends at a column with room; or, at column −1, with a row that pays the penalty.
            search += 1
            best, end_column, end_row = np.inf, -1, -1
            count = 0
            heap = [(0.0, -1)]  # Column −1 stands for the source.
            while heap and heap[0][0] < best:
                # Settle the nearest full column.
                reach, column = heapq.heappop(heap)
                low, high = 0, 1
                if column >= 0:
                    if settled[column] == search:
                        continue
                    settled[column] = search
                    low, high = first_in[column], first_in[column + 1]
                for slot in range(low, high):
                    # Leave it backwards, along each arc that carries flow.
                    row, base = source, 0.0
                    if column >= 0:
                        back = in_arcs[slot]
                        if flow[back] <= 0 or row_seen[tail[back]] == search:
                            continue
                        row = tail[back]
                        base = reach - cost[back] - prices[column]
                        reached_by[row] = back
                    row_seen[row] = search
                    scans += first_arc[row + 1] - first_arc[row]
                    if base + penalty < best:
                        best, end_column, end_row = base + penalty, -1, row
                    # Label the columns that this row reaches.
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
            _raise_prices(prices, label, settled, search, touched, count, best)
            left -= _send(left, source, end_row, end_column, tail, head, via, reached_by, flow, spare)
    return scans


@_per_search
@no_type_check
def _raise_prices(prices, label, settled, search, touched, count, best):
    """Each settled column gets dearer by as much as it was nearer than the path's end. The labels are cleared."""
    for k in range(count):
        j = touched[k]
        if settled[j] == search:
            prices[j] += max(best - label[j], 0.0)
        label[j] = np.inf


@_per_search
@no_type_check
def _send(left, source, end_row, end_column, tail, head, via, reached_by, flow, spare):
    """As much of `left` as the path can carry. It is walked from its end: once for that amount, and once to send it."""
    amount = left if end_column < 0 else min(left, spare[end_column])
    row = end_row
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
    return amount
