"""The error at the cost of an engine's own plan, which saves solving the flow again. The plan is checked first."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import sympy

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.checking.evaluate import evaluate
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.rewrites import lone_flow
from ednm_dsl.compilers.symbolic.summands import leaves, summands
from ednm_dsl.spaces.support.kinds import Floats

#: The mass that a plan may misplace.
_LEAK = 1e-9


def plan_cost(instance: Instance, a: Floats, plan: Plan) -> float:
    """The error with its one flow at the plan's cost, from the data. Infinite if that is no valid flow for `a`."""
    flows = [term for term in leaves(instance.error) if isinstance(term, ex.Flow | ex.Transport)]
    if len(flows) != 1 or not isinstance(flows[0], ex.Transport):
        return math.inf
    flow = flows[0]
    distances = instance.view.values[flow.args[0]]
    if not (_has_valid_arcs(instance, flow, plan) and _carries(plan, a, distances)):
        return math.inf
    cost = _multiple(instance.error, flow) * float(plan.mass @ distances.paired(plan.source, plan.sink))
    if lone_flow(instance.error):
        return cost
    return cost + evaluate(instance.error.xreplace({flow: sympy.S.Zero}), instance.view, a).error


def _has_valid_arcs(instance: Instance, flow: Any, plan: Plan) -> bool:
    """Each goes from the target to the pool inside a stratum, and only identical units stand for each other."""
    in_pool, values = instance.view.in_pool, instance.view.values
    if in_pool[plan.source].any() or not in_pool[plan.sink].all():  # A relay could get round a caliper.
        return False
    links = [(plan.source, plan.sink)]
    if plan.stand_in is not None:
        spread = np.flatnonzero(plan.stand_in != np.arange(len(in_pool)))
        identity = values[flow.args[0]].identity
        links.append((spread, plan.stand_in[spread]))
        if len(spread) and not np.array_equal(identity[spread], identity[plan.stand_in[spread]]):
            return False
    divisions = [values[term.args[0]].codes for term in instance.error.atoms(ex.OverStrata) if term.has(flow)]
    return all(np.array_equal(codes[one], codes[other]) for codes in divisions for one, other in links)


def _carries(plan: Plan, a: Floats, distances: Any) -> bool:
    """Whether it moves exactly the signed weights, with no arc beyond its share."""
    n = len(a)
    totals = a if plan.stand_in is None else np.bincount(plan.stand_in, a, n)
    moved = np.bincount(plan.source, plan.mass, n) - np.bincount(plan.sink, plan.mass, n)
    if (plan.mass < 0).any() or abs(moved - totals).sum() > _LEAK:
        return False
    return distances.neighbours is None or _keeps_shares(plan, a, distances.neighbours)


def _keeps_shares(plan: Plan, a: Floats, neighbours: Floats) -> bool:
    """Whether no unit sends more than 1/neighbours of its weight to any one control."""
    n = len(a)
    stand_in = np.arange(n) if plan.stand_in is None else plan.stand_in
    supply = np.bincount(stand_in, np.maximum(a, 0), n)
    demand = np.maximum(-a, 0)
    # Identical controls split an arc as they split their weight, so the heaviest of them reaches the limit first.
    heaviest = np.zeros(n)
    np.maximum.at(heaviest, stand_in, demand)
    if heaviest[supply > 0].any():
        return False
    copies = np.bincount(stand_in, demand, n) / np.where(heaviest > 0, heaviest, 1)
    pairs, which = np.unique(plan.source.astype(np.int64) * n + plan.sink, return_inverse=True)
    sources, sinks = np.divmod(pairs, n)
    excess = np.bincount(which, plan.mass) - supply[sources] / neighbours[sources] * copies[sinks]
    return bool(np.maximum(excess, 0).sum() <= _LEAK)


def _multiple(error: Any, leaf: Any) -> float:
    """How many times the error counts this summand."""
    multiples = []
    for factor, term in summands(error):
        if isinstance(term, ex.OverStrata):
            multiples.append(factor * _multiple(term.args[2], leaf))
        elif term == leaf:
            multiples.append(factor)
    return sum(multiples)
