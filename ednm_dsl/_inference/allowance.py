"""How much bias to allow for under `Space.splines`, whose scales say what outcomes to expect.

It is an estimate and not a bound. Three signs of bias are added in squares:

1. The imbalance in the space's own features. Under the space's prior its bias has an SD of σ·error.
2. What boosting finds that the weights left.
3. The part of the target with nothing like it in the other arm, which may be off by the noise's SD σ.
"""

from __future__ import annotations

import math

import numpy as np

from ednm_dsl._inference.means import Means
from ednm_dsl._inference.sample import ARMS
from ednm_dsl._results.result import Result
from ednm_dsl.spaces.data.units import ARM_NAMES

#: On simulated designs, the bias that boosting misses is about this many times what it finds. What escapes a
#: regression cannot be large against the noise, so it counts for at most this many standard errors.
_MISSED, _MOST_MISSED = 2.0, 2.0


def bias_allowance(
    result: Result, means: Means, boosted: Means, slopes: dict[int, float], se: float, multiplier: float
) -> float:
    """For the sum over the arms of slope times mean. A space's `multiplier` changes only the unit of its error."""
    sample = boosted.sample
    squares = 0.0
    for arm in sample.units.weighted:
        rows = sample.seen[arm]
        # Nothing was balanced within a subgroup, so there the regression alone can say what its imbalance does.
        error = 0.0 if result.is_subgroup else result.arms[ARM_NAMES[arm]].error / multiplier
        noise = np.average((sample.y - boosted.fits[arm])[rows] ** 2, weights=sample.base_at(rows))
        unsupported = sample.target @ (result.unsupported[arm] != "")
        squares += slopes[arm] ** 2 * noise * (error**2 + unsupported**2)
    best = sum(slopes[arm] * boosted.values[arm] for arm in ARMS)
    found = sum(slopes[arm] * sample.mean(arm, sample.y) for arm in ARMS) - best
    own = sum(slopes[arm] * means.values[arm] for arm in ARMS) - best
    missed = math.copysign(min(_MISSED * abs(found), _MOST_MISSED * se), found)
    return math.sqrt(squares + (own + missed) ** 2)
