"""Which method solves an instance. The derived form decides, never the class of the space."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from ednm_dsl.compilers.bound.candidates import Candidate, Effort, Method, run
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.sizes import entries, kind_of
from ednm_dsl.compilers.bound.view import stratum_error
from ednm_dsl.compilers.checking.certify import certify
from ednm_dsl.compilers.engines.cells import cell_subsets, cell_weights, has_closed_form
from ednm_dsl.compilers.engines.composed.loop import is_within_reach, restrict_and_price
from ednm_dsl.compilers.engines.flows.bounded import bounded_matching
from ednm_dsl.compilers.engines.flows.nearest import nearest_neighbours
from ednm_dsl.compilers.engines.flows.penalised import penalised_flow
from ednm_dsl.compilers.engines.integer.largest import asks_for_largest, largest_subset
from ednm_dsl.compilers.engines.integer.relax_and_search import relax_and_search, uses_loop
from ednm_dsl.compilers.engines.quadratic.form import QuadraticForm
from ednm_dsl.compilers.engines.quadratic.newton import finite_features, has_only_bands, within_bands
from ednm_dsl.compilers.engines.quadratic.rough_passes import rough_passes
from ednm_dsl.compilers.engines.quadratic.spread import wide_spread
from ednm_dsl.compilers.engines.quadratic.under_sides import kernel_under_sides
from ednm_dsl.compilers.engines.quadratic.working_set import working_set
from ednm_dsl.compilers.programs.solvers.choice import default_solver, obstacle
from ednm_dsl.compilers.search.exact_balance import exactly_balanced, has_uneven_features
from ednm_dsl.compilers.search.held import around_held
from ednm_dsl.compilers.search.notices import warn_of_size
from ednm_dsl.compilers.search.strata import by_strata, is_separable
from ednm_dsl.compilers.search.ties import settle_ties, spread_out
from ednm_dsl.compilers.search.whole_program import through_cvxpy
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.weight_shape import ROUNDING
from ednm_dsl.spaces.support.errors import SolverError

#: The most coefficients in a program that CVXPY takes over from an engine that has stalled.
_FALLBACK_ENTRIES = 1e6
_BY_LOOP = " (by the restrict and price loop, whose reduced costs may give a proof)"
_LOOP = (
    "the restrict and price loop, because each summand has a rule that cuts it down to a few controls, arcs or "
    "functions and extends its worst case to all units"
)
_THEN_PIVOTING = "; a working set finishes if a kernel turns out to need many landmarks"


@dataclass(frozen=True)
class Route:
    method: Method
    #: What will run and why; a function, because naming a solver means probing for a licence.
    describe: Callable[[], str]


def auto(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    return route_for(instance).method(instance, effort)


def _whole(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    return through_cvxpy(instance, effort, auto)


def route_for(instance: Instance) -> Route:
    allowed, (factor, term) = instance.allowed, ex.split_factor(instance.error)
    if allowed.held:
        reason = "the route for the units that have all their controls, since the pairs of the others are settled"
        return Route(partial(around_held, auto=auto, exact=_whole), lambda: reason)
    if factor != 1:
        return _through(replace(instance, error=term, lam=instance.lam / factor**2), lambda x: factor * x)
    if instance.lam and allowed.size and allowed.most_copies == 1 and instance.base is None:
        # The penalty is the same for all W.
        return _through(replace(instance, lam=0.0), partial(math.hypot, math.sqrt(instance.lam / allowed.size)))
    if is_separable(instance):
        inner = route_for(replace(instance, error=stratum_error(term)))
        reason = "nothing ties the strata together, so each is solved on its own through joblib, by "
        return Route(partial(by_strata, method=auto), lambda: reason + inner.describe())
    route = _by_form(instance)
    if has_uneven_features(instance):
        reason = "exact balance in standard units, because the features differ widely in size; failing that, "
        return Route(partial(_balance_first, route.method), lambda: reason + route.describe())
    return route


def _balance_first(method: Method, instance: Instance, effort: Effort) -> Iterator[Candidate]:
    if balanced := exactly_balanced(instance, effort):
        yield balanced.as_candidate()
        return
    last, bound = None, 0.0
    for last in method(instance, effort):
        bound = max(bound, last.bound)
        yield last
    # Beside huge features an engine's ridge is lost in rounding, so it cannot keep the tie rule itself.
    found = last and certify(instance, replace(last, bound=bound), effort.tolerance)
    if found and (settled := settle_ties(instance, found, effort, auto)):
        yield settled.as_candidate()


def _by_form(instance: Instance) -> Route:
    if asks_for_largest(instance):
        return Route(largest_subset, lambda: "HiGHS for the largest subset, because the error is 0 for all weights")
    if not instance.allowed.has_sides and (engine := _engine(instance)):
        return Route(partial(_with_fallback, engine[0]), lambda: engine[1])
    if instance.needs_integers:
        return Route(
            _integer,
            lambda: (
                f"the continuous relaxation for a bound{_BY_LOOP * uses_loop(instance)}, then rounding and "
                "local search, because the program is "
                f"integer; {_describe_proof(kind_of(instance))}"
            ),
        )
    if has_only_bands(instance):
        return Route(_features_in_bands, lambda: "dual Newton, because the error is a penalised 2-norm of features")
    if is_within_reach(instance) and ex.is_two_norm(instance.error):
        return Route(partial(_with_fallback, kernel_under_sides), lambda: _LOOP + _THEN_PIVOTING)
    if is_within_reach(instance):
        return Route(partial(_with_fallback, restrict_and_price), lambda: _LOOP)
    return Route(_whole, partial(_describe_cvxpy, instance))


def _features_in_bands(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    """The loop takes over where Newton's method has no proof, as when no weights meet the limits."""
    for found in within_bands(QuadraticForm(instance), effort):
        yield found
        if instance.gap(found.objective, found.bound) <= effort.tolerance:
            return
    yield from _with_fallback(restrict_and_price, instance, effort)


