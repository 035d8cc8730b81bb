"""Rewrites that simplify a derived error. Each is small, named, and recorded as a step."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.duality import Replacement, Step
from ednm_dsl.compilers.symbolic.statement import Statement
from ednm_dsl.compilers.symbolic.summands import leaves
from ednm_dsl.spaces.data.distances import TRIANGLE_SAMPLE
from ednm_dsl.spaces.data.presolve import is_symmetric


@dataclass(frozen=True)
class _Facts:
    statement: Statement
    #: The bound data, or None when deriving without a study.
    values: Mapping[Any, Any] | None
    #: Vectors known to be positive on the treated and negative on the controls.
    signed: frozenset[Any]
    zero_sum: frozenset[Any]


def simplify(
    error: Any, statement: Statement, values: Mapping[Any, Any] | None, may_be_negative: bool = False
) -> Iterator[Step]:
    """`may_be_negative` speaks of the weights."""
    signed = set() if may_be_negative else {ex.SIGNED}
    zero_sum = {ex.SIGNED}
    for term in sympy.preorder_traversal(error):
        if isinstance(term, ex.OverStrata):
            zero_sum.add(term.args[1])
            if term.args[3] in signed:
                signed.add(term.args[1])
    facts = _Facts(statement, values, frozenset(signed), frozenset(zero_sum))
    # The flow must exist before its arcs can be pruned; the other rules are independent.
    for kind, rewrite in _REWRITES:
        for term in sorted(error.atoms(kind), key=str):
            if replacement := rewrite(term, facts):
                error = error.xreplace({term: replacement.term})
                yield Step(replacement.rule, error, replacement.reason)


def _constants_cancel(term: Any, facts: _Facts) -> Replacement | None:
    if term.args[0] not in facts.zero_sum:
        return None
    return Replacement("constants cancel", sympy.S.Zero, "Both groups' weights have the same total.")


def _symmetric_ball(term: Any, facts: _Facts) -> Replacement | None:
    symbol, v, sign = term.args
    if sign > 0 or facts.values is None or not is_symmetric(facts.values[symbol]):
        return None
    reason = f"On this study, the constraints of {symbol} are the same for −f as for f."
    return Replacement("symmetric ball", ex.ConicDual(symbol, v, -sign), reason)


def _one_sign(term: Any, facts: _Facts) -> Replacement | None:
    up, down = term.args
    return Replacement("symmetry", up, "The two directions of bias are the same.") if up == down else None


def _gram_form(term: Any, facts: _Facts) -> Replacement | None:
    matrix, v, q = ex.norm_parts(term)
    if not (isinstance(matrix, ex.SquareRoot) and q == 2):
        return None
    reason = "No square root of K is needed. In blocks, aᵀKa = 1ᵀK₁₁1/n1² − 2·1ᵀK₁₀W/n1 + WᵀK₀₀W (Theorem 6)."
    return Replacement("Gram form", sympy.sqrt(ex.Quadratic(matrix.args[0], v)), reason)


def _min_cost_flow(term: Any, facts: _Facts) -> Replacement | None:
    matrix, v, q = term.args
    if not (isinstance(matrix, ex.DifferenceOperator) and q == 1):
        return None
    reason = "Each row of Δ is an arc; Sᵢⱼ is the mass sent along it."
    return Replacement("min-cost flow", ex.Flow(matrix.args[0], v), reason)


def _direct_arcs(term: Any, facts: _Facts) -> Replacement | None:
    symbol, v = term.args
    stated = facts.statement.differences[symbol]
    distances = None if facts.values is None else facts.values[symbol]
    if stated.neighbours > 1:
        reason = "Only admissible pairs carry flow, each at most 1/k of its unit. Any such flow still bounds the bias."
        return Replacement("k neighbours", ex.SharedTransport(symbol, v), reason)
    if stated.has_caliper or (distances is not None and distances.is_restricted):
        reason = "Only admissible pairs carry flow. Fewer arcs still bound the bias."
        return Replacement("admissible pairs", ex.Transport(symbol, v), reason)
    if v not in facts.signed:
        return None
    reason = (
        "A detour never helps, so only arcs from the target to the weighted arm stay: a matching problem (Theorem 2)."
    )
    if not stated.is_metric:
        if distances is None:
            reason = "The full flow stays until the triangle inequality is checked on a study."
            return Replacement("triangle inequality unchecked", term, reason)
        if not distances.obeys_triangle_inequality():
            reason = "This distance breaks the triangle inequality here, so the full flow stays."
            return Replacement("triangle inequality fails", term, reason)
        checked = "all" if len(distances) <= TRIANGLE_SAMPLE else f"a sample of {TRIANGLE_SAMPLE:,}"
        reason += f" The inequality was checked on {checked} units."
    return Replacement("triangle inequality", ex.Transport(symbol, v), reason)


_REWRITES: tuple[tuple[type, Callable[[Any, _Facts], Replacement | None]], ...] = (
    (ex.ZeroSum, _constants_cancel),
    (ex.Norm, _gram_form),
    (ex.LeastNorm, _min_cost_flow),
    (ex.Flow, _direct_arcs),
    (ex.ConicDual, _symmetric_ball),
    (ex.Larger, _one_sign),
)


def objective_step(error: Any, regularized: bool, has_base: bool = False, is_entropic: bool = False) -> Step | None:
    """What is minimised, where that is not the error itself."""
    if regularized and is_entropic:
        objective = error**2 + ex.LAM * ex.RelativeEntropy(ex.WEIGHTS, ex.BASE)
        return Step("regularise", objective, "Squared bias, plus the weights' divergence from the base weights.")
    if regularized and has_base:
        objective = error**2 + ex.LAM * ex.SquaresOverBase(ex.WEIGHTS, ex.BASE)
        return Step("regularise", objective, "Squared bias, plus a penalty that is least at the base weights.")
    if regularized:
        objective = error**2 + ex.LAM * ex.SquaredLength(ex.WEIGHTS)
        return Step("regularise", objective, "Squared bias, plus a multiple of the estimate's variance.")
    if ex.is_two_norm(ex.split_factor(error)[1]):
        return Step("square", error**2, "Squaring a lone 2-norm keeps the minimiser and gives a quadratic.")
    return None


def lone_flow(error: Any) -> tuple[float, Any] | None:
    """c and the flow, if the error is c times one flow, over the whole study or in each stratum."""
    factor, term = ex.split_factor(error)
    if isinstance(term, ex.OverStrata):
        inner = lone_flow(term.args[2])
        if inner is None:
            return None
        inner_factor, flow = inner
        return factor * inner_factor, flow
    return (factor, term) if isinstance(term, ex.Flow | ex.Transport) else None


def why_not_negative(error: Any, has_sides: bool) -> str | None:
    """Why negative weights cannot help, if they cannot. `error` is derived for weights of any sign."""
    if any(isinstance(term, ex.Transport) for term in leaves(error)):
        return "Only the target sends mass along admissible pairs, so a negative weight makes the error infinite."
    if lone_flow(error) and not has_sides:
        return "A negative weight only adds mass that must be moved, so the best weights have none."
    return None


def integrality_step(objective: Any, whole_supplies: bool) -> Step | None:
    """`whole_supplies`: the weights are a (multi)subset whose size n1 divides, with no side constraint."""
    if not (whole_supplies and lone_flow(objective)):
        return None
    reason = "A flow with whole-number data has a whole-number optimum, so integrality is dropped."
    return Step("integral flow", objective, reason)
