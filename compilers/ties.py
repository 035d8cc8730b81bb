"""The tie rule, for answers that came through CVXPY: which of several minimisers is returned."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ednm_dsl.compilers import expressions as ex
from ednm_dsl.compilers.certify import Solution, certify
from ednm_dsl.compilers.engines.newton import finite_features
from ednm_dsl.compilers.engines.quadratic import QuadraticForm
from ednm_dsl.compilers.instance import Instance, View
from ednm_dsl.compilers.rewrites import lone_flow
from ednm_dsl.compilers.search import Candidate, Clock, Effort, Method, run
from ednm_dsl.compilers.weight_sets import WeightSet
from ednm_dsl.spaces.arrays import Array, distinct_rows
from ednm_dsl.spaces.distances import Distances
from ednm_dsl.spaces.errors import SolverError, warn
from ednm_dsl.spaces.gram import Gram
from ednm_dsl.spaces.partition import Partition


def settle_ties(instance: Instance, found: Solution, effort: Effort, auto: Method) -> Solution | None:
    """The minimiser that the rule picks, given an optimal one. It must pass the same certificate."""
    for candidate in _proposals(instance, found, effort, auto):
        with suppress(SolverError):
            claim = replace(candidate, bound=found.lower_bound, solver=found.solver)
            if (settled := certify(instance, claim, effort.tolerance)).is_optimal:
                return settled
    return None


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
        form = QuadraticForm(replace(instance, error=term)) if ex.is_two_norm(term) else None
        if form and form.features is not None and not allowed.has_sides:
            yield proposal(_least_norm_with_same_features(form, found.weights, effort))
        if not form or form.features is not None or allowed.rules:
            yield from map(proposal, _least_norm(instance, found, effort))
            if effort.clock.remaining:
                warn("The least-norm minimiser could not be isolated, so another solver may give other weights.")
    twins = _twins(instance)
    yield proposal((np.bincount(twins, found.weights) / np.bincount(twins))[twins])


def _least_norm_with_same_features(form: QuadraticForm, weights: Array, effort: Effort) -> Array:
    """All minimisers of a 2-norm share their feature means, so aim at those exactly."""
    reached = form.instance.signed(np.zeros(len(weights))) - form.instance.signed(weights)
    aimed = QuadraticForm(replace(form.instance, target=reached))
    return run(finite_features(aimed, effort), Clock()).weights


def _least_norm(instance: Instance, found: Solution, effort: Effort) -> Iterator[Array]:
    import cvxpy as cp

    from ednm_dsl.compilers.emit import Emitter, signed_weights, weight_constraints
    from ednm_dsl.compilers.solvers.adapter import Limits
    from ednm_dsl.compilers.solvers.call import call_solver

    weights, constraints = weight_constraints(instance)
    emitter = Emitter(constraints)
    error = emitter.lower(instance.error, instance.view, {ex.SIGNED: signed_weights(instance, weights)})
    unit = max(found.error, instance.gap_unit)
    # The minimisers have no interior, so an interior-point solver needs a sliver of room.
    for slack in (1e-4, 1e-2, 0.3):
        limit = error / unit <= found.error / unit + slack * min(effort.tolerance, 1e-6)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(weights)), [*emitter.constraints, limit])
        solver = "SCIP" if problem.is_mixed_integer() else "CLARABEL"
        if not effort.clock.remaining:
            return
        with suppress(SolverError):
            outcome = call_solver(problem, solver, Limits(effort.clock.remaining), len(instance.pool))
            if outcome.has_solution and problem.value <= found.weights @ found.weights * (1 + 1e-5):
                yield np.array(weights.value)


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
