"""A derived error bound to one study's arrays: everything a solver needs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ednm_dsl.compilers import expressions as ex
from ednm_dsl.compilers.rewrites import integrality_step, objective_step
from ednm_dsl.compilers.weight_sets import WeightSet
from ednm_dsl.spaces.support.arrays import Array, members


@dataclass(frozen=True, eq=False)
class View:
    """The value of each symbol on some units, and which of those units are in the pool."""

    values: Mapping[Any, Any]
    in_pool: Array
    #: Errors that took a program of their own to compute, by term and weights.
    solved: dict[Any, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.in_pool)

    def strata(self, term: Any) -> Iterator[tuple[Array, View]]:
        """The rows and the view of each stratum of an `OverStrata` term."""
        used = term.args[2].atoms(sympy.MatrixSymbol) & self.values.keys()
        for rows in members(self.values[term.args[0]].codes):
            yield (
                rows,
                View({symbol: _take(self.values[symbol], rows) for symbol in used}, self.in_pool[rows]),
            )


def _take(value: Any, rows: Array) -> Any:
    return value[rows] if hasattr(value, "shape") else value.take(rows)


def stratum_error(term: Any) -> Any:
    """The body of an `OverStrata` term, as an error in its own right."""
    return term.args[2].xreplace({term.args[1]: ex.SIGNED})


@dataclass(frozen=True, eq=False)
class Instance:
    """Minimise √(error(target − W)² + lam·‖W‖²) over the allowed weights W on the pool."""

    error: Any
    view: View
    target: Array
    allowed: WeightSet
    lam: float = 0.0

    @cached_property
    def pool(self) -> Array:
        return np.flatnonzero(self.view.in_pool)

    @cached_property
    def sources(self) -> Array:
        """The units that carry the target."""
        return np.flatnonzero(self.target)

    @cached_property
    def objective(self) -> Any:
        step = objective_step(self.error, self.lam > 0)
        return step.expression if step else self.error

    @property
    def is_squared(self) -> bool:
        return bool(self.objective != self.error)

    @property
    def whole_supplies(self) -> bool:
        if not self.allowed.size or self.allowed.at_least or self.allowed.has_sides:
            return False
        supplies = self.target[self.sources] * self.allowed.size
        return bool(np.allclose(supplies, np.round(supplies), rtol=1e-12, atol=0))

    @cached_property
    def needs_integers(self) -> bool:
        return self.allowed.is_integer and not integrality_step(self.objective, self.whole_supplies)

    def signed(self, weights: Array) -> Array:
        a = self.target.copy()
        a[self.pool] -= weights
        return a

    def penalised(self, error: float, weights: Array) -> float:
        return math.sqrt(error**2 + self.lam * float(weights @ weights)) if self.lam else error

    @cached_property
    def typical_error(self) -> float:
        from ednm_dsl.compilers.evaluate import typical_error

        return typical_error(self.error, self.view) or 1.0

    @property
    def gap_unit(self) -> float:
        """Below this objective, gaps are absolute. It is 1 unless the space's own scale is far from 1."""
        # In a huge space, rounding alone exceeds an absolute 1e-6.
        return min(self.typical_error, max(1.0, 1e-7 * self.typical_error))

    @property
    def is_always_finite(self) -> bool:
        """Whether the error is sure to be finite for all weights."""
        flows = (self.view.values[term.args[0]] for term in self.error.atoms(ex.Transport))
        constrained = self.error.has(ex.LeastNorm, ex.ConicDual, ex.OverStrata)
        return not constrained and all(distances.caliper == math.inf for distances in flows)

    def gap(self, objective: float, bound: float) -> float:
        if math.isinf(objective):
            return math.inf
        return max(objective - bound, 0.0) / max(objective, self.gap_unit)
