"""The least-norm weights that balance given features exactly.

Exact balance does not depend on the features' units, so it is sought in standard ones. That is the only way to see
a 0/1 column beside earnings to the fourth power.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.ridge_dual import RidgeDual
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM
from ednm_dsl.compilers.checking.certify import Solution, certify
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.logs import optional

#: Beyond this ratio between two features' ranges, a solver's tolerances start to hide the smaller.
_UNEVEN = 1e3
_RIDGES = np.geomspace(1, 1e-14, 8)
_PROPOSALS = 3


def all_features(instance: Instance) -> Floats | None:
    """The features of all terms side by side, if the error is made of nothing else."""
    values = instance.view.values
    blocks = []
    for term in ex.outer_terms(instance.error):
        if isinstance(term, ex.Norm):
            blocks.append(values[ex.norm_parts(term)[0]])
        elif not term.is_number:
            blocks.append(values[term.base.args[0]].features if ex.is_two_norm(term) else None)
    if not all(isinstance(block, np.ndarray) for block in blocks):
        return None
    return blocks[0] if len(blocks) == 1 else np.hstack(blocks)


def has_uneven_features(instance: Instance) -> bool:
    if instance.lam or instance.allowed.is_integer:
        return False
    features = all_features(instance)
    if features is None:
        return False
    ranges = np.ptp(features[:: len(features) // 5000 + 1], axis=0)
    return bool(ranges.max() > _UNEVEN * ranges[ranges > 0].min(initial=np.inf))


def exactly_balanced(instance: Instance, effort: Effort) -> Solution | None:
    """The least-norm weights with an error of 0, if there are any."""
    features = all_features(instance)
    assert features is not None
    for weights in least_norm_at(instance, features[instance.pool] - instance.target @ features, effort):
        with optional("A proposal for exact balance"):
            found = certify(instance, Candidate(weights, 0.0, NO_CLAIM, "exact balance"), effort.tolerance)
            if found.is_optimal:
                return found
    return None


def least_norm_at(instance: Instance, centred: Array, effort: Effort) -> Iterator[Array]:
    """Proposals for the allowed weights of least norm under which the pool's `centred` features have mean 0."""
    ranges = np.ptp(centred, axis=0)
    features = centred[:, ranges > 0] / ranges[ranges > 0] if ranges.any() else np.zeros((len(centred), 1))
    if instance.allowed.has_sides:
        from ednm_dsl.compilers.programs.shortest import shortest_balancing

        for weights in shortest_balancing(instance, features, effort):
            yield from (_polished(weights, features, instance.allowed), weights)
    else:
        dual = RidgeDual(features, instance.allowed.cap, instance.base, penalty=instance.penalty)
        path = [dual.solve(0.0, ridge) for ridge in _RIDGES]
        # The path's end is where it stands stillest. Beyond that it only chases the rounding in the means.
        for k in np.argsort(abs(np.diff(path, axis=0)).sum(axis=1))[:_PROPOSALS]:
            yield from (_polished(path[k + 1], features, instance.allowed), path[k + 1])


def _polished(weights: Floats, features: Floats, allowed: WeightSet) -> Floats:
    """An interior-point answer with its dust removed, and balanced to the last digit again."""
    cap = allowed.cap
    sizes = abs(weights) if allowed.is_signed else weights
    weights = np.where(sizes > 1e-6 / len(weights), np.clip(weights, -cap, cap), 0.0)
    room = np.minimum(abs(weights), cap - abs(weights))
    rows = np.column_stack([np.ones(len(weights)), features])
    wanted = np.eye(rows.shape[1])[0]  # A total of 1, and means of 0.
    missing = wanted - weights @ rows
    return np.asarray(weights + room * np.linalg.lstsq(rows.T * room, missing, rcond=None)[0])
