"""The cost of moving one fixed distribution onto another, by network simplex, and its potentials."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ednm_dsl.compilers.algorithms.flows.arcs import Arcs
from ednm_dsl.compilers.algorithms.flows.assignment import FEW_ROWS, cheapest_flow
from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.compilers.algorithms.flows.routing import MOST_DENSE_ARCS, network_simplex
from ednm_dsl.compilers.bound.plans import Plan, Twins, plan_between, spread_evenly
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Mask

#: Mass that may go unmatched before a constraint counts as broken: solvers are no more exact.
LEAK = 1e-7


@dataclass(frozen=True, eq=False)
class Coupling:
    cost: float
    plan: Plan | None = None
    #: The dual value at each class of `takers`.
    takers: Twins | None = None
    prices: Array | None = None


def couple(distances: Distances, v: Floats) -> Coupling:
    """The cheapest way to move the positive part of `v` onto its negative part."""
    if abs(v.sum()) > LEAK:
        return Coupling(math.inf)
    if not (v > 0).any() or not (v < 0).any():
        return Coupling(0.0)
    sources, sinks = np.flatnonzero(v > 0), np.flatnonzero(v < 0)
    is_shared = distances.neighbours is not None
    # A limit on each pair holds between classes only if their arcs are spread evenly, so over equal amounts.
    senders, takers = Twins.among(distances, sources), Twins.among(distances, sinks, v[sinks] if is_shared else None)
    sent, taken = v[senders.units], -v[takers.units]
    supply, demand = senders.total(sent), takers.total(taken)
    demand *= supply.sum() / demand.sum()
    if len(supply) * len(demand) <= MOST_DENSE_ARCS and not (is_shared or _is_sparse(distances, len(supply))):
        arcs, prices = network_simplex(distances.between(senders.first, takers.first), supply, demand)
    else:
        *_, flow = cheapest_flow(
            Arcs(distances, senders.first, takers.first, takers.count), supply, demand * (1 + 1e-11)
        )
        arcs, prices = flow.arcs, flow.prices
    _, _, mass = arcs
    if supply.sum() - mass.sum() > LEAK:
        return Coupling(math.inf)
    if not len(mass):
        return Coupling(0.0)
    if is_shared:
        plan = spread_evenly(distances, arcs, senders, takers)
    else:
        plan = plan_between(distances, arcs, senders, sent, takers, taken)
    return Coupling(plan.cost, plan, takers, prices - prices.min())


def _is_sparse(distances: Distances, rows: int) -> bool:
    """Whether rules leave too few pairs for a table of them all to pay."""
    return bool(distances.rules) and rows > FEW_ROWS


def potential(distances: Distances, coupling: Coupling) -> Array:
    """A function at all units that attains the cost: the least of price plus distance over the sinks."""
    everyone = np.arange(len(distances))
    if coupling.takers is None or coupling.prices is None:
        return _any_function(distances)
    f = nearest(distances, everyone, coupling.takers.first, 1, coupling.prices)[1][:, 0]
    if distances.is_symmetric or np.isfinite(f).all():
        return np.where(np.isinf(f), 0, f) if distances.strata else f  # A stratum may have no sink.
    # The lesser of two functions in the ball is in it too, and this one is high enough to change only what is infinite.
    other = _any_function(distances)
    return np.asarray(np.minimum(f, other - other.min() + f[np.isfinite(f)].max()))


def _any_function(distances: Distances) -> Array:
    """One that meets all the limits. That is 0, unless some cost is negative."""
    everyone = np.arange(len(distances))
    return np.zeros(len(everyone)) if distances.is_symmetric else nearest(distances, everyone, everyone, 1)[1][:, 0]


def one_way_potential(distances: Distances, coupling: Coupling, in_pool: Mask) -> Floats:
    """The same where only admissible pairs constrain f. A control that takes nothing may lie as high as it likes."""
    f = np.zeros(len(distances))
    if coupling.takers is None or coupling.prices is None:
        return f
    takers = coupling.takers
    others = np.flatnonzero(~in_pool)
    arcs = Arcs(distances, others, takers.first, takers.count)
    wanted = np.ones(len(others)) if arcs.neighbours is None else arcs.neighbours
    mean, last = arcs.filled(*arcs.cheapest(np.arange(len(others)), wanted, coupling.prices), np.inf)
    f[in_pool] = max(last[np.isfinite(last)].max(initial=0), coupling.prices.max())
    f[others] = np.where(np.isinf(mean), 0, mean)
    f[takers.units] = coupling.prices[takers.group]
    return f
