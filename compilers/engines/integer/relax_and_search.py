"""Integer programs: relax for a bound, round, search, and where it can finish, branch and bound.

Integer weights are among the relaxed ones, so the relaxation's bound holds for them. Rounding and local search give
only weights. Branch and bound (Land and Doig 1960), through CVXPY, gives both, and the better of each is kept.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method, improving, run
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import entries
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM
from ednm_dsl.compilers.checking import rewrites
from ednm_dsl.compilers.checking.certify import certified
from ednm_dsl.compilers.engines.composed.layout import has_rule
from ednm_dsl.compilers.engines.composed.loop import Loop
from ednm_dsl.compilers.engines.flows.bounded import bounded_matching
from ednm_dsl.compilers.engines.integer.from_prices import proofs, searched
from ednm_dsl.compilers.engines.integer.reassign import reassign
from ednm_dsl.compilers.engines.integer.roundings import roundings, strata_of
from ednm_dsl.compilers.engines.integer.swaps import swap_search
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.summands import leaves
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError, LimitError, SolverError
from ednm_dsl.spaces.support.logs import log_fall_back, optional

#: Branch and bound runs unasked on a quadratic of this many controls, or of this many given a time limit.
_PROVABLE_CONTROLS, _TIMED_CONTROLS = 40, 100
#: And on any other program of this many coefficients.
_PROVABLE_ENTRIES = 10_000
#: If rounding gave no valid weights, it runs unasked on up to this many controls.
_SEARCHABLE_CONTROLS = 2000
#: After cardinality matching, a larger pool than this is searched only under a time limit.
_SEARCHED_FROM_KNOWN = 1000
_NONE_FOUND = (
    "No whole controls were found that meet all the conditions, although continuous weights do. Exact balance is "
    "rarely possible on a continuous covariate: raise the tolerance of Weights.balanced, or change the size. "
    "A longer time_limit lets branch and bound search further."
)
#: Shares of the time that is left, for the relaxation and for branch and bound.
_RELAXING, _BRANCHING = 0.5, 0.7
#: For "at least m": how many sizes are tried, up to what multiple of the relaxation's, and with what share of work.
_SIZES, _SIZE_REACH, _SIZE_WORK = 6, 1.5, 0.05
#: Another size gets a full search if its short one came within this factor of the multiple of n1.
_PROMISING = 5


def relax_and_search(instance: Instance, effort: Effort, continuous: Method, exact: Method) -> Iterator[Candidate]:
    """`continuous` solves a relaxation; `exact` runs branch and bound through CVXPY."""
    for best in improving(_stages(instance, effort, continuous, exact)):
        yield best
        if instance.gap(best.objective, best.bound) <= effort.tolerance / 2:
            return


def _stages(instance: Instance, effort: Effort, continuous: Method, exact: Method) -> Iterator[Candidate]:
    known = list(_known(instance))
    if known and len(instance.pool) > _SEARCHED_FROM_KNOWN:
        # The constraints are then as tight as they can be, so a search finds little, and takes long.
        free = replace(instance, allowed=WeightSet(instance.allowed.cap))
        claim = run(continuous(free, replace(effort, settles_ties=False)), effort.clock).claim
        yield known[0].with_claim(rewrites.carried_back(rewrites.only_capped, claim))
        if not effort.is_timed:
            return
    relaxation, loop = _relaxation(instance, effort.share(_RELAXING), continuous)
    claim = rewrites.carried_back(rewrites.relaxed, relaxation.claim)
    best = None
    for best in _local_search(instance, effort, known, relaxation.weights, loop):
        yield best.with_claim(claim)
    can_search_on = effort.is_timed and best is not None and _is_quadratic(instance)
    for found in _branching(instance, effort, exact, has_weights=best is not None, leaves_time=can_search_on):
        best = best or found
        yield found.with_claim(claim)
    if best is None:
        raise SolverError(_NONE_FOUND)
    if can_search_on:
        yield from _until_the_limit(instance, effort, best, relaxation.weights)


def _local_search(
    instance: Instance, effort: Effort, known: list[Candidate], relaxed: Array, loop: Loop | None
) -> Iterator[Candidate]:
    """Ever better weights.

    If the whole program is too large for branch and bound, the reduced costs try for a proof.
    """
    best = None
    for best in improving(chain(known, _heuristic(instance, effort, relaxed, effort.work, loop))):
        yield best
    if loop and effort.work >= 1 and not instance.allowed.at_least and not _may_finish(instance, timed=False):
        yield from improving(proofs(instance, loop, effort.share(_BRANCHING), best))


def _branching(
    instance: Instance, effort: Effort, exact: Method, has_weights: bool, leaves_time: bool
) -> Iterator[Candidate]:
    """Branch and bound on the whole program, where it may finish or nothing else has found weights."""
    must_branch = not has_weights and (effort.is_timed or len(instance.pool) <= _SEARCHABLE_CONTROLS)
    may_branch = effort.work >= 1 and _may_finish(instance, effort.is_timed)
    if not (must_branch or may_branch):
        return
    try:
        for found in exact(instance, effort.share(_BRANCHING) if leaves_time else effort):
            has_weights = True
            yield found
    except (SolverError, InfeasibleError) as failure:
        # With valid weights in hand, "infeasible" is a solver's slip.
        if not has_weights and not (isinstance(failure, LimitError) and instance.allowed.has_sides):
            raise
        log_fall_back("Branch and bound", failure)


def _until_the_limit(instance: Instance, effort: Effort, best: Candidate, relaxed: Array) -> Iterator[Candidate]:
    if instance.allowed.at_least:
        instance = replace(instance, allowed=instance.allowed.of_size(round(1 / best.weights.max())))
    return swap_search(instance, replace(effort, seed=effort.seed + 1), relaxed, math.inf)


def _known(instance: Instance) -> Iterator[Candidate]:
    if instance.allowed.known is not None:
        with optional("The match that was found while dropping"):
            yield certified(instance, instance.allowed.known, "cardinality matching")


def uses_loop(instance: Instance) -> bool:
    """A lone flow or quadratic has a faster relaxation, and the local search needs a rule for every term."""
    has_rules = all(map(has_rule, leaves(instance.error))) and not instance.allowed.other_rules
    return has_rules and not (_is_quadratic(instance) or _is_lone_flow(instance))


def _relaxation(instance: Instance, effort: Effort, continuous: Method | None) -> tuple[Candidate, Loop | None]:
    """The best continuous weights, and the loop that found them if the search can start from its prices."""
    relaxed = replace(instance, allowed=instance.allowed.relaxed())
    effort = replace(effort, settles_ties=False)
    if uses_loop(instance):
        with optional("The relaxation by the loop"):
            loop = Loop(relaxed, effort)
            found = run(iter(loop), effort.clock)
            return found, loop if loop.is_feasible else None
    if continuous is None or effort.has_given_up:
        raise SolverError("The relaxation was not solved.")
    return run(continuous(relaxed, effort), effort.clock), None


def _is_quadratic(instance: Instance) -> bool:
    return ex.is_two_norm(instance.error) and not instance.allowed.has_sides


def _is_lone_flow(instance: Instance) -> bool:
    return isinstance(instance.error, ex.Flow | ex.Transport) and not instance.allowed.has_sides


def _may_finish(instance: Instance, timed: bool) -> bool:
    """Whether branch and bound has a fair chance, in seconds or in the time that the user allows."""
    if ex.is_two_norm(instance.error):
        return len(instance.pool) <= (_TIMED_CONTROLS if timed else _PROVABLE_CONTROLS)
    return timed or entries(instance.error, instance.view) <= _PROVABLE_ENTRIES


def _heuristic(
    instance: Instance, effort: Effort, relaxed: Array, work: float, loop: Loop | None = None
) -> Iterator[Candidate]:
    if instance.allowed.at_least:
        yield from _over_sizes(instance, effort, relaxed, loop is not None)
    elif loop:
        yield from searched(instance, loop, effort, work)
    elif _is_quadratic(instance):
        yield from swap_search(instance, effort, relaxed, work)
    elif _is_lone_flow(instance):
        yield from reassign(instance, effort, relaxed)
    else:
        yield from roundings(instance, effort, relaxed, work)


def _over_sizes(instance: Instance, effort: Effort, relaxed: Array, is_composed: bool) -> Iterator[Candidate]:
    """A full search at a multiple of n1, a short one at several other sizes, and a full one at the best of those."""
    n0, n1 = len(instance.pool), len(instance.sources)
    sizes = instance.allowed.subset_sizes(n0)
    for codes in strata_of(instance):  # Each stratum must get a whole number of controls.
        for share in np.unique(np.bincount(codes, instance.target)):
            sizes = sizes[abs(sizes * share - np.round(sizes * share)) < 1e-7]
    if not len(sizes):
        return
    natural = 1 / float(relaxed @ relaxed)
    aims = [*np.geomspace(sizes[0], max(_SIZE_REACH * natural, sizes[0] + _SIZES - 2), _SIZES), natural]
    found_at: dict[int, float] = {}

    def search(size: int, share: float) -> Iterator[Candidate]:
        fixed = replace(instance, allowed=instance.allowed.of_size(size))
        with optional(f"The search at a size of {size}", InfeasibleError):
            for found in _at_size(fixed, effort, relaxed, share, is_composed):
                found_at[size] = min(found.objective, found_at.get(size, math.inf))
                yield replace(found, claim=NO_CLAIM)

    # Only a multiple of n1 can match a 0/1 column's mean, or make a flow whole.
    aims.insert(0, n1 * math.ceil(sizes[0] / n1))
    multiple, *others = sizes[abs(np.subtract.outer(aims, sizes)).argmin(axis=1)].tolist()
    yield from search(multiple, 1.0)
    for size in sorted(set(others) - {multiple}):
        yield from search(size, 0.0 if _is_quadratic(instance) else _SIZE_WORK)
    rival = min(found_at.keys() - {multiple}, key=found_at.__getitem__, default=None)
    has_local_search = is_composed or _is_quadratic(instance)
    if rival and has_local_search and found_at[rival] < _PROMISING * found_at.get(multiple, math.inf):
        yield from search(rival, 1.0)


def _at_size(fixed: Instance, effort: Effort, relaxed: Array, share: float, is_composed: bool) -> Iterator[Candidate]:
    plain = replace(fixed, lam=0.0)
    if isinstance(fixed.error, ex.Flow | ex.Transport) and plain.whole_supplies:
        for found in bounded_matching(plain, effort):
            yield replace(found, objective=fixed.penalised(found.objective, found.weights))
    else:
        loop = _relaxation(fixed, effort, None)[1] if is_composed else None
        yield from _heuristic(fixed, effort, relaxed, effort.work * share, loop)
