"""The one place where weights become a result: checked, their error and bound worked out, their gap measured."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ednm_dsl.compilers.bound.candidates import Candidate
from ednm_dsl.compilers.bound.instance import Instance
from ednm_dsl.compilers.bound.plans import Plan
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.bound.witnesses import NO_CLAIM, Claim
from ednm_dsl.compilers.checking.bounds import Bound, lower_bound
from ednm_dsl.compilers.checking.evaluate import Value, evaluate
from ednm_dsl.compilers.checking.looser import looser_errors
from ednm_dsl.compilers.checking.plan_cost import plan_cost
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.errors import SolverError
from ednm_dsl.spaces.support.kinds import Floats

#: How far a solver's weights may lie outside the set and still be moved into it.
FEASIBILITY = 1e-6
#: A gap below this is more likely a solver's rounding than room for better weights.
NEAR_MISS = 3e-5
#: A bound that lies this far above the objective of allowed weights is wrong, and not just rounded.
_REFUTED = 1e-6
#: Where several divisions into strata cross, their totals are restored in turn this many times.
_SWEEPS = 20


@dataclass(frozen=True, eq=False)
class Solution:
    weights: Array
    error: float
    objective: float
    lower_bound: float
    gap: float
    is_optimal: bool
    solver: str
    plan: Plan | None
    #: The bound's witness, which serves again for other weights.
    claim: Claim
    is_settled: bool
    #: Whether the lower bound was worked out here from a witness, and is not a solver's word.
    is_checked: bool
    #: False where the time ran out, and `error` is only an upper bound.
    is_error_exact: bool

    @property
    def status(self) -> str:
        return "optimal" if self.is_optimal else "feasible"

    @property
    def ess(self) -> float:
        return 1 / float(self.weights @ self.weights)

    def as_candidate(self) -> Candidate:
        return Candidate(
            self.weights, self.objective, self.claim, self.solver, self.plan, self.is_settled, self.is_error_exact
        )


def certify(instance: Instance, candidate: Candidate, tolerance: float) -> Solution:
    raw = candidate.weights
    # Under the entropy penalty, a tiny weight is meant.
    weights = _into_set(
        raw, instance, candidate.solver, dust=0.0 if instance.is_entropic else 1e-7 / len(instance.pool)
    )
    solution = _measured(instance, candidate, weights, tolerance)
    if solution.is_optimal or instance.allowed.is_integer or not raw[weights == 0].any():
        return solution
    # Interior-point dust is better read as zero, but beside huge features even dust can matter.
    dusty = _measured(instance, candidate, _into_set(raw, instance, candidate.solver, 0.0), tolerance)
    return dusty if dusty.is_optimal or dusty.gap < solution.gap / 2 else solution


def certified(instance: Instance, weights: Array, solver: str) -> Candidate:
    """Weights for which nothing is claimed, with their true objective. A `SolverError` if they are not valid."""
    return certify(instance, Candidate(weights, math.inf, NO_CLAIM, solver), 0.0).as_candidate()


def as_given(instance: Instance, weights: Floats) -> Solution:
    """Weights from elsewhere, exactly as they are. Their error may be infinite."""
    value = evaluate(instance.error, instance.view, instance.signed(weights))
    objective = instance.penalised(value.error, weights)
    return Solution(
        weights=weights,
        error=value.error,
        objective=objective,
        lower_bound=0.0,
        gap=instance.gap(objective, 0.0),
        is_optimal=False,
        solver="none",
        plan=None,  # The least costly pairs need not be those that another tool made.
        claim=NO_CLAIM,
        is_settled=True,
        is_checked=True,
        is_error_exact=True,
    )


def _measured(instance: Instance, candidate: Candidate, weights: Floats, tolerance: float) -> Solution:
    witness = candidate.claim.witness
    bound = lower_bound(instance, witness)
    value = _value(instance, candidate, weights, bound.value, tolerance)
    if not math.isfinite(value.error):
        raise _refusal(candidate.solver, "their worst-case error is infinite")
    value = replace(value, error=max(value.error, 0.0))  # A solver's 0 can be −1e-11.
    objective = instance.penalised(value.error, weights)
    if instance.gap(bound.value, objective) > max(tolerance, _REFUTED):
        bound, witness = Bound(0.0), None  # These very weights refute the bound, so nothing is proven.
    if bound.value < instance.least_objective:
        bound = Bound(instance.least_objective)
    gap = instance.gap(objective, bound.value)
    lower = min(bound.value, objective)
    return Solution(
        weights=weights,
        error=value.error,
        objective=objective,
        lower_bound=lower,
        gap=gap,
        is_optimal=gap <= tolerance and candidate.is_settled,
        solver=candidate.solver,
        plan=value.plan if weights.min() >= 0 else None,
        claim=Claim(lower, witness),
        is_settled=candidate.is_settled,
        is_checked=bound.is_checked,
        is_error_exact=candidate.is_error_exact,
    )


def _value(instance: Instance, candidate: Candidate, weights: Floats, bound: float, tolerance: float) -> Value:
    view = instance.view
    a = instance.signed(weights)
    if not candidate.is_error_exact:
        errors = [evaluate(error, view, a).error for error in looser_errors(instance.error, view)]
        return Value(min(errors, default=math.inf))
    if candidate.plan and weights.min() >= 0:
        cost = plan_cost(instance, a, candidate.plan)
        if _meets_bound(instance, cost, weights, bound, tolerance):
            return Value(cost, plan=candidate.plan)
    # The best weights of a search are certified again at its end, and a large flow takes seconds.
    key = ("certified", instance.error)
    if key in view.solved:
        latest: tuple[Floats, Value] = view.solved[key]
        earlier, value = latest
        if np.array_equal(earlier, a):
            return value
    value = evaluate(instance.error, view, a)
    view.solved[key] = a, value
    return value


def _meets_bound(instance: Instance, cost: float, weights: Array, bound: float, tolerance: float) -> bool:
    """A plan's cost bounds the error from above, so if it meets the lower bound it is the error itself."""
    objective = instance.penalised(cost, weights)
    if instance.gap(bound, objective) > _REFUTED:
        return False
    # Under a heavy penalty a tight objective says little of the error, which must be tight in its own right.
    least_error = math.sqrt(max(max(bound, 0.0) ** 2 - instance.penalised(0.0, weights) ** 2, 0.0))
    is_tight = instance.gap(objective, bound) <= min(tolerance, 1e-8)
    return is_tight and instance.gap(cost, least_error) <= min(tolerance, 1e-7)


