"""Tuning for `Space.splines`: its scales and products, from the weighted arms' outcomes.

The scales are prior SDs in units of the noise's SD. So at lam = 1, error² + lam·‖W‖² is the estimate's mean squared
error under that prior, over the noise's variance.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ednm_dsl._learning.spline_design import Outcomes, Terms
from ednm_dsl._learning.spline_search import searched
from ednm_dsl._learning.tune_parts import BALANCING, rounded, useful_pool
from ednm_dsl.spaces.data.spline_basis import GROUPS, STEPS, Column, Factor, SplineBasis, Surface, default_knots
from ednm_dsl.spaces.data.thresholds import shortest_between
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.splines import NamedFactor, Splines, checked_scales
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.resources import one_blas_thread

#: Less than the 1 that gives the least mean squared error, because bias costs an interval more than variance does.
LAM = 0.25
#: Bends that the outcome does not ask for are balanced in proportion to the pool, over this many units a column.
_UNITS_A_COLUMN = 10


def tuned_splines(space: Splines, units: Units, y: Array, arms: Sequence[Array], tick: Callable[[], object]) -> Splines:
    """`arms` has the units of each weighted arm that have an outcome."""
    knots = space.knots or default_knots(units)
    basis = SplineBasis(units, knots)
    with one_blas_thread():
        terms = searched(basis, Outcomes.of(arms, y, units.base), Terms.of(space, units), -math.inf, tick)
    scales = np.sqrt(np.maximum(terms.additive, _least_variances(basis, useful_pool(units))))
    slopes, steps, bends = (
        checked_scales({name: rounded(scale, 2) for name, scale in zip(units.names, own, strict=True) if scale}, "")
        for own in scales.T
    )
    products = [
        (rounded(math.sqrt(variance), 2), tuple(_named(factor, basis, units) for factor in product))
        for product, variance in terms.products.items()
    ]
    surfaces = [
        (rounded(math.sqrt(variance), 2), units.names[each.first], units.names[each.second])
        for each, variance in terms.interactions.items()
        if isinstance(each, Surface)
    ]
    products.sort(key=lambda product: -product[0])
    return Splines(slopes, steps, bends, tuple(products), tuple(sorted(surfaces, reverse=True)), knots)


def covering(spaces: Sequence[Space]) -> Splines:
    """Of splines that were tuned on one study, those with the largest scale that any gives each feature."""
    tuned = [space for space in spaces if isinstance(space, Splines)]
    if len(tuned) == 1:
        return tuned[0]

    def largest(scaled: Iterable[tuple[Any, float]]) -> dict[Any, float]:
        return dict(sorted(scaled, key=lambda pair: (pair[1], str(pair[0]))))

    slopes, steps, bends = (
        checked_scales(largest(pair for space in tuned for pair in getattr(space, group) or ()), "") for group in GROUPS
    )
    products = largest((factors, scale) for space in tuned for scale, factors in space.products)
    surfaces = largest(((first, second), scale) for space in tuned for scale, first, second in space.surfaces)
    return Splines(
        slopes,
        steps,
        bends,
        tuple((scale, factors) for factors, scale in products.items()),
        tuple((scale, first, second) for (first, second), scale in surfaces.items()),
        tuned[0].knots,
    )


def _least_variances(basis: SplineBasis, pool: int) -> Array:
    """A weak predictor can still confound. So every slope is balanced, and every bend as far as the pool can afford."""
    is_bendable = np.array([len(column.knots) > 0 for column in basis.columns])
    balancing = min(BALANCING, pool / (_UNITS_A_COLUMN * max(is_bendable.sum(), 1)))
    least = np.zeros((len(is_bendable), len(GROUPS)))
    least[:, GROUPS.index("slopes")] = BALANCING * LAM / pool
    least[is_bendable, GROUPS.index("bends")] = balancing * LAM / pool
    return least


def _named(factor: Factor, basis: SplineBasis, units: Units) -> NamedFactor:
    name, column = units.names[factor.column], basis.columns[factor.column]
    if factor.kind == "line":
        return name
    return name, factor.kind, _short_threshold(column, factor)


def _short_threshold(column: Column, factor: Factor) -> float:
    """In few digits, which leave every unit on its side of a step, and a hinge as good as unmoved."""
    low = factor.threshold
    high = column.x[column.x > low].min(initial=math.inf) if factor.kind in STEPS else low + 1e-3 * column.sd
    return shortest_between(low, high)
