"""Theorem 2 under a bound on the weights: optimal matching as a min-cost flow (Rosenbaum 1989).

Identical units are merged into classes, `cheapest_flow` routes between the classes, and the arcs are dealt back to
units. The bound is that flow's dual: for any prices p ≥ 0 on the controls, no routing costs less than
Σᵢ supplyᵢ·minⱼ(Dᵢⱼ + pⱼ) − Σⱼ capacityⱼ·pⱼ. Whole supplies and capacities give a whole flow, hence a subset.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ednm_dsl.compilers.algorithms.assignment import cheapest_flow
from ednm_dsl.compilers.algorithms.routing import Routing
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Plan, Twins, plan_between
from ednm_dsl.compilers.bound.view import flow_distances
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array, ranks
from ednm_dsl.spaces.support.errors import InfeasibleError


class Matching:
    """Sources with `supply`, and takers with `capacity`, with identical units merged."""

    def __init__(self, distances: Distances, sources: Array, supply: Array, pool: Array, capacity: float, seed: int):
        random = np.random.default_rng(seed)
        self.distances = distances
        self.senders, self.takers = (Twins.among(distances, units).shuffled(random) for units in (sources, pool))
        # Whole-number data keep the arithmetic exact and the flow whole.
        ratio = Fraction(capacity).limit_denominator(len(pool) + len(sources))
        self.is_whole = abs(ratio - capacity) <= 1e-12 * capacity and np.array_equal(supply, supply.round())
        self.scale = ratio.denominator if self.is_whole else 1
        self.capacity = float(ratio.numerator) if self.is_whole else capacity
        self.sent = self.scale * supply[np.searchsorted(sources, self.senders.units)]

    def routings(self) -> Iterator[Routing]:
        supply, capacity = self.senders.total(self.sent), self.capacity * self.takers.count
        return cheapest_flow(self.distances, self.senders.first, supply, self.takers.first, capacity)

    def plan(self, routing: Routing) -> Plan:
        """The pairs of units, with the masses summing to 1."""
        _, column, mass = routing.arcs
        load, count = np.bincount(column, mass, len(self.takers.first)), self.takers.count
        if self.is_whole:
            each, extra = np.divmod(np.round(load), count)
            taken = each[self.takers.group] + (ranks(self.takers.group) < extra[self.takers.group])
        else:
            taken = (load / count)[self.takers.group]
        # Cut while the masses are whole numbers: sums of fractions would drift, and leave slivers of pairs.
        plan = plan_between(self.distances, routing.arcs, self.senders, self.sent, self.takers, taken)
        return replace(plan, mass=plan.mass / self.sent.sum())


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
    )
    total = matching.sent.sum()
    for routing in matching.routings():
        if not routing.unsent.any():
            plan = matching.plan(routing)
            weights = np.bincount(plan.sink, plan.mass, len(instance.view))[instance.pool]
            yield Candidate(weights, routing.cost / total, routing.bound / total, "sparse flow", plan)
    if routing.unsent.any():
        nouns = instance.view.nouns
        raise InfeasibleError(f"The admissible {nouns.pool} cannot take all the {nouns.target}. Widen the caliper.")
