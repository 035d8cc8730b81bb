"""Where exactly a step lies.

Putting it in the wrong place biases the estimate most if the treatment jumps there too.
"""

from __future__ import annotations

import math

import numpy as np

from ednm_dsl.spaces.data.spline_basis import STEPS, Product, SplineBasis
from ednm_dsl.spaces.support.arrays import Array
from ednm_dsl.spaces.support.kinds import Floats, Indices, Mask

#: A step or a hinge needs this many outcomes on each side, and a product this many where it is not 0.
FEWEST = 8
#: A jump in the treatment is judged from so many units on each side, for each square root of all. It counts by as much
#: as its squared z-score exceeds the second, and at most by the third.
_REACH, _CHANCE, _MOST_SAY = 2.0, 6.0, 30.0


def possible_cuts(x: Floats, has_outcome: Mask) -> Indices:
    """For values in order, each number of them that a threshold can put below itself."""
    cuts = np.flatnonzero(np.diff(x) > 0) + 1
    if not len(cuts):
        return cuts
    counts = np.cumsum(has_outcome)
    below = counts[cuts - 1]
    return np.asarray(cuts[(below >= FEWEST) & (below <= counts[-1] - FEWEST)])


def contrasts(values: Array, cuts: Array, reach: int) -> Array:
    """For values of variance 1, the squared z-score of those just before each cut against those just after."""
    sums = np.append(0, np.cumsum(values))
    first, last = np.maximum(cuts - reach, 0), np.minimum(cuts + reach, len(values))
    before, after = cuts - first, last - cuts
    difference = (sums[cuts] - sums[first]) / before - (sums[last] - sums[cuts]) / after
    return np.asarray(difference**2 / (1 / before + 1 / after))


def with_steps_moved(
    basis: SplineBasis, product: Product, slopes: Floats, residuals: Floats, weights: Floats
) -> Product:
    """The product with each step where it is likeliest. The `residuals` follow, in place.

    Each array has one entry a unit, and the `weights` are 0 where there is no outcome. The `slopes` are the product's
    coefficient in each unit's arm. They and the residuals are in units of the noise's SD.
    """
    factors = list(product)
    everyone = slice(None)
    for place, factor in enumerate(product):
        column = basis.columns[factor.column]
        if factor.kind not in STEPS or not len(column.knots):
            continue
        others = (*factors[:place], *factors[place + 1 :])
        rest = basis.product(others, everyone) if others else np.ones(len(slopes))
        order = column.order[rest[column.order] != 0]
        height = slopes * rest
        cuts = possible_cuts(column.x[order], weights[order] > 0)
        if not len(cuts):
            continue
        residuals += height * column.factor(factor, everyone)
        # Twice the log-likelihood that each unit gains by being on the step, added up from the lowest unit.
        gains = np.cumsum((weights * height * (2 * residuals - height))[order])[cuts - 1]
        gains = (gains if factor.kind == "below" else -gains) + _jumps_in(basis.treated[order], cuts)
        # Between two outcomes every place is as likely.
        likeliest = cuts[gains >= gains.max() - 1e-9]
        middle = likeliest[len(likeliest) // 2]
        factors[place] = factor._replace(threshold=float(column.x[order[middle - 1]]))
        residuals -= height * column.factor(factors[place], everyone)
    return tuple(factors)


def _jumps_in(treated: Array, cuts: Array) -> Array:
    """Evidence that the treatment jumps at each cut, which makes it a likelier place for the outcome's step."""
    scores = contrasts(treated / (treated.std() or 1), cuts, math.ceil(_REACH * math.sqrt(len(treated))))
    excess = np.maximum(scores - _CHANCE, 0)
    return np.asarray(excess * min(1, _MOST_SAY / (excess.max() or 1)))
