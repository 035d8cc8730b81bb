"""Weights of which some are settled: solve for the rest, as a model of its own.

The signed weights are m·b + δ, where δ is the settled part and b that of a whole problem with mass 1. The flow that
settled them adds E(δ). Dense features take δ in as a shift, and so do side constraints. Any other term is at least
m·E(b) − E(δ) by the triangle inequality, so the bound stays valid but may fall short of a proof.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method, improving
from ednm_dsl.compilers.bound.instance import EMPTY_SET, Instance
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.sizes import entries
from ednm_dsl.compilers.bound.weight_sets import Rule, Sides, WeightSet
from ednm_dsl.compilers.checking.certify import certify
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.rewrites import lone_flow
from ednm_dsl.compilers.symbolic.summands import summands
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import InfeasibleError, SolverError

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
        with suppress(SolverError):
            for found in exact(instance, effort):
                yield found if best is None or found.objective <= best.objective else replace(best, bound=found.bound)


def _from_the_rest(instance: Instance, effort: Effort, auto: Method) -> Iterator[Candidate]:
    held, view = instance.allowed.held, instance.view
    assert held
    rest, is_free = instance.target.copy(), held.weights == 0
    rest[held.plan.source] = 0
    if not (mass := float(rest.sum())):
        try:
            only = certify(instance, Candidate(held.weights, math.inf, 0.0, "settled pairs"), 0.0)
        except SolverError:
            raise InfeasibleError(EMPTY_SET) from None
        yield replace(only.as_candidate(), bound=only.objective)
        return
    delta, shifted, added, doubt = instance.signed(held.weights) - rest, {}, 0.0, 0.0
    for factor, term in summands(instance.error):
        symbol = ex.norm_parts(term)[0] if isinstance(term, ex.Norm) else None
        if isinstance(features := view.values.get(symbol), np.ndarray):
            shifted[symbol] = features + np.outer(rest > 0, delta @ features / mass)
        elif (lone := lone_flow(term)) and lone[1].args[0] == held.symbol:
            added += factor * lone[0] * held.plan.cost
        else:
            doubt += factor * evaluate(term, view, delta).error
    in_pool = view.in_pool.copy()
    in_pool[instance.pool] = is_free
    inner = Instance(
        instance.error, replace(view.with_values(shifted), in_pool=in_pool), rest / mass, _for_the_rest(instance, mass)
    )
    for found in auto(inner, replace(effort, tolerance=effort.tolerance / 2)):
        weights, everyone = held.weights.copy(), np.arange(len(view))
        weights[is_free] = mass * found.weights
        plan = found.plan and Plan.joined([(everyone, mass, found.plan), (everyone, 1.0, held.plan)], len(view))
        error, least_error = (max(mass * x + added - doubt, 0) for x in (found.objective, found.bound))
        objective = instance.penalised(error, weights)
        # All subsets have the same penalty, unless the base weights differ. Then none has less than those themselves.
        bound = instance.penalised(least_error, weights if instance.base is None else instance.base / len(weights))
        whole = Candidate(weights, objective, bound, found.solver, plan)
        with suppress(SolverError):
            yield certify(instance, whole, effort.tolerance).as_candidate() if doubt else whole


def _for_the_rest(instance: Instance, mass: float) -> WeightSet:
    allowed = instance.allowed
    assert allowed.held
    fixed, free = allowed.held.weights, np.flatnonzero(allowed.held.weights == 0)

    def moved(rule: Rule) -> Rule:
        def constraints(weights: Any) -> list[Any]:
            from ednm_dsl.compilers.programs.emit import placed

            return rule(fixed + mass * placed(weights, free, len(fixed)))

        return replace(rule, constraints=constraints, linear=rule.linear and _moved(rule.linear, fixed, free, mass))

    bands = tuple(replace(band, matrix=mass * band.matrix[free] + fixed @ band.matrix) for band in allowed.bands)
    size = allowed.size and round(allowed.size * mass)
    return WeightSet(1 / size if size else allowed.cap / mass, size, None, bands, tuple(map(moved, allowed.rules)))


def _moved(sides: Sides, fixed: Array, free: Array, mass: float) -> Sides:
    return Sides(mass * sides.matrix[free], sides.low - fixed @ sides.matrix, sides.high - fixed @ sides.matrix)
