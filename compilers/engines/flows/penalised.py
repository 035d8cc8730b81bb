"""Lipschitz matching with a variance penalty: a quadratic program on candidate arcs, priced by its duals.

This is column generation (Ford and Fulkerson 1958). Clarabel minimises cost² + lam·‖W‖² on a few arcs of each
treated unit. Its marginal costs give each control a price, and arcs that are cheaper with their price come in.
For any prices the cost is at least Σᵢ Vᵢ·minⱼ(Dᵢⱼ + pⱼ) − pᵀW, and cost² ≥ 2τ·cost − τ² for any τ. The least of
what results over the capped simplex is the bound, and it covers all arcs.

The loop solves these models too, but takes three to four times as long on the benchmark's small rows.
"""

import math
from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.algorithms.flows.arcs import Arcs
from ednm_dsl.compilers.algorithms.flows.assignment import cheapest_flow
from ednm_dsl.compilers.algorithms.quadratic.simplex import lowest
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Twins, spread_evenly
from ednm_dsl.compilers.bound.view import flow_distances
from ednm_dsl.compilers.bound.witnesses import Claim, Dual, FlowPrices
from ednm_dsl.compilers.engines.flows.takers import merged_takers
from ednm_dsl.spaces.support.kinds import Floats

_FIRST_ARCS = 8
#: An arc with less than this share of an even split holds only an interior-point solver's dust.
_DUST = 1e-8


def penalised_flow(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    distances = flow_distances(instance.error, instance.view)
    cap, lam = instance.allowed.cap, instance.lam
    senders = Twins.among(distances, instance.sources)
    takers, classes = merged_takers(instance, distances)
    supply, count = senders.total(instance.target[senders.units]), classes.count
    everyone = np.arange(len(supply))
    wanted = np.full(len(supply), _FIRST_ARCS)
    arcs = Arcs(distances, senders.first, takers.first)
    arcs.add(*arcs.cheapest(everyone, wanted)[:2])
    if cap < 1:  # The first program must be feasible.
        wider = Arcs(distances, senders.first, takers.first)
        wider.add_units(instance.view.starts.get(instance.error.args[0]))
        *_, routing = cheapest_flow(wider, supply, cap * count * (1 + 1e-12))
        arcs.add(*routing.arcs[:2])
    while True:
        flow, marginal = _on_arcs(arcs, supply, cap * count if cap < 1 else None, lam / classes.base)
        used = flow > _DUST * supply[arcs.tail] / np.bincount(arcs.tail)[arcs.tail]
        mass = flow[used] * (supply / np.bincount(arcs.tail[used], flow[used]))[arcs.tail[used]]
        plan = spread_evenly(distances, (arcs.tail[used], arcs.head[used], mass), senders, takers)
        weights = classes.spread(np.bincount(arcs.head[used], mass, len(count)))
        objective = instance.penalised(plan.cost, weights)

        tau = max(plan.cost, 1e-9 * objective)
        prices = marginal / (2 * tau)
        value = arcs.filled_at(prices, math.inf)[0]
        tail, head, cost = arcs.cheapest(everyone, wanted, prices)
        least = value.copy()
        np.minimum.at(least, tail, cost)
        squared = 2 * tau * float(supply @ least) - tau**2 + lowest(-marginal[takers.group], cap, lam, instance.base)
        bound = math.sqrt(max(squared, 0))
        at_units = np.zeros(len(distances))
        at_units[takers.first] = marginal / 2
        claim = Claim(bound, Dual([FlowPrices(at_units, plan.stand_in)], radius=tau))
        yield Candidate(weights, objective, claim, "penalised flow", plan)

        better = cost < value[tail] * (1 - 1e-9)
        if instance.gap(objective, bound) <= 1e-3 * effort.tolerance or not arcs.add(tail[better], head[better]):
            return
        wanted[np.bincount(tail[better], minlength=len(wanted)) >= wanted] *= 2


def _on_arcs(arcs: Arcs, supply: Floats, capacity: Floats | None, ridge: Floats) -> tuple[Floats, Floats]:
    """The flow that minimises cost² + Σ ridge·load², and the marginal cost of load at each column."""
    import clarabel
    from scipy import sparse

    columns, head = np.unique(arcs.head, return_inverse=True)
    rows, m, k = len(supply), len(columns), len(head)
    # Variables: flows, loads and the cost. Masses are in units of a row's, and the objective is near 1.
    length = math.sqrt(arcs.cost.mean() ** 2 + ridge.mean() / m)
    arc, load = np.arange(k), k + np.arange(m)
    # The constraints' matrix, as (constraint, variable, coefficient).
    blocks = [
        # Each row sends its supply.
        (arcs.tail, arc, np.ones(k)),
        # Each load is what its arcs bring.
        (rows + head, arc, np.ones(k)),
        (rows + np.arange(m), load, -np.ones(m)),
        # The last variable is the cost.
        (np.full(k + 1, rows + m), np.append(arc, k + m), np.append(arcs.cost / (length * rows), -1)),
        # No flow is negative.
        (rows + m + 1 + arc, arc, -np.ones(k)),
    ]
    right = [rows * supply, np.zeros(m + 1 + k)]
    if capacity is not None:
        blocks.append((rows + m + 1 + load, load, np.ones(m)))
        right.append(rows * capacity[columns])
    i, j, entries = map(np.concatenate, zip(*blocks, strict=True))
    b = np.concatenate(right)
    curvature = 2 * rows * np.concatenate([np.zeros(k), ridge[columns] / (length * rows) ** 2, [1]])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    cones = [clarabel.ZeroConeT(rows + m + 1), clarabel.NonnegativeConeT(len(b) - rows - m - 1)]
    A = sparse.csc_array((entries, (i, j)), shape=(len(b), k + m + 1))
    P = sparse.diags_array(curvature, format="csc")
    result = clarabel.DefaultSolver(P, np.zeros(k + m + 1), A, b, cones, settings).solve()
    marginal = np.zeros(len(ridge))
    marginal[columns] = np.maximum(np.array(result.z[rows : rows + m]), 0) * length**2
    return np.maximum(np.array(result.x[:k]), 0) / rows, marginal
