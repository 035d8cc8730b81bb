"""The unit ball as CVXPY constraints. It uses no duality rule, so it can check them all."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from ednm_dsl.compilers.bound.view import View, feature_matrix
from ednm_dsl.compilers.programs.inner import infinite_minimum, minimum_up_to_rounding, solve_openly
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.spaces.support.arrays import members
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask


def largest_bias(ball: Any, view: View, a: Floats) -> float:
    """The largest |a·f| over the ball, by maximising it directly."""
    return max(_largest_towards(sign, ball, view, a) for sign in (1, -1))


def _largest_towards(sign: int, ball: Any, view: View, a: Floats) -> float:
    f = cp.Variable(len(a))
    inside = _inside(ball, view, np.arange(len(a)), f, sign)

    def problem_with(slack: float) -> cp.Problem:
        bias = sign * a @ f
        if slack:  # Moving `a` by this much takes this much off the bias, so a ray earns nothing from rounding.
            bias = bias - slack * cp.norm_inf(f)
        return cp.Problem(cp.Minimize(-bias), inside)

    return -minimum_up_to_rounding(problem_with, a)


def distance_to_ball(ball: Any, view: View, values: Floats, sign: int) -> float:
    f = cp.Variable(len(values))
    inside = _inside(ball, view, np.arange(len(values)), f, sign)
    problem = cp.Problem(cp.Minimize(cp.norm_inf(f - values)), inside)
    outcome = solve_openly(problem)
    return float(problem.value) if outcome.has_solution else infinite_minimum(outcome)


def _inside(ball: Any, view: View, rows: Indices, f: Any, sign: int) -> list[cp.Constraint]:
    """Constraints that hold when `f` gives the values at `rows` of a function in the ball.

    A caliper limits f(treated) − f(control) only in the direction of the bias, which is `sign`.
    """
    if isinstance(ball, ex.ShiftedSet):
        return _inside(ball.args[0], view, rows, f - cp.Variable(), sign)
    if isinstance(ball, ex.DilatedSet):
        return _inside(ball.args[1], view, rows, f / float(ball.args[0]), sign)
    if isinstance(ball, ex.AddedSet):
        part = cp.Variable(len(rows))
        return _inside(ball.args[0], view, rows, part, sign) + _inside(ball.args[1], view, rows, f - part, sign)
    if isinstance(ball, ex.IntersectedSet):
        return _inside(ball.args[0], view, rows, f, sign) + _inside(ball.args[1], view, rows, f, sign)
    if isinstance(ball, ex.StratifiedSet):
        strata = members(view.values[ball.args[0]].codes[rows])
        return [c for s in strata for c in _inside(ball.args[1], view, rows[s], f[s] - cp.Variable(), sign)]
    if isinstance(ball, ex.GivenSet):
        body = view.values[ball.args[0]]
        whole = cp.Variable(len(view))
        return [*body.constraints(whole), whole[rows] == f]
    if isinstance(ball, ex.LimitedSet):
        return _lipschitz(view.values[ball.args[0]], view.in_pool[rows], rows, f, 1)
    matrix, p = ball.args[0], float(ball.args[1])
    if isinstance(matrix, ex.DifferenceOperator):
        return _lipschitz(view.values[matrix.args[0]], view.in_pool[rows], rows, f, sign)
    if isinstance(ball, ex.PreimageSet):
        whole = cp.Variable(len(view))
        return [cp.norm(view.values[matrix].matrix @ whole, p) <= 1, whole[rows] == f]
    features = _features(matrix, view, rows)
    beta = cp.Variable(features.shape[1])
    return [f == features @ beta, cp.norm(beta, p) <= 1]


def _features(matrix: Any, view: View, rows: Indices) -> Any:
    if isinstance(matrix, ex.SquareRoot):
        spectrum, axes = np.linalg.eigh(view.values[matrix.args[0]].block(rows, rows))
        return axes * np.sqrt(np.where(spectrum > 1e-15 * spectrum[-1], spectrum, 0))
    return feature_matrix(view.values[matrix])[rows]


def _lipschitz(distances: Any, in_pool: Mask, rows: Indices, f: Any, sign: int) -> list[cp.Constraint]:
    """No admissible pair differs by more than its distance; with k neighbours, no k pairs of a unit do on average."""
    table = distances.between(rows, rows)
    admissible = np.isfinite(table)
    if distances.is_restricted:
        admissible &= np.outer(~in_pool, in_pool)
    # This always holds, and keeps f in a program that would not mention it otherwise.
    mention = 0 * f == 0
    if distances.neighbours is None:
        i, j = np.nonzero(admissible)
        return [sign * (f[i] - f[j]) <= table[i, j]] if len(i) else [mention]
    constraints = [mention]
    for unit, k in enumerate(distances.neighbours[rows].tolist()):
        partners = admissible[unit]
        if partners.sum() >= k:
            constraints.append(k * sign * f[unit] <= _sum_of_least(sign * f[partners] + table[unit, partners], k))
    return constraints


def _sum_of_least(x: Any, k: int) -> Any:
    """CVXPY 1.9 fails on its own atom when k takes in every entry."""
    return cp.sum(x) if k == x.size else cp.sum_smallest(x, k)
