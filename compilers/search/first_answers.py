"""Quick, valid weights for the models whose engines need long to find any, so that a time limit can hold."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method, improving, run
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import is_costly_to_evaluate
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM
from ednm_dsl.compilers.checking.certify import certified
from ednm_dsl.compilers.checking.looser import looser_errors
from ednm_dsl.compilers.checking.rewrites import carried_back, only_capped
from ednm_dsl.compilers.engines.composed.selection import Selection
from ednm_dsl.compilers.engines.composed.valid_start import valid_weights_like
from ednm_dsl.compilers.engines.integer.roundings import roundings
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.errors import InfeasibleError
from ednm_dsl.spaces.support.logs import optional

#: The share of a time limit that each simpler model may take.
_SHARE = 0.1
#: With fewer pairs of units than this, the loop's own first answer comes as soon.
_MANY_PAIRS = 1e6
#: Rounding moves a standardised mean by less than this many controls' weights.
_ROUNDING_REACH = 10


def is_slow_to_start(instance: Instance) -> bool:
    return _is_large_intersection(instance) or _is_large_flow_under_sides(instance)


def _is_large_intersection(instance: Instance) -> bool:
    return bool(instance.error.has(ex.Split)) and is_costly_to_evaluate(instance)


def _is_large_flow_under_sides(instance: Instance) -> bool:
    allowed = instance.allowed
    has_linear_sides = allowed.has_sides and not (allowed.other_rules or allowed.at_least or instance.is_dense)
    is_large = len(instance.sources) * len(instance.pool) > _MANY_PAIRS
    return has_linear_sides and is_large and instance.error.has(ex.Transport) and not is_costly_to_evaluate(instance)


def first_answer_then(method: Method, instance: Instance, effort: Effort, auto: Method) -> Iterator[Candidate]:
    """Without a time limit, or without a first answer, this is just `method`."""
    first = None
    if effort.is_timed:
        quick: Callable[..., Iterator[Candidate]]
        quick = _under_one_space if _is_large_intersection(instance) else _near_the_free_weights
        with optional("The search for a first answer", InfeasibleError):
            for first in improving(quick(instance, effort, auto)):
                yield first
    if first is None:
        yield from method(instance, effort)
        return
    with optional("The search beyond the first answer"):
        for found in method(instance, replace(effort, give_up=effort.clock.deadline)):
            is_better = found.objective <= first.objective * (1 + effort.tolerance)
            yield found if is_better else first.with_claim(found.claim)


def _roughly(instance: Instance, effort: Effort, auto: Method) -> Candidate:
    turn = replace(effort.share(_SHARE), settles_ties=False)
    return run(auto(instance, turn), turn.clock)


def _under_one_space(instance: Instance, effort: Effort, auto: Method) -> Iterator[Candidate]:
    """The best weights for F alone, and for G alone. Either error bounds that of F & G."""
    for error in looser_errors(instance.error, instance.view):
        found = _roughly(replace(instance, error=error), effort, auto)
        yield replace(found, claim=NO_CLAIM, plan=None, is_error_exact=False)


def _near_the_free_weights(instance: Instance, effort: Effort, auto: Method) -> Iterator[Candidate]:
    """The best weights without the side constraints, changed as little as those demand."""
    capped = only_capped(instance).instance
    assert capped
    free = _roughly(capped, effort, auto)
    claim = carried_back(only_capped, free.claim)
    if instance.allowed.known is not None:
        yield certified(instance, instance.allowed.known, "cardinality matching").with_claim(claim)
        return
    weights = valid_weights_like(Selection(replace(instance, allowed=_with_room(instance.allowed))), free.weights)
    if weights is None:
        return
    if not instance.allowed.is_integer:
        yield certified(instance, weights, "first answer").with_claim(claim)
        return
    for found in islice(roundings(instance, effort, weights, work=1), 1):
        yield found.with_claim(claim)


def _with_room(allowed: WeightSet) -> WeightSet:
    """The continuous set, with its limits on the means drawn in so that a rounding still meets them."""
    room = _ROUNDING_REACH / allowed.size if allowed.size else 0.0
    bands = tuple(replace(band, width=max(band.width - room, band.width / 2)) for band in allowed.bands)
    return replace(allowed.relaxed(), bands=bands)
