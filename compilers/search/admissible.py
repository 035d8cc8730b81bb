"""Who can be paired with whom: how many each unit has, the pairs themselves, and which rule leaves a unit short."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.flows.neighbours import nearest
from ednm_dsl.compilers.bound.flows import flows_in
from ednm_dsl.compilers.bound.instance import divisions_of
from ednm_dsl.compilers.bound.plans import Twins
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.programs.pools import Pairs
from ednm_dsl.spaces.data.distances import ANY_FINITE, Distances
from ednm_dsl.spaces.support.kinds import Indices
from ednm_dsl.spaces.support.resources import require_memory

#: Each unit's pairs are listed from this many, and then from this many times more.
_FIRST_LISTED, _MORE_LISTED = 32, 4
_BYTES_A_PAIR = 1e3


def wanted(distances: Distances, sources: Indices) -> Indices:
    """How many neighbours each source needs."""
    return np.ones(len(sources), dtype=int) if distances.neighbours is None else distances.neighbours[sources]


def reach(distances: Distances, sources: Indices, pool: Indices) -> Indices:
    """How many admissible units each source has, up to as many as it wants."""
    senders, takers = Twins.among(distances, sources), Twins.among(distances, pool)
    most = wanted(distances, sources)
    found, cost = nearest(distances, senders.first, takers.first, int(most.max()))
    admissible = (takers.count[found] * np.isfinite(cost)).sum(axis=1)
    return np.asarray(np.minimum(admissible[senders.group], most))


def listed(distances: Distances, sources: Indices, pool: Indices, most: int | None = None) -> Pairs:
    """Each source's admissible pairs, or about its `most` nearest."""
    share = 1 / wanted(distances, sources)
    k = (most or _FIRST_LISTED) + round(1 / share.min()) - 1
    pending = np.arange(len(sources))
    rows, columns, costs = [], [], []
    while len(pending):
        require_memory(
            _BYTES_A_PAIR * len(pending) * min(k, len(pool)) / _MORE_LISTED,
            "Choosing whom to drop",
            "Narrow the caliper.",
        )
        found, cost = nearest(distances, sources[pending], pool, k)
        # A source whose list is full may have more pairs, and is listed again at greater length.
        may_grow = most is None and k < len(pool)
        has_more = np.isfinite(cost[:, -1]) & may_grow
        i, slot = np.nonzero(np.isfinite(cost) & ~has_more[:, None])
        rows.append(pending[i])
        columns.append(found[i, slot])
        costs.append(cost[i, slot])
        pending = pending[has_more]
        k *= _MORE_LISTED
    row = np.concatenate(rows)
    return Pairs(row, np.concatenate(columns), np.concatenate(costs), share[row])


def restrictions(error: Any, view: View) -> tuple[list[Distances], list[Indices]]:
    """The flows that some rule restricts, and the codes of the other strata whose totals must agree."""
    flows = []
    divisions = divisions_of(error, view)
    for _, distances in flows_in(error, view):
        if replace(distances, rules=distances.rules[len(distances.strata) :]).is_restricted:
            flows.append(distances)
        elif distances.strata:
            divisions.append(distances.strata[0].values.astype(int))
    implied = {rule.values.astype(int).tobytes() for distances in flows for rule in distances.strata}
    distinct = {codes.astype(int).tobytes(): codes for codes in divisions}
    return flows, [codes for key, codes in distinct.items() if key not in implied]


def each_rule(distances: Distances) -> Iterator[tuple[str, Distances]]:
    """What the user called each rule, and the distances under it alone, within any strata."""
    bare = replace(distances, caliper=np.inf, rules=distances.strata)
    if distances.caliper < np.inf:
        name = "the distances given" if distances.caliper == ANY_FINITE else "the caliper"
        yield name, replace(bare, caliper=distances.caliper)
    own = distances.rules[len(distances.strata) :]
    for text in dict.fromkeys(rule.text for rule in own):
        yield text, replace(bare, rules=(*bare.rules, *(rule for rule in own if rule.text == text)))
