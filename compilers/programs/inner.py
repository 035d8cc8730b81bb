"""Small programs solved for fixed weights: errors with no closed form, and users' rules."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.scales import stated_size, typical_error
from ednm_dsl.compilers.bound.sizes import require_room
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.programs.emit import Emitter, emit, unit_for
from ednm_dsl.compilers.programs.intersection import CutDown, can_be_cut_down
from ednm_dsl.compilers.programs.solvers.adapter import Limits
from ednm_dsl.compilers.programs.solvers.attempts import Attempt, attempts_for, proving_attempts, successes
from ednm_dsl.compilers.programs.solvers.call import Outcome, call_solver, kind_of_problem
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.errors import ModelError, SolverError
from ednm_dsl.spaces.support.kinds import Floats
from ednm_dsl.spaces.support.logs import log_fall_back

EMPTY_BALL = (
    "The unit ball is empty: the spaces joined by & have no function in common. Widen one of them. "
    "If they do have one, their sizes differ too much for the solver, so leave out a side that cannot bind."
)
#: How far a check's value may lie above its bound; and how far if no attempt gets that close.
_EXACT, _NEARLY_EXACT = 1e-7, 1e-5
#: Weights meet the equations of an unbounded ball only to a solver's accuracy, and strictly any miss makes the error
#: infinite. So the signed weights may move by these shares of their 1-norm, each tried only if the one before fails.
_SLACKS = (0.0, 1e-9, 1e-7)
#: The most that missed constraints may be worth, as a share of the value. Their worth is much overestimated.
_MOST_SHORTFALL = 1e-3
_INFEASIBLE = (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE, cp.settings.INFEASIBLE_OR_UNBOUNDED)


def solve_openly(problem: cp.Problem, scale: float = 1.0) -> Outcome:
    """Solve with the open solvers that fit, so that a check never leans on MOSEK unless it must."""
    doubtful = []

    def settled(attempt: Attempt) -> Outcome:
        outcome = _solve(problem, attempt, scale)
        if outcome.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) or _is_proven(problem, outcome):
            return outcome
        if outcome.status != cp.SOLVER_ERROR:
            doubtful.append(attempt)
        raise SolverError(f"{attempt.solver} could not finish a check ({outcome.status}).")

    try:
        return next(successes(attempts_for(kind_of_problem(problem), prefer_open=True), settled))
    except SolverError as failure:
        if not doubtful:
            raise
        log_fall_back("A check to full accuracy", failure)
    return _solve(problem, doubtful[0], scale)


def _solve(problem: cp.Problem, attempt: Attempt, scale: float = 1.0) -> Outcome:
    # These objectives start near 1, where the emitted ones end up, so they are rescaled the other way.
    return call_solver(problem, attempt.solver, Limits(), scale / attempt.rescale, attempt.options)


def _is_proven(problem: cp.Problem, outcome: Outcome, within: float = _EXACT) -> bool:
    if not outcome.has_solution:
        return False
    size = max(1, abs(problem.value))
    return bool(abs(problem.value - outcome.bound) <= within * size and outcome.shortfall <= _MOST_SHORTFALL * size)


def minimum_at(term: Any, view: View, a: Floats) -> tuple[float, Floats | None]:
    """The value of a term that is itself a minimum, and its gradient: the worst-case function."""
    unit = unit_for(typical_error(term, view) or 1.0) if isinstance(term, ex.Split) else stated_size(term, view)
    if can_be_cut_down(term, view) and (found := _by_broken_limits(term, view, a, unit)):
        return found
    require_room(term, view)
    if not isinstance(term, ex.Split):  # Whatever vector it stood at, it is wanted at `a`.
        term = term.func(term.args[0], ex.SIGNED, term.args[2])
    return _whole_minimum(term, view, a, unit)


def _by_broken_limits(term: Any, view: View, a: Floats, unit: float) -> tuple[float, Floats] | None:
    """None if the listed arcs leave the value infinite, as forbidden pairs can."""
    cut = CutDown.of(term, view)
    while True:
        smaller = cut.view_on(np.flatnonzero(a))
        value, gradient = _whole_minimum(term, smaller, a[cut.units], unit)
        if gradient is None:
            return None
        gradient = cut.extended(gradient)
        if not cut.widen():
            return value, gradient


def _whole_minimum(term: Any, view: View, a: Floats, unit: float) -> tuple[float, Floats | None]:
    minimum = _Minimum(term, view, a, unit)
    kind = kind_of_problem(cp.Problem(cp.Minimize(minimum.objective), minimum.constraints))
    try:
        return next(successes(proving_attempts(kind), minimum.by))
    except SolverError as failure:
        # A nearly singular kernel inside & fixes the error to fewer digits. Too large an error is the safe side.
        if not minimum.upper_bounds:
            raise
        log_fall_back("Computing the worst-case error to full accuracy", failure)
        return max(minimum.upper_bounds, key=lambda found: found[0])


class _Minimum:
    """A term's program, with its argument pinned to `a` over its 1-norm. The multiplier of that pin is the gradient."""

    def __init__(self, term: Any, view: View, a: Floats, unit: float) -> None:
        self.a = a
        self.size = float(abs(a).sum()) or 1.0
        self.argument = cp.Variable(len(view))
        self.constraints: list[cp.Constraint] = []
        self.unit = unit
        #: A custom ball on its own is known to hold a function.
        self.may_be_empty = isinstance(term, ex.Split)
        self.objective = Emitter(self.constraints, unit=unit).lower(term, view, {ex.SIGNED: self.argument})
        #: Values and gradients that are only nearly proven.
        self.upper_bounds: list[tuple[float, Floats | None]] = []

    def by(self, attempt: Attempt) -> tuple[float, Floats | None]:
        """The value and the gradient, at the least slack at which this attempt proves them."""
        had_solution = False
        for slack in _SLACKS:
            noise = cp.Variable(self.argument.size)
            pinned = self.argument == self.a / self.size + (noise if slack else 0)
            limit = [cp.norm1(noise) <= slack] if slack else []
            problem = cp.Problem(cp.Minimize(self.objective), [*self.constraints, pinned, *limit])
            outcome = _solve(problem, attempt, 1 / self.unit)
            had_solution |= outcome.has_solution
            if outcome.status == cp.UNBOUNDED and self.may_be_empty:
                raise ModelError(EMPTY_BALL)
            if _is_proven(problem, outcome, _NEARLY_EXACT):
                found = self.size * float(problem.value), -np.asarray(pinned.dual_value)
                if _is_proven(problem, outcome):
                    return found
                if not slack and outcome.status == cp.OPTIMAL:
                    self.upper_bounds.append(found)
        if outcome.status in _INFEASIBLE:
            if not had_solution:
                return math.inf, None
            self.upper_bounds.append((math.inf, None))  # The solver contradicts itself, so other attempts get a say.
        raise SolverError(f"The worst-case error could not be computed accurately ({outcome.status}).")


