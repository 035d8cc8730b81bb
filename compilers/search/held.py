"""Weights of which some are settled: solve for the rest, as the model that `rewrites.without_held` gives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method, improving
from ednm_dsl.compilers.bound.instance import EMPTY_SET, Instance
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.sizes import entries
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM
from ednm_dsl.compilers.checking.certify import certified, certify
from ednm_dsl.compilers.checking.rewrites import carried_back, unsettled_target, without_held
from ednm_dsl.compilers.symbolic.rewrites import lone_flow
from ednm_dsl.spaces.support.errors import InfeasibleError, SolverError
from ednm_dsl.spaces.support.logs import optional

#: Branch and bound tries for the proof on a program of up to this many coefficients.
_PROVABLE_ENTRIES = 10_000


def around_held(instance: Instance, effort: Effort, auto: Method, exact: Method) -> Iterator[Candidate]:
    best = None
    try:
        for best in improving(_from_the_rest(instance, effort, auto)):
            yield best
    except InfeasibleError as refusal:
        way_out = (
            'The pairs of the units that have fewer controls were settled first; unmatched="drop" leaves more room.'
        )
        raise InfeasibleError(f"{refusal} {way_out}") from None
    is_open = best is None or instance.gap(best.objective, best.bound) > effort.tolerance
    if is_open and (effort.is_timed or entries(instance.error, instance.view) <= _PROVABLE_ENTRIES):
        with optional("Branch and bound around the settled pairs"):
            for found in exact(instance, effort):
                yield found if best is None or found.objective <= best.objective else best.with_claim(found.claim)


def _from_the_rest(instance: Instance, effort: Effort, auto: Method) -> Iterator[Candidate]:
    held = instance.allowed.held
    rest = without_held(instance)
    assert held and rest
    if rest.instance is None:
        try:
            only = certified(instance, held.weights, "settled pairs")
        except SolverError:
            raise InfeasibleError(EMPTY_SET) from None
        yield only.with_claim(carried_back(without_held, NO_CLAIM, rest.convert))
        return
    mass = float(unsettled_target(instance).sum())
    everyone = np.arange(len(instance.view))
    for found in auto(rest.instance, replace(effort, tolerance=effort.tolerance / 2)):
        weights = held.weights.copy()
        weights[held.weights == 0] = mass * found.weights
        plan = found.plan and Plan.joined([(everyone, mass, found.plan), (everyone, 1.0, held.plan)], len(everyone))
        claim = carried_back(without_held, found.claim, rest.convert)
        objective = rest.convert(found.objective)
        whole = Candidate(weights, objective, claim, found.solver, plan, is_error_exact=found.is_error_exact)
        if lone_flow(instance.error) and instance.base is None:
            yield whole
            continue
        # The objective of the rest then only bounds that of the whole.
        with optional("A proposal around the settled pairs"):
            yield certify(instance, whole, effort.tolerance).as_candidate()
