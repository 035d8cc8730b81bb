"""The route of last resort: the whole program, through CVXPY."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import entries, is_costly_to_evaluate, kind_of
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM
from ednm_dsl.compilers.checking.certify import NEAR_MISS, Solution, certify
from ednm_dsl.compilers.programs.solvers.attempts import Attempt, attempts_for, successes
from ednm_dsl.compilers.search.ties import settle_ties
from ednm_dsl.spaces.support.errors import InfeasibleError, LimitError, SolverError
from ednm_dsl.spaces.support.logs import optional

#: Valid weights that lack a proof get further attempts in a program of up to this many coefficients,
_RETRIED_ENTRIES = 1e6
#: unless their gap is below this, which is about all that a solver can resolve.
_RESOLUTION = 1e-7


class Answer(NamedTuple):
    claimed: Candidate
    found: Solution
    #: Whether the solver ran to its end.
    finished: bool


def through_cvxpy(instance: Instance, effort: Effort, auto: Method) -> Iterator[Candidate]:
    best = None
    for found in _solutions(instance, effort):
        best = _combined(instance, best, found, effort) if best else found
        yield best.as_candidate()
        if best.is_optimal:
            break
    if best and (settled := settle_ties(instance, best, effort, auto)):
        yield settled.as_candidate()


def _solutions(instance: Instance, effort: Effort) -> Iterator[Solution]:
    """What one attempt after another gives, for as long as another could help."""
    from ednm_dsl.compilers.programs.emit import emit

    attempts = attempts_for(kind_of(instance))
    emitted = emit(instance)
    may_retry = not emitted.problem.is_mixed_integer() and entries(instance.error, instance.view) <= _RETRIED_ENTRIES

    def tried(attempt: Attempt) -> tuple[Attempt, Answer]:
        return attempt, certified_attempt(instance, emitted, attempt, effort)

    for attempt, (_, found, finished) in successes(attempts, tried):
        yield found
        is_tiny = found.objective < 1e-3 * instance.typical_error and not instance.needs_integers
        if finished and effort.clock.remaining and found.objective and (is_tiny or found.gap < NEAR_MISS):
            # What is left lies below what the solver could see, so it gets a closer look.
            with optional("A closer look at a small gap", InfeasibleError):
                yield certified_attempt(instance, emit(instance, found.objective), attempt, effort, strict=True).found
        if not (may_retry and effort.clock.remaining and found.gap > _RESOLUTION):
            return


def _combined(instance: Instance, old: Solution, new: Solution, effort: Effort) -> Solution:
    """The better weights with the better bound, unless those weights refute that bound."""
    winner = new if new.objective <= old.objective * (1 + 1e-9) else old
    other = old if winner is new else new
    bound = other.lower_bound
    if bound <= winner.lower_bound or instance.gap(bound, winner.objective) > max(effort.tolerance, 1e-6):
        return winner
    gap = instance.gap(winner.objective, bound)
    winner = replace(winner, lower_bound=min(bound, winner.objective), claim=other.claim, is_checked=other.is_checked)
    return replace(winner, gap=gap, is_optimal=gap <= effort.tolerance)


def certified_attempt(
    instance: Instance, emitted: Any, attempt: Attempt, effort: Effort, strict: bool = False
) -> Answer:
    """One solver's answer. If time runs out on a continuous program, it is valid weights near the last iterate."""
    from ednm_dsl.compilers.programs.early import valid_weights_near
    from ednm_dsl.compilers.programs.outer import solve_program

    was_interrupted = effort.clock.interrupted
    claimed = None
    try:
        claimed, finished = solve_program(instance, emitted, attempt, effort, strict)
        return Answer(claimed, certify(instance, claimed, effort.tolerance), finished)
    except SolverError as failure:
        # A solver that could not even start was not stopped by the clock.
        if effort.clock.remaining or not (claimed or isinstance(failure, LimitError)):
            raise
        if not (emitted.problem.is_mixed_integer() or is_costly_to_evaluate(instance)):
            for weights in valid_weights_near(instance, emitted, claimed.weights if claimed else None):
                moved = replace(claimed or Candidate(weights, math.inf, NO_CLAIM, "projection"), weights=weights)
                with optional("A projection of the solver's last iterate"):
                    return Answer(moved, certify(instance, moved, effort.tolerance), False)
        if effort.clock.interrupted and not was_interrupted:
            raise KeyboardInterrupt from None
        if isinstance(failure, LimitError):
            raise
        raise LimitError(f"{attempt.solver} found no valid weights in time. Raise time_limit.") from failure