def _integer(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    best = None
    for best in _without_sides(instance, effort):
        yield best
    if best and (not effort.is_timed or instance.gap(best.objective, best.bound) <= effort.tolerance):
        return
    for best in relax_and_search(instance, effort, continuous=auto, exact=_whole):
        yield best
    if best and instance.gap(best.objective, best.bound) <= effort.tolerance:
        yield spread_out(instance, certify(instance, best, effort.tolerance), effort, auto).as_candidate()


def _describe_proof(kind: str) -> str:
    if not (solver := default_solver(kind)):
        return f"there is no branch and bound, since {obstacle(kind)}"
    when = "if it is small, if a time_limit allows, or if rounding gave no valid weights"
    return f"{solver} then tries for a proof {when}"


def _without_sides(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    """The answer without the side constraints, if it meets them anyway. A slack constraint then costs nothing."""
    allowed, turn = instance.allowed, effort.share(0.5)
    if not allowed.has_sides or allowed.other_rules:
        return
    free = replace(instance, allowed=replace(allowed, bands=(), rules=()))
    # The relaxation is a cheap test of whether the search is worth starting.
    for trial in [replace(free, allowed=free.allowed.relaxed()), free][not free.needs_integers :]:
        found = run(auto(trial, replace(turn, settles_ties=trial is free)), turn.clock)
        if max(side.excess(found.weights) for side in allowed.linear_sides) > ROUNDING:
            return
    yield found


def _describe_cvxpy(instance: Instance) -> str:
    if not (solver := default_solver(kind := kind_of(instance))):
        return f"nothing, and refuses to solve, since {obstacle(kind)}"
    licence = (
        "MOSEK is licensed" if solver == "MOSEK" else f"it is the open solver for a {kind}, and MOSEK is not licensed"
    )
    return f"{solver} through CVXPY, because no engine fits this form; {licence}"


def _engine(instance: Instance) -> tuple[Method, str] | None:
    allowed = instance.allowed
    if isinstance(instance.error, ex.Flow | ex.Transport) and not instance.needs_integers:
        if instance.lam and instance.view.values[instance.error.args[0]].neighbours is not None:
            return None
        if instance.lam:
            return (
                penalised_flow,
                "the penalised flow engine, because the error is one flow and only few arcs carry any",
            )
        if allowed.cap >= 1 and not allowed.size:
            return (
                nearest_neighbours,
                "nearest neighbours, because a flow with no capacities splits by treated unit",
            )
        return (
            bounded_matching,
            "the sparse flow engine, because the program is a flow and its duals price all arcs",
        )
    if has_closed_form(instance):
        return (
            cell_subsets if allowed.is_integer else cell_weights,
            "a closed form, because the error splits by cell",
        )
    if ex.is_two_norm(instance.error) and not allowed.is_integer:
        return _quadratic, (
            "the quadratic engine (dual Newton for finite features; a working set for kernels, "
            "or rough passes if a penalty spreads the weight widely), "
            "because the error is a lone 2-norm"
        )
    return None


def _quadratic(instance: Instance, effort: Effort) -> Iterator[Candidate]:
    form = QuadraticForm(instance)
    if form.features is not None:
        return finite_features(form, effort)
    return rough_passes(form, spread, effort) if (spread := wide_spread(form)) else working_set(form, effort)


def _through(simpler: Instance, convert: Callable[[float], float]) -> Route:
    """Solve an instance with the same minimisers, whose objective `convert` turns into the original's."""
    route = route_for(simpler)

    def method(_: Instance, effort: Effort) -> Iterator[Candidate]:
        for found in route.method(simpler, replace(effort, tolerance=effort.tolerance / 2)):
            yield replace(found, objective=convert(found.objective), bound=convert(found.bound))

    return Route(method, route.describe)


def _with_fallback(engine: Method, instance: Instance, effort: Effort) -> Iterator[Candidate]:
    """An engine that stalls short of a proof hands a program of moderate size to CVXPY."""
    last, bound = None, 0.0
    with suppress(SolverError):  # What it found so far stands, and CVXPY may do the rest.
        for last in engine(instance, effort):
            bound = max(bound, last.bound)
            yield last
    if last is None:
        warn_of_size(instance, everything=True)
        yield from _whole(instance, effort)
        return
    is_stalled = effort.clock.remaining and instance.gap(last.objective, bound) > max(effort.tolerance, 1e-7)
    if is_stalled and entries(instance.error, instance.view) <= _FALLBACK_ENTRIES:
        with suppress(SolverError):
            for found in _whole(instance, effort):
                is_as_good = (
                    found.objective <= last.objective * (1 + 1e-9)
                    or instance.gap(found.objective, found.bound) <= effort.tolerance
                )
                yield found if is_as_good else replace(last, bound=found.bound)
