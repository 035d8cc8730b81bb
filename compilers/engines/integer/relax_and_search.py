"""Integer programs: relax for a bound, round, search, and where it can finish, branch and bound.

Integer weights are among the relaxed ones, so the relaxation's bound holds for them. Rounding and local search give
only weights. Branch and bound (Land and Doig 1960), through CVXPY, gives both, and the better of each is kept.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method, improving, run
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import entries, is_costly_to_evaluate
from ednm_dsl.compilers.checking.certify import certify
from ednm_dsl.compilers.engines.flows.bounded import bounded_matching
from ednm_dsl.compilers.engines.integer.reassign import reassign
from ednm_dsl.compilers.engines.integer.rounding import rounded
from ednm_dsl.compilers.engines.integer.swaps import swap_search
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError, SolverError

#: Branch and bound runs unasked on a quadratic of this many controls, or of this many given a time limit.
_PROVABLE_CONTROLS, _TIMED_CONTROLS = 40, 100
#: And on any other program of this many coefficients.
_PROVABLE_ENTRIES = 10_000
#: Shares of the time that is left, for the relaxation and for branch and bound.
_RELAXING, _BRANCHING = 0.5, 0.7
#: Roundings tried, and how many of them are mended if they break a side constraint.
_ROUNDINGS, _REPAIRS = 8, 3
#: For "at least m": how many sizes are tried, up to what multiple of the relaxation's, and with what share of work.
_SIZES, _SIZE_REACH, _SIZE_WORK = 6, 1.5, 0.05


def relax_and_search(instance: Instance, effort: Effort, continuous: Method, exact: Method) -> Iterator[Candidate]:
    """`continuous` solves a relaxation; `exact` runs branch and bound through CVXPY."""
    for best in improving(_stages(instance, effort, continuous, exact)):
        yield best
        if instance.gap(best.objective, best.bound) <= effort.tolerance / 2:
            return


def _stages(instance: Instance, effort: Effort, continuous: Method, exact: Method) -> Iterator[Candidate]:
    early = effort.share(_RELAXING)
    relaxation = run(continuous(replace(instance, allowed=instance.allowed.relaxed()), early), early.clock)
    best = None
    for best in improving(_heuristic(instance, effort, relaxation.weights, effort.work)):
        yield replace(best, bound=max(best.bound, relaxation.bound))
    can_search_on = effort.is_timed and best is not None and _is_quadratic(instance)
    if best is None or (effort.work >= 1 and _may_finish(instance, effort.is_timed)):
        turn = effort.share(_BRANCHING) if can_search_on else effort
        try:
            for found in exact(instance, turn):
                yield replace(found, bound=max(found.bound, relaxation.bound))
        except (SolverError, InfeasibleError):  # With valid weights in hand, "infeasible" is a solver's slip.
            if best is None:
                raise
    if can_search_on and best is not None:
        size = round(1 / best.weights.max()) if instance.allowed.at_least else None
        one_size = replace(instance, allowed=instance.allowed.of_size(size)) if size else instance
        yield from swap_search(one_size, replace(effort, seed=effort.seed + 1), relaxation.weights, math.inf)


def _is_quadratic(instance: Instance) -> bool:
    return ex.is_two_norm(instance.error) and not instance.allowed.has_sides


def _may_finish(instance: Instance, timed: bool) -> bool:
    """Whether branch and bound has a fair chance, in seconds or in the time that the user allows."""
    if _is_quadratic(instance):
        return len(instance.pool) <= (_TIMED_CONTROLS if timed else _PROVABLE_CONTROLS)
    return timed or entries(instance.error, instance.view) <= _PROVABLE_ENTRIES


def _heuristic(instance: Instance, effort: Effort, relaxed: Array, work: float) -> Iterator[Candidate]:
    if instance.allowed.at_least:
        yield from _over_sizes(instance, effort, relaxed)
    elif _is_quadratic(instance):
        yield from swap_search(instance, effort, relaxed, work)
    elif isinstance(instance.error, ex.Flow | ex.Transport) and not instance.allowed.has_sides:
        yield from reassign(instance, effort, relaxed)
    else:
        yield from _roundings(instance, effort, relaxed, math.ceil(_ROUNDINGS * work))


def _over_sizes(instance: Instance, effort: Effort, relaxed: Array) -> Iterator[Candidate]:
    """A short search at several sizes, and a full one at the best."""
    n0, n1 = len(instance.pool), len(instance.sources)
    sizes = instance.allowed.subset_sizes(n0)
    for codes in _strata(instance):  # Each stratum must get a whole number of controls.
        for share in np.unique(np.bincount(codes, instance.target)):
            sizes = sizes[abs(sizes * share - np.round(sizes * share)) < 1e-7]
    if not len(sizes):
        return
    natural = 1 / float(relaxed @ relaxed)
    aims = [
        *np.geomspace(sizes[0], max(_SIZE_REACH * natural, sizes[0] + _SIZES - 2), _SIZES),
        natural,
        n1 * math.ceil(sizes[0] / n1),
    ]
    best, best_instance = math.inf, None
    for size in np.unique(sizes[abs(np.subtract.outer(aims, sizes)).argmin(axis=1)]).tolist():
        fixed = replace(instance, allowed=instance.allowed.of_size(size))
        with suppress(InfeasibleError):
            for found in _at_size(fixed, effort, relaxed):
                yield replace(found, bound=0.0)
                if found.objective < best:
                    best, best_instance = found.objective, fixed
    if best_instance is not None and _is_quadratic(instance):
        yield from _heuristic(best_instance, effort, relaxed, effort.work)


def _at_size(fixed: Instance, effort: Effort, relaxed: Array) -> Iterator[Candidate]:
    plain = replace(fixed, lam=0.0)
    if isinstance(fixed.error, ex.Flow | ex.Transport) and plain.whole_supplies:
        for found in bounded_matching(plain, effort):
            yield replace(found, objective=fixed.penalised(found.objective, found.weights))
    else:
        yield from _heuristic(fixed, effort, relaxed, effort.work * _SIZE_WORK)


def _strata(instance: Instance) -> list[Array]:
    """The codes of each division into strata whose totals the weights must meet."""
    terms = (term for term in ex.outer_terms(instance.error) if isinstance(term, ex.OverStrata))
    return [instance.view.values[term.args[0]].codes for term in terms]


def _roundings(instance: Instance, effort: Effort, relaxed: Array, tries: int) -> Iterator[Candidate]:
    random, strata = np.random.default_rng(effort.seed), _strata(instance)
    for attempt in range(1 if is_costly_to_evaluate(instance) else tries):
        order = np.lexsort([random.random(len(relaxed)), *(codes[instance.pool] for codes in strata)])
        counts = rounded(relaxed, instance.allowed, random, order)
        with suppress(SolverError):  # The repair may find nothing, and a rounding may have infinite error.
            if instance.allowed.has_sides and attempt < _REPAIRS:
                from ednm_dsl.compilers.programs.repair import repaired

                counts = repaired(instance, counts, relaxed, strata, effort)
            yield certify(instance, Candidate(counts / counts.sum(), math.inf, 0.0, "rounding"), 0.0).as_candidate()
