"""Valid weights for a continuous program whose solver was cut short. Its iterates are feasible only at the end."""

from __future__ import annotations

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.programs.emit import Emitted, signed_weights, weight_constraints
from ednm_dsl.compilers.programs.inner import solve_openly
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.logs import optional


def valid_weights_near(instance: Instance, emitted: Emitted, iterate: Floats | None) -> Iterator[Floats]:
    """Proposals, the cheaper first: the nearest allowed weights, then any whose error is finite."""
    weights, constraints = weight_constraints(instance)
    for term in ex.outer_terms(instance.error):
        if isinstance(term, ex.OverStrata):
            strata = instance.view.values[term.args[0]].indicators()
            constraints.append(strata.T @ signed_weights(instance, weights) == 0)
    distance = cp.sum_squares(weights - _as_shares(iterate, len(instance.pool)))
    yield from _solved(cp.Problem(cp.Minimize(weights.size * distance), constraints), weights)
    if not instance.is_always_finite:  # Only the whole program knows what a caliper or an unbounded ball demands.
        yield from _solved(cp.Problem(cp.Minimize(0), emitted.problem.constraints), emitted.weights)


def _as_shares(iterate: Floats | None, n0: int) -> Floats:
    positive = np.zeros(n0) if iterate is None else np.maximum(iterate, 0)
    return positive / positive.sum() if 0 < positive.sum() < np.inf else np.full(n0, 1 / n0)


def _solved(problem: cp.Problem, weights: cp.Expression) -> Iterator[Floats]:
    with optional("The search for valid weights after a solver was cut short"):
        if solve_openly(problem).has_solution:
            yield np.array(weights.value)
