"""A quick proof that whole controls cannot serve a target: no allowed size divides among its closed groups.

A stratum, or a group of units whose admissible pairs lead to no other group, must get exactly its share of the target.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Twins
from ednm_dsl.compilers.search.admissible import restrictions
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.kinds import Indices

#: The groups that a caliper leaves are found from all distances, if there are at most this many.
_MOST_DISTANCES = 4e6
_WHOLE = 1e-6


def cannot_divide(instance: Instance) -> bool:
    """For a set of whole controls. False proves nothing."""
    allowed = instance.allowed
    if allowed.at_least:
        sizes, copies = allowed.subset_sizes(len(instance.pool)), 1
    else:
        sizes, copies = np.array([allowed.size]), allowed.most_copies
    for codes in _closed_groups(instance):
        shares = np.bincount(codes, instance.target)
        rooms = copies * np.bincount(codes, instance.view.in_pool)
        for share, room in zip(shares[shares > 0], rooms[shares > 0], strict=True):
            needed = sizes * share
            sizes = sizes[(abs(needed - needed.round()) <= _WHOLE) & (needed <= room + _WHOLE)]
            if not len(sizes):
                return True
    return False


def _closed_groups(instance: Instance) -> Iterator[Indices]:
    flows, divisions = restrictions(instance.error, instance.view)
    yield from divisions
    for distances in flows:
        for rule in distances.strata:
            yield rule.values.astype(int)
        senders, takers = Twins.among(distances, instance.sources), Twins.among(distances, instance.pool)
        if len(senders.first) * len(takers.first) <= _MOST_DISTANCES:
            yield _components(distances, senders, takers)


def _components(distances: Distances, senders: Twins, takers: Twins) -> Indices:
    """A code for each unit, which those share whom a chain of admissible pairs joins."""
    n = len(distances)
    row, column = np.nonzero(np.isfinite(distances.between(senders.first, takers.first)))
    graph = sparse.csr_array((np.ones(len(row)), (senders.first[row], takers.first[column])), (n, n))
    _, codes = connected_components(graph, directed=False)
    for twins in (senders, takers):
        codes[twins.units] = codes[twins.first[twins.group]]
    return np.asarray(codes)
