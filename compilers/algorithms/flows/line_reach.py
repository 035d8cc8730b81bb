"""Calipers and strata on a line: each unit can reach one run of the sorted units, and the runs move one way.

In such a graph, giving each source in turn the leftmost room that it can reach is a largest flow (Glover 1967).
That finds the crowded stretches, and the most sources that can be served whole.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import no_type_check

import numpy as np

from ednm_dsl.spaces.data.distances import Distances, PointDistances
from ednm_dsl.spaces.data.pair_rules import TIE, Window
from ednm_dsl.spaces.support.compiling import compiled
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: A shortage below this share of all the supply is rounding.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Line:
    #: The rows and then the columns, sorted by stratum and position.
    order: Indices
    #: From each to the next; 0 between strata.
    gaps: Floats
    #: The first and the last that each can reach.
    first: Indices
    last: Indices

    def room(self, amount: Floats) -> tuple[Floats, Floats]:
        """With all the sinks' room, a negative `amount`, laid end to end: where each unit's reach starts and ends."""
        total = np.append(0, np.cumsum(np.maximum(-amount, 0)))
        return total[self.first], total[self.last + 1]


def line_of(distances: Distances, rows: Indices, columns: Indices, for_costs: bool) -> Line | None:
    """The line, if the admissible pairs have one. `for_costs`: the distances must be those along it too."""
    windows = [rule for rule in distances.rules if isinstance(rule, Window)]
    is_line = isinstance(distances, PointDistances) and distances.points.shape[1] == 1 and not distances.floor
    needs_metric = for_costs or distances.caliper < np.inf
    if len(windows) < len(distances.rules) or distances.neighbours is not None or (needs_metric and not is_line):
        return None

    # An axis has a value for each unit, and a limit on how far apart a pair may lie. In strata that limit is 0.
    units = np.append(rows, columns)
    strata = [(rule.values[units], 0.0) for rule in windows if not rule.width]
    along = [(rule.values[units], rule.limit) for rule in windows if rule.width]
    if needs_metric and isinstance(distances, PointDistances):
        along.insert(0, (distances.points[units, 0], distances.caliper * (1 + TIE)))
    if not along:
        along = [(np.zeros(len(units)), 0.0)]
    axes = strata + along
    order = np.lexsort([values for values, _ in reversed(axes)])
    values = np.column_stack([values[order] for values, _ in axes])

    # Within the strata, each other axis must move one way only.
    steps = np.diff(values, axis=0)
    is_same_stratum = ~np.any(steps[:, : len(strata)], axis=1, keepdims=True)
    steps = steps[:, len(strata) :] * is_same_stratum
    if ((steps > 0).any(axis=0) & (steps < 0).any(axis=0)).any():
        return None
    first = _first(values, np.array([limit for _, limit in axes]))
    last = np.searchsorted(first, np.arange(len(first)), side="right") - 1
    return Line(order, steps[:, 0], first, last)


@compiled()
@no_type_check
def _first(values, limits):
    """For each unit, the first that is within the limit on every axis."""
    first = np.zeros(len(values), np.int64)
    j = 0
    for k in range(len(values)):
        for axis in range(len(limits)):
            while abs(values[k, axis] - values[j, axis]) > limits[axis]:
                j += 1
        first[k] = j
    return first


def crowded(line: Line, amount: Floats) -> Mask:
    """The sources that are short of room together, and all the sinks that they reach: a least cut."""
    low, high = line.room(amount)
    dust = ROUNDING * amount[amount > 0].sum()
    return np.asarray(_crowded(amount, line.first, line.last, low, high, dust))


@compiled()
@no_type_check
def _crowded(amount, first, last, low, high, dust):
    flags = np.zeros(len(amount), np.bool_)
    # How far the room is used up, and the first source and sink of the present stretch.
    used, source, sink = 0.0, 0, 0
    for k in np.flatnonzero(amount > 0):
        if low[k] >= used:  # Nobody before it competes for its room, so a new stretch starts.
            used, source, sink = low[k], k, first[k]
        used += amount[k]
        if used > high[k] + dust:
            flags[source : k + 1] |= amount[source : k + 1] > 0
            flags[sink : last[k] + 1] |= amount[sink : last[k] + 1] < 0
            used, source, sink = high[k], k + 1, last[k] + 1
    return flags


def most_whole(line: Line, served: Floats, capacity: float) -> Mask:
    """Flags for the most sources, of 1 each, that can all be served; where there is a choice, it follows `served`."""
    is_source = line.order < len(served)
    sources = line.order[is_source]
    low, high = line.room(np.where(is_source, 1.0, -capacity))
    # A source is wanted wherever the running total of `served`, once rounded, goes up.
    wanted = np.diff(np.floor(np.cumsum(np.append(0.5, served[sources])))) > 0
    kept = np.empty(len(served), dtype=bool)
    kept[sources] = _most_whole(low[is_source], high[is_source] + 1e-7, wanted)
    return kept


@compiled()
@no_type_check
def _most_whole(low, high, wanted):
    """Taking whoever fits never lowers the count. A pass from the right says when one may be passed over."""
    # For c more to be served, the next must come no later than source `index[c]`, and start no later than `start[c]`.
    index = np.zeros(len(low) + 1, np.int64)
    start = np.full(len(low) + 1, np.inf)
    count = 0
    for k in range(len(low) - 1, -1, -1):
        begin = min(start[count], high[k]) - 1
        if begin >= low[k]:
            count += 1
            index[count], start[count] = k, begin
    kept = np.zeros(len(low), np.bool_)
    used = 0.0
    for k in range(len(low)):
        is_needed = index[count] <= k or start[count] < used
        end = max(used, low[k]) + 1
        if count and end <= high[k] and (wanted[k] or is_needed):
            kept[k] = True
            used = end
            count -= 1
    return kept
