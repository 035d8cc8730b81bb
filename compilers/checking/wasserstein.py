"""The cost of moving one fixed distribution onto another, by network simplex, and its potentials."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.algorithms.assignment import cheapest_flow
from ednm_dsl.compilers.algorithms.neighbours import nearest
from ednm_dsl.compilers.algorithms.routing import MOST_DENSE_ARCS, network_simplex
from ednm_dsl.compilers.bound.plans import Plan, Twins, plan_between
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array

#: Mass that may go unmatched before a constraint counts as broken: solvers are no more exact.
LEAK = 1e-7


@dataclass(frozen=True, eq=False)
class Coupling:
    cost: float
    plan: Plan | None = None
    #: The dual value at each of `sinks`.
    sinks: Array | None = None
    prices: Array | None = None


def couple(distances: Distances, v: Array) -> Coupling:
    """The cheapest way to move the positive part of `v` onto its negative part."""
    if abs(v.sum()) > LEAK:
        return Coupling(math.inf)
    if not (v > 0).any() or not (v < 0).any():
        return Coupling(0.0)
    senders, takers = (Twins.among(distances, np.flatnonzero(side)) for side in (v > 0, v < 0))
    sent, taken = v[senders.units], -v[takers.units]
    supply, demand = senders.total(sent), takers.total(taken)
    demand *= supply.sum() / demand.sum()
    if len(supply) * len(demand) <= MOST_DENSE_ARCS:
        arcs, prices = network_simplex(distances.between(senders.first, takers.first), supply, demand)
    else:
        *_, flow = cheapest_flow(distances, senders.first, supply, takers.first, demand * (1 + 1e-11))
        arcs, prices = flow.arcs, flow.prices
    if supply.sum() - arcs[2].sum() > LEAK:
        return Coupling(math.inf)
    if not len(arcs[2]):
        return Coupling(0.0)
    plan = plan_between(distances, arcs, senders, sent, takers, taken)
    return Coupling(plan.cost, plan, takers.first, prices - prices.min())


def potential(distances: Distances, coupling: Coupling, in_pool: Array) -> Array:
    """A function at all units that attains the cost: the least of price plus distance over the sinks."""
    f = np.zeros(len(distances))
    if coupling.sinks is None or coupling.prices is None:
        return f
    f = nearest(distances, np.arange(len(f)), coupling.sinks, 1, coupling.prices)[1][:, 0]
    if distances.caliper < math.inf:
        # Only admissible pairs constrain f, and a control that takes nothing may lie as high as it likes.
        top = f[np.isfinite(f)].max(initial=0)
        f[in_pool | np.isinf(f)] = max(top, coupling.prices.max())
        takers = Twins.among(distances, np.flatnonzero(in_pool))
        by_class = np.full(len(takers.first), f.max())
        by_class[takers.group[np.searchsorted(takers.units, coupling.sinks)]] = coupling.prices
        f[takers.units] = by_class[takers.group]
    return f
