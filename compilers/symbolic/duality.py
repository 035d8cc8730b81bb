"""The duality rules: each turns the support function of one kind of set into a formula."""

from dataclasses import dataclass
from typing import Any

import sympy

from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.statement import Statement


@dataclass(frozen=True)
class Step:
    """One rule applied, and the whole expression after it."""

    rule: str
    expression: Any
    reason: str


@dataclass(frozen=True)
class Replacement:
    """What one rule puts in the place of one term."""

    rule: str
    term: Any
    reason: str


def dualise(statement: Statement) -> list[Step]:
    """Steps from the definition of the worst-case error to an expression with no supremum left."""
    ball, a = statement.ball, ex.SIGNED
    steps = [Step("definition", ex.WorstCase(ball, a), "The largest bias of any function in the unit ball.")]
    if statement.capped:
        ball = ball.xreplace(statement.capped)
        reason = "A limit on the range is one on every difference, so the lesser of the two limits holds for each pair."
        steps.append(Step("bounded range", ex.WorstCase(ball, a), reason))
    one_way = [each for each in ball.atoms(ex.LimitedSet) if each.args[0] in statement.transposes]
    if lopsided := [*ball.atoms(ex.GivenSet), *one_way]:
        mirrored = ball.xreplace({each: ex.MirroredSet(each) for each in lopsided})
        reason = "The ball may hold f without −f, so the bias is bounded in each direction."
        steps.append(Step("both signs", ex.Larger(ex.Support(ball, a), ex.Support(mirrored, a)), reason))
    else:
        steps.append(Step("symmetry", ex.Support(ball, a), "The ball holds −f with f."))
    while supports := _supports(steps[-1].expression):
        first = _dual(supports[0], statement)
        # A set and its mirror image go in one step.
        twins = [s for s in supports if _unmirrored(s) == _unmirrored(supports[0])]
        duals = {support: _dual(support, statement).term for support in twins}
        steps.append(Step(first.rule, steps[-1].expression.xreplace(duals), first.reason))
    return steps


def _supports(expression: Any) -> list[Any]:
    return [term for term in sympy.preorder_traversal(expression) if isinstance(term, ex.Support)]


def _unmirrored(term: Any) -> Any:
    return term.xreplace({mirror: mirror.args[0] for mirror in term.atoms(ex.MirroredSet)})


def _conjugate(p: Any) -> Any:
    """q with 1/p + 1/q = 1."""
    if p == sympy.oo:
        return sympy.Integer(1)
    if p == 1:
        return sympy.oo
    return ex.number(float(p / (p - 1)))


def _dual(support: Any, statement: Statement) -> Replacement:
    ball, v = support.args
    if isinstance(ball, ex.ImageSet):
        matrix, p = ball.args
        reason = "By Hölder's inequality, which is tight."
        if known_as := statement.known_as.get(matrix):
            reason += f" At a, this is {known_as}."
        return Replacement("dual norm", ex.Norm(sympy.MatMul(matrix.T, v), _conjugate(p)), reason)
    if isinstance(ball, ex.PreimageSet):
        matrix, p = ball.args
        reason = "By Lagrange duality. Where the equations have no solution, the error is infinite."
        return Replacement("operator dual", ex.LeastNorm(matrix, v, _conjugate(p)), reason)
    if isinstance(_unmirrored(ball), ex.LimitedSet):
        costs = ball.args[0] if isinstance(ball, ex.LimitedSet) else statement.transposes[_unmirrored(ball).args[0]]
        reason = "By LP duality. Each limit is an arc, and Sᵢⱼ is the mass sent along it."
        return Replacement("min-cost flow", ex.Flow(costs, v), reason)
    if isinstance(ball, ex.GivenSet | ex.MirroredSet):
        sign = sympy.Integer(1 if isinstance(ball, ex.GivenSet) else -1)
        reason = "By conic duality. A direction in which the ball is unbounded constrains the weights."
        return Replacement("conic dual", ex.ConicDual(_unmirrored(ball).args[0], v, sign), reason)
    if isinstance(ball, ex.ShiftedSet):
        reason = "A free constant adds no error if the vector sums to 0, and any amount otherwise."
        return Replacement("free constant", ex.Support(ball.args[0], v) + ex.ZeroSum(v), reason)
    if isinstance(ball, ex.DilatedSet):
        factor, inner = ball.args
        return Replacement("scaling", factor * ex.Support(inner, v), "A ball c times as large errs c times as much.")
    if isinstance(ball, ex.AddedSet):
        first, second = ball.args
        return Replacement("sum", ex.Support(first, v) + ex.Support(second, v), "Each summand is chosen on its own.")
    if isinstance(ball, ex.IntersectedSet):
        first, second, u = ball.args
        reason = "The imbalance is split between the two balls in the best way (infimal convolution)."
        return Replacement("intersection", ex.Split(u, ex.Support(first, u) + ex.Support(second, v - u)), reason)
    strata, inner, part = ball.args
    reason = "Each stratum has its own function and constant, so errors add and its totals must agree."
    return Replacement("strata", ex.OverStrata(strata, part, ex.Support(inner, part), v), reason)
