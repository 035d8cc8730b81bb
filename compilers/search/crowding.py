"""Where the admissible controls have too little room: the fewest units that must go for the rest to be served whole."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ednm_dsl.compilers.algorithms.flows.assignment import FEW_ROWS
from ednm_dsl.compilers.algorithms.flows.routing import Routing
from ednm_dsl.compilers.engines.flows.bounded import Matching
from ednm_dsl.compilers.search.admissible import listed
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array, ranks
from ednm_dsl.spaces.support.errors import warn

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
        sources: Array,
        supply: Array,
        pool: Array,
        capacity: float,
        start: tuple[Array, Array] | None = None,
    ) -> None:
        self.distances, self.sources, self.supply, self.pool, self.capacity = distances, sources, supply, pool, capacity
        self.matching = matching = Matching(distances, sources, supply, pool, capacity, seed=0)
        self.routing: Routing
        *_, self.routing = matching.routings(start)
        senders = matching.senders
        shares = np.clip((self.routing.unsent / matching.scale)[senders.group] - ranks(senders.group), 0, 1)
        #: The share of each source that it leaves behind, if the supplies are 1.
        self.unsent: Array = shares[np.argsort(senders.units)]

    def left_over(self) -> Array:
        """Flags. When a unit needs several controls or none, a largest flow may serve many by halves."""
        is_even, is_whole = (
            (self.supply == 1).all(),
            self.capacity > 0.5 and abs(self.capacity - round(self.capacity)) < ROUNDING,
        )
        if not self.unsent.any() or (is_even and is_whole and self.distances.neighbours is None):
            return self.unsent > 0
        if is_even and len(self.sources) > (_FEW_UNDER_RULES if self.distances.rules else FEW_ROWS):
            from ednm_dsl.compilers.algorithms.flows.line_reach import line_of, most_whole

            if line := line_of(self.distances, self.sources, self.pool, for_costs=False):
                return ~most_whole(line, 1 - self.unsent, self.capacity)
        return self._by_program()

    def _by_program(self) -> Array:
        from ednm_dsl.compilers.programs.joint import Pool, serving

        is_short = np.ones(len(self.sources), dtype=bool)
        if len(self.sources) > FEW_ROWS and self.distances.neighbours is None:
            is_short = self._competing()
        competing = self.sources[is_short]
        sample = listed(self.distances, competing[:: len(competing) // _SAMPLE + 1], self.pool)[0]
        if len(sample) * (len(competing) // _SAMPLE + 1) > _MOST_PAIRS:
            return self._by_flows()
        tail, head, *rest = listed(self.distances, competing, self.pool)
        reached, head = np.unique(head, return_inverse=True)
        pool = Pool(max(len(reached), 1), self.capacity, flows=[(tail, head, rest[0], rest[1])])
        x, most = serving(self.supply[is_short], [pool])[0].solved(as_it_is=True)
        kept = x[: is_short.sum()] > 0.5
        warn_if_unproven(int(kept.sum()), most)
        is_short[is_short] = ~kept
        return is_short

    def _by_flows(self) -> Array:
        """Those whom the flow serves least go, a part at a time, and the rest are routed again."""
        is_out, crowding = np.zeros(len(self.sources), dtype=bool), self
        while (unsent := crowding.unsent).any():
            going = int((unsent == 1).sum() + np.ceil(_GOING * unsent[unsent < 1].sum()))
            is_out[np.flatnonzero(~is_out)[np.argsort(-unsent, kind="stable")[:going]]] = True
            if is_out.all():
                break
            kept, start = ~is_out, crowding.routing.candidates
            crowding = Crowding(self.distances, self.sources[kept], self.supply[kept], self.pool, self.capacity, start)
        fewest = np.ceil(self.routing.unsent.sum() / self.matching.scale / self.supply.max() - ROUNDING)
        warn_if_unproven(int((~is_out).sum()), len(is_out) - int(fewest))
        return is_out

    def _competing(self) -> Array:
        """The sources that are short, those that use what they reach, and so on. The others lose nothing to them."""
        senders, takers, (row, column, _) = self.matching.senders, self.matching.takers, self.routing.arcs
        found = fresh = self.routing.unsent > 0
        while fresh.any():
            reached = listed(replace(self.distances, neighbours=None), senders.first[fresh], takers.first)[1]
            fresh = (np.bincount(row[np.isin(column, reached)], minlength=len(found)) > 0) & ~found
            found = found | fresh
        return np.asarray(found[senders.group][np.argsort(senders.units)])


def warn_if_unproven(kept: int, most: int) -> None:
    if kept < most:
        warn(f"It is not proven that the fewest were dropped: up to {most - kept:,} more might have been kept.")
