"""Mends a rounding that breaks side constraints: a MILP on the weights alone, far smaller than the program."""

import cvxpy as cp
import numpy as np

from ednm_dsl.compilers.bound.candidates import Effort
from ednm_dsl.compilers.bound.instance import EMPTY_SET, Instance
from ednm_dsl.compilers.programs.emit import weight_constraints
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.attempts import Attempt, attempts_for, successes
from ednm_dsl.compilers.programs.solvers.call import call_solver, kind_of_problem
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.errors import InfeasibleError, LimitError, SolverError
from ednm_dsl.spaces.support.kinds import Floats, Indices

#: Controls that may come in, beside those of the rounding. With thousands, the search would stay at its root.
_MOST_OTHERS = 400


def repaired(instance: Instance, counts: Indices, relaxed: Floats, strata: list[Indices], effort: Effort) -> Floats:
    """Allowed counts close to `counts`, which keep the totals of `strata`."""
    size = int(counts.sum())
    weights, constraints = weight_constraints(instance)
    for codes in strata:
        cells = Partition(codes).indicators()
        constraints.append(size * (cells[instance.pool].T @ weights) == size * (cells.T @ instance.target))
    # The rounding's own controls come first, then the others by their relaxed weight.
    by_promise = np.lexsort((-relaxed, counts == 0))
    far = by_promise[np.count_nonzero(counts) + _MOST_OTHERS :]
    if far.size:
        constraints.append(weights[far] == 0)
    # Adding a control costs less the more the relaxation liked it.
    added = cp.Variable(len(counts), nonneg=True)
    cost = (2 - np.minimum(relaxed * size, 1)) @ added
    problem = cp.Problem(cp.Minimize(cost), [*constraints, added >= size * weights - counts])
    limits = Limits(max(effort.clock.remaining, 1.0), nodes=200, relative_gap=0.3, absolute_gap=2, seed=effort.seed)

    def mended(attempt: Attempt) -> Floats:
        outcome = call_solver(problem, attempt.solver, limits, options=attempt.options)
        if outcome.status == cp.INFEASIBLE and not far.size:
            raise InfeasibleError(EMPTY_SET)
        if not outcome.has_solution:
            failure = LimitError if outcome.met_limit or outcome.status == cp.INFEASIBLE else SolverError
            raise failure("No rounding that meets the side constraints was found.")
        return np.asarray(np.round(size * weights.value))

    return next(successes(attempts_for(kind_of_problem(problem), prefer_open=True), mended))
