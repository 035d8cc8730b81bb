"""Methods that are built around other methods. Each takes `auto`, the whole table of routes, as an argument."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method, run
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import entries
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM, stronger
from ednm_dsl.compilers.checking.bounds import lower_bound
from ednm_dsl.compilers.checking.certify import certify
from ednm_dsl.compilers.checking.rewrites import Rewrite, carried_back, without_sides
from ednm_dsl.compilers.engines.integer.relax_and_search import relax_and_search
from ednm_dsl.compilers.search.exact_balance import exactly_balanced
from ednm_dsl.compilers.search.notices import warn_of_size
from ednm_dsl.compilers.search.ties import settle_ties, spread_out
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.support.logs import LOG, optional

#: The most coefficients in a program that CVXPY takes over from an engine that has stalled.
_FALLBACK_ENTRIES = 1e6
#: No solver resolves a gap below this, so it is no reason to hand over.
_RESOLUTION = 1e-7


def rewritten(rule: Rewrite, instance: Instance, effort: Effort, auto: Method) -> Iterator[Candidate]:
    """Solve the instance that the rule gives, which has the same minimisers."""
    simpler = rule(instance)
    assert simpler and simpler.instance
    for found in auto(simpler.instance, replace(effort, tolerance=effort.tolerance / 2)):
        claim = carried_back(rule, found.claim, simpler.convert)
        yield replace(found, objective=simpler.convert(found.objective), claim=claim)


def with_fallback(engine: Method, instance: Instance, effort: Effort, whole: Method) -> Iterator[Candidate]:
    """An engine that stalls short of a proof hands a program of moderate size to CVXPY."""
    last, claim = None, NO_CLAIM
    with optional("The engine"):  # What it found so far stands, and CVXPY may do the rest.
        for last in engine(instance, effort):
            claim = stronger(claim, last.claim)
            yield last
    if effort.has_given_up:
        return
    if last is None:
        LOG.info("The engine found no weights, so the whole program goes to CVXPY.")
        warn_of_size(instance, everything=True)
        yield from whole(instance, effort)
        return
    proven = lower_bound(instance, claim.witness).value
    if instance.gap(last.objective, proven) <= max(effort.tolerance, _RESOLUTION):
        return
    if not effort.clock.remaining or entries(instance.error, instance.view) > _FALLBACK_ENTRIES:
        return
    LOG.info("The engine stalled at %.9g, with a bound of %.9g, so CVXPY takes over.", last.objective, proven)
    with optional("CVXPY"):
        for found in whole(instance, effort):
            is_proven = instance.gap(found.objective, found.bound) <= effort.tolerance
            is_as_good = is_proven or found.objective <= last.objective * (1 + 1e-9)
            yield found if is_as_good else replace(last, claim=found.claim)


def in_turn(first: Method, second: Method, instance: Instance, effort: Effort) -> Iterator[Candidate]:
    """The second takes over unless the first has a proof."""
    for found in first(instance, effort):
        yield found
        if instance.gap(found.objective, found.bound) <= effort.tolerance:
            return
    LOG.info("The first method has no proof, so the second takes over.")
    yield from second(instance, effort)


def balance_first(method: Method, instance: Instance, effort: Effort, auto: Method) -> Iterator[Candidate]:
    if balanced := exactly_balanced(instance, effort):
        yield balanced.as_candidate()
        return
    last, claim = None, NO_CLAIM
    for last in method(instance, effort):
        claim = stronger(claim, last.claim)
        yield last
    if last is None:
        return
    # Beside huge features an engine's ridge is lost in rounding, so it cannot keep the tie rule itself.
    found = certify(instance, replace(last, claim=claim), effort.tolerance)
    if settled := settle_ties(instance, found, effort, auto):
        yield settled.as_candidate()


def integer_search(instance: Instance, effort: Effort, auto: Method, whole: Method) -> Iterator[Candidate]:
    best = None
    for best in _if_sides_are_slack(instance, effort, auto):
        yield best
    if best and (not effort.is_timed or instance.gap(best.objective, best.bound) <= effort.tolerance):
        return
    for best in relax_and_search(instance, effort, continuous=auto, exact=whole):
        yield best
    if best and instance.gap(best.objective, best.bound) <= effort.tolerance:
        yield spread_out(instance, certify(instance, best, effort.tolerance), effort, auto).as_candidate()


def _if_sides_are_slack(instance: Instance, effort: Effort, auto: Method) -> Iterator[Candidate]:
    """The answer without the side constraints, if it meets them anyway. A slack constraint then costs nothing."""
    allowed = instance.allowed
    turn = effort.share(0.5)
    if not allowed.has_sides or allowed.other_rules:
        return

    def is_allowed(found: Candidate) -> bool:
        return max(side.excess(found.weights) for side in allowed.linear_sides) <= ROUNDING

    free = without_sides(instance).instance
    assert free
    if free.needs_integers:  # The relaxation is a cheap test of whether the search is worth starting.
        relaxed = replace(free, allowed=free.allowed.relaxed())
        if not is_allowed(run(auto(relaxed, replace(turn, settles_ties=False)), turn.clock)):
            return
    found = run(auto(free, replace(turn, settles_ties=True)), turn.clock)
    if is_allowed(found):
        yield replace(found, claim=carried_back(without_sides, found.claim))
