"""Lipschitz (multi)subsets whose size n1 does not divide: alternate between the flow and the choice.

Given the chosen controls, the best flow is a transport problem. Given that flow, the best control for each one's
bundle of treated mass is an assignment. Neither step can raise the cost, as in Cooper's (1964) method for
locating facilities. This engine claims no bound; its caller has the relaxation's. On the CPS data the loop's own local
search ends up to 13% higher, which is why this one is kept.
"""

import math
from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.view import flow_distances
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM
from ednm_dsl.compilers.checking.wasserstein import couple
from ednm_dsl.compilers.engines.integer.rounding import rounded
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats

_STARTS, _MOST_ROUNDS = 4, 30

#: The most entries in a table of bundles by controls. Beyond that the rounding stands.
_MOST_DENSE = 2e7


def reassign(instance: Instance, effort: Effort, relaxed: Floats) -> Iterator[Candidate]:
    distances = flow_distances(instance.error, instance.view)
    random = np.random.default_rng(effort.seed)
    size = instance.allowed.size or 1
    is_small = max(size, len(instance.sources)) * len(instance.pool) <= _MOST_DENSE
    for _ in range(_STARTS if is_small else 1):
        counts = rounded(relaxed, instance.allowed, random)
        before = math.inf
        for _ in range(_MOST_ROUNDS):
            coupling = couple(distances, instance.signed(counts / size))
            if not coupling.cost < before * (1 - 1e-9) or coupling.plan is None:
                break
            before = coupling.cost
            objective = instance.penalised(coupling.cost, counts / size)
            yield Candidate(counts / size, objective, NO_CLAIM, "reassignment", coupling.plan)
            if not is_small or distances.neighbours is not None:
                break
            counts = _best_takers(instance, distances, coupling.plan, counts)


def _best_takers(instance: Instance, distances: Distances, plan: Plan, counts: Array) -> Array:
    """Each chosen control serves a bundle of treated mass. Give every bundle the control that suits it best."""
    from scipy import sparse
    from scipy.optimize import linear_sum_assignment

    chosen, bundle = np.unique(np.searchsorted(instance.pool, plan.sink), return_inverse=True)
    sources, source = np.unique(plan.source, return_inverse=True)
    bundles = sparse.csr_array((plan.mass / counts[chosen][bundle], (bundle, source)))
    cost = np.repeat(bundles @ distances.between(sources, instance.pool), counts[chosen], axis=0)
    most = instance.allowed.most_copies
    picks = cost.argmin(axis=1)
    if np.bincount(picks).max() > most:
        if cost.size * most > _MOST_DENSE:
            return counts
        picks = linear_sum_assignment(np.repeat(cost, most, axis=1))[1] // most
    return np.bincount(picks, minlength=len(counts))
