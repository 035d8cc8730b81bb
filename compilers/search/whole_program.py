"""The route of last resort: the whole program, through CVXPY."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import kind_of
from ednm_dsl.compilers.checking.certify import NEAR_MISS, certify
from ednm_dsl.compilers.programs.solvers.choice import default_solver
from ednm_dsl.compilers.search.ties import settle_ties
from ednm_dsl.spaces.support.errors import InfeasibleError, SolverError


def through_cvxpy(instance: Instance, effort: Effort, auto: Method) -> Iterator[Candidate]:
    from ednm_dsl.compilers.programs.emit import emit
    from ednm_dsl.compilers.programs.outer import solve_program

    solver = default_solver(kind_of(instance))
    candidate, finished = solve_program(instance, emit(instance), solver, effort)
    found = certify(instance, candidate, effort.tolerance)
    yield found.as_candidate()
    is_tiny = found.objective < 1e-3 * instance.typical_error and not instance.needs_integers
    if finished and not found.is_optimal and found.objective and (is_tiny or found.gap < NEAR_MISS):
        # What is left lies below what the solver could see, so it gets a closer look.
        with suppress(SolverError, InfeasibleError):
            closer = solve_program(instance, emit(instance, found.objective), solver, effort, strict=True)[0]
            if (again := certify(instance, closer, effort.tolerance)).objective <= found.objective * (1 + 1e-9):
                yield (found := again).as_candidate()
    if settled := settle_ties(instance, found, effort, auto):
        yield settled.as_candidate()
