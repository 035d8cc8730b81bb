"""Theorem 2 with no bound on the weights: nearest neighbours (Kallus 2017).

Each treated unit's mass must travel at least to its nearest control, so the mean of those distances is a bound,
and sending it there attains it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.algorithms.neighbours import tied_nearest
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Plan, Twins
from ednm_dsl.compilers.bound.view import flow_distances
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array


def nearest_neighbours(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    """With no bound, each treated unit is split evenly among its nearest controls."""
    distances = flow_distances(instance.error, instance.view)
    senders, takers = Twins.among(distances, instance.sources), Twins.among(distances, instance.pool)
    supply, count = senders.total(instance.target[senders.units]), takers.count
    row, column, least = tied_nearest(distances, senders.first, takers.first)
    mass = supply[row] * count[column] / np.bincount(row, count[column])[row]
    weights, plan = spread_evenly(distances, (row, column, mass), senders, takers)
    yield Candidate(weights, plan.cost, float(supply @ least), "nearest neighbours", plan)


def spread_evenly(
    distances: Distances, arcs: tuple[Array, Array, Array], senders: Twins, takers: Twins
) -> tuple[Array, Plan]:
    """The weights and the plan when identical units share each arc between their classes."""
    row, column, mass = arcs
    weights = (np.bincount(column, mass, len(takers.first)) / takers.count)[takers.group]
    stand_in = np.arange(len(distances))
    for twins in (senders, takers):
        stand_in[twins.units] = twins.first[twins.group]
    source, sink = senders.first[row], takers.first[column]
    return weights, Plan(source, sink, mass, distances.paired(source, sink), stand_in)
