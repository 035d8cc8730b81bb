"""Theorem 2 under a bound on the weights: optimal matching as a min-cost flow (Rosenbaum 1989).

Identical units are merged into classes, `cheapest_flow` routes between the classes, and the arcs are dealt back to
units. The bound is that flow's dual: for any prices p ≥ 0 on the controls, no routing costs less than
Σᵢ supplyᵢ·minⱼ(Dᵢⱼ + pⱼ) − Σⱼ capacityⱼ·pⱼ. Whole supplies and capacities give a whole flow, hence a subset.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ednm_dsl.compilers.algorithms.flows.arcs import Arcs
from ednm_dsl.compilers.algorithms.flows.assignment import cheapest_flow
from ednm_dsl.compilers.algorithms.flows.routing import Routing
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Plan, Twins, plan_between, spread_evenly, stand_ins
from ednm_dsl.compilers.bound.view import flow_distances
from ednm_dsl.compilers.bound.witnesses import Claim, Dual, FlowPrices
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array, ranks
from ednm_dsl.spaces.support.errors import InfeasibleError
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Supplies are multiplied by up to this much, so that their shares of 1/k are whole too.
_MOST_PARTS = 720_720


class Matching:
    """Sources with `supply`, and takers with `capacity`, with identical units merged."""

    def __init__(
        self,
        distances: Distances,
        sources: Indices,
        supply: Floats,
        pool: Indices,
        capacity: float,
        seed: int,
        in_whole_units: bool = False,
    ):
        self.distances = distances
        random = np.random.default_rng(seed)
        is_shared = distances.neighbours is not None
        # A limit on each pair holds between classes only if their arcs are spread evenly.
        self.is_spread = is_shared and not in_whole_units

        def classes(units: Indices) -> Twins:
            if is_shared and in_whole_units:
                return Twins(units, units, np.arange(len(units))).shuffled(random)
            return Twins.among(distances, units).shuffled(random)

        self.senders, self.takers = classes(sources), classes(pool)
        # Whole-number data keep the arithmetic exact and the flow whole.
        ratio = Fraction(capacity).limit_denominator(len(pool) + len(sources))
        self.is_whole = abs(ratio - capacity) <= 1e-12 * capacity and np.array_equal(supply, supply.round())
        self.scale = ratio.denominator if self.is_whole else 1
        self.capacity = float(ratio.numerator) if self.is_whole else capacity
        if self.is_spread and self.is_whole and distances.neighbours is not None:
            parts = min(int(np.lcm.reduce(np.unique(distances.neighbours[sources]))), _MOST_PARTS)
            self.scale, self.capacity = parts * self.scale, parts * self.capacity
        self.sent = self.scale * supply[np.searchsorted(sources, self.senders.units)]

    def routings(self, start: tuple[Array, Array] | None = None) -> Iterator[Routing]:
        arcs = Arcs(self.distances, self.senders.first, self.takers.first, self.takers.count)
        arcs.add_units(start)
        return cheapest_flow(arcs, self.senders.total(self.sent), self.capacity * self.takers.count)

    def plan(self, routing: Routing) -> Plan:
        """The pairs of units, with the supplies summing to 1. Identical sources share any shortage in whole units."""
        row, column, mass = routing.arcs
        if self.is_spread:
            return spread_evenly(self.distances, (row, column, mass / self.sent.sum()), self.senders, self.takers)
        sent = self._dealt(self.senders, row, mass) if routing.unsent.any() else self.sent
        # Cut while the masses are whole numbers: sums of fractions would drift, and leave slivers of pairs.
        plan = plan_between(
            self.distances, routing.arcs, self.senders, sent, self.takers, self._dealt(self.takers, column, mass)
        )
        return replace(plan, mass=plan.mass / self.sent.sum())

    def claim(self, routing: Routing) -> Claim:
        prices = np.zeros(len(self.distances))
        prices[self.takers.first] = routing.prices
        witness = Dual([FlowPrices(prices, self._stand_in)], radius=1.0)
        return Claim(routing.bound / self.sent.sum(), witness)

    @cached_property
    def _stand_in(self) -> Array:
        return stand_ins(len(self.distances), self.senders, self.takers)

    def _dealt(self, twins: Twins, end: Array, mass: Array) -> Array:
        load = np.bincount(end, mass, len(twins.first))
        if not self.is_whole:
            return np.asarray((load / twins.count)[twins.group])
        each, extra = np.divmod(np.round(load), twins.count)
        return np.asarray(each[twins.group] + (ranks(twins.group) < extra[twins.group]))


def bounded_matching(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    supply = instance.target[instance.sources]
    unit = supply.max()
    size = instance.allowed.size
    # In a (multi)subset the flow must come in whole controls, whatever the capacity.
    matching = Matching(
        flow_distances(instance.error, instance.view),
        instance.sources,
        np.round(supply * size) if size else supply / unit,
        instance.pool,
        instance.allowed.most_copies if size else instance.allowed.cap / unit,
        effort.seed,
        bool(size),
    )
    total = matching.sent.sum()
    for routing in matching.routings(instance.view.starts.get(instance.error.args[0])):
        if not routing.unsent.any():
            plan = matching.plan(routing)
            weights: Array = np.bincount(plan.sink, plan.mass, len(instance.view))
            if plan.stand_in is not None:
                weights = weights[plan.stand_in] / np.bincount(plan.stand_in)[plan.stand_in]
            yield Candidate(weights[instance.pool], routing.cost / total, matching.claim(routing), "sparse flow", plan)
    if routing.unsent.any():
        nouns = instance.view.nouns
        raise InfeasibleError(f"The admissible {nouns.pool} cannot take all the {nouns.target}. Widen the caliper.")