def minimum_up_to_rounding(problem_with: Callable[[float], cp.Problem], a: Floats) -> float:
    """The value of `problem_with(slack)`, in which the signed weights `a` may move by `slack` in the 1-norm.

    It takes the least slack that gives a proven value, so it reads rounding as `minimum_at` does.
    """
    nearly_proven, infinite, unproven = [], [], []
    for share in _SLACKS:
        problem = problem_with(share * float(abs(a).sum()))
        try:
            outcome = solve_openly(problem)
        except SolverError as failure:  # A program on the edge of infeasibility can defeat every solver.
            log_fall_back(f"A check of the space with a slack of {share:g}", failure)
            continue
        if _is_proven(problem, outcome):
            return float(problem.value)
        if _is_proven(problem, outcome, _NEARLY_EXACT):
            nearly_proven.append(float(problem.value))
        elif outcome.has_solution:
            unproven.append(float(problem.value))
        elif outcome.status in cp.settings.INF_OR_UNB:
            infinite.append(infinite_minimum(outcome))
    # On that edge a solver may also run far along a ray and call it optimal, so an unproven value comes last.
    values = nearly_proven or infinite or unproven
    if not values:
        raise SolverError("No solver could finish a check of the space. Rescale the space.")
    return values[0]


def infinite_minimum(outcome: Outcome) -> float:
    """The value of a check's program that has no solution."""
    if outcome.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return math.inf
    if outcome.status in cp.settings.INF_OR_UNB:
        return -math.inf
    raise SolverError(f"No solver could finish a check of the space ({outcome.status}). Rescale the space.")


def objective_at(instance: Instance, weights: Floats) -> float:
    """The emitted program's objective with the weights held fixed, as a root if it is a square."""
    emitted = emit(replace(instance, allowed=WeightSet()))

    def problem_with(slack: float) -> cp.Problem:
        held = cp.norm1(emitted.weights - weights) <= slack if slack else emitted.weights == weights
        return cp.Problem(emitted.problem.objective, [*emitted.problem.constraints, held])

    value = minimum_up_to_rounding(problem_with, instance.signed(weights))
    if math.isinf(value):
        return math.inf
    return math.sqrt(max(value, 0)) if instance.is_squared else max(value, 0.0)


def distance_to_rules(weights: Floats, rules: Sequence[Callable[[Any], list[Any]]]) -> float:
    """How far the weights are from satisfying the users' rules, in the largest entry."""
    w = cp.Variable(len(weights))
    constraints = [constraint for rule in rules for constraint in rule(w)]
    problem = cp.Problem(cp.Minimize(cp.norm_inf(w - weights)), constraints)
    return float(problem.value) if solve_openly(problem).has_solution else math.inf
