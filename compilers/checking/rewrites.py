"""Simpler instances whose least objective bounds that of a given one. A search may solve those in its place."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.weight_sets import Rule, Sides, WeightSet
from ednm_dsl.compilers.bound.witnesses import Claim, Rewritten
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.rewrites import lone_flow
from ednm_dsl.compilers.symbolic.summands import summands
from ednm_dsl.spaces.support.kinds import Floats, Indices


class Simpler(NamedTuple):
    #: None if nothing is left to solve.
    instance: Instance | None
    #: From a lower bound on its objective to one on the original's.
    convert: Callable[[float], float]


def _same(bound: float) -> float:
    return bound


def relaxed(instance: Instance) -> Simpler:
    return Simpler(replace(instance, allowed=instance.allowed.relaxed()), _same)


def without_sides(instance: Instance) -> Simpler:
    return Simpler(replace(instance, allowed=replace(instance.allowed, bands=(), rules=())), _same)


def only_capped(instance: Instance) -> Simpler:
    return Simpler(
        replace(instance, allowed=WeightSet(instance.allowed.cap, is_signed=instance.allowed.is_signed)), _same
    )


def without_factor(instance: Instance) -> Simpler | None:
    factor, term = ex.split_factor(instance.error)
    if factor == 1:
        return None
    return Simpler(replace(instance, error=term, lam=instance.lam / factor**2), lambda bound: factor * bound)


def without_penalty(instance: Instance) -> Simpler | None:
    """All subsets of one size have the same penalty, unless the base weights differ."""
    allowed = instance.allowed
    if not (instance.lam and allowed.size and allowed.most_copies == 1 and instance.base is None):
        return None
    penalty = instance.penalised(0.0, np.full(allowed.size, 1 / allowed.size))
    return Simpler(replace(instance, lam=0.0, is_entropic=False), partial(math.hypot, penalty))


def without_held(instance: Instance) -> Simpler | None:
    """The units whose pairs are not settled yet, as a model of their own.

    The signed weights are m·b + δ, where δ is the settled part and b that of a whole problem with mass 1. The flow that
    settled them adds E(δ). Dense features take δ in as a shift, and so do side constraints. Any other term is at least
    m·E(b) − E(δ) by the triangle inequality, so the bound stays valid but may fall short of a proof.
    """
    held, view = instance.allowed.held, instance.view
    if held is None:
        return None
    rest = unsettled_target(instance)
    mass = float(rest.sum())
    if not mass:
        error = evaluate(instance.error, view, instance.signed(held.weights)).error
        return Simpler(None, lambda _: instance.penalised(error, held.weights))
    delta = instance.signed(held.weights) - rest
    shifted = {}
    added = 0.0
    for factor, term in summands(instance.error):
        symbol = ex.norm_parts(term)[0] if isinstance(term, ex.Norm) else None
        features = view.values.get(symbol)
        lone = lone_flow(term)
        if isinstance(features, np.ndarray):
            shifted[symbol] = features + np.outer(rest > 0, delta @ features / mass)
        elif lone and lone[1].args[0] == held.symbol:
            added += factor * lone[0] * held.plan.cost
        elif any(view.values[flow.args[0]].is_restricted for flow in term.atoms(ex.Transport)):
            added = -math.inf  # A caliper breaks the triangle inequality, so this gives no bound.
        else:
            added -= factor * evaluate(term, view, delta).error
    in_pool = view.in_pool.copy()
    in_pool[instance.pool] = held.weights == 0
    own_view = replace(view.with_values(shifted), in_pool=in_pool)
    # All subsets have the same penalty, unless the base weights differ. Then none has less than those themselves.
    penalty = instance.lam / len(instance.pool)
    if instance.base is None and instance.allowed.size:
        penalty = instance.lam * (held.weights @ held.weights + mass / instance.allowed.size)
    return Simpler(
        Instance(instance.error, own_view, rest / mass, _for_the_rest(instance.allowed, held.weights, mass)),
        lambda bound: math.hypot(max(mass * bound + added, 0), math.sqrt(penalty)),
    )


def unsettled_target(instance: Instance) -> Floats:
    assert instance.allowed.held
    rest = instance.target.copy()
    rest[instance.allowed.held.plan.source] = 0
    return rest


def _for_the_rest(allowed: WeightSet, fixed: Floats, mass: float) -> WeightSet:
    free = np.flatnonzero(fixed == 0)

    def moved(rule: Rule) -> Rule:
        def constraints(weights: Any) -> list[Any]:
            from ednm_dsl.compilers.programs.emit import placed

            return rule(fixed + mass * placed(weights, free, len(fixed)))

        return replace(rule, constraints=constraints, linear=rule.linear and _moved(rule.linear, fixed, free, mass))

    bands = tuple(replace(band, matrix=mass * band.matrix[free] + fixed @ band.matrix) for band in allowed.bands)
    size = allowed.size and round(allowed.size * mass)
    cap = 1 / size if size else allowed.cap / mass
    return WeightSet(cap, size, None, bands, tuple(map(moved, allowed.rules)))


def _moved(sides: Sides, fixed: Floats, free: Indices, mass: float) -> Sides:
    return Sides(mass * sides.matrix[free], sides.low - fixed @ sides.matrix, sides.high - fixed @ sides.matrix)


#: Each gives None where it does not apply.
Rewrite = Callable[[Instance], Simpler | None]
RULES: dict[str, Rewrite] = {
    rule.__name__: rule for rule in (relaxed, without_sides, only_capped, without_factor, without_penalty, without_held)
}
#: The rules that keep settled pairs in the instance, or take them out properly.
AWARE_OF_HELD = {rule.__name__ for rule in (without_sides, without_factor, without_penalty, without_held)}


def carried_back(rule: Rewrite, claim: Claim, convert: Callable[[float], float] = _same) -> Claim:
    """A claim about the instance that `rule` gave, as one about the original."""
    return Claim(convert(claim.bound), Rewritten(rule.__name__, claim.witness))
