"""Where the admissible controls have too little room: the fewest units that must go for the rest to be served whole."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ednm_dsl.compilers.algorithms.flows.assignment import FEW_ROWS
from ednm_dsl.compilers.algorithms.flows.routing import Routing
from ednm_dsl.compilers.engines.flows.bounded import Matching
from ednm_dsl.compilers.programs.pools import Pool
from ednm_dsl.compilers.search.admissible import listed
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import ranks
from ednm_dsl.spaces.support.errors import warn
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: The MILP takes up to about this many pairs, as judged from this many sources.
_MOST_PAIRS, _SAMPLE = 100_000, 100
#: For so few sources the MILP is quick, and chooses better between equally many than a line does.
_FEW_UNDER_RULES = 60
#: Beyond that, each round drops this share of the units that the partly served come to.
_GOING = 0.7


class Crowding:
    """The cheapest of the largest flows."""

    def __init__(
        self,
        distances: Distances,
        sources: Indices,
        supply: Floats,
        pool: Indices,
        capacity: float,
        start: tuple[Indices, Indices] | None = None,
    ) -> None:
        self.distances, self.sources, self.supply, self.pool, self.capacity = distances, sources, supply, pool, capacity
        self.matching = Matching(distances, sources, supply, pool, capacity, seed=0)
        self.routing: Routing
        *_, self.routing = self.matching.routings(start)
        # Identical sources are routed as one. What they leave unsent falls on the first of them, a unit each.
        senders = self.matching.senders
        unsent_by_twins = self.routing.unsent / self.matching.scale
        shares = np.clip(unsent_by_twins[senders.group] - ranks(senders.group), 0, 1)
        #: The share of each source that it leaves behind, if the supplies are 1.
        self.unsent: Floats = shares[np.argsort(senders.units)]

    def left_over(self) -> Mask:
        """The sources that must go. When a unit needs several controls or none, a flow may serve many by halves."""
        is_even = (self.supply == 1).all()
        is_whole = self.capacity > 0.5 and abs(self.capacity - round(self.capacity)) < ROUNDING
        if not self.unsent.any() or (is_even and is_whole and self.distances.neighbours is None):
            return self.unsent > 0
        few = _FEW_UNDER_RULES if self.distances.rules else FEW_ROWS
        if is_even and len(self.sources) > few:
            from ednm_dsl.compilers.algorithms.flows.line_reach import line_of, most_whole

            if line := line_of(self.distances, self.sources, self.pool, for_costs=False):
                return ~most_whole(line, 1 - self.unsent, self.capacity)
        return self._by_program()

    def _by_program(self) -> Mask:
        from ednm_dsl.compilers.programs.joint import serving

        is_competing = np.ones(len(self.sources), dtype=bool)
        if len(self.sources) > FEW_ROWS and self.distances.neighbours is None:
            is_competing = self._competing()
        competing = self.sources[is_competing]
        stride = len(competing) // _SAMPLE + 1
        sample = listed(self.distances, competing[::stride], self.pool)
        if len(sample.tail) * stride > _MOST_PAIRS:
            return self._by_flows()

        # The program has only the controls that some pair reaches.
        pairs = listed(self.distances, competing, self.pool)
        reached, head = np.unique(pairs.head, return_inverse=True)
        pool = Pool(max(len(reached), 1), self.capacity, flows=[replace(pairs, head=head)])
        program, _ = serving(self.supply[is_competing], [pool])
        x, most = program.solved(as_it_is=True)
        kept = x[: len(competing)] > 0.5
        warn_if_unproven(int(kept.sum()), most)
        is_out = np.zeros(len(self.sources), dtype=bool)
        is_out[is_competing] = ~kept
        return is_out

    def _by_flows(self) -> Mask:
        """Those whom the flow serves least go, a part at a time, and the rest are routed again."""
        is_out = np.zeros(len(self.sources), dtype=bool)
        crowding = self
        while crowding.unsent.any():
            unsent = crowding.unsent
            going = int((unsent == 1).sum() + np.ceil(_GOING * unsent[unsent < 1].sum()))
            least_served = np.argsort(-unsent, kind="stable")[:going]
            is_out[np.flatnonzero(~is_out)[least_served]] = True
            if is_out.all():
                break
            kept = ~is_out
            start = crowding.routing.candidates
            crowding = Crowding(self.distances, self.sources[kept], self.supply[kept], self.pool, self.capacity, start)
        fewest = np.ceil(self.routing.unsent.sum() / self.matching.scale / self.supply.max() - ROUNDING)
        warn_if_unproven(int((~is_out).sum()), len(is_out) - int(fewest))
        return is_out

    def _competing(self) -> Mask:
        """The sources that are short, those that use what they reach, and so on. The others lose nothing to them."""
        senders, takers = self.matching.senders, self.matching.takers
        row, column, _ = self.routing.arcs
        found = fresh = self.routing.unsent > 0
        while fresh.any():
            reached = listed(replace(self.distances, neighbours=None), senders.first[fresh], takers.first).head
            uses_reached = np.bincount(row[np.isin(column, reached)], minlength=len(found)) > 0
            fresh = uses_reached & ~found
            found = found | fresh
        return np.asarray(found[senders.group][np.argsort(senders.units)])


def warn_if_unproven(kept: int, most: int) -> None:
    if kept < most:
        warn(f"It is not proven that the fewest were dropped: up to {most - kept:,} more might have been kept.")
