"""The tie rule, for methods that do not keep it themselves: which of several minimisers is returned."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Clock, Effort, Method, run
from ednm_dsl.compilers.bound.instance import UNSETTLED, Instance
from ednm_dsl.compilers.checking.certify import Solution, certify
from ednm_dsl.compilers.engines.integer.largest import asks_for_largest
from ednm_dsl.compilers.search.exact_balance import all_features, exactly_balanced, has_uneven_features, least_norm_at
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.rewrites import lone_flow
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError, warn
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.logs import optional

#: Penalties that tell integer ties apart, as shares of the squared objective or of the gap's unit.
_NUDGES = (1e-2, 1e-4)
#: In larger pools no search is exact, and the swap search already stays near the least-norm relaxation.
_MOST_NUDGED = 100


def settle_ties(instance: Instance, found: Solution, effort: Effort, auto: Method) -> Solution | None:
    """The minimiser that the rule picks, if `found` is one. It must pass the same certificate."""
    if not effort.settles_ties:
        return None
    if has_uneven_features(instance) and (balanced := exactly_balanced(instance, effort)):
        return replace(balanced, solver=found.solver)
    if not (found.is_optimal or _is_zero(instance, found, effort)):
        return None
    return next(_still_optimal(instance, found, _proposals(instance, found, effort, auto), effort), None)


def _still_optimal(
    instance: Instance, found: Solution, proposals: Iterator[Candidate], effort: Effort
) -> Iterator[Solution]:
    for candidate in proposals:
        with optional("A proposal of the tie rule"):
            settled = certify(instance, replace(candidate, claim=found.claim, solver=found.solver), effort.tolerance)
            if settled.is_optimal:
                yield settled


def _is_zero(instance: Instance, found: Solution, effort: Effort) -> bool:
    """Whether the objective is 0, as nearly as a solver can tell."""
    return found.objective <= max(effort.tolerance * instance.gap_unit, 1e-9 * instance.typical_error)


def _proposals(instance: Instance, found: Solution, effort: Effort, auto: Method) -> Iterator[Candidate]:
    def proposal(weights: Floats) -> Candidate:
        return Candidate(weights, found.objective, found.claim, found.solver)

    allowed = instance.allowed
    is_lone = ex.is_two_norm(ex.split_factor(instance.error)[1])
    if asks_for_largest(instance) or (
        lone_flow(instance.objective) and not (allowed.has_sides or instance.needs_integers)
    ):
        yield run(auto(instance, replace(effort, clock=Clock(), options={})), Clock())
        return
    if allowed.is_integer:
        yield proposal(_dealt(instance, found.weights, effort.seed))
        return
    if not instance.lam:  # With a penalty the minimiser is unique.
        # All minimisers share their feature means if the error is a lone 2-norm, or if it is zero.
        is_zero = _is_zero(instance, found, effort)
        features = all_features(instance) if is_zero or is_lone else None
        if features is not None:
            pool = features[instance.pool]
            centred = pool - (instance.target @ features if is_zero else found.weights @ pool)
            yield from map(proposal, least_norm_at(instance, centred, effort))
        if features is not None or not is_lone or allowed.rules:
            from ednm_dsl.compilers.programs.shortest import shortest_within

            yield from map(proposal, shortest_within(instance, found.error, effort))
            if effort.clock.remaining:
                warn(UNSETTLED)
    yield proposal(instance.shared(found.weights))


def following_base(instance: Instance, found: Solution, effort: Effort) -> Solution:
    """The same answer, with identical controls sharing their weight as their base weights ask.

    Engines that merge identical controls, or that choose among them by lot, leave this to the end.
    """
    if instance.base is None or instance.allowed.held:
        return found
    is_integer = instance.allowed.is_integer
    weights = _dealt(instance, found.weights, effort.seed) if is_integer else instance.shared(found.weights)
    if not _is_shorter(instance, weights, found.weights):
        return found
    with optional("Sharing by base weight"):  # A limit on each pair can tell identical controls apart.
        tied = certify(instance, replace(found.as_candidate(), weights=weights), effort.tolerance)
        if tied.is_optimal or instance.gap(tied.objective, found.objective) <= ROUNDING:
            return tied
    return found


def _is_shorter(instance: Instance, weights: Array, than: Array) -> bool:
    return instance.squared_norm(weights) * (1 + 1e-9) < instance.squared_norm(than)


def spread_out(instance: Instance, found: Solution, effort: Effort, auto: Method) -> Solution:
    """Among integer weights that tie with `found`, the least norm that a slightly penalised search finds."""
    allowed, n0 = instance.allowed, len(instance.pool)
    size = allowed.subset_sizes(n0)[-1] if allowed.at_least else allowed.size
    if not (found.is_optimal and size) or instance.lam:
        return found
    # A lone flow follows its field instead, and keeps each unit with its nearest control.
    if lone_flow(instance.error) or allowed.held or asks_for_largest(instance):
        return found
    each, extra = divmod(int(size), n0)
    evenest = (n0 * each**2 + extra * (2 * each + 1)) / size**2
    if instance.base is None and found.weights @ found.weights <= evenest * (1 + 1e-9):
        return found

    def nudged() -> Iterator[Candidate]:
        # A kernel of full rank ties only on identical controls, which the last proposal sees to.
        grams = (instance.view.values[term.args[0]] for term in instance.error.atoms(ex.Quadratic))
        if n0 <= _MOST_NUDGED and all(gram.features is not None for gram in grams) and effort.clock.remaining:
            for nudge in _NUDGES:
                brief = replace(effort.share(0.2), options={})
                penalised = replace(instance, lam=nudge * max(found.objective, instance.gap_unit) ** 2)
                with optional("The search for a more even tie", InfeasibleError):
                    yield run(auto(penalised, brief), brief.clock)
        yield replace(found.as_candidate(), weights=_dealt(instance, found.weights, effort.seed))

    tied = _still_optimal(instance, found, nudged(), effort)
    return next((other for other in tied if _is_shorter(instance, other.weights, found.weights)), found)


def _dealt(instance: Instance, weights: Array, seed: int) -> Array:
    allowed = instance.allowed
    size = allowed.size if allowed.size and not allowed.at_least else np.count_nonzero(weights)
    return instance.dealt(weights, int(size), seed)
