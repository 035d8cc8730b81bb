"""The tie rule, for answers that came through CVXPY: which of several minimisers is returned."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ednm_dsl.compilers.algorithms.ridge_dual import RidgeDual
from ednm_dsl.compilers.bound.candidates import Candidate, Clock, Effort, Method, run
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.checking.certify import Solution, certify
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.rewrites import lone_flow
from ednm_dsl.spaces.data.distances import Distances
from ednm_dsl.spaces.data.gram import Gram
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array, distinct_rows
from ednm_dsl.spaces.support.errors import SolverError, warn


def settle_ties(instance: Instance, found: Solution, effort: Effort, auto: Method) -> Solution | None:
    """The minimiser that the rule picks, if `found` is one. It must pass the same certificate."""
    if not (found.is_optimal or _is_zero(instance, found, effort)):
        return None
    for candidate in _proposals(instance, found, effort, auto):
        with suppress(SolverError):
            claim = replace(candidate, bound=found.lower_bound, solver=found.solver)
            if (settled := certify(instance, claim, effort.tolerance)).is_optimal:
                return settled
    return None


def _is_zero(instance: Instance, found: Solution, effort: Effort) -> bool:
    """Whether the objective is 0, as nearly as a solver can tell."""
    return found.objective <= max(effort.tolerance * instance.gap_unit, 1e-9 * instance.typical_error)


def _proposals(instance: Instance, found: Solution, effort: Effort, auto: Method) -> Iterator[Candidate]:
    def proposal(weights: Array) -> Candidate:
        return Candidate(weights, found.objective, found.lower_bound, found.solver)

    allowed, term = instance.allowed, ex.split_factor(instance.error)[1]
    if lone_flow(instance.objective) and not (allowed.has_sides or instance.needs_integers):
        yield run(auto(instance, replace(effort, clock=Clock(), options={})), Clock())
        return
    if allowed.is_integer:
        yield proposal(_shuffled_among_twins(instance, found.weights, effort.seed))
        return
    if not instance.lam:  # With a penalty the minimiser is unique.
        pinned = _pinned_features(instance, found, effort)
        if pinned is not None:
            yield from map(proposal, _least_norm_balancing(instance, pinned, effort))
        if pinned is not None or not ex.is_two_norm(term) or allowed.rules:
            yield from map(proposal, _least_norm(instance, found, effort))
            if effort.clock.remaining:
                warn("The least-norm minimiser could not be isolated, so another solver may give other weights.")
    twins = _twins(instance)
    yield proposal((np.bincount(twins, found.weights) / np.bincount(twins))[twins])


def _pinned_features(instance: Instance, found: Solution, effort: Effort) -> Array | None:
    """Standardised features of the pool, such that the minimisers are the weights that balance them at 0.

    All minimisers share their feature means if the error is a lone 2-norm, or if it is zero.
    """
    terms, blocks = list(ex.outer_terms(instance.error)), []
    for term in (term for term in terms if not term.is_number):
        if isinstance(term, ex.Norm):
            blocks.append(instance.view.values[ex.norm_parts(term)[0]])
        else:
            blocks.append(instance.view.values[term.base.args[0]].features if ex.is_two_norm(term) else None)
    is_zero = _is_zero(instance, found, effort)
    is_lone = ex.is_two_norm(ex.split_factor(instance.error)[1])
    if not (is_zero or is_lone) or not all(isinstance(block, np.ndarray) for block in blocks):
        return None
    features = np.hstack(blocks)
    pool = features[instance.pool]
    pool = pool - (instance.target @ features if is_zero else found.weights @ pool)
    spread = np.ptp(pool, axis=0)
    return np.asarray(pool[:, spread > 0] / spread[spread > 0]) if spread.any() else np.zeros((len(pool), 1))


def _least_norm_balancing(instance: Instance, features: Array, effort: Effort) -> Iterator[Array]:
    if instance.allowed.has_sides:
        from ednm_dsl.compilers.programs.emit import weight_constraints

        weights, constraints = weight_constraints(instance)
        yield from _shortest(weights, [*constraints, features.T @ weights == 0], effort)
    else:
        dual = RidgeDual(features, instance.allowed.cap)
        path = [dual.solve(0.0, ridge) for ridge in np.geomspace(1, 1e-14, 8)]
        yield from path[:-4:-1]  # The last is the most exact, unless rounding has spoilt it.


def _shortest(weights: Any, constraints: list[Any], effort: Effort) -> Iterator[Array]:
    import cvxpy as cp

    from ednm_dsl.compilers.programs.solvers.adapter import Limits
    from ednm_dsl.compilers.programs.solvers.call import call_solver

    problem = cp.Problem(cp.Minimize(cp.sum_squares(weights)), constraints)
    solver, seconds = "SCIP" if problem.is_mixed_integer() else "CLARABEL", effort.clock.remaining
    with suppress(SolverError):
        outcome = call_solver(problem, solver, Limits(max(seconds, 1e-3)), weights.size)
        if outcome.has_solution and (outcome.status == cp.OPTIMAL or problem.value <= outcome.bound * (1 + 1e-4)):
            yield np.array(weights.value)


def _least_norm(instance: Instance, found: Solution, effort: Effort) -> Iterator[Array]:
    from ednm_dsl.compilers.programs.emit import Emitter, signed_weights, unit_for, weight_constraints

    weights, constraints = weight_constraints(instance)
    unit = max(found.error, instance.gap_unit)
    emitter = Emitter(constraints, unit=unit_for(unit))
    error = emitter.lower(instance.error, instance.view, {ex.SIGNED: signed_weights(instance, weights)})
    # The minimisers have no interior, so an interior-point solver needs a sliver of room.
    for slack in (1e-4, 1e-2, 0.3):
        limit = error / unit <= found.error / unit + slack * min(effort.tolerance, 1e-6)
        yield from _shortest(weights, [*emitter.constraints, limit], effort)


def _twins(instance: Instance) -> Array:
    """A class for each control, shared by those that nothing in the model can tell apart."""
    traits = _traits(instance.view, instance.allowed)
    return np.arange(len(instance.pool)) if traits is None else distinct_rows(traits)[1]


def _traits(view: View, allowed: WeightSet) -> Array | None:
    columns = [band.matrix for band in allowed.bands]
    for value in view.values.values():
        match value:
            case Partition():
                value = value.codes[:, None]
            case Gram():
                value = value.points
            case Distances():
                value = value.identity
        if not isinstance(value, np.ndarray):
            return None
        columns.append(value[view.in_pool])
    return None if allowed.rules else np.hstack(columns)


def _shuffled_among_twins(instance: Instance, weights: Array, seed: int) -> Array:
    twins, shuffled = _twins(instance), np.empty(len(weights))
    lots = np.random.default_rng(seed).random(len(weights))
    shuffled[np.lexsort((lots, twins))] = weights[np.lexsort((weights, twins))]
    return shuffled
