"""Confidence intervals that can allow for a bounded bias."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

_NORMAL = NormalDist()
#: Nearer to 0 or 1 than this, a level has too few digits left.
_LEAST_P = 1e-12


def widening(level: float, freedom: float) -> float:
    """Student's critical value over the normal one."""
    from scipy.special import stdtrit

    if math.isinf(freedom):
        return 1.0
    quantile = (1 + level) / 2
    return float(stdtrit(freedom, quantile)) / _NORMAL.inv_cdf(quantile)


def half_width(se: float, bias: float, level: float) -> float:
    """The `level` quantile of |N(bias, se²)|: Armstrong and Kolesár's (2021) bias-aware half-width."""
    from scipy.optimize import brentq

    if not se > 0:
        return bias if se == 0 else math.nan
    if math.isinf(bias):
        return math.inf
    shift = bias / se

    def shortfall(z: float) -> float:
        return _NORMAL.cdf(z) - _NORMAL.cdf(-z - 2 * shift) - level

    # The quantile lies between the one-sided and the two-sided critical values, beyond the bias.
    low, high = _NORMAL.inv_cdf(level) - 1e-6, _NORMAL.inv_cdf((1 + level) / 2) + 1e-6
    return bias + se * float(brentq(shortfall, low, high, xtol=1e-14))


def p_value(size: float, se: float, bias: float, freedom: float) -> float:
    """One less the level at which the interval around an estimate of this size just reaches 0."""
    from scipy.optimize import brentq
    from scipy.special import ndtr, stdtr

    def tails(spread: float) -> float:
        return float(ndtr((bias - size) / spread) + ndtr((-bias - size) / spread))

    if math.isnan(se):
        return math.nan
    if se == 0 or math.isinf(bias):
        return float(size <= bias)
    if math.isinf(freedom):
        return tails(se)
    unbiased = float(2 * stdtr(freedom, -size / se))
    if not bias:
        return unbiased

    def excess(p: float) -> float:
        return tails(se * widening(1 - p, freedom)) - p

    # Student's widening depends on the level. A bias can only raise the p-value.
    low, high = max(unbiased, _LEAST_P), 1 - _LEAST_P
    if low >= high or excess(high) >= 0:
        return 1.0
    return low if excess(low) <= 0 else float(brentq(excess, low, high, xtol=1e-300))


def breakdown_norm(size: float, se: float, bias_at: Callable[[float], float], level: float) -> float:
    from scipy.optimize import brentq

    if math.isnan(se):
        return math.nan
    if half_width(se, 0.0, level) >= size:
        return 0.0
    if bias_at(1.0) == 0:
        return math.inf
    bias = brentq(lambda b: half_width(se, b, level) - size, 0, size + 10 * se, xtol=1e-14 * size)
    # The norm that gives this bias is first bracketed between two powers of two.
    norm = 1.0
    while bias_at(norm) > bias:
        norm /= 2
    while bias_at(2 * norm) <= bias:
        norm *= 2
    return float(brentq(lambda c: min(bias_at(c), 2 * bias) - bias, norm, 2 * norm, xtol=1e-14 * norm))


def with_interval(centre: float, reach: float, scale: str) -> tuple[float, tuple[float, float]]:
    """A figure and its interval. For any ratio, `centre` and `reach` are on the scale of the logarithm."""
    figures = centre + np.array([0, -reach, reach])
    if scale != "difference":
        with np.errstate(over="ignore"):
            figures = np.exp(figures)
    value, low, high = figures.tolist()
    return value, (low, high)
