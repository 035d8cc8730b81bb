"""The weights of least norm among those that tie, as CVXPY programs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from ednm_dsl.compilers.bound.candidates import Effort
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.programs.emit import Emitter, signed_weights, unit_for, weight_constraints
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.call import call_solver
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import SolverError

#: The minimisers have no interior, so an interior-point solver needs a sliver of room: these shares of the tolerance.
_SLIVERS = (1e-4, 1e-2, 0.3)


def shortest_balancing(instance: Instance, features: Array, effort: Effort) -> Iterator[Array]:
    weights, constraints = weight_constraints(instance)
    yield from _shortest(weights, [*constraints, features.T @ weights == 0], effort)


def shortest_within(instance: Instance, error: float, effort: Effort) -> Iterator[Array]:
    weights, constraints = weight_constraints(instance)
    unit = max(error, instance.gap_unit)
    emitter = Emitter(constraints, unit=unit_for(unit))
    emitted = emitter.lower(instance.error, instance.view, {ex.SIGNED: signed_weights(instance, weights)})
    for sliver in _SLIVERS:
        limit = emitted / unit <= error / unit + sliver * min(effort.tolerance, 1e-6)
        yield from _shortest(weights, [*emitter.constraints, limit], effort)


def _shortest(weights: Any, constraints: list[Any], effort: Effort) -> Iterator[Array]:
    problem = cp.Problem(cp.Minimize(cp.sum_squares(weights)), constraints)
    solver, seconds = "SCIP" if problem.is_mixed_integer() else "CLARABEL", effort.clock.remaining
    with suppress(SolverError):
        outcome = call_solver(problem, solver, Limits(max(seconds, 1e-3)), weights.size)
        if outcome.has_solution and (outcome.status == cp.OPTIMAL or problem.value <= outcome.bound * (1 + 1e-4)):
            yield np.array(weights.value)
