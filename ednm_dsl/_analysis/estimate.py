"""The effect on the target, with an interval that can allow for the remaining bias."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ednm_dsl._analysis.result import Result
from ednm_dsl._analysis.variance import residual_variances
from ednm_dsl.spaces.data.scaling import total_whitened
from ednm_dsl.spaces.support.arrays import Array, Real, positive
from ednm_dsl.spaces.support.errors import ModelError, warn

_NORMAL = NormalDist()


@dataclass(frozen=True, repr=False)
class Estimate:
    """What `Match.estimate` returns. A figure that cannot be estimated is NaN."""

    value: float
    se: float
    #: Allows for `max_bias` if a norm was given; otherwise it takes the bias to be nil.
    interval: tuple[float, float]
    #: norm · error, or None without a norm.
    max_bias: float | None
    #: The least norm at which the interval holds 0.
    breakdown: float
    level: float
    norm: float | None
    #: As `Match.estimand`.
    estimand: str = "ATT"

    def __repr__(self) -> str:
        if math.isnan(self.se):
            return f"Estimate {self.value:.6g}; its standard error cannot be estimated from a group of one"
        bias = "assumes no bias" if self.norm is None else f"allows a bias of {self.max_bias:.4g} (norm {self.norm:g})"
        breakdown = f"Breakdown norm {self.breakdown:.4g}: the least at which the interval holds 0"
        if math.isinf(self.breakdown):
            breakdown = "The error is 0, so no norm makes the interval hold 0: it rests on the space alone"
        return (
            f"Estimate {self.value:.6g} (SE {self.se:.4g}), estimand {self.estimand}\n"
            f"{100 * self.level:g}% interval {self.interval[0]:.6g} to {self.interval[1]:.6g}, which {bias}\n"
            f"{breakdown}"
        )


def estimate(result: Result, y: Array, level: Real, norm: Real | None) -> Estimate:
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    norm = None if norm is None else positive(norm, "norm", or_zero=True)
    units, signed, error = result.units, result.signed, result.error
    used = np.flatnonzero(signed)
    y = y - y[used[0]]
    value = float(signed[used] @ y[used])

    points, variance = total_whitened(units), 0.0
    for group in (units.arm(True), units.arm(False)):
        seen = np.flatnonzero(group & np.isfinite(y))
        weighted = np.flatnonzero(signed[seen])
        variance += signed[seen[weighted]] ** 2 @ residual_variances(points[seen], y[seen], weighted)
    if math.isnan(se := math.sqrt(variance)):
        warn("The standard error cannot be estimated: a group has only one unit with an outcome.")

    max_bias = None if norm is None else norm * error
    reach = half_width(se, max_bias or 0.0, float(level))
    breakdown = _breakdown(abs(value), se, error, float(level))
    return Estimate(value, se, (value - reach, value + reach), max_bias, breakdown, float(level), norm, result.estimand)


def half_width(se: float, bias: float, level: float) -> float:
    """The `level` quantile of |N(bias, se²)|: Armstrong and Kolesár's (2021) bias-aware half-width."""
    from scipy.optimize import brentq

    if not se > 0:
        return bias if se == 0 else math.nan
    shift = bias / se

    def shortfall(z: float) -> float:
        return _NORMAL.cdf(z) - _NORMAL.cdf(-z - 2 * shift) - level

    # The quantile lies between the one-sided and the two-sided critical values, beyond the bias.
    low, high = _NORMAL.inv_cdf(level) - 1e-6, _NORMAL.inv_cdf((1 + level) / 2) + 1e-6
    return bias + se * float(brentq(shortfall, low, high, xtol=1e-14))


def _breakdown(size: float, se: float, error: float, level: float) -> float:
    from scipy.optimize import brentq

    if math.isnan(se):
        return math.nan
    if half_width(se, 0.0, level) >= size:
        return 0.0
    if error == 0:
        return math.inf
    bias = brentq(lambda b: half_width(se, b, level) - size, 0, size + 10 * se, xtol=1e-14 * size)
    return float(bias) / error
