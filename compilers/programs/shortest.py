"""The weights of least norm among those that tie, as CVXPY programs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from ednm_dsl.compilers.bound.candidates import Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.programs.emit import Emitter, signed_weights, squared_norm, unit_for, weight_constraints
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.attempts import Attempt, proving_attempts, successes
from ednm_dsl.compilers.programs.solvers.call import call_solver, kind_of_problem
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.errors import LimitError, SolverError
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.logs import optional

#: The minimisers have no interior, so an interior-point solver needs a sliver of room: these shares of the tolerance.
_SLIVERS = (1e-4, 1e-2, 0.3)


def shortest_balancing(instance: Instance, features: Floats, effort: Effort) -> Iterator[Floats]:
    weights, constraints = weight_constraints(instance)
    yield from _shortest(instance, weights, [*constraints, features.T @ weights == 0], effort)


def shortest_within(instance: Instance, error: float, effort: Effort) -> Iterator[Floats]:
    weights, constraints = weight_constraints(instance)
    unit = max(error, instance.gap_unit)
    emitter = Emitter(constraints, unit=unit_for(unit))
    emitted = emitter.lower(instance.error, instance.view, {ex.SIGNED: signed_weights(instance, weights)})
    for sliver in _SLIVERS:
        limit = emitted / unit <= error / unit + sliver * min(effort.tolerance, 1e-6)
        yield from _shortest(instance, weights, [*emitter.constraints, limit], effort)


def _shortest(instance: Instance, weights: Any, constraints: list[Any], effort: Effort) -> Iterator[Floats]:
    problem = cp.Problem(cp.Minimize(squared_norm(weights, instance.base)), constraints)

    def attempted(attempt: Attempt) -> Floats:
        limits = Limits(max(effort.clock.remaining, 1e-3), clock=effort.clock)
        outcome = call_solver(problem, attempt.solver, limits, weights.size * attempt.rescale, attempt.options)
        if outcome.has_solution and (outcome.status == cp.OPTIMAL or problem.value <= outcome.bound * (1 + 1e-4)):
            return np.array(weights.value)
        message = f"{attempt.solver} stopped ({outcome.status})."
        if outcome.met_limit or outcome.status == cp.INFEASIBLE:  # No other attempt would do better.
            raise LimitError(message)
        raise SolverError(message)

    with optional("The program for the weights of least norm"):
        yield next(successes(proving_attempts(kind_of_problem(problem)), attempted))
