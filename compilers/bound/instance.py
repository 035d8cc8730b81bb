"""A derived error bound to one study's arrays: everything a solver needs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ednm_dsl.compilers.algorithms.quadratic.penalties import Entropy, SignedSquares, Squares
from ednm_dsl.compilers.algorithms.quadratic.simplex import in_proportion, over_base
from ednm_dsl.compilers.bound.flows import has_whole_arcs
from ednm_dsl.compilers.bound.scales import smallest_part, typical_error
from ednm_dsl.compilers.bound.twins import Classes, dealt, dealt_by_base, twins_of
from ednm_dsl.compilers.bound.view import View
from ednm_dsl.compilers.bound.weight_sets import WeightSet
from ednm_dsl.compilers.symbolic import expressions as ex
from ednm_dsl.compilers.symbolic.rewrites import integrality_step, objective_step
from ednm_dsl.compilers.symbolic.summands import summands
from ednm_dsl.spaces.data.partition import Partition
from ednm_dsl.spaces.support.arrays import Array, distinct_rows
from ednm_dsl.spaces.support.kinds import Floats

EMPTY_SET = (
    "No weights meet all the conditions of the weight set. "
    "Raise the tolerance of Weights.balanced, or loosen the bound, the size or the custom rule."
)
UNSETTLED = "The least-norm minimiser could not be isolated, so another solver may give other weights."
INFINITE_ERROR = (
    "The worst-case error is infinite for all allowed weights: the unit ball is unbounded in a direction "
    "that they cannot balance exactly, or strata, a caliper or neighbours demand totals that they cannot reach. "
    "Bound the ball, or allow more weights, such as Weights.probability()."
)


@dataclass(frozen=True, eq=False)
class Instance:
    """Minimise √(error(target − W)² + lam·penalty(W)) over the allowed weights W on the pool."""

    error: Any
    view: View
    target: Array
    allowed: WeightSet
    lam: float = 0.0
    #: Whether the penalty is the entropy, and not ΣW²/base. It is never so with a `lam` of 0.
    is_entropic: bool = False

    @cached_property
    def penalty(self) -> Squares:
        if self.is_entropic:
            return Entropy(len(self.pool))
        return SignedSquares(len(self.pool)) if self.allowed.is_signed else Squares(len(self.pool))

    @property
    def is_dense(self) -> bool:
        """Whether the best weights are, as a rule, all different from 0. Then no control can be left out."""
        return self.is_entropic or self.allowed.is_signed

    @cached_property
    def pool(self) -> Array:
        return np.flatnonzero(self.view.in_pool)

    @cached_property
    def sources(self) -> Array:
        """The units that carry the target."""
        return np.flatnonzero(self.target)

    @cached_property
    def base(self) -> Floats | None:
        """The pool's base weights, with a mean of 1. None if they are all alike."""
        if self.view.base is None:
            return None
        base = self.view.base[self.pool]
        if np.ptp(base) == 0:
            return None
        return np.asarray(base / base.mean())

    @cached_property
    def objective(self) -> Any:
        step = objective_step(self.error, self.lam > 0, self.base is not None, self.is_entropic)
        return step.expression if step else self.error

    @property
    def is_squared(self) -> bool:
        return bool(self.objective != self.error)

    @property
    def whole_supplies(self) -> bool:
        if not self.allowed.size or self.allowed.at_least or self.allowed.has_sides:
            return False
        return has_whole_arcs(self.error, self.view, self.target * self.allowed.size)

    @cached_property
    def needs_integers(self) -> bool:
        return self.allowed.is_integer and not integrality_step(self.objective, self.whole_supplies)

    @cached_property
    def twins(self) -> Array:
        return twins_of(self.view, self.allowed)

    @cached_property
    def divisions(self) -> list[Array]:
        return divisions_of(self.error, self.view)

    def why_infeasible(self) -> str:
        if not self.allowed.has_sides:
            return INFINITE_ERROR
        message = EMPTY_SET
        if not self.is_always_finite:
            message += " Strata or a caliper may add to the conditions."
        if self.allowed.bands:
            message += ' With unmatched="drop", units leave the target until the balance can be met.'
        return message

    def signed(self, weights: Floats) -> Floats:
        """The target less the weights, with one entry a unit. The code calls it `a` throughout."""
        a = self.target.copy()
        a[self.pool] -= weights
        return a

    def classes(self, first: Array, group: Array, among: Array | slice = slice(None)) -> Classes:
        """These groups of identical controls as classes, split by base weight where a limit on each member demands it.

        `among` picks the controls that were grouped.
        """
        if self.base is None:
            return Classes(first, group, None)
        base = self.base[among]
        if self.allowed.is_capped or self.error.has(ex.SharedTransport):
            first, group = distinct_rows(np.column_stack([group, base]))
        return Classes(first, group, base)

    def dealt(self, weights: Array, size: int, seed: int) -> Array:
        """`size` whole controls with the same total in each class of twins, shared out as the tie rule asks."""
        if self.base is None:
            return dealt(self.twins, weights, size, seed)
        most_copies = 1 if self.allowed.at_least else self.allowed.most_copies
        return dealt_by_base(self.twins, weights, size, seed, self.base, most_copies)

    def shared(self, weights: Array) -> Array:
        """The same for continuous weights."""
        totals = np.bincount(self.twins, weights)
        if self.base is None:
            return np.asarray((totals / np.bincount(self.twins))[self.twins])
        sizes = in_proportion(self.twins, abs(totals), self.base, self.allowed.cap)
        return np.asarray(np.sign(totals)[self.twins] * sizes)

    def squared_norm(self, weights: Array) -> float:
        """ΣW²/base, which the tie rule keeps small."""
        return float(weights @ over_base(weights, self.base))

    def penalised(self, error: float, weights: Array) -> float:
        return math.sqrt(error**2 + self.lam * self.penalty.value(weights, self.base)) if self.lam else error

    @property
    def least_objective(self) -> float:
        """What the penalty costs even at the base weights."""
        return math.sqrt(self.lam * self.penalty.least)

    @cached_property
    def typical_error(self) -> float:
        return typical_error(self.error, self.view) or 1.0

    @cached_property
    def gap_unit(self) -> float:
        """Below this objective, gaps are absolute. It is 1 unless a part of the objective has a smaller scale."""
        is_sum = self.error.has(sympy.Add)
        smallest = (smallest_part(self.error, self.view) if is_sum else 0.0) or self.typical_error
        return min(1.0, smallest, math.sqrt(self.lam) or 1.0)

    @property
    def is_always_finite(self) -> bool:
        """Whether the error is sure to be finite for all weights."""
        flows = (self.view.values[term.args[0]] for term in self.error.atoms(ex.Flow, ex.Transport))
        constrained = self.error.has(ex.LeastNorm, ex.ConicDual, ex.OverStrata)
        return not constrained and not any(distances.may_forbid for distances in flows)

    def gap(self, objective: float, bound: float) -> float:
        if math.isinf(objective):
            return math.inf
        return max(objective - bound, 0.0) / max(objective, self.gap_unit)


def divisions_of(error: Any, view: View) -> list[Array]:
    return list(_divisions(error, view.values, np.zeros(len(view), dtype=int)))


def _divisions(error: Any, values: Any, outer: Array) -> Iterator[Array]:
    """The codes of each division into strata whose totals must agree. A finer one implies those around it."""
    for _, term in summands(error):
        if isinstance(term, ex.OverStrata):
            codes = Partition.crossing([outer, values[term.args[0]].codes]).codes
            yield from list(_divisions(term.args[2], values, codes)) or [codes]
        elif isinstance(term, ex.Larger):  # Both signs have the same strata.
            yield from _divisions(term.args[0], values, outer)
