"""An instance solved through its CVXPY program."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from ednm_dsl.compilers.emit import Emitted, weight_constraints
from ednm_dsl.compilers.instance import Instance
from ednm_dsl.compilers.search import Candidate, Effort
from ednm_dsl.compilers.sizes import entries
from ednm_dsl.compilers.solvers.adapter import Limits
from ednm_dsl.compilers.solvers.call import call_solver
from ednm_dsl.compilers.solvers.inner import EMPTY_BALL
from ednm_dsl.spaces.errors import EdnmError, InfeasibleError, ModelError, SolverError


def objective_scale(instance: Instance) -> float:
    """A multiplier that brings the objective of poor weights to about 100, or its square."""
    size = math.hypot(instance.typical_error, math.sqrt(instance.lam / len(instance.pool)))
    return (100 / size) ** (2 if instance.is_squared else 1)


def solve_program(instance: Instance, emitted: Emitted, solver: str, effort: Effort) -> tuple[Candidate, bool]:
    """The solver's answer, and whether it ran to its end."""
    scale, power = objective_scale(instance), 2 if instance.is_squared else 1
    gap = effort.tolerance / 4
    limits = Limits(
        seconds=max(effort.clock.remaining, 1e-3),
        nodes=None if effort.is_timed else math.ceil(effort.work * _node_limit(instance)),
        relative_gap=gap,
        absolute_gap=scale * (gap * instance.gap_unit) ** power,
        seed=effort.seed,
        # A square is one cone and needs less; over many constraints the violations add up.
        feasibility=1e-7 if instance.is_squared else 1e-8,
    )
    outcome = call_solver(emitted.problem, solver, limits, scale, effort.options)
    if outcome.status in (cp.INFEASIBLE, cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED):
        raise _why_unsolvable(instance, outcome.status, solver, limits)
    if not outcome.has_solution or emitted.weights.value is None:
        raise SolverError(
            f"{solver} stopped without valid weights ({outcome.status}). "
            "Give it more time with time_limit, or loosen the weight set."
        )
    objective, bound = (max(value, 0.0) ** (1 / power) for value in (emitted.problem.value, outcome.bound))
    finished = outcome.status == cp.OPTIMAL or (outcome.status == cp.OPTIMAL_INACCURATE and not effort.is_timed)
    return Candidate(np.array(emitted.weights.value), float(objective), bound, solver), finished


def _node_limit(instance: Instance) -> int:
    """Without a time limit, branch and bound gets a fixed amount of work, so that one seed gives one answer."""
    return int(np.clip(4e6 / (entries(instance.error, instance.view) + 5 * len(instance.view)), 20, 20_000))


def _why_unsolvable(instance: Instance, status: str, solver: str, limits: Limits) -> EdnmError:
    if status == cp.UNBOUNDED:
        return ModelError(EMPTY_BALL)
    weights_alone = cp.Problem(cp.Minimize(0), weight_constraints(instance)[1])
    if instance.allowed.has_sides and call_solver(weights_alone, solver, limits).status in cp.settings.INF_OR_UNB:
        return InfeasibleError(
            "No weights meet all the conditions of the weight set. "
            "Raise the tolerance of Weights.balanced, or loosen the bound, the size or the custom rule."
        )
    return InfeasibleError(
        "The worst-case error is infinite for all allowed weights: the unit ball is unbounded in a direction "
        "that they cannot balance exactly, or strata or a caliper demand totals that they cannot reach. "
        "Bound the ball, or allow more weights, such as Weights.probability()."
    )
