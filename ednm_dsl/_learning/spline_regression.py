"""`Space.splines` as an outcome regression, fitted out of fold.

The outcome need not be the one that the space was tuned on. So the search runs again, from the space's products.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ednm_dsl._learning.evidence import Moments
from ednm_dsl._learning.spline_design import Design, Outcomes, Terms
from ednm_dsl._learning.spline_search import searched
from ednm_dsl.spaces.algebra import Multiple, On, Within
from ednm_dsl.spaces.data.spline_basis import SplineBasis
from ednm_dsl.spaces.data.units import Units
from ednm_dsl.spaces.space import Space
from ednm_dsl.spaces.splines import Splines
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.resources import one_blas_thread

#: The search goes on while a round explains this share of what is left. Each fold then updates the variances this
#: often.
_LEAST_GAIN, _UPDATES = 0.03, 3
#: Predictions may leave the range of the outcomes by this share of it.
_BEYOND_RANGE = 0.25


def lone_splines(space: Space) -> tuple[Splines | None, float]:
    """The splines, if the space has nothing else, and how many times the space multiplies their error."""
    factor = 1.0
    while isinstance(space, On | Multiple | Within):
        if isinstance(space, Multiple):
            factor *= space.factor
        space = space.space
    splines = space if isinstance(space, Splines) else None
    return splines, factor


@dataclass(frozen=True, eq=False)
class SplineRegression:
    space: Splines
    units: Units

    @cached_property
    def _basis(self) -> SplineBasis:
        return self.space._basis(self.units)

    def without_each_fold(self, y: Array, rows: Array, fold: Array, is_fresh: bool) -> list[Array]:
        """For each fold, a fit at all units from the other `rows`. If `is_fresh`, the space's products are no help."""
        start = Terms.of(Splines() if is_fresh else self.space, self.units)
        outcomes = Outcomes.of([rows], y, self.units.base)
        with one_blas_thread():
            terms = searched(self._basis, outcomes, start, _LEAST_GAIN, lambda: None)
            design = Design(self._basis, list(terms.interactions))
            parts = [design.moments(outcomes, fold[rows] == k).sums for k in range(fold.max() + 1)]
            # Each fold chooses its own variances. With many columns, they alone could learn much of the noise.
            rests = (Moments(sum(parts) - part) for part in parts)
            fits = [design.fit([rest], terms, retry=False, updates=_UPDATES).arms[0] for rest in rests]
            predictions = y[rows[0]] + design.predictions(fits, np.arange(len(y)))
        return list(predictions.clip(*_plausible(y, rows)))


def _plausible(y: Array, rows: Array) -> tuple[Array, Array]:
    """Limits on each unit's prediction. Far out in a long tail, a power can predict anything.

    So it stays near the range of the fitted outcomes, unless the unit's own outcome in the other arm is as far out.
    """
    margin = _BEYOND_RANGE * np.ptp(y[rows])
    return np.fmin(y[rows].min() - margin, y), np.fmax(y[rows].max() + margin, y)
