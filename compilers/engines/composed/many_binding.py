"""A lone penalised ‖Φᵀa‖_∞ whose columns are nested sets, in a study so large that thousands of them bind.

Cutting the columns down then gains nothing. So all that can bind go to an interior-point method at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ednm_dsl.compilers.algorithms.quadratic.minimax import Minimax
from ednm_dsl.compilers.algorithms.quadratic.wide import Columns
from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.witnesses import Claim, Coefficients, Dual
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.data.implicit import Implicit
from ednm_dsl.spaces.support.resources import one_blas_thread

NAME = "interior point"
#: With fewer units on either side, or fewer columns, few bind.
_FEWEST_UNITS, _FEWEST_COLUMNS = 200, 3000
#: The share of the tolerance at which it stops, since weights are fixed only to the root of the gap.
_CLOSE = 1e-2
#: Once the tolerance is met, it also stops after this many steps that do not halve the gap.
_PATIENCE = 3


def has_many_binding(instance: Instance) -> bool:
    allowed = instance.allowed
    if not (instance.lam and isinstance(instance.error, ex.Norm)) or instance.is_dense:
        return False
    if allowed.has_sides or allowed.is_integer or min(len(instance.sources), len(instance.pool)) < _FEWEST_UNITS:
        return False
    symbol, _, q = ex.norm_parts(instance.error)
    features = instance.view.values[symbol]
    is_nested = isinstance(features, Implicit) and features.is_nested
    return q == math.inf and is_nested and features.shape[1] >= _FEWEST_COLUMNS


def by_interior_point(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    features = instance.view.values[ex.norm_parts(instance.error)[0]]
    penalty, cap, lam = instance.penalty, instance.allowed.cap, instance.lam
    binding = features.binding(instance.target, instance.pool)
    matrix = Columns(binding.features[instance.pool], binding.columns)
    goal = (instance.target @ binding.features)[binding.columns]
    if not len(goal):
        return
    n = len(instance.pool)
    steps = iter(Minimax(matrix, goal, np.ones(n) if instance.base is None else instance.base, np.full(n, cap), lam))

    best, least_gap, stalls = None, math.inf, 0
    while stalls < _PATIENCE and least_gap > _CLOSE * effort.tolerance:
        with one_blas_thread():
            step = next(steps, None)
            if step is None or not np.isfinite(step[1]).all():
                break
            weights, beta = penalty.rebalanced(step[0], cap), step[1]
            objective = instance.penalised(float(abs(goal - weights @ matrix).max()), weights)
            radius = float(abs(beta).sum())
            least = goal @ beta + penalty.lowest(-(matrix @ beta), cap, lam / 2, instance.base)
        bound = math.sqrt(max(2 * least - radius**2, 0))
        gap = instance.gap(objective, bound)
        stalls += least_gap / 2 < gap and least_gap <= effort.tolerance
        if gap < least_gap:
            least_gap = gap
            witness = Dual([Coefficients(np.bincount(binding.places, beta, features.shape[1]))], radius)
            best = Candidate(weights, objective, Claim(bound, witness), NAME)
            if gap > effort.tolerance:
                yield best
    if best:
        yield best
