"""An instance solved through its CVXPY program."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort
from ednm_dsl.compilers.bound.instance import EMPTY_SET, INFINITE_ERROR, Instance
from ednm_dsl.compilers.bound.sizes import entries, is_costly_to_evaluate
from ednm_dsl.compilers.bound.witnesses import Claim
from ednm_dsl.compilers.programs.emit import Emitted, weight_constraints
from ednm_dsl.compilers.programs.inner import EMPTY_BALL
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.attempts import Attempt
from ednm_dsl.compilers.programs.solvers.call import call_solver
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.errors import EdnmError, InfeasibleError, LimitError, ModelError, SolverError

_UNSOLVABLE = (cp.INFEASIBLE, cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED)


def solve_program(
    instance: Instance, emitted: Emitted, attempt: Attempt, effort: Effort, strict: bool = False
) -> tuple[Candidate, bool]:
    """The solver's answer, and whether it ran to its end."""
    solver, scale, power = attempt.solver, emitted.scale * attempt.rescale, 2 if instance.is_squared else 1
    gap = effort.tolerance / 4
    limits = Limits(
        seconds=max(effort.clock.remaining, 1e-3),
        nodes=None if effort.is_timed else math.ceil(effort.work * _node_limit(instance)),
        relative_gap=gap,
        absolute_gap=scale * (gap * instance.gap_unit) ** power,
        seed=effort.seed,
        feasibility=1e-8 if strict else 1e-7,
        clock=effort.clock,
    )
    outcome = call_solver(emitted.problem, solver, limits, scale, {**attempt.options, **effort.options})
    if outcome.status in _UNSOLVABLE:
        raise _why_unsolvable(instance, outcome.status, solver, limits)
    if not effort.clock.remaining and is_costly_to_evaluate(instance):
        raise LimitError(
            f"{solver} reached the time limit, and checking its weights would take as long as finishing. "
            "Raise time_limit."
        )
    if not outcome.has_solution or emitted.weights.value is None:
        if outcome.met_limit or not effort.clock.remaining:
            raise LimitError(
                f"{solver} stopped at its limit without valid weights. "
                "Give it more time with time_limit, or loosen the weight set."
            )
        raise SolverError(
            f"{solver} stopped without valid weights ({outcome.status}). "
            'Bring the features to similar scales, or use another solver, such as solver="auto".'
        )
    objective, bound = (max(value, 0.0) ** (1 / power) for value in (emitted.problem.value, outcome.bound))
    finished = outcome.status == cp.OPTIMAL or (outcome.status == cp.OPTIMAL_INACCURATE and not effort.is_timed)
    return Candidate(np.array(emitted.weights.value), float(objective), Claim.of_solver(bound), solver), finished


def _node_limit(instance: Instance) -> int:
    """Without a time limit, branch and bound gets a fixed amount of work, so that one seed gives one answer."""
    return int(np.clip(4e6 / (entries(instance.error, instance.view) + 5 * len(instance.view)), 20, 20_000))


def _why_unsolvable(instance: Instance, status: str, solver: str, limits: Limits) -> EdnmError:
    if status == cp.UNBOUNDED and instance.error.has(ex.Split):
        return ModelError(EMPTY_BALL)
    if status == cp.UNBOUNDED:
        return SolverError(f"{solver} wrongly found no least error. Bring the model's numbers to similar scales.")
    weights_alone = cp.Problem(cp.Minimize(0), weight_constraints(instance)[1])
    if instance.allowed.has_sides and call_solver(weights_alone, solver, limits).status in _UNSOLVABLE:
        return InfeasibleError(EMPTY_SET)
    if instance.is_always_finite:
        return SolverError(f"{solver} wrongly found no valid weights. Bring the features to similar scales.")
    return InfeasibleError(INFINITE_ERROR)
