"""Transport plans: who is paired with whom, and how much."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array, distinct_rows
from ednm_dsl.spaces.support.kinds import Floats, Indices
from ednm_dsl.spaces.support.resources import require_memory


@dataclass(frozen=True, eq=False)
class Plan:
    source: Array
    sink: Array
    mass: Array
    distance: Array
    #: If set, each arc is spread over the units that `stand_in` maps to its two ends, in proportion to their masses.
    #: Listing every pair of identical rows could take more memory than there is.
    stand_in: Array | None = None

    @property
    def cost(self) -> float:
        return float(self.mass @ self.distance)

    @staticmethod
    def joined(parts: Sequence[tuple[Array, float, Plan]], n: int) -> Plan:
        """One plan from the strata's: each comes with its rows and its share of the mass."""
        stand_in = np.arange(n)
        for rows, _, plan in parts:
            if plan.stand_in is not None:
                stand_in[rows] = rows[plan.stand_in]
        arcs = [(rows[p.source], rows[p.sink], share * p.mass, p.distance) for rows, share, p in parts]
        source, sink, mass, distance = map(np.concatenate, zip(*arcs, strict=True))
        return Plan(source, sink, mass, distance, stand_in)

    def between_units(self, masses: Array) -> Plan:
        """The same plan with every pair listed."""
        if self.stand_in is None:
            return self
        order = np.argsort(self.stand_in, kind="stable")
        count = np.bincount(self.stand_in)
        start = np.cumsum(count) - count
        pairs = count[self.source] * count[self.sink]
        require_memory(120.0 * pairs.sum(), f"Listing {pairs.sum():,} tied pairs", "Use the weights instead.")
        arc = np.repeat(np.arange(len(pairs)), pairs)
        i, j = np.divmod(np.arange(len(arc)) - (np.cumsum(pairs) - pairs)[arc], count[self.sink][arc])
        source, sink = order[start[self.source][arc] + i], order[start[self.sink][arc] + j]
        totals = np.bincount(self.stand_in, masses)[self.stand_in]
        share = masses / np.where(totals > 0, totals, 1)
        return Plan(source, sink, self.mass[arc] * share[source] * share[sink], self.distance[arc])


@dataclass(frozen=True, eq=False)
class Twins:
    """Some units, grouped into classes that a distance cannot tell apart."""

    units: Array
    #: One unit from each class, and the class of each of `units`.
    first: Array
    group: Array

    @staticmethod
    def among(distances: Distances, units: Array, amounts: Array | None = None) -> Twins:
        """With `amounts`, units must also have the same amount."""
        if distances.identity is None:
            return Twins(units, units, np.arange(len(units)))
        rows = distances.identity[units]
        first, group = distinct_rows(rows if amounts is None else np.column_stack([rows, amounts]))
        return Twins(units, units[first], group)

    def total(self, amounts: Array) -> Array:
        return np.bincount(self.group, amounts, len(self.first))

    @property
    def count(self) -> Array:
        return np.bincount(self.group)

    def shuffled(self, random: np.random.Generator) -> Twins:
        """The same classes, with them and their units in a random order: the order that breaks ties."""
        units, classes = random.permutation(len(self.units)), random.permutation(len(self.first))
        renumbered = np.empty_like(classes)
        renumbered[classes] = np.arange(len(classes))
        return Twins(self.units[units], self.first[classes], renumbered[self.group[units]])

    def hand_out(self, end: Indices, mass: Floats, amounts: Floats) -> tuple[Indices, Indices, Floats]:
        """Cut arcs that end at classes into arcs that end at units, each unit getting its amount.

        Returns, for each piece, the arc it came from, its unit and its mass.
        """
        if len(self.first) == len(self.units):
            return np.arange(len(end)), self.first[end], mass
        arcs, units = np.argsort(end, kind="stable"), np.argsort(self.group, kind="stable")
        arriving = _totals(end[arcs], mass[arcs], len(self.first))
        wanted = _totals(self.group[units], amounts[units], len(self.first))
        amounts = amounts * (arriving / np.where(wanted > 0, wanted, 1))[self.group]
        # Lay arcs and units along one line, class by class, and cut it wherever either ends.
        arc_ends, unit_ends = _running_total(mass[arcs]), _running_total(amounts[units])
        cuts = np.unique(np.concatenate([[0], arc_ends, unit_ends]))
        pieces = np.diff(cuts)
        is_real = pieces > 1e-13 * cuts[-1]
        middle = (cuts[:-1] + pieces / 2)[is_real]
        arc = arcs[np.searchsorted(arc_ends[:-1], middle)]
        unit = units[np.searchsorted(unit_ends[:-1], middle)]
        same = end[arc] == self.group[unit]
        return arc[same], self.units[unit[same]], pieces[is_real][same]


def _running_total(amounts: Array) -> Array:
    """Without the drift of a plain running sum, which grows with the length and would cut slivers off pairs."""
    grain = 2.0 ** (np.ceil(np.log2(amounts.sum() or 1)) - 40)
    coarse = np.round(amounts / grain) * grain  # Sums of these are exact.
    return np.asarray(np.cumsum(coarse) + np.cumsum(amounts - coarse))


def _totals(ascending: Array, amounts: Array, count: int) -> Array:
    ends = np.searchsorted(ascending, np.arange(count + 1))
    return np.diff(np.append(0, _running_total(amounts))[ends])


def plan_between(
    distances: Distances,
    arcs: tuple[Array, Array, Array],
    senders: Twins,
    sent: Array,
    takers: Twins,
    taken: Array,
) -> Plan:
    """The plan between units for `arcs`, given as (sending class, taking class, mass)."""
    rows, columns, mass = arcs
    arc, source, mass = senders.hand_out(rows, mass, sent)
    arc, sink, mass = takers.hand_out(columns[arc], mass, taken)
    return Plan(source[arc], sink, mass, distances.paired(source[arc], sink))


def spread_evenly(distances: Distances, arcs: tuple[Array, Array, Array], senders: Twins, takers: Twins) -> Plan:
    """The plan when identical units share each arc between their classes."""
    row, column, mass = arcs
    source, sink = senders.first[row], takers.first[column]
    return Plan(source, sink, mass, distances.paired(source, sink), stand_ins(len(distances), senders, takers))


def stand_ins(n: int, *classes: Twins) -> Array:
    """For each of n units, the first of its class."""
    stand_in = np.arange(n)
    for twins in classes:
        stand_in[twins.units] = twins.first[twins.group]
    return stand_in
