"""Which method solves an instance: the first row of `ROUTES` that applies.

The derived form decides, never the class of the space. The rewrites come first, and each hands a simpler instance back
to the table. Then come the engines, from the most special to the most general.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.pieces import is_separable
from ednm_dsl.compilers.bound.sizes import kind_of
from ednm_dsl.compilers.bound.view import stratum_error
from ednm_dsl.compilers.checking.rewrites import Rewrite, without_factor, without_penalty
from ednm_dsl.compilers.engines.cells import cell_subsets, cell_weights, has_closed_form
from ednm_dsl.compilers.engines.composed.loop import is_within_reach, restrict_and_price
from ednm_dsl.compilers.engines.composed.many_binding import by_interior_point, has_many_binding
from ednm_dsl.compilers.engines.flows.bounded import bounded_matching
from ednm_dsl.compilers.engines.flows.nearest import nearest_neighbours
from ednm_dsl.compilers.engines.flows.penalised import penalised_flow
from ednm_dsl.compilers.engines.integer.largest import asks_for_largest, largest_subset
from ednm_dsl.compilers.engines.integer.relax_and_search import uses_loop
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.compilers.engines.quadratic.least_squares import is_linear_solve, least_squares
from ednm_dsl.compilers.engines.quadratic.newton import finite_features, has_only_bands, within_bands
from ednm_dsl.compilers.engines.quadratic.rough_passes import rough_passes
from ednm_dsl.compilers.engines.quadratic.spread import wide_spread
from ednm_dsl.compilers.engines.quadratic.under_sides import kernel_under_sides
from ednm_dsl.compilers.engines.quadratic.working_set import working_set
from ednm_dsl.compilers.programs.solvers.choice import default_solver, obstacle
from ednm_dsl.compilers.search import wrappers
from ednm_dsl.compilers.search.exact_balance import has_uneven_features
from ednm_dsl.compilers.search.first_answers import first_answer_then, is_slow_to_start
from ednm_dsl.compilers.search.held import around_held
from ednm_dsl.compilers.search.strata import by_strata
from ednm_dsl.compilers.search.whole_program import through_cvxpy
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.logs import LOG


class Route(NamedTuple):
    name: str
    applies: Callable[[Instance], object]
    method: Method
    #: What will run and why, for `Program.explain`. A function where that depends on the instance or on a licence.
    reason: str | Callable[[Instance], str]


class Choice(NamedTuple):
    route: Route
    instance: Instance

    def describe(self) -> str:
        reason = self.route.reason
        return reason if isinstance(reason, str) else reason(self.instance)

    def run(self, effort: Effort) -> Iterator[Candidate]:
        instance = self.instance
        LOG.info("Route: %s, for %d units against %d.", self.route.name, len(instance.sources), len(instance.pool))
        return self.route.method(instance, effort)


def route_for(instance: Instance, routes: Sequence[Route] | None = None) -> Choice:
    return Choice(next(route for route in routes or ROUTES if route.applies(instance)), instance)


def auto(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    return route_for(instance).run(effort)


def _by_engine(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    return route_for(instance, ENGINES).run(effort)


def _whole(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    return through_cvxpy(instance, effort, auto)


def _guarded(engine: Method) -> Method:
    return lambda instance, effort: wrappers.with_fallback(engine, instance, effort, _whole)


def _rewriting(name: str, rule: Rewrite) -> Route:
    def reason(instance: Instance) -> str:
        simpler = rule(instance)
        assert simpler and simpler.instance
        return route_for(simpler.instance).describe()

    return Route(name, rule, partial(wrappers.rewritten, rule, auto=auto), reason)


def _is_lone_flow(instance: Instance) -> bool:
    is_plain = not (instance.allowed.has_sides or instance.needs_integers or instance.is_dense)
    return is_plain and isinstance(instance.error, ex.Flow | ex.Transport)


def _is_penalised_flow(instance: Instance) -> bool:
    if not (instance.lam and _is_lone_flow(instance)):
        return False
    return instance.view.values[instance.error.args[0]].neighbours is None


def _is_plain_flow(instance: Instance) -> bool:
    return not instance.lam and _is_lone_flow(instance)


def _is_lone_quadratic(instance: Instance) -> bool:
    allowed = instance.allowed
    return ex.is_two_norm(instance.error) and not (allowed.is_integer or allowed.has_sides or instance.is_dense)


def _cells(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    return cell_subsets(instance, effort) if instance.allowed.is_integer else cell_weights(instance, effort)


def _quadratic(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    form = QuadraticForm(instance)
    if form.features is not None:
        return finite_features(form, effort)
    spread = wide_spread(form)
    return rough_passes(form, spread, effort) if spread else working_set(form, effort)


def _in_bands(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    return within_bands(QuadraticForm(instance), effort)


def _describe_strata(instance: Instance) -> str:
    inner = Instance(stratum_error(instance.error), instance.view, instance.target, instance.allowed)
    reason = "nothing ties the strata together, so each is solved on its own through joblib, by "
    return reason + route_for(inner).describe()


def _describe_uneven(instance: Instance) -> str:
    reason = "exact balance in standard units, because the features differ widely in size; failing that, "
    return reason + route_for(instance, ENGINES).describe()


def _describe_integer(instance: Instance) -> str:
    by_loop = " (by the restrict and price loop, whose reduced costs may give a proof)" if uses_loop(instance) else ""
    kind = kind_of(instance)
    if solver := default_solver(kind):
        when = "if it is small, if a time_limit allows, or if rounding gave no valid weights"
        proof = f"{solver} then tries for a proof {when}"
    else:
        proof = f"there is no branch and bound, since {obstacle(kind)}"
    search = "then rounding and local search, because the program is integer"
    return f"the continuous relaxation for a bound{by_loop}, {search}; {proof}"


def _describe_cvxpy(instance: Instance) -> str:
    kind = kind_of(instance)
    solver = default_solver(kind)
    if not solver:
        return f"nothing, and refuses to solve, since {obstacle(kind)}"
    if solver == "MOSEK":
        return "MOSEK through CVXPY, because no engine fits this form; MOSEK is licensed"
    licence = f"it is the open solver for a {kind}, and MOSEK is not licensed"
    return f"{solver} through CVXPY, because no engine fits this form; {licence}"


_LOOP = (
    "the restrict and price loop, because each summand has a rule that cuts it down to a few controls, arcs or "
    "functions and extends its worst case to all units"
)

REWRITES: tuple[Route, ...] = (
    Route(
        "settled pairs",
        lambda instance: instance.allowed.held,
        lambda instance, effort: around_held(instance, effort, auto, _whole),
        "the route for the units that have all their controls, since the pairs of the others are settled",
    ),
    _rewriting("a multiple of a space", without_factor),
    _rewriting("a penalty that all subsets share", without_penalty),
    Route("independent strata", is_separable, partial(by_strata, method=auto), _describe_strata),
    Route(
        "features of uneven size",
        has_uneven_features,
        partial(wrappers.balance_first, _by_engine, auto=auto),
        _describe_uneven,
    ),
    Route(
        "a model that is slow to start",
        is_slow_to_start,
        partial(first_answer_then, _by_engine, auto=auto),
        lambda instance: route_for(instance, ENGINES).describe(),
    ),
)
ENGINES: tuple[Route, ...] = (
    Route(
        "largest subset",
        asks_for_largest,
        largest_subset,
        "HiGHS for the largest subset, because the error is 0 for all weights",
    ),
    Route(
        "nearest neighbours",
        lambda instance: _is_plain_flow(instance) and instance.allowed.cap >= 1 and not instance.allowed.size,
        _guarded(nearest_neighbours),
        "nearest neighbours, because a flow with no capacities splits by treated unit",
    ),
    Route(
        "sparse flow",
        _is_plain_flow,
        _guarded(bounded_matching),
        "the sparse flow engine, because the program is a flow and its duals price all arcs",
    ),
    Route(
        "penalised flow",
        _is_penalised_flow,
        _guarded(penalised_flow),
        "the penalised flow engine, because the error is one flow and only few arcs carry any",
    ),
    Route(
        "cells",
        lambda instance: not (instance.allowed.has_sides or instance.is_dense) and has_closed_form(instance),
        _guarded(_cells),
        "a closed form, because the error splits by cell",
    ),
    Route(
        "least squares",
        is_linear_solve,
        least_squares,
        "one linear solve, because the error is a lone 2-norm and the weights have any sign and size",
    ),
    Route(
        "quadratic",
        _is_lone_quadratic,
        _guarded(_quadratic),
        "the quadratic engine (dual Newton for finite features; a working set for kernels, or rough passes if a "
        "penalty spreads the weight widely), because the error is a lone 2-norm",
    ),
    Route(
        "integer search",
        lambda instance: instance.needs_integers,
        lambda instance, effort: wrappers.integer_search(instance, effort, auto, _whole),
        _describe_integer,
    ),
    Route(
        "features under balance",
        has_only_bands,
        partial(wrappers.in_turn, _in_bands, _guarded(restrict_and_price)),
        "dual Newton, because the error is a penalised 2-norm of features",
    ),
    Route(
        "many columns that bind",
        has_many_binding,
        partial(wrappers.in_turn, by_interior_point, _guarded(restrict_and_price)),
        "an interior-point method, because the error is the largest of many nested imbalances, and thousands bind",
    ),
    Route(
        "a kernel under side constraints",
        lambda instance: is_within_reach(instance) and ex.is_two_norm(instance.error) and not instance.is_dense,
        _guarded(kernel_under_sides),
        _LOOP + "; a working set finishes if a kernel turns out to need many landmarks",
    ),
    Route("restrict and price", lambda instance: is_within_reach(instance), _guarded(restrict_and_price), _LOOP),
    Route("CVXPY", lambda _: True, _whole, _describe_cvxpy),
)
ROUTES = REWRITES + ENGINES
