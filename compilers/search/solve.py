"""From an instance to a certified solution, by the automatic route or by a named solver."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ednm_dsl.compilers.bound.candidates import Effort, run
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.witnesses import Claim
from ednm_dsl.compilers.checking.bounds import lower_bound
from ednm_dsl.compilers.checking.certify import NEAR_MISS, Solution, certify
from ednm_dsl.compilers.programs.solvers.attempts import Attempt
from ednm_dsl.compilers.search.notices import warn_of_size
from ednm_dsl.compilers.search.progress import watching
from ednm_dsl.compilers.search.routes import auto
from ednm_dsl.compilers.search.ties import following_base, settle_ties, spread_out
from ednm_dsl.compilers.search.whole_program import certified_attempt
from ednm_dsl.spaces.data.units import suggestion
from ednm_dsl.spaces.support.deadline import ending_in
from ednm_dsl.spaces.support.errors import SolverError
from ednm_dsl.spaces.support.logs import LOG, optional


def solve_auto(instance: Instance, effort: Effort, progress: bool | None) -> Solution:
    warn_of_size(instance)
    with watching(instance, progress) as watch, ending_in(effort.clock.remaining):
        candidate = run(auto(instance, effort), effort.clock, watch)
    return following_base(instance, certify(instance, candidate, effort.tolerance), effort)


def solve_named(instance: Instance, emitted: Callable[[], Any], solver: str, effort: Effort) -> Solution:
    attempt = Attempt(_installed(solver))
    LOG.info("Route: %s through CVXPY, as asked.", attempt.solver)
    # An integral flow is emitted without integrality, and only its vertices need be whole.
    as_emitted = instance if instance.needs_integers else replace(instance, allowed=instance.allowed.relaxed())
    candidate, found, finished = certified_attempt(as_emitted, emitted(), attempt, effort)
    if not (found.is_optimal or effort.clock.remaining) and instance.allowed.is_integer and not instance.needs_integers:
        # Cut short, the solver has no vertex. The flow engine's first answer is one.
        return solve_auto(instance, replace(effort, options={}), progress=False)
    if finished and not found.is_optimal and effort.clock.remaining:
        # The solver gave no bound that can be trusted, or too weak a one. Its weights may yet be optimal.
        with optional("The search for a better bound", KeyboardInterrupt):
            own = replace(effort, options={}, work=0.01 if candidate.bound and found.gap > NEAR_MISS else 1.0)
            bound = lower_bound(instance, run(auto(instance, own), effort.clock).claim.witness).value
            found = certify(as_emitted, candidate.with_claim(Claim.of_solver(bound)), effort.tolerance)
    with suppress(KeyboardInterrupt):
        if settled := settle_ties(instance, found, effort, auto):
            return following_base(instance, spread_out(instance, settled, effort, auto), effort)
    return following_base(instance, certify(instance, found.as_candidate(), effort.tolerance), effort)


def _installed(solver: str) -> str:
    import cvxpy as cp

    known = cp.installed_solvers()
    if solver.upper() not in known:
        raise SolverError(f"The solver {solver!r} is not installed. {suggestion(solver, ['auto', *known])}")
    return solver.upper()
