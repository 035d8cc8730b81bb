"""Variable ratios, settled before the program: first the most units of the target, then the most controls."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ednm_dsl.compilers.bound.flows import flows_in
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.bound.weight_sets import Held
from ednm_dsl.compilers.engines.flows.bounded import Matching
from ednm_dsl.compilers.search.admissible import reach
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.data.pair_rules import Window
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Up to this many places times controls, the pairs have the least mean of each unit's mean distance. Beyond it they
#: have the least total distance, which a sparse flow can find.
_MOST_DENSE = 4e6


def with_fewer_neighbours(error: Any, view: View, target: Floats) -> View:
    """A unit wants no more neighbours than it has."""
    sources = np.flatnonzero(target)
    changed = {}
    for symbol, distances in flows_in(error, view):
        if distances.neighbours is not None:
            neighbours = distances.neighbours.copy()
            neighbours[sources] = np.maximum(reach(distances, sources, np.flatnonzero(view.in_pool)), 1)
            changed[symbol] = replace(view.values[symbol], neighbours=neighbours)
    return view.with_values(changed)


def with_fewer_controls(error: Any, view: View, target: Floats, k: int) -> tuple[View, Held | None]:
    """The pairs of the units that cannot have k controls of their own, as a rule of the flow. Each can have one."""
    symbol, distances = max(flows_in(error, view), key=lambda flow: flow[1].is_restricted)
    distances = replace(distances, neighbours=None)
    sources, pool = np.flatnonzero(target), np.flatnonzero(view.in_pool)
    owner = owners(distances, sources, np.full(len(sources), k), pool)
    count = np.bincount(owner[owner >= 0], minlength=len(view))
    if (count[sources] == k).all():
        return view, None

    # Settle how many controls each source gets, and then which.
    is_dense = count.sum() * len(pool) <= _MOST_DENSE
    some_have_none = not count[sources].all()
    if some_have_none:
        _give_each_one(owner, count, owners(distances, sources, np.ones(len(sources)), pool))
    if is_dense:
        owner = _owners_by_means(distances, sources, count[sources], pool)
    elif some_have_none:
        owner = owners(distances, sources, count[sources], pool)

    sink = np.flatnonzero((owner >= 0) & (count[owner] < k))
    source = owner[sink]
    plan = Plan(source, sink, target[source] / count[source], distances.paired(source, sink))
    ruled = _with_settled_pairs(view.values[symbol], source, sink, len(view))
    return view.with_values({symbol: ruled}), Held(np.bincount(sink, plan.mass, len(view))[pool], symbol, plan)


def _with_settled_pairs(stated: Distances, source: Indices, sink: Indices, n: int) -> Distances:
    """These pairs become an exact match on a key, which is their source. Everyone else shares the key −1."""
    key = np.full(n, -1.0)
    key[sink] = source
    key[source] = source
    neighbours = None if stated.neighbours is None else np.where(key < 0, stated.neighbours, 1)
    return replace(stated, rules=(*stated.rules, Window("the settled pairs", key, 0.0)), neighbours=neighbours)


def owners(distances: Distances, sources: Indices, count: Floats, pool: Indices) -> Indices:
    """For each unit, the source that has it in the cheapest of the largest matches, or −1."""
    matching = Matching(distances, sources, count.astype(float), pool, 1.0, seed=0)
    *_, routing = matching.routings()
    plan = matching.plan(routing)
    owner = np.full(len(distances), -1)
    owner[plan.sink] = plan.source
    return owner


def _owners_by_means(distances: Distances, sources: Indices, count: Indices, pool: Indices) -> Indices:
    """An assignment in which each source has `count` places, and pays the mean of their distances."""
    from scipy.optimize import linear_sum_assignment

    cost = np.repeat(distances.between(sources, pool) / count[:, None], count, axis=0)
    place, column = linear_sum_assignment(cost)
    owner = np.full(len(distances), -1)
    owner[pool[column]] = np.repeat(sources, count)[place]
    return owner


def _give_each_one(owner: Indices, count: Indices, in_pairs: Indices) -> None:
    """A source with none takes its partner in a one-to-one match, and so does whoever that leaves with none.

    The total stays, and no control moves twice (Mendelsohn and Dulmage 1958).
    """
    partner = {int(in_pairs[j]): j for j in np.flatnonzero(in_pairs >= 0).tolist()}
    for source in partner:
        while source >= 0 and not count[source]:
            control = partner[source]
            loser = int(owner[control])
            owner[control] = source
            count[source] = 1
            if loser >= 0:
                count[loser] -= 1
            source = loser
