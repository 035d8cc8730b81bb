"""Theorem 2 with no bound on the weights: nearest neighbours (Kallus 2017).

Each treated unit's mass must travel at least to its nearest control, so the mean of those distances is a bound,
and sending it there attains it. With k neighbours the same holds for the mean of the k least.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.algorithms.flows.neighbours import tied_nearest
from ednm_dsl.compilers.algorithms.quadratic.simplex import in_proportion
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Twins, spread_evenly
from ednm_dsl.compilers.bound.view import flow_distances
from ednm_dsl.compilers.bound.witnesses import Claim, Dual, FlowPrices
from ednm_dsl.compilers.engines.flows.takers import merged_takers
from ednm_dsl.spaces.data.pair_rules import TIE


def nearest_neighbours(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    """With no bound, each treated unit is split among its nearest controls, in proportion to their base weights."""
    distances = flow_distances(instance.error, instance.view)
    senders = Twins.among(distances, instance.sources)
    takers, classes = merged_takers(instance, distances)
    supply, count = senders.total(instance.target[senders.units]), takers.count
    row, column, apart, last = tied_nearest(distances, senders.first, takers.first, count)
    wanted = 1 if distances.neighbours is None else distances.neighbours[senders.first][row]
    # The nearer ones take 1/k each, and those that tie for the last place share what is left.
    is_last = apart >= last[row] * (1 - TIE)
    nearer = np.bincount(row, count[column] * ~is_last)[row]
    tied = np.bincount(row, count[column] * is_last)[row]
    mass = supply[row] * count[column] * np.where(is_last, (wanted - nearer) / wanted, tied / wanted) / tied
    if instance.base is not None:
        shared = np.bincount(row[is_last], mass[is_last], len(supply))
        most = supply[row] * count[column] / wanted
        mass[is_last] = in_proportion(row[is_last], shared, classes.base[column[is_last]], most[is_last])
    weights = classes.spread(np.bincount(column, mass, len(count)))
    plan = spread_evenly(distances, (row, column, mass), senders, takers)
    free = FlowPrices(np.zeros(len(distances)), plan.stand_in)
    claim = Claim(float(mass @ np.where(is_last, last[row], apart)), Dual([free], radius=1.0))
    yield Candidate(weights, plan.cost, claim, "nearest neighbours", plan)