def _refusal(solver: str, cause: str) -> SolverError:
    return SolverError(
        f"{solver} returned weights that are not valid: {cause}. "
        'Give it more time or iterations, or use another solver, such as solver="auto".'
    )


def _into_set(raw: Array, instance: Instance, solver: str, dust: float) -> Array:
    """The weights with solver noise removed, or a refusal if more than noise keeps them out of the set."""
    allowed, n0 = instance.allowed, len(instance.pool)
    if raw.shape != (n0,) or not np.isfinite(raw).all():
        raise _refusal(solver, "they are not one finite number a control")
    if abs(raw.sum() - 1) > 10 * FEASIBILITY:
        raise _refusal(solver, f"they sum to {raw.sum():.8g}")
    weights = _of_any_sign(raw, instance, dust) if allowed.is_signed else _non_negative(raw, instance, solver, dust)
    if abs(weights - raw).max() > 10 * FEASIBILITY or abs(weights.sum() - 1) > 1e-9:
        raise _refusal(solver, "they are negative, above the bound, or not whole numbers of units")
    if (excess := _side_violation(weights, allowed)) > FEASIBILITY:
        raise _refusal(solver, f"they break a side constraint by {excess:.3g}")
    return weights


def _of_any_sign(raw: Floats, instance: Instance, dust: float) -> Floats:
    weights = instance.penalty.rebalanced(np.where(abs(raw) > dust, raw, 0.0), instance.allowed.cap)
    return _with_exact_totals(instance, weights)


def _non_negative(raw: Floats, instance: Instance, solver: str, dust: float) -> Floats:
    allowed, n0 = instance.allowed, len(instance.pool)
    held = np.zeros(n0) if allowed.held is None else allowed.held.weights
    weights = np.where((raw > dust) & (held == 0), np.minimum(raw, allowed.cap), 0.0)
    if allowed.at_least:
        chosen = weights > weights.max() / 2
        if chosen.sum() not in allowed.subset_sizes(n0):
            raise _refusal(solver, f"they form a subset of {chosen.sum()} controls")
        weights = chosen / chosen.sum()
    elif allowed.size:
        weights = np.round(weights * allowed.size) / allowed.size
    else:
        weights = _topped_up(weights, 1 - weights.sum() - held.sum(), allowed.cap)
        weights = _with_exact_totals(instance, weights)
    return np.asarray(weights + held)


def _topped_up(weights: Array, missing: float, cap: float) -> Array:
    """The weights with `missing` added to their total. Those at 0 or at the cap move only if they must."""
    room = np.minimum(weights, cap - weights)
    if room.sum() <= abs(missing):
        room = weights if missing < 0 else cap - weights
    if abs(missing) > 1e-14 and room.sum() > 0:
        return np.asarray(weights + missing * room / room.sum())
    return weights


def _with_exact_totals(instance: Instance, weights: Floats) -> Floats:
    """The weights with each stratum's total met to the last digit: strictly, any miss makes the error infinite."""
    sweeps = _SWEEPS if len(instance.divisions) > 1 else 1
    for _, codes in product(range(sweeps), instance.divisions):
        own = codes[instance.pool]
        wanted = np.bincount(codes, instance.target)
        missing = wanted - np.bincount(own, weights, len(wanted))
        if 1e-14 < abs(missing).max() <= FEASIBILITY:
            sizes = abs(weights)
            grows = missing[own] * weights >= 0
            room = np.where(grows, np.minimum(sizes, instance.allowed.cap - sizes), sizes)
            total = np.maximum(np.bincount(own, room, len(wanted)), abs(missing))
            weights = weights + room * (missing / np.where(total > 0, total, 1))[own]
    return weights


def _side_violation(weights: Array, allowed: WeightSet) -> float:
    excess = [side.excess(weights) for side in allowed.linear_sides]
    if allowed.other_rules:
        from ednm_dsl.compilers.programs.inner import distance_to_rules

        excess.append(distance_to_rules(weights, allowed.other_rules))
    return float(max(excess, default=0.0))
